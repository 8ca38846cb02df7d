"""Injects faults through the nodes, one at a time, and ends them."""

import asyncio
import contextlib
import random
import time
import weakref
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable
from typing import Any, TypeVar, get_args

from msgspec.structs import replace

from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.upkeep import faults
from coordinator.catalog.upkeep.faults import Entry
from coordinator.errors import RefusedError, UnavailableError
from coordinator.objects.store import Store
from coordinator.pool.link import DiskLink, NodeLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from coordinator.upkeep.faults import active_faults
from coordinator.upkeep.faults.damage import (
    DamageRequest,
    choose_segment,
    choose_shards,
    choose_spans,
)
from coordinator.upkeep.faults.guard import Spans, recoverable
from coordinator.upkeep.faults.selection import disks_named, node_named
from coordinator.upkeep.membership.lookup import find_node
from coordinator.upkeep.membership.operations import MembershipChanges
from raidpoly.protocol.fault_messages import (
    Conditions,
    Corrupt,
    Corrupted,
    Damage,
    OnDisk,
    SetCondition,
)
from raidpoly.protocol.messages import Empty, NodeError, Problem
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.simulate import ConditionKind, Fault, Harm, Restoration
from raidpoly.shards.geometry import Geometry
from raidpoly.shards.names import SEGMENT_ID_BYTES, ShardName, shard_name

R = TypeVar("R")

MAX_ACTIVE = 1000
CALL_SECONDS = 10.0
COPY_SECONDS = 60.0
REFRESH_SECONDS = 0.5
_OUT_OF_REACH = ("fail", "hang", "wipe")

_locks: weakref.WeakKeyDictionary[Pool, asyncio.Lock] = weakref.WeakKeyDictionary()


async def impose(
    store: Store, kind: ConditionKind, targets: list[str], delay_seconds: float, force: bool
) -> list[Fault]:
    async with _turn(store) as active:
        links = await _disks_in_place(store.pool, targets)
        if kind in _OUT_OF_REACH and not force:
            await _guard_disks(store, active, links, "unreadable until it is restored")
        delay = delay_seconds if kind == "slow" else None
        entries = [_entry_on(link, kind=kind, delay_seconds=delay) for link in links]
        await store.catalog.write(faults.add, entries)
        for link in links:
            await _ask(link.node, "faults/condition", SetCondition(link.id, kind, True, delay or 0))
        ids = {link.id for link in links}
        replaced = [e for e in active if e.fault.kind == kind and e.fault.disk in ids]
        await store.catalog.write(faults.remove, replaced)
    return [entry.fault for entry in entries]


async def wipe(store: Store, targets: list[str], force: bool) -> list[Fault]:
    async with _turn(store) as active:
        links = await _disks_in_place(store.pool, targets)
        if not await _may_destroy(store, force):
            await _guard_disks(store, active, links, "past recovery")
        entries = [_entry_on(link, kind="wipe") for link in links]
        await store.catalog.write(faults.add, entries)
        for link in links:
            await _ask(link.node, "faults/wipe", OnDisk(link.id))
        await store.pool.refresh(REFRESH_SECONDS)
    return [entry.fault for entry in entries]


async def copy(store: Store, targets: list[str]) -> list[Fault]:
    async with _turn(store) as active:
        links = await _disks_to_alter(store.pool, active, targets)
        entries = [_entry_on(link, kind="copy") for link in links]
        await store.catalog.write(faults.add, entries)
        for link in links:
            await _call(link.node, "faults/copy", OnDisk(link.id), Empty, COPY_SECONDS)
            await store.catalog.write(faults.remove, _of_kind(active, "copy", link))
    return [entry.fault for entry in entries]


async def roll_back(store: Store, targets: list[str], force: bool) -> list[Fault]:
    async with _turn(store) as active:
        links = await _disks_to_alter(store.pool, active, targets)
        if bare := [link for link in links if not _of_kind(active, "copy", link)]:
            raise RefusedError(
                f"Disk {bare[0].id} has no copy to go back to. "
                f"Take one first: raidpoly simulate copy {bare[0].id}"
            )
        entries = [_entry_on(link, kind="rollback") for link in links]
        if not await _may_destroy(store, force):
            await _guard_disks(store, [*active, *entries], links, "past recovery")
        done = []
        for link, entry in zip(links, entries, strict=True):
            await store.catalog.write(faults.add, [entry])
            await _call(link.node, "faults/rollback", OnDisk(link.id), Empty, COPY_SECONDS)
            done.append(await _note_done(store, entry))
        await store.pool.refresh(REFRESH_SECONDS)
    return done


