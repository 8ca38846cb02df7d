"""Lists every shard on a set of disks, reads the records, and says which of them are current."""

import asyncio
import itertools
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from blake3 import blake3

from raidpoly.batching import batched
from raidpoly.codec import Buffer
from raidpoly.errors import FormatError, NewerFormatError, RaidpolyError
from raidpoly.protocol.messages import MAX_MESSAGE_BYTES, SMALL_BYTES
from raidpoly.recovery.disks import ReadableDisk
from raidpoly.recovery.encodings import Copy, encodings_of
from raidpoly.shards.fetching import ShardUnavailableError
from raidpoly.shards.footer import Footer
from raidpoly.shards.names import SEGMENT_ID_BYTES, ShardName, is_record
from raidpoly.shards.packing import packed_length
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.records import (
    NULL_VERSION,
    ClusterRecord,
    Extent,
    Record,
    Tombstone,
    VersionRecord,
    decode_record,
    extents_of,
    subject,
    version_of,
)

RECORDS_AT_ONCE = 64

_SCHEMA = """
PRAGMA journal_mode = OFF;
CREATE TABLE shards (name BLOB, disk TEXT, PRIMARY KEY (name, disk)) WITHOUT ROWID;
CREATE TABLE records (
    bucket TEXT, key BLOB, version TEXT, sequence INTEGER, segment BLOB UNIQUE, content BLOB);
CREATE INDEX records_by_subject ON records (bucket, key, version, sequence DESC);
CREATE TABLE segments (id BLOB PRIMARY KEY, live INTEGER) WITHOUT ROWID;
"""


class Current(NamedTuple):
    """The newest record about a subject."""

    segment: bytes
    sequence: int
    record: Record
    content: bytes


