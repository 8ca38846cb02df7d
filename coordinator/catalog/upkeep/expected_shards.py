"""What the catalog expects a disk to hold, and what it makes of a shard that differs."""

from collections.abc import Collection, Iterable
from enum import Enum, auto
from typing import NamedTuple

from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction, Writer
from coordinator.catalog.upkeep import audit_scope, claims, writers
from coordinator.catalog.upkeep.writers import WriterState
from coordinator.topology.layout import Layout
from raidpoly.shards.names import ShardName, is_record, writer_of

PAGE_NAMES = 4096


class Standing(Enum):
    WANTED = auto()
    """It must be on the disk."""
    OPTIONAL = auto()
    """Owed, garbage or in flight: it may be there or not."""
    STRAY = auto()
    LEFTOVER = auto()
    """A stray that a crash or a recovery accounts for."""


class Judged(NamedTuple):
    name: bytes
    standing: Standing
    segment: Segment | None
    abandoned: bool = False
    """Its segment is not in the catalog and never will be."""

    @property
    def unwanted(self) -> bool:
        return self.standing in (Standing.STRAY, Standing.LEFTOVER)


def ids_with_layout(sql: Sql, layout: Layout, after: bytes) -> list[bytes]:
    query = "SELECT id FROM segments WHERE layout = ? AND id > ? ORDER BY id LIMIT ?"
    return [id_ for (id_,) in sql.all(query, layout.key, after, PAGE_NAMES)]


def garbage_names(sql: Sql, disk: str, after: bytes) -> list[bytes]:
    # The concatenation keeps the planner on the primary key, which is in the order of names.
    query = "SELECT name FROM garbage WHERE name > ? AND disk || '' = ? ORDER BY name LIMIT ?"
    return [name for (name,) in sql.all(query, after, disk, PAGE_NAMES)]


def count_kept(sql: Sql) -> int:
    if not garbage.any_kept(sql):
        return 0
    return int(sql.all("SELECT count(*) FROM garbage WHERE state = 'kept'")[0][0])


def kept_shards(sql: Sql, segment: bytes) -> list[tuple[bytes, str]]:
    """Name and disk."""
    query = "SELECT name, disk FROM garbage WHERE name > ? AND name < ? AND state = 'kept'"
    return [(name, disk) for name, disk in sql.all(query, segment, segment + b"\xff" * 4)]


def dispose_again(tx: Transaction, segment: bytes, sound_disks: Collection[str]) -> None:
    """Judge a segment's kept shards anew, now that it has been mended."""
    for name, disk in kept_shards(tx.sql, segment):
        tx.sql.run("DELETE FROM garbage WHERE name = ? AND disk = ?", name, disk)
        dispose(tx, disk, [name], sound_disks)


def sweeps_owed(sql: Sql) -> dict[str, int]:
    query = "SELECT id, sweeps_owed FROM disks WHERE sweeps_owed > 0 AND membership <> 'removed'"
    return dict(sql.all(query))


def owe_sweep(tx: Transaction, disk: str) -> None:
    tx.sql.run("UPDATE disks SET sweeps_owed = sweeps_owed + 1 WHERE id = ?", disk)


def swept(tx: Transaction, disk: str, count: int) -> None:
    query = "UPDATE disks SET sweeps_owed = sweeps_owed - ? WHERE id = ? AND sweeps_owed >= ?"
    tx.sql.run(query, count, disk, count)


def judge(
    sql: Sql, disk: str, names: Iterable[bytes], own: Writer, uploading: Collection[bytes]
) -> list[Judged]:
    """`uploading` is the own writer's, as it was before this snapshot began."""
    sent = audit_scope.sent_so_far(sql, own)
    sweep_is_owed = disk in sweeps_owed(sql)

    def may_commit(id_: bytes) -> bool:
        if writer_of(id_) == own.id:
            return id_ in uploading
        return not is_record(id_) and claims.may_be_uploading(sql, id_)

    def judge_one(name: bytes) -> Judged:
        id_, profile, index = ShardName.parse(name)
        segment = segments.get(sql, id_)
        if segment and segment.layout.profile == profile and segment.layout.disks[index] == disk:
            due = index not in segment.layout.owed and audit_scope.within(sent, id_)
            return Judged(name, Standing.WANTED if due else Standing.OPTIONAL, segment)
        if sql.one("SELECT 1 FROM garbage WHERE name = ? AND disk = ?", name, disk):
            return Judged(name, Standing.OPTIONAL, segment)
        state = writers.state_of(sql, writer_of(id_))
        if segment is None and state is WriterState.OPEN and may_commit(id_):
            return Judged(name, Standing.OPTIONAL, None)
        standing = Standing.LEFTOVER if sweep_is_owed and state else Standing.STRAY
        abandoned = segment is None and state in (WriterState.OPEN, WriterState.CLOSED)
        return Judged(name, standing, segment, abandoned)

    return [judge_one(name) for name in names]


def dispose(tx: Transaction, disk: str, names: list[bytes], sound_disks: Collection[str]) -> None:
    """Make garbage of the strays that are proven dead, and keep the others."""
    tx.require_trust()
    for judged in judge(tx.sql, disk, names, tx.writer, tx.writer.uploading):
        if not judged.unwanted:
            continue
        protected = judged.segment and _is_protected(judged.segment.layout, sound_disks)
        enter = garbage.add_if_absent if judged.abandoned or protected else garbage.keep
        enter(tx, [(judged.name, disk)])


def discard_kept(tx: Transaction, names: list[bytes], sound_disks: Collection[str]) -> None:
    """On an operator's word, but never a shard that one of the catalog's segments may yet need."""
    tx.require_trust()
    found = {name: segments.get(tx.sql, ShardName.parse(name).segment) for name in names}
    garbage.release_kept(
        tx, [name for name, s in found.items() if not s or _is_protected(s.layout, sound_disks)]
    )


def _is_protected(layout: Layout, sound_disks: Collection[str]) -> bool:
    return not layout.owed and all(disk in sound_disks for disk in layout.disks)