async def corrupt(
    store: Store,
    targets: list[str],
    *,
    file: str | None,
    harm: Harm | None,
    seed: int | None,
    force: bool,
) -> list[Fault]:
    chance = random.Random(seed)
    async with _turn(store) as active:
        links = await _disks_to_alter(store.pool, active, targets)
        entries = [_entry_on(link, kind="corrupt") for link in links]
        if not await _may_destroy(store, force):
            await _guard_disks(store, [*active, *entries], links, "at risk of loss")
        done = []
        for link, entry in zip(links, entries, strict=True):
            chosen = harm or chance.choice(get_args(Harm))
            message = Corrupt(link.id, file, chosen, chance.getrandbits(62))
            await store.catalog.write(faults.add, [entry])
            try:
                hit = await _call(link.node, "faults/corrupt", message, Corrupted, CALL_SECONDS)
            except RefusedError:
                await store.catalog.write(faults.remove, [entry])
                raise
            details = {"file": hit.file, "harm": chosen, "damaged_bytes": hit.damaged_bytes}
            done.append(await _note_done(store, entry, **details))
    return done


async def _note_done(store: Store, entry: Entry, **details: Any) -> Fault:
    """It is dated anew, since an audit that began before now may have missed it."""
    fault = replace(entry.fault, started_ns=time.time_ns(), **details)
    await store.catalog.write(faults.put, replace(entry, fault=fault))
    return fault


async def kill(store: Store, targets: list[str], force: bool) -> list[Fault]:
    async with _turn(store) as active:
        nodes = list(dict.fromkeys(node_named(store.pool, target) for target in targets))
        await _require_consent(store.pool, (node.name for node in nodes))
        if not force:
            links = [link for link in store.pool.disks.values() if link.node in nodes]
            await _guard_disks(store, active, links, "unreadable until it is restored")
        entries = [active_faults.new_entry(kind="kill", node=node.name) for node in nodes]
        await store.catalog.write(faults.add, entries)
        for node in nodes:
            await _kill(node)
    return [entry.fault for entry in entries]


async def damage(store: Store, request: DamageRequest) -> list[Fault]:
    pool, chance = store.pool, random.Random(request.seed)
    async with _turn(store) as active:
        aimed = list(pool.disks.values())
        if request.target is not None:
            aimed = disks_named(pool, [request.target])
        down = _out_of_reach(pool, active)
        disks = {link.id for link in aimed if not link.read_only} - down
        segment = await store.catalog.read(choose_segment, request, disks, chance)
        layout = segment.layout
        candidates = [i for i, disk in layout.slots if disk in disks and i not in layout.owed]
        payload_bytes = Geometry(layout.profile, segment.seal.size).payload_bytes
        plans = []
        for index in choose_shards(request, layout.k, candidates, chance):
            link = pool.disks[layout.disks[index] or ""]
            name = shard_name(segment.id, layout.profile, index)
            spans = choose_spans(request, payload_bytes, chance)
            entry = _entry_on(
                link,
                name=name,
                # A lie reaches into the footer, so none of that shard is relied on.
                spans=[(0, payload_bytes)] if request.kind == "lie" else spans,
                kind=request.kind,
                bucket=segment.bucket,
                key=segment.key,
                segment=segment.id.hex(),
                shard=index,
                damaged_bytes=sum(end - start for start, end in spans),
            )
            message = Damage(link.id, name, request.kind, spans, chance.getrandbits(62))
            plans.append((link, entry, message))
        entries = [entry for _, entry, _ in plans]
        await _require_consent(pool, (entry.fault.node for entry in entries))
        is_forced = await _may_destroy(store, request.force)
        if not is_forced and not _survives(segment, down, [*active, *entries]):
            raise _too_much(f"{segment.bucket}/{segment.key}", "past recovery")
        await store.catalog.write(faults.add, entries)
        for link, _, message in plans:
            await _ask(link.node, "faults/damage", message)
    return [entry.fault for entry in entries]


