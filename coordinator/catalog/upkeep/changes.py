"""How far the rebalance and each bucket's recode have got, so that they resume after a crash."""

from collections.abc import Collection
from typing import NamedTuple

from msgspec import Struct

from coordinator.catalog.namespace import buckets, holders, versions
from coordinator.catalog.namespace.versions import Position
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from raidpoly.shards.packing import pack, unpack
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import extents_of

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
    """The position of the last version seen. PAST_EVERY_KEY when only failures are left."""
    objects: int
    recoded: int
    failed: int


class Page(NamedTuple):
    positions: list[Position]
    stale: dict[Segment, Profile]
    """Their segments and records that have another profile, with the one that each should have."""
    unfinished: int
    """How many of the versions have any of those."""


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
        "SELECT name, profile, recode_after, objects + old_versions, recoded, recode_failures "
        "FROM buckets WHERE recode_after IS NOT NULL ORDER BY name"
    )
    return [Recode(name, Profile.parse(profile), *rest) for name, profile, *rest in rows]


def recode_page(sql: Sql, recode: Recode, limit: int) -> Page:
    entries = versions.page(sql, recode.bucket, "", Position.decode(recode.after), limit)
    each = [_stale_of(sql, recode, entry) for entry in entries]
    stale = {segment: profile for found in each for segment, profile in found.items()}
    return Page([entry.position for entry in entries], stale, sum(map(bool, each)))


def _stale_of(sql: Sql, recode: Recode, entry: versions.Entry) -> dict[Segment, Profile]:
    extents = extents_of(versions.load(sql, recode.bucket, entry).record)
    data = [segment for extent in extents if (segment := segments.get(sql, extent.segment))]
    wanted = {segment: holders.profile_for(sql, segment) or recode.profile for segment in data}
    stale = {s: profile for s, profile in wanted.items() if s.layout.profile != profile}
    # A record goes along with its first segment, unless that has nowhere to go.
    if not data or data[0] not in stale:
        profile = wanted[data[0]] if data else recode.profile
        record = segments.get(sql, entry.record_id)
        if record and record.layout.profile != profile.for_records:
            stale[record] = profile
    return stale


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
    failed = page.unfinished
    after: bytes | None = PAST_EVERY_KEY if recode.failed + failed else None
    tx.sql.run(
        "UPDATE buckets SET recode_after = ?, recoded = recoded + ?, "
        "recode_failures = recode_failures + ? WHERE name = ?",
        page.positions[-1].encode() if len(page.positions) == limit else after,
        len(page.positions) - failed,
        failed,
        recode.bucket,
    )


def retry_recodes(tx: Transaction) -> None:
    for recode in recodes(tx.sql):
        if recode.after == PAST_EVERY_KEY:
            buckets.restart_recode(tx, recode.bucket)
