"""Channels: connections that a thread serves, with blocking calls from the socket to the disk.

Every disk call blocks, so on the event loop each would cost a hand-off to a thread and back, and
large shards would be copied twice more. A channel speaks the same HTTP/1.1, one request at a
time.
"""

import asyncio
import contextlib
import io
import os
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator

from msgspec import Struct

from nodes.disk import abandoned_writes
from raidpoly.protocol.http_parsing import (
    END_OF_HEAD,
    MAX_HEAD_BYTES,
    MalformedHttpError,
    RequestParser,
)
from raidpoly.protocol.messages import MAX_MESSAGE_BYTES

MAX_CHANNELS = 4096
# A client may trickle its upload, and the coordinator sends whole blocks only.
RECEIVE_IDLE_SECONDS = 3600
SEND_IDLE_SECONDS = 30
# So often a silent sender is asked whether it is still there. It may have left during a partition.
PROBE_SECONDS = 15
_LINE_BYTES = 1024


class BrokenChannelError(Exception):
    """The connection ended, stalled or made no sense. Nothing more can be said on it."""


class Request(Struct, frozen=True):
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
        with contextlib.suppress(AttributeError, OSError):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option in socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL:
                connection.setsockopt(socket.IPPROTO_TCP, option, PROBE_SECONDS)
        self._reader = io.BufferedReader(io.FileIO(connection.fileno(), closefd=False), 32 << 10)

    def next_request(self) -> Request:
        self.busy = False
        head = self._head()
        self.busy = True
        try:
            self._request = request = RequestParser(head)
        except MalformedHttpError:
            raise BrokenChannelError from None
        body = None if request.length is None else self._exactly(request.length)
        return Request(request.method, request.path, request.authorization, body)

    def chunks(self) -> Iterator[bytes]:
        """The body of the last request."""
        try:
            while size := self._request.begin_chunk(self._line()):
                chunk = self._exactly(size)
                self._request.end_chunk(chunk, self._exactly(2))
                yield chunk
        except MalformedHttpError:
            raise BrokenChannelError from None
        if self._line() != b"\r\n":
            raise BrokenChannelError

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

    def _head(self) -> bytes:
        try:
            end = self._reader.peek(1).find(END_OF_HEAD, 0, _LINE_BYTES)
        except OSError:
            raise BrokenChannelError from None
        if end > 0:  # It has come in one piece, as it nearly always does.
            return self._reader.read(end + len(END_OF_HEAD))
        head = b""
        while not (line := self._line()).isspace():
            head += line
            if len(head) > MAX_HEAD_BYTES:
                raise BrokenChannelError
        return head + line

    def _line(self) -> bytes:
        try:
            line = self._reader.readline(_LINE_BYTES)
        except OSError:
            raise BrokenChannelError from None
        if not line.endswith(b"\n"):
            raise BrokenChannelError
        return line

    def _exactly(self, size: int) -> bytes:
        if size > MAX_MESSAGE_BYTES:
            raise BrokenChannelError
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
        self.is_closed = False
        self._answer = answer
        self._open: set[Channel] = set()
        self._lock = threading.Lock()

    def has_room(self) -> bool:
        return len(self._open) < MAX_CHANNELS

    def serve(self, connection: socket.socket) -> None:
        """Its opening request has been read. The channel's thread sends the reply."""
        channel = Channel(connection)
        with self._lock:
            self._open.add(channel)
        # A daemon, so that a hung disk does not hold up the process's exit.
        threading.Thread(target=self._serve, args=(channel,), daemon=True).start()

    async def close(self, patience_seconds: float) -> None:
        """Calls under way get time to finish."""
        self.is_closed = True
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


def _reply_head(status: int, length: int) -> bytes:
    return b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n" % (status, length)
