"""How far the rebalance and each bucket's recode have got, so that they resume after a crash."""

from collections.abc import Collection
from typing import NamedTuple

from msgspec import Struct

from coordinator.catalog.namespace import buckets, objects
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from raidpoly.shards.packing import pack, unpack
from raidpoly.shards.profile import Profile

PAST_EVERY_KEY = b"\xff"


class Rebalance(Struct, frozen=True, kw_only=True):
    places: dict[str, tuple[str, str]] = {}
    """Zone and node of each disk that was active and online when last looked at."""
    targets: list[str] = []
    """The disks to fill."""
    capacities: dict[str, int] = {}
    """As measured at the start. While the shards that left a disk await garbage collection, it
    looks smaller than it is, and would be made to give more."""
    running: bool = False
    ended: float = 0.0
    moved_bytes: int = 0
    pending_bytes: int = 0
    last_error: str = ""


class Recode(NamedTuple):
    bucket: str
    profile: Profile
    after: bytes
    """The last key seen. PAST_EVERY_KEY when only failures are left."""
    objects: int
    recoded: int
    failed: int


class Page(NamedTuple):
    keys: list[bytes]
    stale: list[Segment]
    """Their segments and records that have another profile."""


def rebalance(sql: Sql) -> Rebalance:
    row = sql.one("SELECT state FROM rebalance")
    return unpack(row[0], Rebalance) if row else Rebalance()


def swap_rebalance(tx: Transaction, old: Rebalance, new: Rebalance) -> bool:
    """Does nothing if someone else has changed it since `old` was read."""
    if rebalance(tx.sql) != old:
        return False
    tx.sql.run("DELETE FROM rebalance")
    tx.sql.run("INSERT INTO rebalance VALUES (?)", pack(new))
    return True


def recodes(sql: Sql) -> list[Recode]:
    rows = sql.all(
        "SELECT name, profile, recode_after, objects, recoded, recode_failures FROM buckets "
        "WHERE recode_after IS NOT NULL ORDER BY name"
    )
    return [Recode(name, Profile.parse(profile), *rest) for name, profile, *rest in rows]


def recode_page(sql: Sql, recode: Recode, limit: int) -> Page:
    entries = objects.page(sql, recode.bucket, "", recode.after + b"\0", limit)
    stale = []
    for entry in entries:
        stored = objects.get(sql, recode.bucket, entry.key)
        data = objects.segments_of(sql, stored.record)
        stale += [segment for segment in data if segment.layout.profile != recode.profile]
        # A record goes along with its first segment, unless that has nowhere to go.
        if not data or data[0].layout.profile == recode.profile:
            record = segments.get(sql, stored.record_id)
            if record and record.layout.profile != recode.profile.for_records:
                stale.append(record)
    return Page([entry.key.encode() for entry in entries], stale)


def advance_recode(tx: Transaction, recode: Recode, limit: int, tried: Collection[bytes]) -> None:
    """Pass the next page, unless it holds something stale that has not been tried.

    The page is read again here because an upload that began under the old profile may have
    committed into it.
    """
    if not any(now[:3] == recode[:3] for now in recodes(tx.sql)):
        return
    page = recode_page(tx.sql, recode, limit)
    if any(segment.id not in tried for segment in page.stale):
        return
    failed = len({segment.key for segment in page.stale})
    after: bytes | None = PAST_EVERY_KEY if recode.failed + failed else None
    tx.sql.run(
        "UPDATE buckets SET recode_after = ?, recoded = recoded + ?, "
        "recode_failures = recode_failures + ? WHERE name = ?",
        page.keys[-1] if len(page.keys) == limit else after,
        len(page.keys) - failed,
        failed,
        recode.bucket,
    )


def retry_recodes(tx: Transaction) -> None:
    for recode in recodes(tx.sql):
        if recode.after == PAST_EVERY_KEY:
            buckets.restart_recode(tx, recode.bucket)
