"""Channels: connections that a thread serves, with blocking calls from the socket to the disk.

Every disk call blocks, so on the event loop each would cost a hand-off to a thread and back, and
large shards would be copied twice more. A channel speaks the same HTTP/1.1, though only in the
exact form that raidpoly.protocol.peer writes.
"""

import asyncio
import contextlib
import io
import os
import re
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

from aiohttp import web

from nodes.disk import abandoned_writes
from raidpoly.protocol.messages import MAX_MESSAGE_BYTES, NodeError, Problem

MAX_CHANNELS = 4096
# A client may trickle its upload, and the coordinator sends whole blocks only.
RECEIVE_IDLE_SECONDS = 3600
SEND_IDLE_SECONDS = 30
_HEAD = re.compile(
    rb"([A-Z]+) ([!-~]+) HTTP/1\.1\r\nHost: [ -~]*\r\nAuthorization: ([ -~]*)\r\n"
    rb"(?:Content-Length: (\d{1,12})|Transfer-Encoding: chunked)\r\n\r\n"
)
_CHUNK = re.compile(rb"([0-9a-f]{1,8})\r\n")
_HEAD_LINES, _LINE_BYTES = 5, 1024


class BrokenChannelError(Exception):
    """The connection ended, stalled or made no sense. Nothing more can be said on it."""


class Request(NamedTuple):
    method: str
    path: str
    authorization: str
    body: bytes | None
    """None if it follows in chunks."""


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        self.busy = False
        self._socket = connection
        connection.setblocking(True)
        for option, seconds in (
            (socket.SO_RCVTIMEO, RECEIVE_IDLE_SECONDS),
            (socket.SO_SNDTIMEO, SEND_IDLE_SECONDS),
        ):
            connection.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", seconds, 0))
        self._reader = io.BufferedReader(io.FileIO(connection.fileno(), closefd=False), 32 << 10)

    def next_request(self) -> Request:
        self.busy = False
        head = _HEAD.fullmatch(b"".join([self._line() for _ in range(_HEAD_LINES)]))
        self.busy = True
        if not head or int(head[4] or 0) > MAX_MESSAGE_BYTES:
            raise BrokenChannelError
        body = self._exactly(int(head[4])) if head[4] else None
        return Request(head[1].decode(), head[2].decode(), head[3].decode(), body)

    def chunks(self) -> Iterator[bytes]:
        while True:
            match = _CHUNK.fullmatch(self._line())
            if not match or (size := int(match[1], 16)) > MAX_MESSAGE_BYTES:
                raise BrokenChannelError
            chunk = self._exactly(size)
            if self._exactly(2) != b"\r\n":
                raise BrokenChannelError
            if not size:
                return
            yield chunk

    def reply(self, status: int, body: bytes) -> None:
        try:
            self._socket.sendall(_reply_head(status, len(body)) + body)
        except OSError:
            raise BrokenChannelError from None

    def reply_from_file(self, file: int, offset: int, length: int) -> None:
        """Once the head has gone, only a broken connection can say that the disk failed."""
        end = offset + length
        try:
            self._socket.sendall(
                _reply_head(200, length), getattr(socket, "MSG_MORE", 0) * bool(length)
            )
            while offset < end:
                if not (sent := os.sendfile(self._socket.fileno(), file, offset, end - offset)):
                    raise BrokenChannelError
                offset += sent
        except OSError as error:
            raise BrokenChannelError from error

    def is_open(self) -> bool:
        """Whether the other side is still there, once its whole request has been read."""
        try:
            return bool(self._socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT))
        except OSError as error:
            return isinstance(error, BlockingIOError)

    def linger(self) -> None:
        """Closing with bytes unread would reset the connection, and take the last reply with it."""
        deadline = time.monotonic() + 1
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        with contextlib.suppress(OSError):
            while time.monotonic() < deadline and poller.poll(1000) and self._socket.recv(1 << 20):
                pass

    def interrupt(self) -> None:
        """From any thread."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._socket.close()

    def _line(self) -> bytes:
        try:
            line = self._reader.readline(_LINE_BYTES)
        except OSError:
            raise BrokenChannelError from None
        if not line.endswith(b"\n"):
            raise BrokenChannelError
        return line

    def _exactly(self, size: int) -> bytes:
        try:
            data = self._reader.read(size)
        except OSError:
            raise BrokenChannelError from None
        if data is None or len(data) < size:
            raise BrokenChannelError
        return data


class Channels:
    """The open channels of one node. `answer` replies to one request, or raises to end it."""

    def __init__(self, answer: Callable[[Channel, Request], None]) -> None:
        self._answer = answer
        self._open: set[Channel] = set()
        self._lock = threading.Lock()

    async def accept(self, request: web.BaseRequest) -> None:
        """Take the request's connection from aiohttp. The channel's thread sends the reply."""
        transport, handler = request.transport, request.protocol
        if transport is None or len(self._open) >= MAX_CHANNELS:
            raise NodeError(Problem.BUSY, "the node has too many connections")
        if request.secure:
            # TLS stays on the event loop, which relays the plain bytes to the thread.
            ours, theirs = socket.socketpair()
            loop = asyncio.get_running_loop()
            inner, _ = await loop.create_unix_connection(lambda: _Relay(transport), sock=ours)
            transport.set_protocol(_Relay(inner))
        else:
            theirs = socket.socket(fileno=os.dup(transport.get_extra_info("socket").fileno()))
            transport.set_protocol(asyncio.Protocol())
            transport.abort()
        handler.transport = None
        handler.connection_lost(None)
        channel = Channel(theirs)
        with self._lock:
            self._open.add(channel)
        # A daemon, so that a hung disk does not hold up the process's exit.
        threading.Thread(target=self._serve, args=(channel,), daemon=True).start()

    async def close(self, patience_seconds: float) -> None:
        """Calls under way get time to finish."""
        deadline = time.monotonic() + patience_seconds
        while True:
            is_late = time.monotonic() >= deadline
            with self._lock:
                for channel in self._open:
                    if is_late or not channel.busy:
                        channel.interrupt()
            if is_late or not self._open:
                return
            await asyncio.sleep(0.005)

    def _serve(self, channel: Channel) -> None:
        abandoned_writes.is_waiting.set(channel.is_open)
        try:
            with contextlib.suppress(BrokenChannelError):
                channel.reply(200, b"")
                while True:
                    self._answer(channel, channel.next_request())
        finally:
            with self._lock:
                self._open.remove(channel)
                channel.close()


class _Relay(asyncio.Protocol):
    """Passes what arrives on to another transport, and holds that one back when congested."""

    def __init__(self, other: asyncio.BaseTransport) -> None:
        self._other = cast(asyncio.Transport, other)

    def data_received(self, data: bytes) -> None:
        if not self._other.is_closing():
            self._other.write(data)

    def pause_writing(self) -> None:
        if not self._other.is_closing():
            self._other.pause_reading()

    def resume_writing(self) -> None:
        if not self._other.is_closing():
            self._other.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._other.close()


def _reply_head(status: int, length: int) -> bytes:
    return b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n" % (status, length)
