"""Streams an upload's bytes into segments."""

from collections.abc import AsyncIterable

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.pool.pool import Pool
from coordinator.pool.segment_writer import Observer, SegmentWriter
from coordinator.pool.write_targets import write_targets_of
from coordinator.topology.layout import Layout
from raidpoly.codec import Buffer
from raidpoly.shards.encoder import in_stripes
from raidpoly.shards.geometry import payload_bytes, stripe_bytes
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import Extent


class Content:
    """Bytes on the disks that are not yet an object or a part."""

    def __init__(
        self, catalog: Catalog, pool: Pool, bucket: str, key: str, profile: Profile
    ) -> None:
        self.bucket = bucket
        self.key = key
        self.segments: list[Segment] = []
        self.size = 0
        self.committed = False
        self._catalog = catalog
        self._writer = catalog.writer
        self._pool = pool
        self._profile = profile
        self._begun: dict[bytes, Layout] = {}

    @property
    def extents(self) -> list[Extent]:
        return [segment.extent for segment in self.segments]

    async def receive(
        self, chunks: AsyncIterable[Buffer], observe: Observer | None, segment_bytes: int
    ) -> None:
        profile, full = self._profile, stripe_bytes(self._profile)
        limit = max(1, segment_bytes // full) * full
        stripes = in_stripes(chunks, full)
        async for first in stripes:
            expected = payload_bytes(profile, limit if len(first) == full else len(first))
            layout = self._pool.place(profile, expected)
            links, absent = write_targets_of(self._pool, layout, profile.write_quorum)
            segment = self._writer.new_segment()
            self._begun[segment] = layout
            with SegmentWriter(
                segment=segment,
                profile=profile,
                targets=links,
                needed=profile.write_quorum,
                absent=absent,
                observe=observe,
            ) as writer:
                await writer.add(first)
                del first
                while writer.encoder.size < limit and (stripe := await anext(stripes, None)):
                    await writer.add(stripe)
                stored = await writer.finish()
            seal = writer.encoder.seal()
            self.segments.append(Segment(seal, layout.holding_only(stored), self.bucket, self.key))
            self.size += seal.size

    async def release(self) -> None:
        """Make garbage of whatever was not committed."""
        if self._begun and not self.committed and not self._catalog.distrust:
            await self._catalog.write(self._abandon)
        self._writer.uploading.difference_update(self._begun)

    def _abandon(self, tx: Transaction) -> None:
        for segment, layout in self._begun.items():
            # A commit that ended in an error may have gone through all the same.
            if not segments.get(tx.sql, segment):
                garbage.add(tx, segments.shards_of(segment, layout))
