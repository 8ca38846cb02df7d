"""Reads records from their copies, and tells those that the cluster wrote from all others."""

import asyncio
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from blake3 import blake3

from raidpoly.codec import Buffer
from raidpoly.errors import FormatError, NewerFormatError
from raidpoly.protocol.messages import MAX_MESSAGE_BYTES
from raidpoly.recovery.disks import Copy, ReadableDisk, read_together
from raidpoly.recovery.encodings import encodings_of
from raidpoly.recovery.key_search import FoundKey, KeySources, find_key
from raidpoly.shards.fetching import ShardUnavailableError
from raidpoly.shards.footer import footers_among
from raidpoly.shards.keys.cluster_key import ClusterKey, is_encrypted_record
from raidpoly.shards.keys.key_file import KeyUnavailableError
from raidpoly.shards.packing import packed_length
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.records import Extent
from raidpoly.wording import count_text

# What is asked for at first. A record that is longer is read again.
USUAL_BYTES = 4 << 10


class RecordReader:
    def __init__(self, disks: Mapping[str, ReadableDisk], sources: KeySources) -> None:
        self.found: FoundKey | None = None
        """After `conclude`, None if the cluster is not encrypted."""
        self.newer_format: str | None = None
        """Set if that is why some records are unreadable."""
        self._disks = disks
        self._sources = sources
        self._no_key: KeyUnavailableError | None = None
        self._key_ids: dict[str, str] = {}
        self._is_fringe_key = False
        self._rejected: Counter[str] = Counter()
        self._with_authentic: set[str] = set()
        self._with_plain: set[str] = set()
        self._with_locked: set[str] = set()

    async def find_key(self, with_records: set[str]) -> None:
        """Whether its lack matters, only the records can show."""
        answers = await asyncio.gather(*(disk.key() for disk in self._disks.values()))
        held = {disk: key for disk, key in zip(self._disks, answers, strict=True) if key}
        self._key_ids = {disk: key.key_id for disk, key in held.items()}
        bare = len(with_records - held.keys())
        self._is_fringe_key = 2 * len(held) <= bare and not self._sources.known
        try:
            self.found = find_key(held, bare, self._sources)
        except KeyUnavailableError as error:
            if self._sources.file_secret and with_records:
                raise
            self._no_key = error

    async def read(
        self, records: Sequence[tuple[bytes, list[Copy]]]
    ) -> list[tuple[bytes | None, bool] | None]:
        """For each id with its copies: the content if it can be read, and whether it was
        encrypted. None if it is rejected."""
        starts = await read_together([[(c, 0, USUAL_BYTES) for c in cs] for _, cs in records])
        results = []
        for (segment, copies), shards in zip(records, starts, strict=True):
            if USUAL_BYTES in map(len, shards):
                shards = await asyncio.gather(*(_read_whole(*copy) for copy in copies))
            results.append(self._judge(segment, await _contents(segment, copies, shards)))
        return results

    def _judge(
        self, segment: bytes, contents: list[tuple[bytes, set[str]]]
    ) -> tuple[bytes | None, bool] | None:
        plain, believed, is_rejected = None, None, False
        for stored, holders in contents:
            if believed is None and (believed := self._decrypt(segment, stored)):
                self._with_authentic |= holders
            elif is_encrypted_record(stored) and not self.found:
                self._with_locked |= holders
            elif is_encrypted_record(stored) or believed or (self.found and self.found.complete):
                self._rejected.update(holders)
                is_rejected = not self.newer_format
            else:
                self._with_plain |= holders
                plain = plain or stored
        if believed or plain:
            return believed or plain, bool(believed)
        return None if is_rejected else (None, False)

    def conclude(self) -> None:
        """Raises if the disks were read without their key, or with another."""
        believed, plain = self._with_authentic | self._with_plain, len(self._with_plain)
        if self._with_locked and 2 * max(len(self._with_locked), len(self._key_ids)) > plain:
            raise self._no_key or KeyUnavailableError(
                "The records on these disks are encrypted, and none of them has its "
                "raidpoly-key.json. Nothing was changed. Add other disks of the cluster."
            )
        key_id, strangers = self.found and self.found.key.id, self._rejected.keys() - believed
        foreign = sorted(disk for disk in strangers if self._key_ids.get(disk) != key_id)
        # A record has two copies at least. Going on would put this key in the place of theirs.
        if len(foreign) > 1 and believed:
            raise KeyUnavailableError(
                f"{len(foreign)} of these disks hold data under another key than the rest, or "
                f"under none, such as {self._disks[foreign[0]].describe()}. Nothing was changed. "
                "Recover or rescue each set by itself: raidpoly-key.json tells them apart."
            )
        if strangers and not believed:
            raise KeyUnavailableError(
                "These disks hold only records that were not made with the cluster's key. "
                "Nothing was changed. Check the key file, and that all the disks and the catalog "
                "are of one cluster."
            )
        # A few disks of a plain cluster must not choose a key for it.
        if self._is_fringe_key and plain > len(self._with_authentic):
            self._rejected.update(self._with_authentic)
            self.found = None
        if plain and not self._with_authentic and not self._sources.known:
            self.found = None

    def require_key(self) -> ClusterKey:
        if self.found is None:
            raise KeyUnavailableError("it is encrypted, and these disks do not give the key")
        return self.found.key

    @property
    def warnings(self) -> list[str]:
        return [
            f"Ignored {count_text(count, 'record')} that the cluster's key does not vouch for "
            "(forged, altered, from another cluster, or left from before it was encrypted) on "
            f"{self._disks[disk].describe()}."
            for disk, count in sorted(self._rejected.items())
        ]

    def _decrypt(self, segment: bytes, stored: bytes) -> bytes | None:
        if self.found and is_encrypted_record(stored):
            try:
                return self.found.key.decrypt_record(segment, stored)
            except NewerFormatError as error:
                self.newer_format = str(error)
            except FormatError:
                pass
        return None


async def _contents(
    segment: bytes, copies: list[Copy], shards: list[Buffer]
) -> list[tuple[bytes, set[str]]]:
    """Each content that intact footers vouch for, with their disks, the commonest first."""
    votes: dict[Extent, set[str]] = {}
    footers = footers_among([name for name, _ in copies], shards)
    for (_, disk), footer in zip(copies, footers, strict=True):
        if footer:
            votes.setdefault(Extent(segment, footer.size, footer.digest), set()).add(disk.id)
    found = []
    for extent, holders in sorted(votes.items(), key=lambda vote: -len(vote[1])):
        for shard in shards:
            if blake3(intact := bytes(shard[: extent.size])).digest() == extent.digest:
                found.append((intact, holders))
                break
        else:
            if content := await _correct(extent, copies):
                found.append((content, holders))
    if not found and (content := _without_footers([bytes(shard) for shard in shards])):
        found.append((content, {disk.id for _, disk in copies}))
    return found


async def _read_whole(name: bytes, disk: ReadableDisk) -> Buffer:
    try:
        return await disk.read(name, 0, MAX_MESSAGE_BYTES)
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
