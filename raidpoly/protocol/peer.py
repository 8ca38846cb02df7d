"""The client side of raidpoly.protocol.messages: signed HTTP/1.1 over kept-alive connections.

This is not aiohttp's client because shards must move without copies: a reply is received straight
into its final buffer, and blocks are sent from the buffers they were encoded in. It understands
only what our own servers send, where every reply states its length.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
from collections.abc import Callable, Sequence
from typing import TypeVar, cast
from urllib.parse import urlsplit

from raidpoly.codec import Buffer
from raidpoly.codec.buffers import unfilled
from raidpoly.errors import FormatError
from raidpoly.protocol.http_parsing import (
    END_OF_HEAD,
    MAX_HEAD_BYTES,
    MalformedHttpError,
    parse_reply,
)
from raidpoly.protocol.messages import (
    CHANNEL_PATH,
    DISKS_PATH,
    MAX_MESSAGE_BYTES,
    Failure,
    NodeError,
    Problem,
    Signer,
)
from raidpoly.shards.packing import pack, unpack

R = TypeVar("R")

CONNECT_SECONDS = 3.0
CHANNEL_SECONDS = 10.0
STARVED_SECONDS = 0.05
MAX_EXTENSIONS = 2
MAX_IDLE_CONNECTIONS = 32
SEND_BUFFER_BYTES = 256 << 10
_DISCARD_UNSENT = struct.pack("ii", 1, 0)


class TlsError(NodeError):
    """Unlike a server that has not started yet, this will not pass by itself."""

    def __init__(self, cause: ssl.SSLError) -> None:
        reason = getattr(cause, "verify_message", None) or cause.reason
        advice = "check its tls_certificate, tls_ca here, and that it serves https"
        super().__init__(Problem.UNREACHABLE, f"TLS failed: {reason}; {advice}")


class Connection(asyncio.BufferedProtocol):
    """One exchange at a time: `expect` a reply, `send` the request, await `reply`."""

    def __init__(self) -> None:
        self.reply: asyncio.Future[tuple[int, bytearray] | NodeError]
        self.reply = asyncio.get_running_loop().create_future()
        self.closed = False
        self.is_channel = False
        self.congested = False
        self.on_change: Callable[[], None] | None = None
        """Called when the congestion ends or the reply is settled."""
        self._head = bytearray(MAX_HEAD_BYTES)
        self._body: bytearray | None = None
        self._filled = self._status = self._limit = 0

    def expect(self, max_bytes: int) -> None:
        self.reply = asyncio.get_running_loop().create_future()
        self._limit = max(max_bytes, MAX_HEAD_BYTES)

    def send(self, pieces: Sequence[Buffer]) -> None:
        if not self.closed and not self._transport.is_closing():
            self._transport.writelines(pieces)

    def abort(self, reason: str = "the call was given up") -> None:
        is_answered = self.reply.done() and not self.reply.cancelled()
        if not (self.closed or is_answered or self._transport.is_closing()):
            # Or the kernel would deliver a write after a partition, and after the shard's delete.
            with contextlib.suppress(AttributeError, OSError):  # TLS may have let go of its socket.
                own = self._transport.get_extra_info("socket")
                own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD_UNSENT)
        self.closed = True
        self._transport.abort()
        self._settle(NodeError(Problem.UNREACHABLE, reason))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(SEND_BUFFER_BYTES)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self._settle(NodeError(Problem.UNREACHABLE, "the connection was lost"))

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        if self.on_change:
            self.on_change()

    def get_buffer(self, sizehint: int) -> memoryview:
        return memoryview(self._head if self._body is None else self._body)[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        self._filled += nbytes
        if self._body is None:
            self._read_head()
        if self._body is not None and self._filled == len(self._body):
            body, self._body, self._filled = self._body, None, 0
            self._settle((self._status, body))

    def _read_head(self) -> None:
        at = self._head.find(END_OF_HEAD, 0, self._filled)
        if at < 0 and self._filled < MAX_HEAD_BYTES:
            return
        end = at + len(END_OF_HEAD)
        early = self._filled - end
        try:
            self._status, length = parse_reply(bytes(self._head[:end]))
            if self.reply.done() or not early <= length <= self._limit:
                raise MalformedHttpError
        except MalformedHttpError:
            self._filled = 0
            self.abort("the reply is malformed")
            return
        self._body = unfilled(length)
        self._body[:early] = self._head[end : self._filled]
        self._filled = early

    def _settle(self, outcome: tuple[int, bytearray] | NodeError) -> None:
        if not self.reply.done():
            self.reply.set_result(outcome)
            if self.on_change:
                self.on_change()


class _Deadline:
    """Calls `expire` after a time in which the event loop was keeping up.

    A timer that fires late shows that this process was starved, and the answer may be waiting
    unread. Blaming the peer then would take sound disks offline just when the load is highest.
    """

    def __init__(self, seconds: float, expire: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._seconds = seconds
        self._expire = expire
        self._extensions = MAX_EXTENSIONS
        self._arm()

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()

    def _arm(self) -> None:
        self._due = self._loop.time() + self._seconds
        self._timer = self._loop.call_later(self._seconds, self._fire)

    def _fire(self) -> None:
        if self._extensions and self._loop.time() - self._due > STARVED_SECONDS:
            self._extensions -= 1
            self._arm()
        else:
            self._expire()


class Peer:
    """A server that shares the cluster's secret. Every failure is a NodeError."""

    def __init__(self, url: str, signer: Signer, tls: ssl.SSLContext | None = None) -> None:
        self.url = url
        self._signer = signer
        self._idle: dict[bool, list[Connection]] = {False: [], True: []}  # By being a channel.
        self._closed = False
        try:
            parts = urlsplit(url)
            secure = parts.scheme == "https"
            self._address = parts.hostname or "", parts.port or (443 if secure else 80)
            if parts.scheme not in ("http", "https") or not parts.hostname or not url.isascii():
                raise ValueError(url)
        except ValueError:
            raise NodeError(Problem.REFUSED, f"{url!r} is not like http://host:port") from None
        self._host = parts.netloc
        self._tls = (tls or ssl.create_default_context()) if secure else None

    def close(self) -> None:
        self._closed = True
        for idle in self._idle.values():
            while idle:
                idle.pop().abort()

    async def call(self, path: str, message: object, kind: type[R], timeout_seconds: float) -> R:
        body = await self.request("POST", path, pack(message), MAX_MESSAGE_BYTES, timeout_seconds)
        try:
            return unpack(body, kind)
        except FormatError as error:
            raise NodeError(Problem.IO, f"the reply is {error}") from None

    async def request(
        self, method: str, path: str, body: bytes, max_reply_bytes: int, timeout_seconds: float
    ) -> bytearray:
        connection = await self.connect(channel=path.startswith(DISKS_PATH))
        connection.expect(max_reply_bytes)
        connection.send([self.head(method, path, body), body])
        return await self.finish(connection, timeout_seconds)

    def head(self, method: str, path: str, body: bytes | None) -> bytes:
        """A request's head. With no body given, one follows in chunks."""
        framing = "Transfer-Encoding: chunked" if body is None else f"Content-Length: {len(body)}"
        signature = self._signer.sign(method, path, body or b"")
        return (
            f"{method} {path} HTTP/1.1\r\nHost: {self._host}\r\n"
            f"Authorization: {signature}\r\n{framing}\r\n\r\n"
        ).encode()

    async def connect(self, *, channel: bool = False) -> Connection:
        """Calls on a disk need a channel."""
        idle = self._idle[channel]
        while idle:
            if not (connection := idle.pop()).closed:
                return connection
        connection = await self._dial()
        if channel:
            connection.expect(0)
            connection.send([self.head("POST", CHANNEL_PATH, b"")])
            await self._reply(connection, CHANNEL_SECONDS)
            connection.is_channel = True
        return connection

    async def _dial(self) -> Connection:
        try:
            async with asyncio.timeout(None) as limit:
                with _Deadline(CONNECT_SECONDS, lambda: limit.reschedule(0)):
                    _, connection = await asyncio.get_running_loop().create_connection(
                        Connection, *self._address, ssl=self._tls
                    )
        except ssl.SSLError as error:
            raise TlsError(error) from None
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or "no answer"
            raise NodeError(Problem.UNREACHABLE, f"cannot connect: {reason}") from None
        return connection

    async def finish(self, connection: Connection, timeout_seconds: float) -> bytearray:
        """Await the reply, and keep the connection for the next call if all went well."""
        body = await self._reply(connection, timeout_seconds)
        idle = self._idle[connection.is_channel]
        if self._closed or len(idle) >= MAX_IDLE_CONNECTIONS:
            connection.abort()
        else:
            connection.on_change = None
            connection.reply = asyncio.get_running_loop().create_future()
            connection.reply.cancel()  # Lets go of the body, and refuses a reply nobody asked for.
            idle.append(connection)
        return body

    async def _reply(self, connection: Connection, timeout_seconds: float) -> bytearray:
        def expire() -> None:
            connection.abort(f"no answer in {timeout_seconds:g} s")

        try:
            with _Deadline(timeout_seconds, expire):
                outcome = await connection.reply
        except BaseException:
            connection.abort()
            raise
        if isinstance(outcome, NodeError):
            raise outcome
        status, body = outcome
        if status == 200:
            return body
        connection.abort()
        try:
            failure = unpack(body, Failure)
        except FormatError:
            raise NodeError(Problem.IO, f"the reply is HTTP {status}") from None
        raise NodeError(failure.problem, failure.message)