async def restore(
    store: Store, membership: MembershipChanges, targets: list[str], keep_damage: bool
) -> Restoration:
    """End conditions, replace wiped disks, and tell repair of the damaged shards."""
    restored, remaining, jobs = [], [], []
    async with _turn(store, adding=False) as active:
        if targets:
            links = disks_named(store.pool, targets)
            disks, nodes = {link.id for link in links}, {link.row.node for link in links}
            active = [
                entry
                for entry in active
                if entry.fault.disk in disks or (not entry.fault.disk and entry.fault.node in nodes)
            ]
        # Wipes come last: a successor that is in place already may have a condition of its own.
        for entry in sorted(active, key=lambda entry: entry.fault.kind == "wipe"):
            if keep_damage and (entry.name or entry.fault.kind in active_faults.UNTIL_AUDITED):
                continue
            try:
                jobs += await _end(store, membership, entry)
                restored.append(entry.fault)
            except (RefusedError, UnavailableError):
                remaining.append(entry.fault)
        await store.pool.refresh(4 * REFRESH_SECONDS)
        await active_faults.review(store)
    return Restoration(restored=restored, remaining=remaining, jobs=jobs)


async def _end(store: Store, membership: MembershipChanges, entry: Entry) -> list[Job]:
    fault = entry.fault
    node = store.pool.nodes[fault.node]
    if fault.disk is None:
        raise UnavailableError("only its own machine can start a node")
    if entry.name:
        await store.catalog.write(segments.mark_damaged, [(entry.name, fault.disk)])
    elif fault.kind == "wipe":
        link = store.pool.disks[fault.disk]
        # A replacement that was under way when the faults were read may have ended since.
        if link.row.membership is not Membership.REMOVED:
            return [await membership.replace_disk(link, node, link.row.path)]
    elif fault.kind == "copy":
        await _ask(node, "faults/discard-copy", OnDisk(fault.disk))
    elif fault.kind in ("fail", "read-only", "fill", "slow", "hang"):
        await _ask(node, "faults/condition", SetCondition(fault.disk, fault.kind, active=False))
    return []


@contextlib.asynccontextmanager
async def _turn(store: Store, *, adding: bool = True) -> AsyncIterator[list[Entry]]:
    """Two faults judged at the same time could each pass the guard and together destroy data."""
    async with _locks.setdefault(store.pool, asyncio.Lock()):
        await store.pool.refresh(REFRESH_SECONDS)
        await store.readers.damage_recorded()
        active = await active_faults.review(store)
        if adding and len(active) >= MAX_ACTIVE:
            raise RefusedError(f"{MAX_ACTIVE} faults are active. Run: raidpoly simulate restore")
        yield active


def _entry_on(link: DiskLink, **fields: Any) -> Entry:
    return active_faults.new_entry(node=link.row.node, disk=link.id, **fields)


async def _disks_in_place(pool: Pool, targets: list[str]) -> list[DiskLink]:
    named = disks_named(pool, targets)
    served = await _require_consent(pool, (link.row.node for link in named))
    links = [link for link in named if link.id in served]
    if gone := [d for d in named if all(d.row.node != link.row.node for link in links)]:
        raise RefusedError(f"Disk {gone[0].id} is gone already. Run: raidpoly simulate restore")
    return links


async def _disks_to_alter(pool: Pool, active: list[Entry], targets: list[str]) -> list[DiskLink]:
    links = await _disks_in_place(pool, targets)
    for link in links:
        if any(_of_kind(active, kind, link) for kind in ("fail", "hang", "read-only")):
            raise RefusedError(f"Disk {link.id} takes no writes. Run: raidpoly simulate restore")
    return links


def _of_kind(entries: list[Entry], kind: str, link: DiskLink) -> list[Entry]:
    return [entry for entry in entries if (entry.fault.kind, entry.fault.disk) == (kind, link.id)]


async def _require_consent(pool: Pool, nodes: Iterable[str]) -> set[str]:
    """Returns the disks that those nodes have open."""
    served: set[str] = set()
    for name in sorted(set(nodes)):
        try:
            reply = await find_node(pool, name).call("faults", Empty(), Conditions, CALL_SECONDS)
            served.update(reply.by_disk)
        except NodeError as error:
            if error.problem is not Problem.REFUSED:
                raise UnavailableError(f"Node {name} is down ({error}). Start it first.") from None
            raise RefusedError(
                f"Node {name} refuses faults. Start it with --allow-faults; for a local cluster, "
                "run: raidpoly down; raidpoly up --allow-faults"
            ) from None
    return served


