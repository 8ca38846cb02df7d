"""Restores that are under way. Each page's commit stores how far one has got.

A restore acts as if it happened at its start: a key that has been written since is left alone.
So one that is taken up again much later undoes no newer work.
"""

from msgspec import Struct
from msgspec.structs import replace

from coordinator.catalog.namespace import buckets, edits, past
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import NotFoundError, RefusedError
from raidpoly.protocol.reports.history import RestoredKey, RestoreReport
from raidpoly.shards import completeness
from raidpoly.shards.history import Subtree
from raidpoly.shards.packing import pack, unpack
from raidpoly.wording import moment_text

PAGE_KEYS = 64
MAX_LISTED = 1000
# By how much a client's clock may be ahead when it says "now".
SKEW_NS = 60 * 10**9


class Restore(Struct, frozen=True, kw_only=True):
    id: str
    report: RestoreReport
    began_sequence: int
    after: str | None = ""
    """The last key seen. None at the end."""


def count_keys(sql: Sql, wanted: RestoreReport, now_ns: int) -> int:
    """Refuses a restore that cannot be made."""
    if wanted.at_ns > now_ns + SKEW_NS:
        raise RefusedError(f"{moment_text(wanted.at_ns)} is in the future. Give a past moment.")
    _require_complete(sql, wanted)
    total = past.count_keys(sql, wanted.bucket, Subtree(wanted.path))
    if wanted.path and not total:
        raise NotFoundError(
            f"There is no object or folder {wanted.path!r} in {wanted.bucket}, nor any old "
            f"version of one. Look with: raidpoly ls {wanted.bucket} --versions"
        )
    return total


def begin(tx: Transaction, restore_id: str, wanted: RestoreReport) -> Restore:
    report = replace(wanted, began_ns=tx.moment.wall_ns)
    restore = Restore(id=restore_id, report=report, began_sequence=tx.sequence)
    if not report.dry_run:
        row = checksums.sealed(restore.id, _stored(restore))
        tx.sql.run("INSERT INTO restores VALUES (?, ?, ?, ?)", *row, tx.writer.id)
    return restore


def look(sql: Sql, restore: Restore) -> tuple[Restore, list[tuple[str, past.Difference]]]:
    """The restore as it will be after its next page, and what that page must change."""
    report = replace(restore.report, changes=restore.report.changes[:])
    _require_complete(sql, report)
    listed = past.latest_in(
        sql, report.bucket, Subtree(report.path), restore.after or "", PAGE_KEYS
    )
    work = []
    for latest in listed:
        found = past.difference(sql, report.bucket, latest, report.at_ns)
        if found is None:
            report.unchanged += latest.is_current
        elif latest.order > restore.began_sequence:
            report.written_meanwhile += 1
        else:
            work.append((latest.key, found))
            setattr(report, found.action, getattr(report, found.action) + 1)
            if len(report.changes) < MAX_LISTED:
                report.changes.append(RestoredKey(key=latest.key, action=found.action))
    report.done_keys += len(listed)
    after = listed[-1].key if len(listed) == PAGE_KEYS else None
    return replace(restore, report=report, after=after), work


def advance(restore: Restore, tx: Transaction, outbox: Outbox) -> Restore:
    advanced, work = look(tx.sql, restore)
    bucket, row = restore.report.bucket, checksums.sealed(restore.id, _stored(advanced))
    query = "UPDATE restores SET details = ?, checksum = ? WHERE id = ? AND writer = ?"
    if not tx.sql.run(query, *row[1:], restore.id, tx.writer.id):
        raise RefusedError("Its coordinator was cut off for a while. See: raidpoly status")
    for key, (_, then) in work:
        if then:
            edits.copy(tx, outbox, edits.as_copy(then, bucket, key))
        else:
            edits.delete(tx, outbox, bucket, key)
    return advanced


def end(tx: Transaction, restore_id: str) -> None:
    tx.sql.run("DELETE FROM restores WHERE id = ? AND writer = ?", restore_id, tx.writer.id)


def orphans(sql: Sql) -> list[Restore]:
    """Those whose coordinator has stopped."""
    rows = sql.all(
        f"{checksums.select('restores')} "
        "WHERE writer NOT IN (SELECT id FROM writers WHERE state = 'open')"
    )
    return [unpack(checksums.verified("restores", row)[1], Restore) for row in rows]


def adopt(tx: Transaction) -> Restore | None:
    if restore := next(iter(orphans(tx.sql)), None):
        tx.sql.run("UPDATE restores SET writer = ? WHERE id = ?", tx.writer.id, restore.id)
    return restore


def _stored(restore: Restore) -> bytes:
    return pack(replace(restore, report=replace(restore.report, changes=[])))


def _require_complete(sql: Sql, wanted: RestoreReport) -> None:
    name, settings = wanted.bucket, buckets.get(sql, wanted.bucket).settings
    reason = completeness.why_incomplete(settings, Subtree(wanted.path), wanted.at_ns)
    if reason is None:
        return
    advice = f"Choose a later moment, or see what is left with: raidpoly ls {name} --versions"
    if settings.versioning != "Enabled":
        advice = f"To keep history from now on, run: raidpoly bucket set {name} --versioning on"
    raise RefusedError(
        f"The history of {name} at {moment_text(wanted.at_ns)} is not complete: {reason}. {advice}"
    )
