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


class Share:
    """What is left for some kind of request."""

    def __init__(self, requests: int, buffer_bytes: int, turns: int) -> None:
        self.free_requests = requests
        self.free_bytes = buffer_bytes
        self.turns = asyncio.Semaphore(turns)


class Admission(Share):
    """Requests that are not signed draw on a smaller share too, so they cannot fill the whole."""

    def __init__(self, max_requests: int, max_buffer_bytes: int) -> None:
        super().__init__(max_requests, max_buffer_bytes, MAX_TURNS)

        def share(divisor: int) -> Share:
            requests = max(1, max_requests // divisor)
            return Share(requests, max_buffer_bytes // divisor, MAX_TURNS // divisor)

        self.for_strangers = share(2)
        # Each of these leads to a signed request, so strangers' downloads must not keep it out.
        self.for_preflights = share(8)
        self.for_unread_forms = share(8)
        self._max_kept = max_requests
        self._kept: set[asyncio.BaseTransport] = set()

    def lets_stranger_keep(self, connection: asyncio.BaseTransport) -> bool:
        """Whether it may stay open for another request. Idle ones count against the limit too."""
        if connection not in self._kept and len(self._kept) >= self._max_kept:
            self._kept = {other for other in self._kept if not other.is_closing()}
        if len(self._kept) < self._max_kept:
            self._kept.add(connection)
        return connection in self._kept


class Ticket:
    """One request's part, given back when it ends."""

    __slots__ = ("_held_bytes", "_shares", "_turns")

    def __init__(self, admission: Admission) -> None:
        self._shares: list[Share] = [admission]
        self._held_bytes = 0
        self._turns: list[asyncio.Semaphore] = []

    def __enter__(self) -> Self:
        self._join(self._shares[0])
        return self

    def __exit__(self, *_: object) -> None:
        self._end_turn()
        for share in self._shares:
            self._leave(share)

    def confine(self, share: Share | None) -> None:
        """From now on draw on this share as well as on the whole, and on no other."""
        if len(self._shares) > 1:
            self._leave(self._shares.pop(0))
        if share:
            self._join(share)
            self._shares.insert(0, share)

    def reserve(self, size: int) -> None:
        for share in self._shares:
            if size > share.free_bytes:
                raise _slow_down()
        for share in self._shares:
            share.free_bytes -= size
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
            await self._take_turn()
            yield chunk
            self._end_turn()
        # For the last stripe and the commit.
        await self._take_turn()

    async def _take_turn(self) -> None:
        for share in self._shares:
            await share.turns.acquire()
            self._turns.append(share.turns)

    def _end_turn(self) -> None:
        while self._turns:
            self._turns.pop().release()

    def _join(self, share: Share) -> None:
        if not share.free_requests or self._held_bytes > share.free_bytes:
            raise _slow_down()
        share.free_requests -= 1
        share.free_bytes -= self._held_bytes

    def _leave(self, share: Share) -> None:
        share.free_requests += 1
        share.free_bytes += self._held_bytes


def _slow_down() -> S3Error:
    message = "The coordinator is at its limit. Send fewer requests at once."
    return S3Error("SlowDown", message, headers={"Retry-After": "1"})
