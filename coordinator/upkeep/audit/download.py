"""Downloads a segment's shards and holds every byte against the upload's digests."""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from coordinator.catalog.storage.segments import Segment
from coordinator.objects.reading import Readers
from coordinator.pool.link import DiskLink
from coordinator.upkeep.audit.disk_calls import DiskCalls, DiskUnreachableError
from raidpoly.codec import Buffer, Fingerprint
from raidpoly.errors import FormatError, NewerFormatError
from raidpoly.protocol.messages import SMALL_BYTES, Problem
from raidpoly.shards.footer import Footer, blocks_match, max_footer_bytes
from raidpoly.shards.geometry import DIGEST_BYTES, Geometry
from raidpoly.shards.names import shard_name
from raidpoly.shards.reader import UnreadableError

MISS_PROBABILITY = 256.0**-DIGEST_BYTES
WINDOW_BYTES = 12 << 20
"""For all of a segment's shards together."""


class Download(NamedTuple):
    problem: Problem | None = None
    payload_is_true: bool | None = None
    """None when no digest table survives to judge it by."""
    footer_is_true: bool = False
    fingerprint: bytes | None = None

    @property
    def good(self) -> bool:
        return bool(self.payload_is_true) and self.footer_is_true


class Downloader:
    def __init__(
        self, readers: Readers, calls: DiskCalls, segment: Segment, links: Mapping[int, DiskLink]
    ) -> None:
        self.downloads: dict[int, Download] = {}
        """By shard index. A shard on an unreachable disk has none."""
        self._readers = readers
        self._calls = calls
        self._segment = segment
        self._links = links
        self._profile = segment.layout.profile
        self._geometry = Geometry(self._profile, segment.seal.size)
        self._table: bytes | None = None

    async def fetch(self, indices: Iterable[int], seed: bytes | None = None) -> None:
        """Those not fetched yet. With a seed, their true fingerprints are worked out too."""
        wanted = [index for index in indices if index not in self.downloads]
        tails = await asyncio.gather(*map(self._tail, wanted))
        if self._table is None and any(isinstance(tail, bytes) for tail in tails):
            with contextlib.suppress(UnreadableError):
                self._table = await self._readers.reader(self._segment).load_table()
        await asyncio.gather(
            *(self._judge(i, t, seed) for i, t in zip(wanted, tails, strict=True) if t is not None)
        )

    async def _tail(self, index: int) -> bytes | Problem | None:
        # One byte more than any footer, so that bytes added at the end show.
        span = self._geometry.payload_bytes, max_footer_bytes(self._geometry) + 1
        try:
            tail = await self._calls.read(self._links[index], self._name(index), *span)
        except DiskUnreachableError:
            return None
        if isinstance(tail, Problem):
            return tail
        if self._table is None:
            with contextlib.suppress(FormatError, NewerFormatError):
                if (footer := Footer.decode(tail)).root == self._segment.seal.root:
                    self._table = footer.table
        return bytes(tail)

    async def _judge(self, index: int, tail: bytes | Problem, seed: bytes | None) -> None:
        if isinstance(tail, Problem):
            self.downloads[index] = Download(tail)
        elif self._table is None:
            self.downloads[index] = Download()
        else:
            seal = self._segment.seal
            footer = Footer(self._name(index), seal.size, seal.digest, self._table).encode()
            with contextlib.suppress(DiskUnreachableError):
                payload = await self._payload(index, Fingerprint(seed) if seed else None)
                self.downloads[index] = payload._replace(footer_is_true=tail == footer)

    async def _payload(self, index: int, folded: Fingerprint | None) -> Download:
        geometry = self._geometry
        step = max(1, WINDOW_BYTES // (self._profile.n * geometry.block_bytes))
        is_true = True
        for first in range(0, geometry.stripes, step):
            stripes = range(first, min(first + step, geometry.stripes))
            data = await self._calls.read(
                self._links[index], self._name(index), *geometry.span(stripes)
            )
            if isinstance(data, Problem):
                return Download(data)
            if len(data) <= SMALL_BYTES:
                is_true &= self._matches(index, stripes, data, folded)
            else:
                is_true &= await asyncio.to_thread(self._matches, index, stripes, data, folded)
        return Download(payload_is_true=is_true, fingerprint=folded.digest() if folded else None)

    def _matches(
        self, index: int, stripes: range, data: Buffer, folded: Fingerprint | None
    ) -> bool:
        assert self._table is not None
        if folded:
            folded.update(data)
        return blocks_match(self._table, self._segment.id, self._geometry, index, stripes, data)

    def _name(self, index: int) -> bytes:
        return shard_name(self._segment.id, self._profile, index)
