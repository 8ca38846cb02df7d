"""One blocking connection to PostgreSQL that takes the catalog's SQL.

It drives libpq's pipeline through psycopg's `pq` layer. The write lock is held for all that a
change spends here, and psycopg's cursors take several times the CPU for each statement.
"""

import contextlib
import itertools
import os
import re
import select
import socket
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import psycopg
from psycopg.adapt import Loader, PyFormat, Transformer
from psycopg.pq import ConnStatus, DiagnosticField, ExecStatus
from psycopg.pq.abc import PGresult

from coordinator.catalog.transactions.database import BATCH_ROWS, Row
from coordinator.errors import RefusedError

MAX_PREPARED = 512
# A longer list of values was built for one call, and is not worth preparing.
MAX_PREPARED_VALUES = 32

CORRUPTION = psycopg.errors.DataCorrupted, psycopg.errors.IndexCorrupted

_SCHEMA_WORDS = {"BLOB": "BYTEA", "TEXT": 'TEXT COLLATE "C"', "WITHOUT ROWID": ""}


class _NumberLoader(Loader):
    """sum() gives a NUMERIC, where SQLite gives a plain number."""

    def load(self, data: Any) -> int | float:
        text = bytes(data)
        return float(text) if b"." in text else int(text)


class Connection:
    """After an error in a statement that has parameters, it must be closed."""

    verifies_pages = False

    def __init__(self, options: dict[str, Any]) -> None:
        self.round_trips = 0
        self._db = psycopg.connect(autocommit=True, **options)
        self._db.adapters.register_loader("numeric", _NumberLoader)
        self._values = Transformer(self._db)
        self._libpq = self._db.pgconn
        self._libpq.enter_pipeline_mode()
        # Our own handle on the socket, so that another thread can end a wait that never would.
        self._socket = socket.socket(fileno=os.dup(self._libpq.socket))
        self._poller = select.poll()
        self._prepared: dict[object, bytes] = {}
        self._queued = 0
        self._is_unreplicated = False
        self._db.add_notice_handler(self._take_notice)

    def run(self, query: str, *values: object) -> int:
        self._send(query, values)
        return self._exchange().command_tuples or 0

    def queue(self, query: str, *values: object) -> None:
        self._send(query, values)
        if self._queued >= BATCH_ROWS:
            self._exchange()

    def many(self, query: str, rows: Iterable[Sequence[object]]) -> None:
        for row in rows:
            self.queue(query, *row)

    def one(self, query: str, *values: object) -> Row | None:
        return next(iter(self.all(query, *values)), None)

    def all(self, query: str, *values: object) -> list[Row]:
        self._send(query, values)
        return self._rows(self._exchange())

    def batches(self, query: str) -> Iterator[list[Row]]:
        self.control(f"DECLARE batches NO SCROLL CURSOR FOR {query}")
        while rows := self._rows(self.control(f"FETCH {BATCH_ROWS} FROM batches")):
            yield rows
        self.control("CLOSE batches")

    def define(self, statement: str) -> None:
        words = rf"\b(?:{'|'.join(_SCHEMA_WORDS)})\b"
        self.control(re.sub(words, lambda match: _SCHEMA_WORDS[match[0]], statement))

    def empty(self, table: str) -> None:
        self.control(f"TRUNCATE {table}")

    def control(self, *statements: str) -> PGresult:
        """Statements that are not prepared. Returns the last one's result."""
        for statement in statements:
            self._libpq.send_query_params(statement.encode(), None)
        return self._exchange()

    def commit(self) -> None:
        if self.control("COMMIT").command_status != b"COMMIT":
            raise psycopg.OperationalError("the transaction was rolled back")
        if self._is_unreplicated:
            raise psycopg.OperationalError("a commit's wait for replication was cancelled")

    def sever(self) -> None:
        """From any thread."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._db.close()
        self._socket.close()

    def _take_notice(self, notice: psycopg.errors.Diagnostic) -> None:
        """The server reports such a commit as a success, with a warning in its own language."""
        self._is_unreplicated |= notice.source_function == "SyncRepWaitForLSN"

    def _send(self, query: str, values: Sequence[object]) -> None:
        data = self._values.dump_sequence(_adapted(values), [PyFormat.AUTO] * len(values))
        types, formats = self._values.types, self._values.formats
        name = self._prepared.get((query, types))
        if not name and len(self._prepared) < MAX_PREPARED and len(values) <= MAX_PREPARED_VALUES:
            name = self._prepared[query, types] = b"s%d" % len(self._prepared)
            self._libpq.send_prepare(name, _numbered(query), types)
        if name:
            self._libpq.send_query_prepared(name, data, formats)
        else:
            self._libpq.send_query_params(_numbered(query), data, types, formats)
        self._queued += 1

    def _exchange(self) -> PGresult:
        """Send what is queued. Returns the last result, or raises the first error."""
        libpq, results, self._queued = self._libpq, list[PGresult](), 0
        libpq.pipeline_sync()
        try:
            while libpq.flush():
                self._receive(select.POLLIN | select.POLLOUT)
            while not results or results[-1].status != ExecStatus.PIPELINE_SYNC:
                while libpq.is_busy():
                    self._receive(select.POLLIN)
                if result := libpq.get_result():
                    results.append(result)
                elif libpq.status != ConnStatus.OK:
                    raise psycopg.OperationalError("the connection was lost")
        finally:
            # A server that hangs up says why first, and that is the better message.
            self.round_trips += 1
            for result in results:
                if result.status == ExecStatus.FATAL_ERROR:
                    raise _error_of(result)
        return results[-2]

    def _receive(self, events: int) -> None:
        self._poller.register(self._socket, events)
        self._poller.poll()
        self._libpq.consume_input()

    def _rows(self, result: PGresult) -> list[Row]:
        if not result.ntuples:
            return []
        self._values.set_pgresult(result)
        return self._values.load_rows(0, result.ntuples, tuple)


def _error_of(result: PGresult) -> psycopg.Error:
    """Its details are left out: they quote rows, and rows hold keys."""
    message = result.error_field(DiagnosticField.MESSAGE_PRIMARY) or b"the connection was lost"
    state = (result.error_field(DiagnosticField.SQLSTATE) or b"").decode()
    told_apart = psycopg.errors.LockNotAvailable, *CORRUPTION
    kind = next((kind for kind in told_apart if kind.sqlstate == state), psycopg.DatabaseError)
    return kind(message.decode(errors="replace"))


def _numbered(query: str) -> bytes:
    numbers = itertools.count(1)
    return re.sub(
        r"'[^']*'|\?", lambda match: f"${next(numbers)}" if match[0] == "?" else match[0], query
    ).encode()


def _adapted(values: Sequence[object]) -> list[object]:
    """SQLite stores a bool as a number, and text with NUL in it, which PostgreSQL cannot."""
    for value in values:
        if isinstance(value, str) and "\0" in value:
            raise RefusedError("A name cannot hold the character NUL.")
    return [int(value) if isinstance(value, bool) else value for value in values]
