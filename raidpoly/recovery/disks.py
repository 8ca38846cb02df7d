"""What recovery needs of a disk, and a segment's shards on such disks."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Protocol

from raidpoly.codec import Buffer
from raidpoly.shards.keys.disk_key import DiskKey
from raidpoly.shards.names import shard_name
from raidpoly.shards.profile import Profile

PATIENCE_SECONDS = 5.0


class ReadableDisk(Protocol):
    id: str

    def pages(self) -> AsyncIterator[list[bytes]]:
        """The names of all its shards. May raise a RaidpolyError."""

    def read(self, name: bytes, offset: int, length: int) -> asyncio.Future[Buffer]:
        """Fails with ShardUnavailableError."""

    async def read_many(self, spans: Sequence[tuple[bytes, int, int]]) -> list[Buffer]:
        """Each span is a name, an offset and a length. No bytes for those that fail."""

    async def key(self) -> DiskKey | None:
        """None if it has none, or cannot say."""

    def describe(self) -> str: ...


Copy = tuple[bytes, ReadableDisk]
"""A shard's name, and a disk that lists it."""


async def read_together(wanted: Sequence[Sequence[tuple[Copy, int, int]]]) -> list[list[Buffer]]:
    """For groups of copies, each with an offset and a length: one call to each disk."""
    spans: defaultdict[ReadableDisk, list[tuple[bytes, int, int]]] = defaultdict(list)
    for group in wanted:
        for (name, disk), offset, length in group:
            spans[disk].append((name, offset, length))
    answers = await asyncio.gather(*(disk.read_many(asked) for disk, asked in spans.items()))
    read = dict(zip(spans, map(iter, answers), strict=True))
    return [[next(read[disk]) for (_, disk), _, _ in group] for group in wanted]


class FoundShards:
    """A ShardSource over the shards that a survey found."""

    def __init__(self, segment: bytes, profile: Profile, disks: Mapping[int, ReadableDisk]) -> None:
        self._segment = segment
        self._profile = profile
        self._disks = disks

    def order(self) -> list[int]:
        return sorted(self._disks)

    def read(self, index: int, offset: int, length: int) -> asyncio.Future[Buffer]:
        name = shard_name(self._segment, self._profile, index)
        return self._disks[index].read(name, offset, length)

    async def read_promptly(self, indices: Sequence[int], length: int) -> dict[int, Buffer]:
        reads = (self.read(index, 0, length) for index in indices)
        results = zip(indices, await asyncio.gather(*reads, return_exceptions=True), strict=True)
        return {index: data for index, data in results if not isinstance(data, BaseException)}

    def patience_seconds(self, length: int) -> float:
        return PATIENCE_SECONDS

    def outrun(self, index: int) -> None:
        """Recovery keeps no account of slow disks."""

    def damaged(self, index: int) -> None:
        """Recovery repairs nothing; the next audit does."""

    def describe(self, index: int) -> str:
        disk = self._disks.get(index)
        return f"shard {index} on {disk.describe()}" if disk else f"shard {index}, not found"
