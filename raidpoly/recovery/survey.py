"""Lists every shard on a set of disks, reads the records, and says which of them are current."""

import asyncio
import itertools
import operator
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from raidpoly.batching import batched
from raidpoly.errors import FormatError, NewerFormatError, RaidpolyError
from raidpoly.recovery.disks import Copy, ReadableDisk
from raidpoly.recovery.key_search import KeySources
from raidpoly.recovery.record_reader import RecordReader
from raidpoly.shards.names import SEGMENT_ID_BYTES, ShardName, is_record
from raidpoly.shards.records import (
    NULL_VERSION,
    ClusterRecord,
    Record,
    Tombstone,
    VersionRecord,
    decode_record,
    extents_of,
    subject,
    version_of,
)

RECORDS_AT_ONCE = 256
MAY_HAVE_MISSED_WRITES = (
    "A write that was made while other disks were down may lie on the absent ones alone."
)

_SCHEMA = """
PRAGMA journal_mode = OFF;
CREATE TABLE shards (name BLOB, disk TEXT, PRIMARY KEY (name, disk)) WITHOUT ROWID;
CREATE TABLE records (
    bucket TEXT, key BLOB, version TEXT, sequence INTEGER, segment BLOB UNIQUE, content BLOB);
CREATE INDEX records_by_subject ON records (bucket, key, version, sequence DESC);
CREATE TABLE encrypted (segment BLOB PRIMARY KEY) WITHOUT ROWID;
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

    def __init__(self, disks: Iterable[ReadableDisk], keys: KeySources | None = None) -> None:
        self.disks = {disk.id: disk for disk in disks}
        self.reader = RecordReader(self.disks, keys or KeySources())
        self.problems: list[str] = []
        self.cluster: ClusterRecord | None = None
        self.doubtful_disks: set[str] = set()
        """Those that `problems` speaks of."""
        self._with_records: set[str] = set()
        self._unreadable: Counter[frozenset[str]] = Counter()
        self.newer_format: str | None = None
        """Set if that is why some records are unreadable."""
        self.highest_sequence = 0
        self._db = sqlite3.connect("", isolation_level=None)
        self._db.executescript(_SCHEMA)
        self._db.execute("BEGIN")  # Never committed: a commit for each row would cost more than it.

    def close(self) -> None:
        self._db.close()

    async def take(self, on_record: Callable[[], None] = lambda: None) -> None:
        await asyncio.gather(*map(self._list, list(self.disks.values())))
        await self.reader.find_key(self._with_records)
        records = (
            (segment, [(name, self.disks[disk]) for name, disk in shards])
            for segment, shards in self.segments()
            if is_record(segment)
        )
        for batch in batched(records, RECORDS_AT_ONCE):
            for (segment, _), read in zip(batch, await self.reader.read(batch), strict=True):
                if read:
                    self._enter(segment, *read)
                on_record()
        self.reader.conclude()
        if self.reader.found is None:
            self._db.execute("DELETE FROM records WHERE segment IN (SELECT segment FROM encrypted)")
        self.newer_format = self.newer_format or self.reader.newer_format
        self._settle_membership()

    def stored_form(self, current: Current) -> bytes:
        """A record as it is on the disks."""
        found, query = self.reader.found, "SELECT 1 FROM encrypted WHERE segment = ?"
        if found and self._db.execute(query, (current.segment,)).fetchone():
            return found.key.encrypt_record(current.segment, current.content)
        return current.content

    def revoked_keys(self) -> set[str]:
        """By every record of the cluster: the last may follow a recovery that lacked disks."""
        rows = self._db.execute("SELECT content FROM records WHERE bucket = ''")
        records = (decode_record(content)[1] for (content,) in rows)
        return {key for r in records if isinstance(r, ClusterRecord) for key in r.revoked_keys}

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
        rows = self._db.execute(
            f"SELECT substr(name, 1, {SEGMENT_ID_BYTES}), name, disk FROM shards ORDER BY name"
        )
        for segment, shards in itertools.groupby(rows, operator.itemgetter(0)):
            yield segment, [row[1:] for row in shards]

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
                names = list(filter(ShardName.is_valid, page))
                self._db.executemany(
                    "INSERT OR IGNORE INTO shards VALUES (?, ?)", [(n, disk.id) for n in names]
                )
                if any(map(is_record, names)):
                    self._with_records.add(disk.id)
        except RaidpolyError as error:
            self.problems.append(f"Cannot list all of {disk.describe()}: {error}")
            self.doubtful_disks.add(disk.id)

    def _enter(self, segment: bytes, content: bytes | None, was_encrypted: bool) -> None:
        try:
            sequence, record = decode_record(content or b"")
        except (FormatError, NewerFormatError) as error:
            self._unreadable[frozenset(disk.id for _, disk in self.copies(segment))] += 1
            if isinstance(error, NewerFormatError):
                self.newer_format = str(error)
            return
        if was_encrypted:
            self._db.execute("INSERT INTO encrypted VALUES (?)", (segment,))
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
