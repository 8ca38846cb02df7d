"""A service's port: TLS, probes, metrics, request ids, and draining on the way out."""

import asyncio
import contextlib
import hmac
import itertools
import logging
import secrets
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from functools import partial
from typing import Any

from aiohttp import web

from raidpoly.errors import RaidpolyError
from raidpoly.service import metrics
from raidpoly.service.full_urls import accept_full_urls
from raidpoly.service.logs import is_not_a_malformed_request, request_id
from raidpoly.service.metrics import Metric
from raidpoly.service.settings import ServiceSettings
from raidpoly.service.tls import server_context
from raidpoly.service.workers.tally import Tally

log = logging.getLogger(__name__)
server_log = logging.getLogger(f"{__name__}.http")
server_log.setLevel(logging.ERROR)  # What aiohttp says below this level may quote requests.
server_log.addFilter(is_not_a_malformed_request)

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
Measure = Callable[[], Awaitable[Iterable[Metric]]]
IsHosted = Callable[[web.BaseRequest], object]
"""True of a request whose host names a bucket: its whole path is a key, and never a probe."""

LIVE_PATH, READY_PATH, METRICS_PATH = "/_live", "/_ready", "/_metrics"
_PROBE_PATHS = LIVE_PATH, READY_PATH, METRICS_PATH
# For the last replies to leave, and for requests that outstayed the drain to clean up.
CLOSING_SECONDS = 0.5
# As in nginx: the connection ended before the reply did.
BROKEN_OFF = 499
MAX_FAILURES_LOGGED_PER_SECOND = 20
RETRY_SECONDS = 1.0
BACKLOG = 1024


class _Front:
    def __init__(
        self,
        handler: Handler,
        token: str,
        is_ready: Callable[[], bool],
        measure: Measure,
        is_hosted: IsHosted,
        tally: Tally | None,
    ) -> None:
        self.draining = False
        self.active = 0
        self._is_hosted = is_hosted
        self._handler = handler
        self._token = token
        self._is_ready = is_ready
        self._measure = measure
        self._tally = tally
        self._traffic = tally.traffic if tally else metrics.Traffic()
        if tally:
            tally.sources.append(self._measure_requests)
        self._numbers = itertools.count(secrets.randbits(63))
        self._failures = (0, 0)  # A second, and how many there were in it.

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.raw_path.startswith(_PROBE_PATHS) and not self._is_hosted(request):
            return await self._probe(request)
        request_id.set(f"{next(self._numbers):016X}")
        started, status = time.monotonic(), BROKEN_OFF
        self.active += 1
        try:
            response = await self._handler(request)
            status = response.status
            if self.draining:
                response.force_close()
            return response
        except web.HTTPException as reply:
            status = reply.status
            raise
        except ConnectionError:
            raise
        except Exception:
            status = 500
            raise
        finally:
            self.active -= 1
            seconds = time.monotonic() - started
            self._traffic.count(request.method, status, seconds)
            if log.isEnabledFor(logging.DEBUG) or (status >= 500 and self._may_log_failure()):
                _log_request(request, status, seconds)

    def _may_log_failure(self) -> bool:
        """An overloaded service must not spend what it has left on its log."""
        now, (second, count) = int(time.monotonic()), self._failures
        self._failures = now, count + 1 if now == second else 1
        return self._failures[1] <= MAX_FAILURES_LOGGED_PER_SECOND

    async def _probe(self, request: web.BaseRequest) -> web.Response:
        if request.path == METRICS_PATH:
            return await self._scrape(request)
        if request.path not in (LIVE_PATH, READY_PATH):
            return web.Response(status=404)
        fine = request.path == LIVE_PATH or self._ready()
        return web.Response(status=200 if fine else 503, text="yes\n" if fine else "no\n")

    def _ready(self) -> bool:
        return not self.draining and self._is_ready()

    async def _scrape(self, request: web.BaseRequest) -> web.Response:
        offered = request.headers.get("Authorization", "").encode(errors="replace")
        if not self._token or not hmac.compare_digest(offered, f"Bearer {self._token}".encode()):
            return web.Response(
                status=401,
                headers={"WWW-Authenticate": "Bearer"},
                text="Set metrics_token, and send it as: Authorization: Bearer TOKEN\n",
            )
        ready = Metric("ready", "1 while the readiness route says yes.", self._ready())
        measured = [ready, *await self._measure()]
        if self._tally:
            traffic, sums = self._tally.total()
            body = metrics.render(traffic, [*measured, *sums], of_process=False)
        else:
            body = metrics.render(self._traffic, [*measured, *self._measure_requests()])
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    def _measure_requests(self) -> list[Metric]:
        return [Metric("requests_active", "Requests under way.", self.active)]


