"""Jobs that an operator started, with their reports. Any coordinator can show any of them."""

import time

import msgspec

from coordinator.catalog.transactions.database import Row, Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import NotFoundError
from raidpoly.protocol.reports.jobs import Job

KEPT_PER_KIND = 100
_COLUMNS = "id, kind, state, started_ns, ended_ns, error"


def start(tx: Transaction, job: str, kind: str, report: bytes) -> None:
    tx.sql.run(
        "INSERT INTO jobs VALUES (?, ?, 'running', ?, ?, NULL, NULL, ?, "
        "(SELECT coalesce(max(ordinal), 0) + 1 FROM jobs))",
        job,
        kind,
        tx.writer.id,
        time.time_ns(),
        report,
    )
    tx.sql.run(
        "DELETE FROM jobs WHERE kind = ? AND state <> 'running' AND id NOT IN "
        "(SELECT id FROM jobs WHERE kind = ? ORDER BY ordinal DESC LIMIT ?)",
        kind,
        kind,
        KEPT_PER_KIND,
    )


def save(tx: Transaction, job: str, report: bytes) -> None:
    tx.sql.run("UPDATE jobs SET report = ? WHERE id = ?", report, job)


def end(tx: Transaction, job: str, report: bytes, error: str | None) -> None:
    tx.sql.run(
        "UPDATE jobs SET state = ?, ended_ns = ?, error = ?, report = ? WHERE id = ?",
        "done" if error is None else "failed",
        time.time_ns(),
        error,
        report,
        job,
    )


def interrupt(tx: Transaction, writer: bytes) -> None:
    tx.sql.run(
        "UPDATE jobs SET state = 'failed', ended_ns = ?, error = ? "
        "WHERE writer = ? AND state = 'running'",
        time.time_ns(),
        "Its coordinator stopped. Start it again.",
        writer,
    )


def writers_at_work(sql: Sql) -> set[bytes]:
    return {writer for (writer,) in sql.all("SELECT writer FROM jobs WHERE state = 'running'")}


def get(sql: Sql, job: str) -> Job:
    row = sql.one(f"SELECT {_COLUMNS}, report FROM jobs WHERE id = ?", job)
    if row is None:
        raise NotFoundError(f"There is no job {job!r}.")
    return _parse(row)


def recent(sql: Sql) -> list[Job]:
    """Newest first, without long reports."""
    rows = sql.all(
        f"SELECT {_COLUMNS}, CASE WHEN length(report) < 4096 THEN report END FROM jobs "
        "ORDER BY ordinal DESC"
    )
    return [_parse(row) for row in rows]


def _parse(row: Row) -> Job:
    fields = dict(zip(_COLUMNS.split(", "), row, strict=False))
    return Job(**fields, report=msgspec.json.decode(row[-1] or b"{}"))
