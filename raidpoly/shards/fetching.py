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


class _Hedging:
    """Allows one more read each time that the patience, which doubles, runs out."""

    def __init__(
        self, patience_seconds: float, pending: dict[asyncio.Future[Buffer], int], most: int
    ) -> None:
        self.hedges = 0
        self.late: set[int] = set()
        self.loop = asyncio.get_running_loop()
        self.wakeup: asyncio.Future[None] = self.loop.create_future()
        self.timer = self.loop.call_later(patience_seconds, self._hedge)
        self._patience_seconds = patience_seconds
        self._pending = pending
        self._most = most

    def wake(self, _: object = None) -> None:
        if not self.wakeup.done():
            self.wakeup.set_result(None)

    def _hedge(self) -> None:
        self.hedges += 1
        self.late.update(self._pending.values())
        if self.hedges < self._most:
            self.timer = self.loop.call_later(self._patience_seconds * 2**self.hedges, self._hedge)
        self.wake()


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
    untried = list(reversed(order))
    pending: dict[asyncio.Future[Buffer], int] = {}
    troubled, hedging = False, _Hedging(source.patience_seconds(span[1]), pending, len(order))
    try:
        while needed := lacking(troubled or hedging.hedges > 0):
            while untried and len(pending) < needed + hedging.hedges:
                index = untried.pop()
                future = source.read(index, *span)
                future.add_done_callback(hedging.wake)
                pending[future] = index
            if not pending:
                return
            await hedging.wakeup
            hedging.wakeup = hedging.loop.create_future()
            for future in [future for future in pending if future.done()]:
                index = pending.pop(future)
                try:
                    troubled |= not take(index, future.result())
                except ShardUnavailableError:
                    troubled = True
        for index in hedging.late.intersection(pending.values()):
            source.outrun(index)
    finally:
        hedging.timer.cancel()
        for future in pending:
            if not future.cancel() and not future.cancelled():
                future.exception()  # Seen, so that asyncio does not log it.
