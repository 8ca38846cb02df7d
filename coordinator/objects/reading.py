"""Reads objects: the segments a range needs, held against collection while they are read."""

import asyncio
import contextlib
import logging
from collections import Counter, OrderedDict
from collections.abc import AsyncGenerator, Callable, Iterator
from typing import NamedTuple

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.namespace import versions
from coordinator.catalog.storage import disk_history, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.pool.pool import Pool
from coordinator.pool.remote_shards import RemoteShards
from raidpoly.codec import Buffer
from raidpoly.shards.names import ShardName
from raidpoly.shards.reader import WINDOW_BYTES, SegmentReader
from raidpoly.shards.records import ObjectRecord

log = logging.getLogger(__name__)

TABLE_CACHE_BYTES = 8 << 20
# Shared among all reads. Each has two windows in memory, and a window is at least one stripe.
WINDOWS_BYTES = 64 << 20

ChooseRange = Callable[[ObjectRecord], tuple[int, int]]
"""Picks the bytes [start, end) to read, or raises a RaidpolyError."""


class Piece(NamedTuple):
    segment: Segment
    start: int
    end: int
    is_encrypted: bool


class Selection(NamedTuple):
    record: ObjectRecord
    start: int
    end: int
    pieces: list[Piece]


def select(
    sql: Sql, bucket: str, key: str, choose: ChooseRange | None, version: str | None = None
) -> Selection:
    record = versions.get(sql, bucket, key, version).record
    start, end = choose(record) if choose else (0, record.size)
    pieces, base = [], 0
    for extent in record.extents:
        if max(start, base) < min(end, base + extent.size):
            segment = segments.named_by(sql, extent)
            span = max(start - base, 0), min(end - base, extent.size)
            pieces.append(Piece(segment, *span, extent.is_encrypted))
        base += extent.size
    return Selection(record, start, end, pieces)


class Readers:
    def __init__(self, catalog: Catalog, pool: Pool) -> None:
        self.in_use: Counter[bytes] = Counter()
        """Segments with a read in progress."""
        self.damage_found = 0
        self._catalog = catalog
        self._pool = pool
        self._active = 0
        self._reporting: dict[tuple[bytes, str], asyncio.Future[int]] = {}
        self._tables: OrderedDict[bytes, bytes] = OrderedDict()
        self._table_bytes = 0

    def reader(self, segment: Segment) -> SegmentReader:
        """Damage that it meets is queued for repair."""

        def report(name: bytes, disk: str) -> None:
            if ShardName.parse(name).position not in segment.layout.owed:
                self._report_damage(name, disk)

        source = RemoteShards(self._pool, segment, report)
        table = self._tables.get(segment.seal.root)
        return SegmentReader(segment.seal, segment.layout.profile, source, table)

    async def damage_recorded(self) -> None:
        """Wait until the damage met so far is in the catalog."""
        if self._reporting:
            await asyncio.wait(self._reporting.values())

    @contextlib.contextmanager
    def holding(self, pieces: list[Piece]) -> Iterator[None]:
        ids = [piece.segment.id for piece in pieces]
        for segment in ids:
            self.in_use[segment] += 1
        try:
            yield
        finally:
            for segment in ids:
                self.in_use[segment] -= 1
                if not self.in_use[segment]:
                    del self.in_use[segment]

    async def stream(self, pieces: list[Piece]) -> AsyncGenerator[Buffer, None]:
        self._active += 1
        try:
            for number, (segment, start, end, is_encrypted) in enumerate(pieces):
                if number:
                    # It may have moved since the read began. If deleted, it is still where it was.
                    current = await self._catalog.read(segments.get, segment.id)
                    segment = current or segment
                reader = self.reader(segment)
                key = await self._catalog.key() if is_encrypted else None
                cipher = key.stream(segment.id, start) if key else None
                async with contextlib.aclosing(reader.read(start, end, self._window)) as chunks:
                    async for chunk in chunks:
                        yield cipher.update(chunk) if cipher else chunk
                self._remember_table(reader)
        finally:
            self._active -= 1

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
        self._reporting[shard] = self._catalog.write(disk_history.owe_damaged, [shard])
        self._reporting[shard].add_done_callback(done)
