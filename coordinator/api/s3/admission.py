"""Bounds the requests under way and the memory they hold. The rest are told to slow down."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator
from typing import Self

from coordinator.api.s3.errors import S3Error
from raidpoly.codec import Buffer

# What a transfer of any length holds at once: the socket's buffer, a stripe and its blocks.
TRANSFER_BYTES = 3 << 20
# Hundreds of uploads that all connect, encode and fsync at once starve the event loop, and disks
# that are well then miss their deadlines. Smaller uploads travel in batches and need no turn.
MAX_TURNS = 32
MIN_TURN_BYTES = 128 << 10


class Admission:
    def __init__(self, max_requests: int, max_buffer_bytes: int) -> None:
        self.free_requests = max_requests
        self.free_bytes = max_buffer_bytes
        self.turns = asyncio.Semaphore(MAX_TURNS)


class Ticket:
    """One request's share, given back when it ends."""

    __slots__ = ("_admission", "_has_turn", "_held_bytes")

    def __init__(self, admission: Admission) -> None:
        self._admission = admission
        self._held_bytes = 0
        self._has_turn = False

    def __enter__(self) -> Self:
        if not self._admission.free_requests:
            raise _slow_down()
        self._admission.free_requests -= 1
        return self

    def __exit__(self, *_: object) -> None:
        self._end_turn()
        self._admission.free_requests += 1
        self._admission.free_bytes += self._held_bytes

    def reserve(self, size: int) -> None:
        if size > self._admission.free_bytes:
            raise _slow_down()
        self._admission.free_bytes -= size
        self._held_bytes += size

    def reserve_transfer(self, size: int | None) -> None:
        self.reserve(TRANSFER_BYTES if size is None else min(3 * size, TRANSFER_BYTES))

    def admit_upload(
        self, chunks: AsyncIterable[Buffer], size: int | None
    ) -> AsyncIterable[Buffer]:
        """The same chunks, given out only while it is this upload's turn on the disks."""
        self.reserve_transfer(size)
        return chunks if size is not None and size < MIN_TURN_BYTES else self._in_turns(chunks)

    async def _in_turns(self, chunks: AsyncIterable[Buffer]) -> AsyncIterator[Buffer]:
        """No turn is held while the client is awaited, so slow clients delay no one."""
        async for chunk in chunks:
            self._has_turn = await self._admission.turns.acquire()
            yield chunk
            self._end_turn()
        # For the last stripe and the commit.
        self._has_turn = await self._admission.turns.acquire()

    def _end_turn(self) -> None:
        if self._has_turn:
            self._has_turn = False
            self._admission.turns.release()


def _slow_down() -> S3Error:
    message = "The coordinator is at its limit. Send fewer requests at once."
    return S3Error("SlowDown", message, headers={"Retry-After": "1"})
