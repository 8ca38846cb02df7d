"""Inventories that act on what they find: after a crash, and around a repair."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable

from coordinator.audit.caller import Caller, DiskUnreachableError
from coordinator.audit.inventory import DiskInventory, Pause
from coordinator.catalog import audit_scope, disk_history, inventory, losses, segments
from coordinator.catalog.inventory import Judged
from coordinator.catalog.transaction import Transaction
from coordinator.cluster import Cluster
from coordinator.layout import Layout
from coordinator.pool.link import DiskLink
from coordinator.repair.mender import mend
from coordinator.repair.plan import wanted_layout
from coordinator.repair.reconciler import BATCH_SEGMENTS
from coordinator.throttle import Pacer
from raidpoly.errors import RaidpolyError
from raidpoly.messages import Empty, Problem
from raidpoly.reports.audit import AuditReport
from raidpoly.reports.jobs import RepairReport
from raidpoly.shards.names import ShardName

log = logging.getLogger(__name__)

MAX_REPAIR_ROUNDS = 3
RETRY_SWEEP_SECONDS = 600.0
SALVAGE_SECONDS = 3600.0


async def sweep_owed_disks(cluster: Cluster) -> None:
    """One pass over the disks on which a crash or a recovery may have left strays."""
    for disk, count in (await cluster.catalog.read(inventory.sweeps_owed)).items():
        cluster.pool.require_current_catalog()
        link = cluster.pool.disks.get(disk)
        if link is None or not link.online:
            continue
        if time.monotonic() < link.no_sweep_until:
            continue
        try:
            pause, report = Pacer(cluster.throttle).pause, AuditReport()
            await sweep(cluster, link, dispose=True, pause=pause, report=report)
            if report.disk_errors:  # A stray record may lie where the listing did not reach.
                link.no_sweep_until = time.monotonic() + RETRY_SWEEP_SECONDS
                raise DiskUnreachableError(link.describe(report.disk_errors[0].problem))
        except DiskUnreachableError as error:
            log.warning("cannot sweep %s", error)
        else:
            await cluster.catalog.write(inventory.swept, disk, count)


async def check_disks_that_fell_behind(cluster: Cluster) -> None:
    """Owe what each has lost. Until then, none of its shards counts."""
    if behind := [link for link in cluster.pool.disks.values() if link.history.setbacks]:
        cluster.pool.require_current_catalog()
        await _survey(cluster, behind, AuditReport())


async def find_and_repair(cluster: Cluster, progress: RepairReport) -> None:
    """Run repair to its end, having first looked for shards that vanished unnoticed."""
    await cluster.pool.refresh()
    cluster.pool.require_current_catalog()
    seen = AuditReport()
    await salvage_packs(cluster, cluster.pool.disks, seen)
    await cluster.pool.refresh()
    await _survey(cluster, cluster.pool.disks.values(), seen)
    for _ in range(MAX_REPAIR_ROUNDS):
        await cluster.reconciler.run_to_end(progress)
        is_behind = any(disk.behind and disk.counts for disk in cluster.pool.view().values())
        await check_disks_that_fell_behind(cluster)
        if not await mend_from_kept_shards(cluster, progress) and not is_behind:
            break
    else:
        await cluster.reconciler.run_to_end(progress)
    progress.disk_errors = [
        f"disk {entry.disk} ({entry.path} on node {entry.node}): {entry.problem}"
        for entry in [*seen.unreachable, *seen.disk_errors]
    ]


async def salvage_packs(
    cluster: Cluster, disks: Iterable[str], report: AuditReport | None = None
) -> None:
    """Have these disks probe their media, and mend what surrounds their small shards."""
    caller = Caller(report or AuditReport())

    async def salvage(link: DiskLink) -> None:
        with contextlib.suppress(DiskUnreachableError):
            await caller.call(link, "salvage", Empty(), Empty, SALVAGE_SECONDS)

    links = (cluster.pool.disks.get(disk) for disk in disks)
    await asyncio.gather(*(salvage(link) for link in links if link and link.view().counts))


async def sweep(
    cluster: Cluster,
    link: DiskLink,
    *,
    dispose: bool,
    pause: Pause | None = None,
    report: AuditReport | None = None,
) -> int:
    """Owe the disk's missing shards, and return how many. With `dispose`, deal with its strays."""
    caller, owed = Caller(report or AuditReport()), 0
    taking = DiskInventory(cluster.catalog, caller, link, pause=pause)
    async for differences in taking.differences(every_missing=True):
        if missing := [(judged.name, link.id) for judged in differences if not judged.unwanted]:
            await _owe(cluster, missing)
            owed += len(missing)
        if dispose and (strays := [judged for judged in differences if judged.unwanted]):
            await _dispose(cluster, caller, link, strays)
    return owed


