"""Fetching from a segment's shards: as few as will do, and more when some fail or are slow."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Protocol

from raidpoly.codec import Buffer
from raidpoly.errors import RaidpolyError


class ShardUnavailableError(RaidpolyError):
    """A shard could not be fetched."""


class ShardSource(Protocol):
    """The shards of one segment, wherever they are."""

    def order(self) -> list[int]:
        """The indices worth asking for, the most promising first."""

    def read(self, index: int, offset: int, length: int) -> asyncio.Future[Buffer]:
        """Bytes of a shard, fewer where it ends early. Fails with ShardUnavailableError."""

    async def read_promptly(self, indices: Sequence[int], length: int) -> dict[int, Buffer]:
        """The start of each of these shards, leaving out any that fail or are late."""

    def patience_seconds(self, length: int) -> float:
        """How long a read of this length may take before another shard is asked too."""

    def outrun(self, index: int) -> None:
        """Told when a hedge was answered before this shard."""

    def damaged(self, index: int) -> None:
        """Told when a shard's bytes fail their digests."""

    def describe(self, index: int) -> str:
        """Where a shard is, for an error message."""


async def gather(
    source: ShardSource,
    order: Sequence[int],
    span: tuple[int, int],
    take: Callable[[int, Buffer], bool],
    lacking: Callable[[bool], int],
) -> None:
    """Read `span` (offset, length) of shards in order, until nothing is lacking or none is left.

    `take` receives each answer and says whether it was wholly good. `lacking` says how many more
    good answers are needed; its argument is whether any shard has failed or been late so far.
    """
    loop = asyncio.get_running_loop()
    untried = list(reversed(order))
    pending: dict[asyncio.Future[Buffer], int] = {}
    late: set[int] = set()
    troubled, hedges = False, 0
    patience = source.patience_seconds(span[1])
    wakeup: asyncio.Future[None] = loop.create_future()

    timer: asyncio.TimerHandle

    def wake(_: object = None) -> None:
        if not wakeup.done():
            wakeup.set_result(None)

    def hedge() -> None:
        nonlocal troubled, hedges, timer
        troubled = True
        hedges += 1
        late.update(pending.values())
        if untried:
            timer = loop.call_later(patience * 2**hedges, hedge)
        wake()

    timer = loop.call_later(patience, hedge)
    try:
        while needed := lacking(troubled):
            while untried and len(pending) < needed + hedges:
                index = untried.pop()
                future = source.read(index, *span)
                future.add_done_callback(wake)
                pending[future] = index
            if not pending:
                return
            await wakeup
            wakeup = loop.create_future()
            for future in [future for future in pending if future.done()]:
                index = pending.pop(future)
                try:
                    troubled |= not take(index, future.result())
                except ShardUnavailableError:
                    troubled = True
        for index in late.intersection(pending.values()):
            source.outrun(index)
    finally:
        timer.cancel()
        for future in pending:
            if not future.cancel() and not future.cancelled():
                future.exception()  # Seen, so that asyncio does not log it.
