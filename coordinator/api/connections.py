"""The HTTP server under the coordinator's APIs, and its limits on connections."""

import asyncio
import contextlib
import socket
from typing import cast

from aiohttp import web

from coordinator.settings import Settings
from raidpoly.service.listener import hand_over

CONNECTIONS_PER_REQUEST = 4


def server_options(settings: Settings) -> dict[str, object]:
    return {
        "read_bufsize": 512 << 10,
        # This is also the time that a request's headers have to arrive in.
        "keepalive_timeout": settings.client_timeout_seconds,
        "max_line_size": 16 << 10,  # A listing may name three keys, each percent-encoded.
        "max_headers": 256,
    }


class NewConnection(asyncio.Protocol):
    """Goes to the server, unless that has too many."""

    def __init__(self, server: web.Server, settings: Settings) -> None:
        self._server = server
        self._settings = settings

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if len(self._server.connections) >= CONNECTIONS_PER_REQUEST * self._settings.max_requests:
            cast(asyncio.Transport, transport).abort()
            return
        # aiohttp waits for ever on a client that sends requests and reads no answers. Linux can
        # end that wait; elsewhere the limit on connections bounds what it costs.
        idle_milliseconds = min(int(1000 * self._settings.client_timeout_seconds), 2**31 - 1)
        with contextlib.suppress(AttributeError, OSError):
            transport.get_extra_info("socket").setsockopt(
                socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, idle_milliseconds
            )
        hand_over(transport, self._server())
