"""What spares repair reading k shards: a shard is checked, patched or copied by itself.

Each of these may come to nothing, and the shard is then rebuilt.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping

from blake3 import blake3

from coordinator.catalog.storage.segments import Segment
from coordinator.objects.store import Store
from coordinator.pool.link import CALL_SECONDS, SLOWEST_BYTES_PER_SECOND, DiskLink, ReadError
from coordinator.pool.segment_writer import write_shard
from raidpoly.codec import Buffer
from raidpoly.errors import FormatError
from raidpoly.protocol.messages import (
    MAX_MESSAGE_BYTES,
    SMALL_BYTES,
    Changed,
    NodeError,
    Problem,
)
from raidpoly.protocol.patch_messages import Examine, Examined, Patch
from raidpoly.shards.encoder import codec_for
from raidpoly.shards.footer import Footer, blocks_match, max_footer_bytes, table_entry
from raidpoly.shards.geometry import Geometry
from raidpoly.shards.names import shard_name
from raidpoly.shards.reader import SegmentReader

WINDOW_BYTES = 2 << 20
MAX_PATCH_BYTES = MAX_MESSAGE_BYTES // 4
SHUN_SECONDS = 120.0

Written = dict[int, int]
"""For each shard that is now good, the bytes that were sent to its disk."""


async def take_shortcuts(
    store: Store,
    segment: Segment,
    targets: Mapping[int, DiskLink],
    reserve: Callable[[], Awaitable[None]],
) -> Written:
    """`targets` are to hold these shards, under the segment's own profile."""
    homes = {index: store.pool.disks.get(segment.layout.disks[index] or "") for index in targets}
    shards = [_Shard(segment, i, link) for i, link in homes.items() if link and link.online]
    staying = [shard for shard in shards if shard.link is targets[shard.index]]
    moving = [shard for shard in shards if shard not in staying and _is_prompt(shard.link)]
    written = await _mend_in_place(store.readers.reader(segment), staying) if staying else {}
    # If any must be rebuilt, the others come with it for nothing.
    if len(written) + len(moving) == len(targets):
        for shard in moving:
            if not await shard.copy_to(targets[shard.index], reserve):
                break
            written[shard.index] = shard.geometry.payload_bytes
    return written


def _is_prompt(link: DiskLink) -> bool:
    return not link.lagging and time.monotonic() >= link.shun_copies_until


async def _mend_in_place(reader: SegmentReader, shards: list["_Shard"]) -> Written:
    """The nodes' word is taken, as it is for a write. Reads and audits find out a liar."""
    geometry = reader.geometry
    if geometry.stripes == 1:
        verdicts = await asyncio.gather(*(shard.is_true() for shard in shards))
        return {shard.index: 0 for shard, good in zip(shards, verdicts, strict=True) if good}
    answers = await asyncio.gather(*(shard.examine() for shard in shards))
    written: Written = {}
    for shard, answer in zip(shards, answers, strict=True):
        if answer is None or len(answer.blocks) != geometry.stripes:
            continue
        footer = shard.footer_with(table := await reader.load_table())
        bad = [
            stripe
            for stripe, digest in enumerate(answer.blocks)
            if digest != table_entry(table, reader.profile, shard.index, stripe)
        ]
        if footer is None or len(bad) * geometry.block_bytes > MAX_PATCH_BYTES:
            continue
        if not bad and answer.tail == blake3(footer).digest():
            written[shard.index] = 0
        elif len(bad) < geometry.stripes:
            blocks = [(stripe, await _true_block(reader, shard.index, stripe)) for stripe in bad]
            if await shard.patch(Patch(footer, blocks)):
                written[shard.index] = len(footer) + sum(len(block) for _, block in blocks)
    return written


async def _true_block(reader: SegmentReader, index: int, stripe: int) -> bytes:
    start = stripe * reader.geometry.stripe_bytes
    pieces = reader.read(start, start + reader.geometry.content_length(stripe))
    content = b"".join([piece async for piece in pieces])
    return bytes(codec_for(reader.profile).encode(content)[index])


class _Shard:
    """One shard where the catalog places it."""

    def __init__(self, segment: Segment, index: int, link: DiskLink) -> None:
        self.index = index
        self.link = link
        self.geometry = Geometry(segment.layout.profile, segment.seal.size)
        self._seal = segment.seal
        self._name = shard_name(segment.id, segment.layout.profile, index)
        self._seconds = CALL_SECONDS + 2 * self.geometry.payload_bytes / SLOWEST_BYTES_PER_SECOND

    def footer_with(self, table: bytes) -> bytes | None:
        """None unless that is the upload's table."""
        footer = Footer(self._name, self._seal.size, self._seal.digest, table)
        return footer.encode() if footer.root == self._seal.root else None

    async def examine(self) -> Examined | None:
        with contextlib.suppress(NodeError):
            message = Examine(self._name, self._seal.size)
            return await self.link.call("examine", message, Examined, self._seconds)
        return None

    async def patch(self, message: Patch) -> bool:
        with contextlib.suppress(NodeError):
            changed = await self.link.call("patch", message, Changed, self._seconds)
            self.link.note_progress(changed.progress)
            return True
        return False

    async def is_true(self) -> bool:
        """Both as clients get it, and as the medium holds it."""
        with contextlib.suppress(ReadError, FormatError):
            for uncached in False, True:
                async for _ in self._payload(await self._footer(uncached), uncached):
                    pass
            return True
        return False

    async def copy_to(self, target: DiskLink, ready: Callable[[], Awaitable[None]]) -> bool:
        """False if this shard is no good. Raises if the target does not take it."""
        try:
            footer = await self._footer(uncached=False)
            async with contextlib.aclosing(self._payload(footer, uncached=False)) as pieces:
                await write_shard(target, footer, pieces, ready)
        except (ReadError, FormatError) as error:
            if isinstance(error, ReadError) and error.problem is not Problem.MISSING:
                # A dying drive must not hold up its own drain.
                self.link.shun_copies_until = time.monotonic() + SHUN_SECONDS
            return False
        return True

    async def _footer(self, uncached: bool) -> Footer:
        span = self.geometry.payload_bytes, max_footer_bytes(self.geometry) + 1
        footer = Footer.decode(tail := await self.link.read(self._name, *span, uncached=uncached))
        if self.footer_with(footer.table) != tail:
            raise FormatError("the footer is not the upload's")
        return footer

    async def _payload(self, footer: Footer, uncached: bool) -> AsyncGenerator[Buffer, None]:
        geometry = self.geometry
        step = max(1, WINDOW_BYTES // geometry.block_bytes)
        for first in range(0, geometry.stripes, step):
            stripes = range(first, min(first + step, geometry.stripes))
            data = await self.link.read(self._name, *geometry.span(stripes), uncached=uncached)
            if len(data) <= SMALL_BYTES:
                self._require_true(footer.table, stripes, data)
            else:
                await asyncio.to_thread(self._require_true, footer.table, stripes, data)
            yield data

    def _require_true(self, table: bytes, stripes: range, data: Buffer) -> None:
        if not blocks_match(table, self._seal.id, self.geometry, self.index, stripes, data):
            raise FormatError("a block does not match its digest")
