"""What the node and coordinator processes share: the event loop, signals and the allocator."""

import asyncio
import contextlib
import ctypes
import gc
import logging
import os
import resource
import signal
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager

import uvloop

from raidpoly.codec import self_check
from raidpoly.errors import RaidpolyError
from raidpoly.service.logs import configure_logs
from raidpoly.service.settings import S, SettingsError
from raidpoly.service.tls import reload_certificates
from raidpoly.service.workers.crew import Crew

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


@contextlib.contextmanager
def reporting_errors(name: str) -> Iterator[None]:
    """Exit with one line: status 2 for settings, which a restart will not mend, and otherwise 1."""
    configure_logs(name)
    try:
        yield
    except RaidpolyError as error:
        print(f"{name}: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError) else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


@contextlib.contextmanager
def importing_the_server() -> Iterator[None]:
    """aiohttp parses every system certificate on import, for a client that no service uses.

    That would be a quarter of a service's start-up.
    """
    names = "SSL_CERT_FILE", "SSL_CERT_DIR"
    saved = {name: os.environ[name] for name in names if name in os.environ}
    os.environ.update(dict.fromkeys(names, os.devnull))
    try:
        yield
    finally:
        for name in names:
            del os.environ[name]
        os.environ.update(saved)


def run_service(
    name: str,
    settings: S,
    serving: Callable[[S], AbstractAsyncContextManager[object]],
    crew: Crew | None = None,
) -> None:
    """Hold `serving` open until SIGTERM or SIGINT. A second signal ends the process at once.

    SIGHUP reloads the certificates. A worker of a `crew` takes only SIGTERM from anyone else.
    """

    async def main() -> None:
        stop = asyncio.Event()

        def on_signal(number: int) -> None:
            if stop.is_set():
                os._exit(128 + number)
            log.info("shutting down")
            stop.set()

        loop = asyncio.get_running_loop()
        if crew:
            loop.add_signal_handler(signal.SIGTERM, stop.set)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
            crew.follow_orders()
        else:
            for number in signal.SIGTERM, signal.SIGINT:
                loop.add_signal_handler(number, on_signal, number)
            loop.add_signal_handler(signal.SIGHUP, reload_certificates)
        async with serving(settings):
            # Requests make few cycles, and each collection would walk all that start-up built.
            gc.freeze()
            gc.set_threshold(20_000)
            await stop.wait()

    configure_logs(name, settings.log_level, settings.log_format)
    _reuse_large_buffers()
    allow_many_sockets()
    self_check()
    uvloop.run(main())


def _reuse_large_buffers() -> None:
    """By default glibc maps and unmaps each large buffer, and every page of it faults anew."""
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, 1)


@contextlib.asynccontextmanager
async def releasing_idle_memory(activity: Callable[[], int]) -> AsyncIterator[None]:
    """Hand back what `_reuse_large_buffers` keeps, each time a count of work stops growing."""

    async def watch() -> None:
        released = -1
        while True:
            before = activity()
            await asyncio.sleep(2)
            if before == activity() != released:
                released = before
                with contextlib.suppress(AttributeError, OSError):
                    ctypes.CDLL(None).malloc_trim(0)

    task = asyncio.create_task(watch())
    try:
        yield
    finally:
        task.cancel()


def allow_many_sockets() -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