class Survey:
    """What it learns is kept in a temporary file, so memory does not grow with the objects."""

    def __init__(self, disks: Iterable[ReadableDisk]) -> None:
        self.disks = {disk.id: disk for disk in disks}
        self.problems: list[str] = []
        self.cluster: ClusterRecord | None = None
        self.doubtful_disks: set[str] = set()
        """Those that `problems` speaks of."""
        self._unreadable: Counter[frozenset[str]] = Counter()
        self.newer_format: str | None = None
        """Set if that is why some records are unreadable."""
        self.highest_sequence = 0
        self._db = sqlite3.connect("", isolation_level=None)
        self._db.executescript(_SCHEMA)

    def close(self) -> None:
        self._db.close()

    async def take(self, on_record: Callable[[], None] = lambda: None) -> None:
        await asyncio.gather(*map(self._list, list(self.disks.values())))
        ids = (segment for segment, _ in self.segments() if is_record(segment))
        for batch in batched(ids, RECORDS_AT_ONCE):
            for segment, content in zip(
                batch, await asyncio.gather(*map(self._read_record, batch)), strict=True
            ):
                self._enter(segment, content)
                on_record()
        self._settle_membership()

    def unreadable_records(self, absent_disks: int, fewest_copies: int) -> int:
        """Those that may matter.

        An acknowledged record has `fewest_copies`. One that cannot have had as many is the remnant
        of a write that was cut off, or of a record that was deleted.
        """
        return sum(
            count
            for holders, count in self._unreadable.items()
            if len(holders | self.doubtful_disks) + absent_disks >= fewest_copies
        )

    def lacks_unknown_disks(self) -> bool:
        """Whether the list of members may lie on absent disks, so that these cannot be counted.

        A cluster that lived for a moment has no such list. Nor has it collected anything yet, so
        its records are numbered without a gap.
        """
        query = "SELECT count(DISTINCT sequence) FROM records"
        return not self.cluster and self._db.execute(query).fetchone()[0] < self.highest_sequence

    def copies(self, segment: bytes) -> list[Copy]:
        query = "SELECT name, disk FROM shards WHERE name > ? AND name < ?"
        rows = self._db.execute(query, (segment, segment + b"\xff" * 4))
        return [(name, self.disks[disk]) for name, disk in rows]

    def segments(self) -> Iterator[tuple[bytes, list[tuple[bytes, str]]]]:
        """Every segment that has a shard, with the name and disk of each."""
        rows = self._db.execute("SELECT name, disk FROM shards ORDER BY name")
        for segment, shards in itertools.groupby(rows, lambda row: row[0][:SEGMENT_ID_BYTES]):
            yield segment, list(shards)

    def current(self) -> Iterator[Current]:
        """By bucket and key, so a bucket's own record comes before those of its objects.

        A key's versions come oldest first.
        """
        for _, of_key in itertools.groupby(self._newest(), lambda found: subject(found.record)):
            # Ids sort by age, but the null version comes first whatever its age.
            null = None
            for current in of_key:
                record = current.record
                if isinstance(record, VersionRecord):
                    if record.version == NULL_VERSION:
                        null = current, record.order
                        continue
                    if null and null[1] < record.order:
                        yield null[0]
                        null = None
                yield current
            if null:
                yield null[0]

    def _newest(self) -> Iterator[Current]:
        rows = self._db.execute(
            "SELECT bucket, key, version, segment, content FROM records "
            "ORDER BY bucket, key, version, sequence DESC"
        )
        bucket_deleted = ("", 0)
        for (bucket, key, _), group in itertools.groupby(rows, lambda row: row[:3]):
            for age, (*_, segment, content) in enumerate(group):
                sequence, record = decode_record(content)
                if not key and not age and isinstance(record, Tombstone):
                    bucket_deleted = bucket, sequence
                # Only an empty bucket can be deleted, so what it held before that is gone too.
                outlived = bucket == bucket_deleted[0] and sequence < bucket_deleted[1]
                self._judge(segment, record, live=not age and not outlived)
                if not age and not outlived:
                    yield Current(segment, sequence, record, content)

    def is_live(self, segment: bytes) -> bool | None:
        """After `current` has run: False if proven superseded, None if no record speaks of it."""
        row = self._db.execute("SELECT live FROM segments WHERE id = ?", (segment,)).fetchone()
        return bool(row[0]) if row else None

    def _judge(self, segment: bytes, record: Record, *, live: bool) -> None:
        """Data is live if any live record names it, under whatever key."""
        self._db.executemany(
            "INSERT INTO segments VALUES (?, ?) "
            "ON CONFLICT (id) DO UPDATE SET live = max(live, excluded.live)",
            [(id_, live) for id_ in (segment, *(extent.segment for extent in extents_of(record)))],
        )

    async def _list(self, disk: ReadableDisk) -> None:
        try:
            async for page in disk.pages():
                self._db.executemany(
                    "INSERT OR IGNORE INTO shards VALUES (?, ?)",
                    [(name, disk.id) for name in page if ShardName.is_valid(name)],
                )
        except RaidpolyError as error:
            self.problems.append(f"Cannot list all of {disk.describe()}: {error}")
            self.doubtful_disks.add(disk.id)

    async def _read_record(self, segment: bytes) -> bytes | None:
        """The content that most of the intact footers vouch for."""
        copies = self.copies(segment)
        shards = await asyncio.gather(*(_read_whole(*copy) for copy in copies))
        votes: Counter[Extent] = Counter()
        for (name, _), shard in zip(copies, shards, strict=True):
            try:
                footer = Footer.decode(shard)
            except FormatError:
                continue
            if footer.name == name:
                votes[Extent(segment, footer.size, footer.digest)] += 1
        for extent, _ in votes.most_common():
            for shard in shards:
                if blake3(content := shard[: extent.size]).digest() == extent.digest:
                    return bytes(content)
            if corrected := await _correct(extent, copies):
                return corrected
        return _without_footers([bytes(shard) for shard in shards])

    def _enter(self, segment: bytes, content: bytes | None) -> None:
        try:
            sequence, record = decode_record(content or b"")
        except (FormatError, NewerFormatError) as error:
            self._unreadable[frozenset(disk.id for _, disk in self.copies(segment))] += 1
            if isinstance(error, NewerFormatError):
                self.newer_format = str(error)
            return
        bucket, key = subject(record)
        self.highest_sequence = max(self.highest_sequence, sequence)
        self._db.execute(
            "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?)",
            (bucket, key.encode(), version_of(record), sequence, segment, content),
        )

    def _settle_membership(self) -> None:
        """Tombstones do not wait for a removed disk, so what it alone holds may be long deleted."""
        query = "SELECT content FROM records WHERE bucket = '' ORDER BY sequence DESC LIMIT 1"
        row = self._db.execute(query).fetchone()
        if not row or not isinstance(record := decode_record(row[0])[1], ClusterRecord):
            return
        self.cluster = record
        removed = {member.disk for member in record.members if member.state == "removed"}
        if removed & self.disks.keys():
            for segment, shards in self.segments():
                if all(disk in removed for _, disk in shards):
                    self._db.execute("DELETE FROM records WHERE segment = ?", (segment,))


async def _read_whole(name: bytes, disk: ReadableDisk) -> Buffer:
    try:
        shard = await disk.read(name, 0, SMALL_BYTES)
        return shard if len(shard) < SMALL_BYTES else await disk.read(name, 0, MAX_MESSAGE_BYTES)
    except ShardUnavailableError:
        return b""


def _without_footers(shards: list[bytes]) -> bytes | None:
    """A record shows where it ends, and what is left of any footer may still hold its digest."""
    columns = itertools.zip_longest(*shards)
    votes = (Counter(byte for byte in column if byte is not None) for column in columns)
    for shard in [*shards, bytes(vote.most_common(1)[0][0] for vote in votes)]:
        content = shard[: packed_length(shard)]
        if content and any(blake3(content).digest() in other for other in shards):
            return content
    return None


async def _correct(extent: Extent, copies: list[Copy]) -> bytes | None:
    """Every copy is damaged, but perhaps each in another place."""
    content = bytearray(extent.size)

    def keep(offset: int, piece: Buffer) -> None:
        content[offset : offset + len(piece)] = piece

    for encoding in await encodings_of(extent, copies):
        try:
            await encoding.verify(keep)
        except UnreadableError:
            continue
        return bytes(content)
    return None