def _log_request(request: web.BaseRequest, status: int, seconds: float) -> None:
    fields = {
        "method": request.method,
        "path": request.raw_path.partition("?")[0],  # A query may hold a presigned signature.
        "status": status,
        "seconds": round(seconds, 4),
        "client": request.remote,
    }
    level = logging.WARNING if status >= 500 else logging.DEBUG
    log.log(level, "request", extra={"fields": fields})


def hand_over(transport: asyncio.BaseTransport, protocol: asyncio.Protocol) -> asyncio.Protocol:
    """Let `protocol` serve a connection that another has looked at first."""
    transport.set_protocol(protocol)
    protocol.connection_made(transport)
    return protocol


def cannot_listen(host: str, port: int, error: Exception) -> RaidpolyError:
    return RaidpolyError(
        f"Cannot listen on {host} port {port}: {getattr(error, 'strerror', error)}. "
        "Choose another --host or --port."
    )


def url_of(settings: ServiceSettings, port: int) -> str:
    scheme, host = "https" if settings.tls_certificate else "http", settings.host
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"


async def _open_port(
    listeners: contextlib.ExitStack,
    accept: Callable[[], asyncio.Protocol],
    host: str,
    port: int,
    tls: ssl.SSLContext | None,
) -> int:
    loop = asyncio.get_running_loop()
    try:
        listener = await loop.create_server(accept, host, port, backlog=BACKLOG, ssl=tls)
    except (OSError, UnicodeError) as error:
        raise cannot_listen(host, port, error) from None
    listeners.callback(listener.close)
    return int(listener.sockets[0].getsockname()[1])


async def _keep_trying(open_port: Callable[[], Awaitable[int]]) -> None:
    while True:
        await asyncio.sleep(RETRY_SECONDS)
        with contextlib.suppress(RaidpolyError):
            log.info("now listening on the network too, on port %d", await open_port())
            return


@contextlib.asynccontextmanager
async def listen(
    handler: Handler,
    settings: ServiceSettings,
    *,
    is_ready: Callable[[], bool],
    measure: Measure,
    is_hosted: IsHosted = lambda _: False,
    local_port: int = 0,
    server_options: Mapping[str, Any] | None = None,
    accept: Callable[[web.Server], asyncio.Protocol] = lambda server: server(),
    tally: Tally | None = None,
) -> AsyncIterator[str]:
    """Serve, yielding the URL. On the way out, requests under way get time to finish.

    `accept` makes the protocol that meets each new connection, and may `hand_over` to the server's.
    With `local_port` it serves plain HTTP on 127.0.0.1 too, even while the other address is down.
    With a `tally` it is one worker of several, and its supervisor has the ports.
    """
    host, port, tls = settings.host, settings.port, server_context(settings)
    front = _Front(handler, settings.metrics_token, is_ready, measure, is_hosted, tally)
    server = web.Server(
        front.handle,
        logger=server_log,
        access_log=None,  # It would show presigned signatures.
        auto_decompress=False,  # Bodies are stored as sent.
        **server_options or {},
    )
    accept_full_urls(server)
    runner = web.ServerRunner(server, shutdown_timeout=CLOSING_SECONDS)
    await runner.setup()
    try:
        with contextlib.ExitStack() as listeners:
            open_port = partial(_open_port, listeners, lambda: accept(server))
            try:
                if tally:
                    listeners.enter_context(tally.crew.accepting(lambda: accept(server), tls))
                else:
                    port = await open_port(host, port, tls)
            except RaidpolyError as error:
                if not local_port:
                    raise
                log.warning("serving 127.0.0.1 alone, and trying again: %s", error)
                retrying = asyncio.create_task(_keep_trying(partial(open_port, host, port, tls)))
                listeners.callback(retrying.cancel)
            if local_port and not tally:
                await open_port("127.0.0.1", local_port, None)
            yield url_of(settings, port)
            front.draining = True
            await asyncio.sleep(settings.shutdown_delay_seconds)
        # aiohttp's own shutdown stops reading request bodies, so uploads must end before it.
        deadline = time.monotonic() + settings.shutdown_seconds
        while front.active and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        if front.active:
            log.warning("breaking off %d requests that outlasted shutdown_seconds", front.active)
    finally:
        await runner.cleanup()
