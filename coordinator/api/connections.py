"""The HTTP server under the coordinator's APIs, and its limits on connections."""

import asyncio
import contextlib
import logging
import re
import socket
from collections.abc import Awaitable, Callable

from aiohttp import web
from aiohttp.http import RawRequestMessage
from multidict import CIMultiDict, CIMultiDictProxy

from raidpoly.service.logs import is_not_a_malformed_request

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

CONNECTIONS_PER_REQUEST = 4

_FULL_URL = re.compile(r"(https?)://([^/?#@]+)([/?].*)?", re.IGNORECASE | re.DOTALL)

log = logging.getLogger(__name__)
log.addFilter(is_not_a_malformed_request)


class HttpServer(web.Server):
    def __init__(self, handler: Handler, max_requests: int, idle_seconds: float) -> None:
        super().__init__(
            handler,
            logger=log,
            access_log=None,  # It would show presigned signatures.
            auto_decompress=False,  # Bodies are stored as sent.
            read_bufsize=512 << 10,
            # This is also the time that a request's headers have to arrive in.
            keepalive_timeout=idle_seconds,
            max_line_size=16 << 10,  # A listing may name three keys, each percent-encoded.
            max_headers=256,
        )
        make_request = self.request_factory
        self.request_factory = lambda message, *rest: make_request(_with_bare_path(message), *rest)
        self._max_connections = CONNECTIONS_PER_REQUEST * max_requests
        self._open = 0
        self._idle_milliseconds = min(int(1000 * idle_seconds), 2**31 - 1)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._open += 1
        if self._open > self._max_connections:
            # Not at once: aiohttp is still setting the connection up.
            asyncio.get_running_loop().call_later(0.001, transport.abort)
        # aiohttp waits for ever on a client that sends requests and reads no answers. Linux can
        # end that wait; elsewhere the limit on connections bounds what it costs.
        with contextlib.suppress(AttributeError, OSError):
            transport.get_extra_info("socket").setsockopt(
                socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, self._idle_milliseconds
            )

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        self._open -= 1


def _with_bare_path(message: RawRequestMessage) -> RawRequestMessage:
    """A request line may hold a full URL, whose host then replaces Host: RFC 9112, 3.2.2."""
    url = _FULL_URL.fullmatch(message.path)
    if not url:
        return message
    scheme, host, path = url.groups("")
    headers = CIMultiDict(message.headers)
    default_port = ":443" if scheme.lower() == "https" else ":80"
    named, sent = (
        text.lower().removesuffix(default_port) for text in (host, headers.get("Host", ""))
    )
    # Another spelling of the same host stays, since it is the one that was signed.
    if named != sent:
        headers["Host"] = host
    return message._replace(
        path=path if path.startswith("/") else f"/{path}",
        url=message.url.relative(),
        headers=CIMultiDictProxy(headers),
    )
