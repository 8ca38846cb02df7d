"""A node's part in mending a large shard: say which blocks it holds, and replace the bad ones."""

import contextlib
import os
from functools import partial

from blake3 import blake3

from nodes.disk.disk import Disk
from nodes.disk.stored_shard import StoredShard
from raidpoly.protocol.messages import Changed, NodeError, Problem
from raidpoly.protocol.patch_messages import Examine, Examined, Patch
from raidpoly.shards.footer import Footer, block_digest, max_footer_bytes, table_entry
from raidpoly.shards.geometry import Geometry
from raidpoly.shards.names import ShardName


def examine(disk: Disk, message: Examine) -> Examined:
    segment, profile, index = ShardName.parse(message.name)
    geometry = Geometry(profile, message.size)
    with contextlib.closing(disk.open(message.name, uncached=True)) as shard:
        if isinstance(shard.content, int) and hasattr(os, "posix_fadvise"):
            # Or a page that has rotted in the cache would outlive a medium that is found good.
            os.posix_fadvise(shard.content, 0, 0, os.POSIX_FADV_DONTNEED)
        read = partial(_read_or_nothing, disk, shard)
        blocks = [
            block_digest(
                segment, profile, index, stripe, read(*geometry.span(range(stripe, stripe + 1)))
            )
            for stripe in range(geometry.stripes)
        ]
        # One byte more than any footer, so that bytes added at the end show.
        tail = read(geometry.payload_bytes, max_footer_bytes(geometry) + 1)
    return Examined(blocks, blake3(tail).digest())


def patch(disk: Disk, message: Patch) -> Changed:
    """Into a new file, which takes the shard's place only if every block of it is true.

    So a crash leaves the old one as it was, and the shard leaves any sector that has gone bad.
    """
    footer, given = Footer.decode(message.footer), dict(message.blocks)
    segment, profile, index = ShardName.parse(footer.name)
    with contextlib.closing(disk.open(footer.name, uncached=True)) as shard:
        draft = disk.begin()
        try:
            for stripe in range(footer.geometry.stripes):
                span = footer.geometry.span(range(stripe, stripe + 1))
                block = given.get(stripe) or _read_or_nothing(disk, shard, *span)
                digest = block_digest(segment, profile, index, stripe, block)
                if digest != table_entry(footer.table, profile, index, stripe):
                    raise NodeError(Problem.REFUSED, f"block {stripe} of the shard is damaged")
                disk.append(draft, block)
            disk.append(draft, message.footer)
            disk.commit(draft, footer.name)
        finally:
            draft.discard()
    return Changed(disk.progress.value)


def _read_or_nothing(disk: Disk, shard: StoredShard, offset: int, length: int) -> bytes:
    try:
        content = shard.read(offset, length)
    except OSError as error:
        disk.evidence.failed(error, writing=False)
        return b""
    disk.evidence.succeeded(writing=False)
    return content
