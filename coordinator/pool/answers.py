"""Collects what several disks answer about one segment, under a single wait."""

import asyncio
from collections.abc import Coroutine
from typing import Any, Generic, Protocol, TypeVar

from raidpoly.protocol.messages import NodeError

Result = TypeVar("Result")
Received = TypeVar("Received", contravariant=True)


class Receiver(Protocol[Received]):
    @property
    def closed(self) -> bool:
        """Whether it has stopped waiting."""

    def settle(self, index: int, result: Received | NodeError) -> None: ...


class Answers(Generic[Result]):
    """By shard index. A future for each shard would cost more than a small shard's own work."""

    __slots__ = ("_awaited", "_tasks", "_wakeup", "closed", "failures", "results")

    def __init__(self, expected: int) -> None:
        self.results: dict[int, Result] = {}
        self.failures: dict[int, NodeError] = {}
        self.closed = False
        self._awaited = expected
        self._wakeup: asyncio.Future[None] | None = None
        self._tasks: list[asyncio.Task[None]] = []

    def settle(self, index: int, result: Result | NodeError) -> None:
        if self.closed:
            return
        if isinstance(result, NodeError):
            self.failures[index] = result
        else:
            self.results[index] = result
        self._awaited -= 1
        if not self._awaited:
            self._wake()

    def follow(self, index: int, call: Coroutine[Any, Any, Result]) -> None:
        """For a call that is not batched. Closing cancels it."""

        async def run() -> None:
            try:
                self.settle(index, await call)
            except NodeError as error:
                self.settle(index, error)

        self._tasks.append(asyncio.create_task(run()))
        self._tasks[-1].add_done_callback(lambda _: call.close())  # It may never have begun.

    def has(self, index: int) -> bool:
        return index in self.results or index in self.failures

    async def wait(self, seconds: float) -> bool:
        """Whether all have answered by then."""
        if self._awaited:
            loop = asyncio.get_running_loop()
            self._wakeup = loop.create_future()
            timer = loop.call_later(seconds, self._wake)
            try:
                await self._wakeup
            finally:
                timer.cancel()
        return not self._awaited

    def close(self) -> None:
        self.closed = True
        for task in self._tasks:
            task.cancel()

    def _wake(self) -> None:
        if self._wakeup and not self._wakeup.done():
            self._wakeup.set_result(None)
