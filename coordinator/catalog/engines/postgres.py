"""The catalog in PostgreSQL, for any number of coordinators.

Every write takes one advisory lock first. A write to keys shares it, and locks those keys; any
other has it alone. Each statement after a lock sees all that its earlier holders committed.
"""

import asyncio
import contextlib
import functools
import logging
import math
import os
import re
import threading
import zlib
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import psycopg
from psycopg.conninfo import conninfo_to_dict

from coordinator.catalog.engines.postgres_connection import CORRUPTION, Connection
from coordinator.catalog.transactions.database import LANES, Seed, Sql, T
from coordinator.errors import CatalogDamagedError, CatalogUnavailableError
from raidpoly.service.settings import SettingsError

log = logging.getLogger(__name__)

WRITE_LOCK = int.from_bytes(b"raidpoly")
_KEY_LOCKS, _LANE_LOCKS = int.from_bytes(b"rkey"), int.from_bytes(b"rlan")
READERS, SCANNERS = 4, 2
# A holder of the lock that sends nothing for this long is paused or cut off, and is disconnected.
STALL_SECONDS = 5.0
# For one statement of a read or a write. A scan's may take longer.
PATIENCE_SECONDS = 20.0
SCAN_PATIENCE_FACTOR = 6
LOCK_ATTEMPTS = 12
# For how long a commit may wait for a synchronous standby before writes are refused.
STANDBY_SECONDS = 5.0

_CONNECTION_DEFAULTS = {
    "application_name": "raidpoly",
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "15000",
}
# A standby would answer reads with what is no longer true.
_CONNECTION_RULES = {"client_encoding": "UTF8", "target_session_attrs": "read-write"}
_BEGIN_READ = ["BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"]
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"
_BEGIN_WRITE = [_BEGIN, f"SELECT pg_advisory_xact_lock({WRITE_LOCK})"]
_BEGIN_SHARED_WRITE = [_BEGIN, f"SELECT pg_advisory_xact_lock_shared({WRITE_LOCK})"]
_TAKE_LANE = (
    f"SELECT lane FROM generate_series(0, {LANES - 1}) AS lane "
    f"WHERE pg_try_advisory_xact_lock({_LANE_LOCKS}, lane) LIMIT 1"
)
_SLOW_HOLDERS = f"""
    FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND datname = current_database()
    AND classid = {WRITE_LOCK >> 32} AND objid = {WRITE_LOCK & 0xFFFFFFFF}
    AND state_change < clock_timestamp() - ? * interval '1 second'
"""
# The server's idle timeout does not run while it is halfway through a pipeline or a message.
_EVICT_STALLED_HOLDER = (
    f"SELECT pg_terminate_backend(pid) {_SLOW_HOLDERS} AND wait_event_type = 'Client'"
)
# Such a holder is left to wait. Ending it would show everyone a commit that a failover may lose.
_WAITS_FOR_STANDBY = f"SELECT 1 {_SLOW_HOLDERS} AND wait_event = 'SyncRep'"
_NO_STANDBY = "its synchronous standby does not answer, so it can commit nothing"
_WHICH_SERVER = (
    "SELECT pg_postmaster_start_time(), oid FROM pg_database WHERE datname = current_database()"
)


class _Threads(NamedTuple):
    """Threads for one kind of transaction. Each keeps a connection."""

    threads: ThreadPoolExecutor
    begin: list[str]
    patience_seconds: float
    idle_seconds: float


class _Call:
    """Given up when a whole period of patience passes in which no statement ends."""

    def __init__(self, patience_seconds: float) -> None:
        self.connection: Connection | None = None
        self.why_given_up = ""
        self._patience_seconds = patience_seconds
        self._check(None)

    def end(self) -> None:
        self._timer.cancel()

    def give_up(self, reason: str) -> None:
        self.why_given_up = reason
        if connection := self.connection:
            connection.sever()

    def _check(self, before: object) -> None:
        connection = self.connection
        now = connection, connection and connection.round_trips
        if now == before:
            self.give_up("no answer in time")
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(self._patience_seconds, self._check, now)


