"""Sorts a node's new connections by their first request: to a channel's thread, or to aiohttp.

aiohttp never sees a channel. It gets every other connection, and refuses those that ask for a
channel and may not have one.
"""

import asyncio
import os
import socket
from collections.abc import Callable
from typing import cast

from nodes.api.channel import Channels
from raidpoly.protocol.http_parsing import (
    END_OF_HEAD,
    MAX_HEAD_BYTES,
    MalformedHttpError,
    RequestParser,
)
from raidpoly.protocol.messages import CHANNEL_PATH, SignatureError, Signer
from raidpoly.service.listener import hand_over

OPENING_SECONDS = 60
_OPENING = f"POST {CHANNEL_PATH} ".encode()


class NewConnection(asyncio.Protocol):
    def __init__(
        self, http: Callable[[], asyncio.Protocol], channels: Channels, signer: Signer
    ) -> None:
        self._http = http
        self._channels = channels
        self._signer = signer
        self._received = b""
        self._relaying: asyncio.Task[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._timer = asyncio.get_running_loop().call_later(OPENING_SECONDS, transport.close)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()

    def data_received(self, data: bytes) -> None:
        if self._relaying:  # Nothing may be sent before the channel's first reply.
            self._transport.abort()
            return
        received = self._received = self._received + data
        may_open = _OPENING.startswith(received[: len(_OPENING)]) and len(received) < MAX_HEAD_BYTES
        if may_open and END_OF_HEAD not in received:
            return
        self._timer.cancel()
        if self._channels.is_closed:
            self._transport.abort()
        elif may_open and self._channels.has_room() and self._is_signed():
            self._open_channel()
        else:
            hand_over(self._transport, self._http()).data_received(received)

    def _is_signed(self) -> bool:
        head, _, rest = self._received.partition(END_OF_HEAD)
        try:
            request = RequestParser(head + END_OF_HEAD)
            self._signer.verify(request.authorization, request.method, request.path)
        except (MalformedHttpError, SignatureError):
            return False
        return request.length == 0 and not rest

    def _open_channel(self) -> None:
        if self._transport.get_extra_info("ssl_object"):
            self._relaying = asyncio.create_task(self._relay())
            return
        descriptor = os.dup(self._transport.get_extra_info("socket").fileno())
        self._transport.abort()  # This closes the event loop's descriptor, and not the connection.
        self._channels.serve(socket.socket(fileno=descriptor))

    async def _relay(self) -> None:
        """TLS stays on the event loop, which relays the plain bytes to the thread."""
        outer, (ours, theirs) = self._transport, socket.socketpair()
        loop = asyncio.get_running_loop()
        inner, _ = await loop.create_unix_connection(lambda: _Relay(outer), sock=ours)
        if outer.is_closing() or self._channels.is_closed:
            inner.close()
            theirs.close()
        else:
            outer.set_protocol(_Relay(inner))
            self._channels.serve(theirs)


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