async def mend_from_kept_shards(cluster: Cluster, progress: RepairReport) -> bool:
    """Mend lost segments whose shards lie on the wrong disks. Returns whether any was."""
    catalog, after, mended = cluster.catalog, b"", False
    while page := await catalog.read(losses.ids, after, BATCH_SEGMENTS):
        after = page[-1]
        for segment in await catalog.read(audit_scope.by_ids, page):
            layout, disks = segment.layout, list(segment.layout.disks)
            for name, disk in await catalog.read(inventory.kept_shards, segment.id):
                _, profile, index = ShardName.parse(name)
                if profile == layout.profile and index in layout.owed:
                    disks[index] = disk
            if tuple(disks) == layout.disks:
                continue
            wanted = wanted_layout(layout, cluster.pool.view(), 0.0)
            try:
                written = await mend(cluster.store, segment, wanted, Layout.on(layout.k, disks))
            except RaidpolyError as error:
                progress.last_error = str(error)
                continue
            await catalog.write(inventory.dispose_again, segment.id, _sound_disks(cluster))
            progress.written_bytes += written
            progress.mended_segments += bool(written)
            mended |= bool(written)
    return mended


def _sound_disks(cluster: Cluster) -> set[str]:
    return {disk for disk, view in cluster.pool.view().items() if view.counts}


async def _dispose(cluster: Cluster, caller: Caller, link: DiskLink, strays: list[Judged]) -> None:
    """A stray may be a shard that was moved by hand, so look for the real ones before it goes."""
    pool, catalog = cluster.pool, cluster.catalog

    async def is_lost(name: bytes, disk: str) -> bool:
        with contextlib.suppress(DiskUnreachableError):
            if home := pool.disks.get(disk):
                return isinstance(await caller.read(home, name, 0, 0), Problem)
        return False

    live = {judged.segment for judged in strays if judged.segment}
    shards = [shard for s in live for shard in segments.shards_of(s.id, s.layout)]
    lost = await asyncio.gather(*(is_lost(*shard) for shard in shards))
    if any(lost):
        gone = [shard for shard, is_gone in zip(shards, lost, strict=True) if is_gone]
        await _owe(cluster, gone)
    if any(judged.abandoned for judged in strays):
        # A segment's absence from the catalog is proof only if no row has been lost.
        await catalog.verify(unless_recent=True)
    pool.require_current_catalog()
    sound = _sound_disks(cluster) - caller.given_up
    await catalog.write(inventory.dispose, link.id, [judged.name for judged in strays], sound)


async def _owe(cluster: Cluster, shards: list[tuple[bytes, str]]) -> None:
    newly_owed = await cluster.catalog.write(disk_history.owe_damaged, shards)
    cluster.store.readers.damage_found += newly_owed


async def _survey(cluster: Cluster, links: Iterable[DiskLink], report: AuditReport) -> None:
    """Owe the shards that these disks lack, and the small ones that are damaged."""
    catalog = cluster.catalog

    async def look_through(link: DiskLink) -> None:
        setbacks = link.history.setbacks
        with contextlib.suppress(DiskUnreachableError):
            await sweep(cluster, link, dispose=False, report=report)
            async for names in DiskInventory(catalog, Caller(report), link).pages("checkpack"):
                judged = await catalog.scan(inventory.judge, link.id, names, catalog.writer, ())
                damaged = [j.name for j in judged if j.standing is inventory.Standing.WANTED]
                await _owe(cluster, [(name, link.id) for name in damaged])
            if setbacks:
                await catalog.write(_clear_setbacks, link.id, setbacks)
                await cluster.pool.sync()

    await asyncio.gather(*(look_through(link) for link in links if link.view().counts))


def _clear_setbacks(tx: Transaction, disk: str, count: int) -> None:
    disk_history.clear_setbacks(tx, disk, count)
    inventory.owe_sweep(tx, disk)  # What it had deleted may be back as well.
