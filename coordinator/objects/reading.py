"""Reads objects: the segments a range needs, held against collection while they are read."""

import asyncio
import bisect
import contextlib
import itertools
import logging
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable
from functools import partial
from operator import attrgetter
from typing import Self

from msgspec import Struct

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.namespace import versions
from coordinator.catalog.storage import disk_history, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.pool.pool import Pool
from coordinator.pool.remote_shards import RemoteShards
from raidpoly.codec import Buffer
from raidpoly.shards.names import ShardName
from raidpoly.shards.reader import WINDOW_BYTES, Decrypt, SegmentReader
from raidpoly.shards.records import ObjectRecord

log = logging.getLogger(__name__)

TABLE_CACHE_BYTES = 8 << 20
# Shared among all reads. Each has two windows in memory, and a window is at least one stripe.
WINDOWS_BYTES = 64 << 20

ChooseRange = Callable[[ObjectRecord], tuple[int, int]]
"""Picks the bytes [start, end) to read, or raises a RaidpolyError."""


class Piece(Struct, frozen=True):
    segment: Segment
    start: int
    end: int
    is_encrypted: bool


def select(
    sql: Sql, bucket: str, key: str, choose: ChooseRange | None, version: str | None = None
) -> tuple[ObjectRecord, int, int, list[Piece]]:
    """The record, the range [start, end) that was chosen, and where its bytes lie."""
    record = versions.get(sql, bucket, key, version).record
    start, end = choose(record) if choose else (0, record.size)
    extents, pieces, number, base = record.extents, [], 0, 0
    if start:
        bases = list(itertools.accumulate(map(attrgetter("size"), extents), initial=0))
        base = bases[number := bisect.bisect(bases, start) - 1]
    while max(start, base) < end:
        extent = extents[number]
        span = max(start - base, 0), min(end - base, extent.size)
        pieces.append(Piece(segments.named_by(sql, extent), *span, extent.is_encrypted))
        number, base = number + 1, base + extent.size
    return record, start, end, pieces


class OpenObject:
    """Once entered, the object as it was then. An overwrite or a delete does not disturb it.

    Its bytes are verified, and reading them may raise UnreadableError, also after some were given.
    """

    def __init__(
        self,
        readers: "Readers",
        count_transfer: Callable[[int], None],
        *subject: *tuple[str, str, ChooseRange | None, str | None],
    ) -> None:
        self._readers = readers
        self._count_transfer = count_transfer
        self._subject = subject
        self._chunks: AsyncGenerator[Buffer, None] | None = None

    async def __aenter__(self) -> Self:
        selection = await self._readers.catalog.read(select, *self._subject)
        self.record, self.start, self.end, self._pieces = selection
        self._readers.hold(self._pieces, +1)
        self._count_transfer(+1)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._readers.hold(self._pieces, -1)
        self._count_transfer(-1)
        if self._chunks:
            await self._chunks.aclose()

    @property
    def chunks(self) -> AsyncGenerator[Buffer, None]:
        self._chunks = self._chunks or self._readers.stream(self._pieces)
        return self._chunks

    async def read_at_once(self) -> bytes:
        """For a range that is short."""
        chunks = []
        for piece in self._pieces:
            chunks += await self._readers.read_at_once(piece)
        return b"".join(chunks)


class Readers:
    def __init__(self, catalog: Catalog, pool: Pool) -> None:
        self.in_use: dict[bytes, int] = {}
        """Segments with reads in progress, and how many."""
        self.damage_found = 0
        self.catalog = catalog
        self._pool = pool
        self._active = 0
        self._reporting: dict[tuple[bytes, str], asyncio.Future[int]] = {}
        self._tables: OrderedDict[bytes, bytes] = OrderedDict()
        self._table_bytes = 0

    def reader(self, segment: Segment, decrypt: Decrypt | None = None) -> SegmentReader:
        """Damage that it meets is queued for repair."""
        source = RemoteShards(self._pool, segment, self._report_damage)
        table = self._tables.get(segment.seal.root)
        return SegmentReader(segment.seal, segment.layout.profile, source, table, decrypt)

    async def damage_recorded(self) -> None:
        """Wait until the damage met so far is in the catalog."""
        if self._reporting:
            await asyncio.wait(self._reporting.values())

    def hold(self, pieces: list[Piece], change: int) -> None:
        for piece in pieces:
            if count := self.in_use.pop(segment := piece.segment.seal.id, 0) + change:
                self.in_use[segment] = count

    async def read_at_once(self, piece: Piece) -> list[Buffer]:
        reader = await self._reader_of(piece, piece.segment)
        chunks = await reader.read_at_once(piece.start, piece.end)
        self._remember_table(reader)
        return chunks

    async def stream(self, pieces: list[Piece]) -> AsyncGenerator[Buffer, None]:
        self._active += 1
        try:
            for number, piece in enumerate(pieces):
                segment = piece.segment
                if number:
                    # It may have moved since the read began. If deleted, it is still where it was.
                    current = await self.catalog.read(segments.get, segment.id)
                    segment = current or segment
                reader = await self._reader_of(piece, segment)
                reading = reader.read(piece.start, piece.end, self._window)
                async with contextlib.aclosing(reading) as chunks:
                    async for chunk in chunks:
                        yield chunk
                self._remember_table(reader)
        finally:
            self._active -= 1

    async def _reader_of(self, piece: Piece, segment: Segment) -> SegmentReader:
        if not piece.is_encrypted:
            return self.reader(segment)
        key = self.catalog.keyring.key or await self.catalog.key()
        return self.reader(segment, partial(key.crypt, segment.seal.id))

    def _window(self) -> int:
        return min(WINDOW_BYTES, WINDOWS_BYTES // (2 * self._active))

    def _remember_table(self, reader: SegmentReader) -> None:
        """Tables are digests, not data: they spare ranged reads one round trip."""
        if reader.table is None or not reader.seal.root:
            return
        if self._tables.pop(reader.seal.root, None) is None:
            self._table_bytes += len(reader.table) + 256
        self._tables[reader.seal.root] = reader.table
        while self._table_bytes > TABLE_CACHE_BYTES:
            self._table_bytes -= len(self._tables.popitem(last=False)[1]) + 256

    def _report_damage(self, name: bytes, disk: str) -> None:
        shard = name, disk
        if shard in self._reporting:
            return

        def done(future: asyncio.Future[int]) -> None:
            del self._reporting[shard]
            if error := future.exception():
                log.warning("cannot queue a damaged shard for repair: %s", error)

        log.warning("shard %s on disk %s is missing or damaged", ShardName.parse(name), disk)
        self.damage_found += 1
        self._reporting[shard] = self.catalog.write(disk_history.owe_damaged, [shard])
        self._reporting[shard].add_done_callback(done)
