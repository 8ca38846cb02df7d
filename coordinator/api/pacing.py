"""Moves bodies to and from clients, and gives up on those that stall or trickle."""

import asyncio
import math
import time
from collections.abc import AsyncIterable, AsyncIterator

from aiohttp import web

from coordinator.errors import RefusedError
from raidpoly.codec import Buffer

MIN_BYTES_PER_SECOND = 1024


class SlowClientError(RefusedError):
    def __init__(self) -> None:
        super().__init__(
            f"The body stalled, or came at under {MIN_BYTES_PER_SECOND} bytes a second. "
            "Check the connection and try again."
        )


class IncompleteBodyError(RefusedError):
    def __init__(self) -> None:
        super().__init__("The body is not of the length that was announced. Send it again.")


class BodyTooLargeError(RefusedError):
    def __init__(self, limit_bytes: int) -> None:
        super().__init__(f"The body of this request may be at most {limit_bytes} bytes.")


async def receive(request: web.BaseRequest, patience_seconds: float) -> AsyncIterator[bytes]:
    """The body, in the pieces it arrived in. `100 Continue` goes out at the first pull.

    Time spent waiting for the client uses up patience, and bytes earn it back. Time that the
    caller spends between pulls is not held against the client.
    """
    if "Expect" in request.headers and request.version >= (1, 1) and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    content, left_seconds = request.content, patience_seconds
    while not content.at_eof():
        began = time.monotonic()
        try:
            if content.is_eof():  # The rest has arrived.
                chunk = content.read_nowait()
            else:
                async with asyncio.timeout(left_seconds):
                    chunk, _ = await content.readchunk()
        except TimeoutError:
            raise SlowClientError from None
        except Exception:  # aiohttp does not say what it raises for a body that is cut or garbled.
            raise IncompleteBodyError from None
        earned_seconds = len(chunk) / MIN_BYTES_PER_SECOND - (time.monotonic() - began)
        left_seconds = min(patience_seconds, left_seconds + earned_seconds)
        if chunk:
            yield chunk


async def gather(chunks: AsyncIterable[Buffer], announced: int | None, limit_bytes: int) -> bytes:
    if (announced or 0) > limit_bytes:
        raise BodyTooLargeError(limit_bytes)
    body = bytearray()
    async for chunk in chunks:
        body += chunk
        if len(body) > limit_bytes:
            raise BodyTooLargeError(limit_bytes)
    return bytes(body)


class _StallWatch:
    """Its first check runs only if the write has to wait."""

    def __init__(self, request: web.BaseRequest, patience_seconds: float) -> None:
        self.has_stalled = False
        self._request = request
        self._patience_seconds = patience_seconds
        self.next_check = asyncio.get_running_loop().call_soon(self._check, math.inf)

    def _check(self, queued_before: float) -> None:
        if transport := self._request.transport:
            queued, seconds = transport.get_write_buffer_size(), self._patience_seconds
            if queued_before - queued < seconds * MIN_BYTES_PER_SECOND:
                self.has_stalled = True
                transport.abort()
            else:
                loop = asyncio.get_running_loop()
                self.next_check = loop.call_later(seconds, self._check, queued)


async def send(
    request: web.BaseRequest, response: web.StreamResponse, chunk: Buffer, patience_seconds: float
) -> None:
    """Write, and wait until the client has taken most of it. Raises ConnectionError."""
    watch = _StallWatch(request, patience_seconds)
    try:
        await response.write(chunk)
    finally:
        watch.next_check.cancel()
    if watch.has_stalled:
        raise ConnectionAbortedError("the client stopped reading")
