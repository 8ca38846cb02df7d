"""Moves bodies to and from clients, and gives up on those that stall or trickle."""

import asyncio
import time
from collections.abc import AsyncIterable, AsyncIterator

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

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
    content, received, left_seconds = request.content, 0, patience_seconds
    try:
        while not content.at_eof():
            if content.total_bytes > received:
                chunk, _ = await content.readchunk()
            else:
                began = time.monotonic()
                async with asyncio.timeout(left_seconds):
                    chunk, _ = await content.readchunk()
                left_seconds -= time.monotonic() - began
            if chunk:
                received += len(chunk)
                earned_seconds = len(chunk) / MIN_BYTES_PER_SECOND
                left_seconds = min(patience_seconds, left_seconds + earned_seconds)
                yield chunk
    except TimeoutError:
        raise SlowClientError from None
    except (OSError, RuntimeError, HttpProcessingError, web.RequestPayloadError):
        # aiohttp raises RuntimeError for a read from a connection that has closed.
        raise IncompleteBodyError from None


async def gather(chunks: AsyncIterable[Buffer], announced: int | None, limit_bytes: int) -> bytes:
    if (announced or 0) > limit_bytes:
        raise BodyTooLargeError(limit_bytes)
    body = bytearray()
    async for chunk in chunks:
        body += chunk
        if len(body) > limit_bytes:
            raise BodyTooLargeError(limit_bytes)
    return bytes(body)


async def drain(request: web.BaseRequest, patience_seconds: float) -> None:
    """Wait until the client has taken most of what was written. Raises ConnectionError."""
    while request.protocol.writing_paused and (transport := request.transport):
        queued = transport.get_write_buffer_size()
        try:
            async with asyncio.timeout(patience_seconds):
                await request.writer.drain()
        except TimeoutError:
            if queued - transport.get_write_buffer_size() < patience_seconds * MIN_BYTES_PER_SECOND:
                transport.abort()
                raise ConnectionAbortedError("the client stopped reading") from None