class PostgresDatabase:
    """Connects on first use, and again after any failure."""

    exclusive = opened_alone = False
    path: Path | None = None
    has_log = False

    def __init__(
        self,
        url: str,
        stall_seconds: float = STALL_SECONDS,
        patience_seconds: float = PATIENCE_SECONDS,
        workers: int = 1,
    ) -> None:
        self._options = _CONNECTION_DEFAULTS | _parse(url) | _CONNECTION_RULES
        if _seeks_certificate_in_shut_home(self._options):
            self._options["sslcert"] = f"{os.devnull}/none"
        self.name = f"{self._options.get('dbname', '')} at {self._options.get('host', 'localhost')}"
        self.server_changes = 0
        self._server: object = None
        self._stall_seconds = stall_seconds
        self._connections: dict[int, Connection] = {}
        self._closed = False
        self._lacks_standby = False
        long_seconds = SCAN_PATIENCE_FACTOR * patience_seconds
        threads = functools.partial(ThreadPoolExecutor, thread_name_prefix="catalog")
        # A server has few connections to give.
        readers, scanners = (READERS, SCANNERS) if workers == 1 else (READERS // 2, SCANNERS // 2)
        self._reads = _Threads(threads(readers), _BEGIN_READ, patience_seconds, patience_seconds)
        self._scans = _Threads(threads(scanners), _BEGIN_READ, long_seconds, long_seconds)
        self._writes = _Threads(threads(1), _BEGIN_WRITE, patience_seconds, stall_seconds)

    def spare_bytes(self) -> float:
        return math.inf

    def lay_reserve(self) -> None:
        """The server's room is its operator's to watch."""

    async def read(self, query: Callable[[Sql], T]) -> T:
        return await self._submit(self._reads, query)

    async def scan(self, query: Callable[[Sql], T]) -> T:
        return await self._submit(self._scans, query)

    async def examine(self, query: Callable[[Sql], T]) -> T:
        return await self.scan(query)

    async def start_over(self, seed: Seed, *, keep_old: bool) -> None:
        """Its tables stay as they are until recovery empties them."""
        await self.transact(lambda sql: seed(sql, None))

    async def transact(self, change: Callable[[Sql], T]) -> T:
        return await self._write(self._writes, change)

    async def transact_on(
        self, keys: Collection[bytes], change: Callable[[Sql, int | None], T]
    ) -> T:
        def in_lane(sql: Sql) -> T:
            row = sql.one(_TAKE_LANE)
            return change(sql, row[0] if row else None)

        # All take them in one order, so that no two wait for each other.
        numbers = ",".join(map(str, sorted({zlib.crc32(key) >> 1 for key in keys})))
        lock_keys = (
            f"SELECT count(pg_advisory_xact_lock({_KEY_LOCKS}, key)) "
            f"FROM unnest('{{{numbers}}}'::int[]) AS key"
        )
        kind = self._writes._replace(begin=[*_BEGIN_SHARED_WRITE, lock_keys])
        return await self._write(kind, in_lane)

    async def _write(self, kind: _Threads, change: Callable[[Sql], T]) -> T:
        if self._lacks_standby and await self._waits_for_standby():
            raise self._unavailable(_NO_STANDBY)
        call = _Call(kind.patience_seconds)
        watch = asyncio.create_task(self._watch_standby(call))
        try:
            return await self._submit(kind, change, call)
        finally:
            watch.cancel()

    async def close(self) -> None:
        self._closed = True
        for connection in list(self._connections.values()):
            connection.sever()
        for kind in self._reads, self._scans, self._writes:
            await asyncio.to_thread(kind.threads.shutdown)
        while self._connections:
            self._connections.popitem()[1].close()

    async def _watch_standby(self, call: _Call) -> None:
        """No timeout of the server ends a wait for a standby, which keeps the write lock."""
        while True:
            await asyncio.sleep(STANDBY_SECONDS / 5)
            with contextlib.suppress(CatalogUnavailableError):
                if await self._waits_for_standby():
                    return call.give_up(_NO_STANDBY)

    async def _waits_for_standby(self) -> bool:
        waiting = await self.read(lambda sql: sql.all(_WAITS_FOR_STANDBY, STANDBY_SECONDS))
        self._lacks_standby = bool(waiting)
        return self._lacks_standby

    async def _submit(
        self, kind: _Threads, work: Callable[[Sql], T], call: _Call | None = None
    ) -> T:
        call = call or _Call(kind.patience_seconds)
        if self._closed:
            call.end()
            raise CatalogUnavailableError("The coordinator is shutting down.")
        running = asyncio.get_running_loop().run_in_executor(
            kind.threads, self._run, kind, call, work
        )

        def ended(future: asyncio.Future[T]) -> None:
            call.end()
            future.exception()  # Retrieved, in case the caller has gone.

        # A cancelled caller leaves its thread at work, and the deadline must still watch that.
        running.add_done_callback(ended)
        return await asyncio.shield(running)

    def _run(self, kind: _Threads, call: _Call, work: Callable[[Sql], T]) -> T:
        try:
            connection = self._begin(kind, call)
            try:
                result = work(connection)
            except psycopg.Error:
                raise
            except Exception:
                connection.control("ROLLBACK")
                raise
            connection.commit()
            return result
        except psycopg.Error as error:
            self._disconnect()
            if isinstance(error, CORRUPTION):
                raise CatalogDamagedError("PostgreSQL finds one of its pages corrupt") from None
            raise self._unavailable(call.why_given_up or error) from None
        finally:
            call.connection = None

    def _begin(self, kind: _Threads, call: _Call) -> Connection:
        for _ in range(LOCK_ATTEMPTS):
            if call.why_given_up or self._closed:
                raise self._unavailable(call.why_given_up or "no answer in time")
            kept = self._connections.get(threading.get_ident())
            call.connection = connection = kept or self._connect(kind, call)
            try:
                connection.control(*kind.begin)
            except psycopg.errors.LockNotAvailable:
                connection.control("ROLLBACK")
                if connection.all(_EVICT_STALLED_HOLDER, self._stall_seconds):
                    log.warning("disconnected a stalled coordinator from the catalog")
            except psycopg.Error:
                if not kept:
                    raise
                self._disconnect()  # It broke while idle, so nothing of this call was done.
            else:
                return connection
        raise self._unavailable("others kept its write lock for too long")

    def _connect(self, kind: _Threads, call: _Call) -> Connection:
        session: dict[str, object] = {
            "statement_timeout": int(1000 * kind.patience_seconds),
            "lock_timeout": int(1000 * self._stall_seconds),
            "idle_in_transaction_session_timeout": int(1000 * kind.idle_seconds),
            # A plan made while a table was small must still be right once it is large.
            "enable_seqscan": "off",
            "jit": "off",
            "client_min_messages": "warning",
        }
        connection = self._connections[threading.get_ident()] = Connection(self._options)
        call.connection = connection
        connection.control(*(f"SET {name} = {value}" for name, value in session.items()))
        _require_durable_text(connection)
        server = connection.all(_WHICH_SERVER)
        if self._server not in (None, server):
            self.server_changes += 1
        self._server = server
        return connection

    def _disconnect(self) -> None:
        if connection := self._connections.pop(threading.get_ident(), None):
            connection.close()

    def _unavailable(self, cause: psycopg.Error | str) -> CatalogUnavailableError:
        reason = " ".join(str(cause).partition("\n")[0].split())
        return CatalogUnavailableError(
            f"The catalog ({self.name}) failed: {reason}. "
            "Check PostgreSQL, and the catalog setting."
        )


def _parse(url: str) -> dict[str, Any]:
    """No error here quotes the URL. A stray @ or / would make part of a password into a host."""
    credentials = url.partition("://")[2].rpartition("@")[0]
    with contextlib.suppress(psycopg.Error, UnicodeError):
        if not re.search("[@/]", credentials):
            return conninfo_to_dict(url)
    raise SettingsError(
        "The catalog's URL is not like postgresql://USER:PASSWORD@HOST:PORT/DATABASE. "
        "In a password, write @ as %40, / as %2F and % as %25, or give it in PGPASSWORD."
    )


def _seeks_certificate_in_shut_home(options: dict[str, Any]) -> bool:
    """libpq does without a client certificate that is absent, but gives up TLS if it may not look.

    By default it then connects in plain text. systemd's ProtectHome has that effect.
    """
    if options.keys() & {"sslcert", "service"} or os.environ.keys() & {"PGSSLCERT", "PGSERVICE"}:
        return False
    try:
        os.stat(os.path.expanduser("~/.postgresql/postgresql.crt"))
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def _require_durable_text(connection: Connection) -> None:
    encoding, commit, fsync = connection.all(
        "SELECT current_setting('server_encoding'), current_setting('synchronous_commit'), "
        "current_setting('fsync')"
    )[0]
    if encoding != "UTF8":
        raise psycopg.NotSupportedError(f"it has the encoding {encoding}, and must have UTF8")
    if fsync != "on":
        raise psycopg.NotSupportedError("the server has fsync off, so commits are not durable")
    connection.control(f"SET synchronous_commit = {commit if commit == 'remote_apply' else 'on'}")
