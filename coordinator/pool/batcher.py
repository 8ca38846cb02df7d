"""Batches the small operations bound for one disk."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from coordinator.pool.answers import Receiver
from raidpoly.protocol.messages import MAX_BATCH_ITEMS, NodeError, Problem

Item = TypeVar("Item")
Result = TypeVar("Result")

BATCH_BYTES = 4 << 20
QUEUE_BYTES = 64 << 20
ENTRY_BYTES = 256
MAX_GATHERING_TURNS = 6
BUSY_ITEMS = 8


class Batcher(Generic[Item, Result]):
    """One batch is under way at a time, and what arrives meanwhile forms the next.

    An item whose receiver has closed while it waited is not sent. A busy one, whose last
    batch had BUSY_ITEMS, gathers the next in steps of `linger_seconds`.
    """

    def __init__(
        self,
        send: Callable[[list[Item]], Awaitable[Sequence[Result | NodeError]]],
        linger_seconds: float = 0.0,
    ) -> None:
        self._send = send
        self._linger_seconds = linger_seconds
        self._busy = False
        self._queue: deque[tuple[Item, int, Receiver[Result], int]] = deque()
        self._queued_bytes = 0
        self._task: asyncio.Task[None] | None = None
        self._submitted = 0
        self._flushes: deque[tuple[int, asyncio.Future[None]]] = deque()

    def submit(self, item: Item, size: int, receiver: Receiver[Result], index: int) -> None:
        if self._queued_bytes > QUEUE_BYTES:
            receiver.settle(index, NodeError(Problem.BUSY, "its queue is full"))
            return
        size += ENTRY_BYTES
        self._queue.append((item, size, receiver, index))
        self._queued_bytes += size
        self._submitted += 1
        if self._task is None:
            self._task = asyncio.create_task(self._run())

    async def flush(self) -> None:
        """Wait for all that was submitted so far, including items that were given up."""
        if self._task:
            self._flushes.append((self._submitted, asyncio.get_running_loop().create_future()))
            await self._flushes[-1][1]

    async def _run(self) -> None:
        try:
            while self._queue:
                self._end_flushes(self._submitted - len(self._queue))
                await self._let_gather()
                if not (batch := self._take()):
                    continue
                results: Sequence[Result | NodeError]
                try:
                    results = await self._send([entry[0] for entry in batch])
                except NodeError as error:
                    results = [error] * len(batch)
                for (_, _, receiver, index), result in zip(batch, results, strict=True):
                    receiver.settle(index, result)
        finally:
            self._task = None
            self._end_flushes(self._submitted)

    def _end_flushes(self, finished: int) -> None:
        while self._flushes and self._flushes[0][0] <= finished:
            if not (flush := self._flushes.popleft()[1]).done():
                flush.set_result(None)

    async def _let_gather(self) -> None:
        """A batch costs as much as many items, so it waits while the event loop keeps adding some.

        Unless it is busy there is no timer: a lone item goes after one idle turn of the loop.
        """
        seen, step = 0, self._linger_seconds if self._busy else 0.0
        for _ in range(MAX_GATHERING_TURNS):
            if seen == (seen := len(self._queue)):
                return
            await asyncio.sleep(step)

    def _take(self) -> list[tuple[Item, int, Receiver[Result], int]]:
        batch, queue, total = [], self._queue, 0
        for _ in range(min(len(queue), MAX_BATCH_ITEMS)):
            entry = queue.popleft()
            total += entry[1]
            if not entry[2].closed:
                batch.append(entry)
            if total >= BATCH_BYTES:
                break
        self._queued_bytes -= total
        self._busy = len(batch) >= BUSY_ITEMS and not queue  # A backlog needs no gathering.
        return batch
