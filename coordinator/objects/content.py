"""Streams an upload's bytes into segments."""

import contextlib
from collections.abc import AsyncIterable, AsyncIterator
from functools import partial

from blake3 import blake3

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.objects.reading import Readers
from coordinator.pool.pool import Pool
from coordinator.pool.segment_writer import Observer, SegmentWriter
from coordinator.pool.write_targets import place_segment
from coordinator.topology.layout import Layout
from raidpoly.codec import Buffer
from raidpoly.shards.encoder import in_stripes
from raidpoly.shards.geometry import payload_bytes, stripe_bytes
from raidpoly.shards.profile import Profile
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.records import Extent


class Content:
    """Bytes on the disks that are not yet an object or a part."""

    def __init__(
        self, catalog: Catalog, pool: Pool, bucket: str, key: str, profile: Profile
    ) -> None:
        self.bucket = bucket
        self.key = key
        self.segments: list[Segment] = []
        self.extents: list[Extent] = []
        self.size = 0
        self.committed = False
        self._catalog = catalog
        self._writer = catalog.writer
        self._pool = pool
        self._profile = profile
        self._begun: dict[bytes, Layout] = {}

    async def receive(
        self, chunks: AsyncIterable[Buffer], observe: Observer | None, segment_bytes: int
    ) -> None:
        full = stripe_bytes(self._profile)
        limit = max(1, segment_bytes // full) * full
        stripes = in_stripes(chunks, full)
        while written := await self._write_segment(stripes, observe, limit, may_narrow=True):
            self.segments.append(written[0])
            self.extents.append(written[1])
            self.size += written[1].size

    async def encrypt_the_plain(self, readers: Readers) -> None:
        for number, extent in enumerate(self.extents):
            if not extent.is_encrypted:
                copy = await self._encrypted_copy(readers, self.segments[number])
                self.segments[number], self.extents[number] = copy

    async def add_encrypted(self, readers: Readers, plain: Segment) -> None:
        """Add a segment that holds the same bytes as that one."""
        segment, extent = await self._encrypted_copy(readers, plain)
        self.segments.append(segment)
        self.extents.append(extent)

    async def _encrypted_copy(self, readers: Readers, plain: Segment) -> tuple[Segment, Extent]:
        size, digest = plain.seal.size, blake3()
        async with contextlib.aclosing(readers.reader(plain).read(0, size)) as chunks:
            stripes = in_stripes(chunks, stripe_bytes(self._profile))
            copy = await self._write_segment(stripes, digest.update, size)
        # The plain one is about to be given up.
        if not copy or not copy[1].is_encrypted or digest.digest() != plain.seal.digest:
            raise UnreadableError(f"segment {plain.id.hex()} does not match its upload's digests")
        return copy

    async def _write_segment(
        self,
        stripes: AsyncIterator[Buffer],
        observe: Observer | None,
        limit: int,
        *,
        may_narrow: bool = False,
    ) -> tuple[Segment, Extent] | None:
        """None if there are no more stripes."""
        if (first := await anext(stripes, None)) is None:
            return None
        profile, key = self._profile, self._catalog.keyring.key_for_writes()
        is_full = len(first) == stripe_bytes(profile)
        shard_bytes = payload_bytes(profile, limit if is_full else len(first))
        layout, (links, absent) = place_segment(
            self._pool, profile, shard_bytes, may_narrow=may_narrow
        )
        if layout.profile != profile:
            profile = layout.profile
            stripes = in_stripes(_up_to(limit, first, stripes), stripe_bytes(profile))
            first = await anext(stripes)
        segment = self._writer.new_segment()
        self._begun[segment] = layout
        with SegmentWriter(
            segment=segment,
            profile=profile,
            targets=links,
            needed=profile.write_quorum,
            absent=absent,
            observe=observe,
            encrypt=partial(key.crypt, segment) if key else None,
        ) as writer:
            await writer.add(first)
            del first
            while writer.encoder.size < limit and (stripe := await anext(stripes, None)):
                await writer.add(stripe)
            stored = await writer.finish()
        seal = writer.encoder.seal()
        extent = Extent(segment, seal.size, seal.digest, seal.root if key else None)
        return Segment(seal, layout.holding_only(stored), self.bucket, self.key), extent

    async def release(self) -> None:
        """Make garbage of whatever was not committed."""
        unused = len(self._begun) - (len(self.segments) if self.committed else 0)
        if unused and not self._catalog.distrust:
            await self._catalog.write(self._abandon)
        self._writer.uploading.difference_update(self._begun)

    def _abandon(self, tx: Transaction) -> None:
        kept = {segment.id for segment in self.segments} if self.committed else set()
        for segment, layout in self._begun.items():
            # A commit that ended in an error may have gone through all the same.
            if segment not in kept and not segments.get(tx.sql, segment):
                garbage.add(tx, segments.shards_of(segment, layout))


async def _up_to(limit: int, stripe: Buffer, rest: AsyncIterator[Buffer]) -> AsyncIterator[Buffer]:
    yield stripe
    while (limit := limit - len(stripe)) > 0 and (stripe := await anext(rest, b"")):
        yield stripe
