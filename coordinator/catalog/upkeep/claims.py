"""Which segments each writer has in hand. A claim is a lease, and so ends with its writer.

Claims on what is being mended let all share a rebuild, and only spare work. A claim on uploads
tells the others which of a writer's unknown shards it may yet commit.
"""

from collections.abc import Collection

from coordinator.catalog.transactions import checksums
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from raidpoly.shards.names import writer_of

_CLAIMS = "job > 'segment ' AND job < 'segment!'"
_UPLOADS = "job > 'uploads ' AND job < 'uploads!' AND writer = ?"


def unclaimed(sql: Sql, writer: bytes, segments: Collection[bytes]) -> set[bytes]:
    """By anyone else. Each writer has one batch at most, so there are few claims to read."""
    taken = set(sql.all(f"SELECT job FROM leases WHERE {_CLAIMS} AND writer <> ?", writer))
    return {segment for segment in segments if (_job(segment),) not in taken}


def take(tx: Transaction, segments: Collection[bytes]) -> set[bytes]:
    """Those that are free, in place of the writer's earlier ones."""
    give_up(tx)
    free = unclaimed(tx.sql, tx.writer.id, segments)
    tx.sql.many("INSERT INTO leases VALUES (?, ?)", [(_job(one), tx.writer.id) for one in free])
    return free


def give_up(tx: Transaction) -> None:
    tx.sql.queue(f"DELETE FROM leases WHERE {_CLAIMS} AND writer = ?", tx.writer.id)


def renew_uploads(tx: Transaction) -> None:
    tx.sql.queue(f"DELETE FROM leases WHERE {_UPLOADS}", tx.writer.id)
    job = _uploads_job(tx.writer.oldest_upload.hex())
    tx.sql.queue("INSERT INTO leases VALUES (?, ?)", job, tx.writer.id)


def may_be_uploading(sql: Sql, segment: bytes) -> bool:
    """For a data segment of an open writer. A claim that is missing or damaged proves nothing."""
    row = sql.one(f"SELECT job FROM leases WHERE {_UPLOADS}", writer := writer_of(segment))
    oldest = row[0].split(" ")[1] if row else ""
    is_proof = row == (_uploads_job(oldest),) and oldest.startswith(writer.hex())
    return not is_proof or segment.hex() >= oldest


def _uploads_job(oldest: str) -> str:
    return f"uploads {oldest} {checksums.of(oldest)}"


def _job(segment: bytes) -> str:
    return f"segment {segment.hex()}"