async def _ask(node: NodeLink | None, verb: str, message: object) -> None:
    await _call(node, verb, message, Empty, CALL_SECONDS)


async def _call(
    node: NodeLink | None, verb: str, message: object, kind: type[R], timeout_seconds: float
) -> R:
    if node is None:
        raise UnavailableError("That disk's node has never been seen. Start it first.")
    try:
        return await node.call(verb, message, kind, timeout_seconds)
    except NodeError as error:
        failure = RefusedError if error.problem is Problem.REFUSED else UnavailableError
        raise failure(f"Node {node.name} could not do it: {error}.") from None


async def _kill(node: NodeLink) -> None:
    """Returns once the process is gone, which the loss of an idle connection shows."""
    witness = await node.peer.connect()
    witness.expect(0)
    await _ask(node, "faults/kill", Empty())
    await asyncio.wait([witness.reply], timeout=CALL_SECONDS)
    witness.abort()


def _out_of_reach(pool: Pool, active: list[Entry]) -> set[str]:
    """The pool takes seconds to notice a hung disk, so the active faults count too."""
    down = {disk for disk, view in pool.view().items() if not view.counts or view.behind}
    return down | {e.fault.disk for e in active if e.fault.disk and e.fault.kind in _OUT_OF_REACH}


def _unaudited(entries: list[Entry]) -> set[str | None]:
    return {
        entry.fault.disk for entry in entries if entry.fault.kind in active_faults.UNTIL_AUDITED
    }


async def _guard_disks(
    store: Store, active: list[Entry], links: list[DiskLink], outcome: str
) -> None:
    victims = {link.id for link in links if link.row.membership is not Membership.REMOVED}
    down = _out_of_reach(store.pool, active) | victims
    doubted = down | _unaudited(active)

    def find_casualty(sql: Sql) -> Segment | None:
        for layout, _, _ in segments.census(sql):
            good = sum(i not in layout.owed and disk not in doubted for i, disk in layout.slots)
            if not layout.record and victims.intersection(layout.disks) and good < layout.k:
                return segments.page_with_layout(sql, layout, b"", 1)[0]
        for damaged in {entry.name[:SEGMENT_ID_BYTES] for entry in active if entry.name}:
            segment = segments.get(sql, damaged)
            touched = segment and victims.intersection(segment.layout.disks)
            if segment and touched and not _survives(segment, down, active):
                return segment
        return None

    if casualty := await store.catalog.scan(find_casualty):
        raise _too_much(f"{casualty.bucket}/{casualty.key}", outcome)


async def _may_destroy(store: Store, force: bool) -> bool:
    """No command may end a locked version, and any segment may be shared with one."""
    for bucket in await store.catalog.scan(buckets.list_all) if force else []:
        if bucket.settings.lock and (bucket.objects or bucket.old_versions):
            raise RefusedError(
                f"The bucket {bucket.name} has object lock, so no fault may destroy data here. "
                "Leave out --force, or rehearse on another cluster."
            )
    return force


def _survives(segment: Segment, down: set[str], entries: list[Entry]) -> bool:
    layout = segment.layout
    geometry = Geometry(layout.profile, segment.seal.size)
    wrong: dict[int, Spans] = defaultdict(list)
    for entry in entries:
        if entry.name and entry.name.startswith(segment.id):
            wrong[ShardName.parse(entry.name).position] += entry.spans
    for index in layout.owed.difference(wrong):
        wrong[index] = [(0, geometry.payload_bytes)]
    unaudited = _unaudited(entries)
    for index, disk in layout.slots:
        if disk in unaudited:
            wrong[index] = [(0, geometry.payload_bytes)]
    down = down - unaudited
    erased = [index for index, disk in enumerate(layout.disks) if not disk or disk in down]
    return recoverable(geometry, erased, wrong)


def _too_much(name: str, outcome: str) -> RefusedError:
    return RefusedError(
        f"With the damage there is already, this fault would leave {name!r} {outcome}. "
        "Run `raidpoly simulate restore` first, or add --force."
    )
