"""Adds, drains, replaces and removes disks and nodes. The reconciler moves the data."""

import contextlib
import logging
from collections.abc import Awaitable, Callable, Collection
from functools import partial

from msgspec.structs import replace

from coordinator.catalog.storage import members, segments
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import RefusedError, UnavailableError
from coordinator.objects.store import Store
from coordinator.pool.link import DiskLink, NodeLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Disks, Membership
from coordinator.upkeep.jobs import Jobs
from coordinator.upkeep.membership import fit
from coordinator.upkeep.membership.lookup import disks_of, profiles_in_use
from coordinator.upkeep.membership.members_record import MembersRecorder
from coordinator.upkeep.repair.reconciler import Reconciler
from raidpoly.protocol.messages import Attach, DiskStatus, Empty, NodeError, Release
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import RetireReport
from raidpoly.wording import HOLDS_A_REMOVED_DISK

log = logging.getLogger(__name__)


class MembershipChanges:
    def __init__(
        self,
        store: Store,
        *,
        reconciler: Reconciler,
        jobs: Jobs,
        recorder: MembersRecorder,
        take_inventory: Callable[[], Awaitable[None]],
    ) -> None:
        self._take_inventory = take_inventory
        self._store, self._catalog, self._pool = store, store.catalog, store.pool
        self._reconciler = reconciler
        self._jobs = jobs
        self._recorder = recorder

    async def add_disk(self, node: NodeLink, path: str) -> DiskLink:
        """Serve the disk in a directory. One that is empty and no disk's place is formatted."""
        for link in self._pool.disks.values():
            missing = not link.online and link.row.membership is not Membership.REMOVED
            if missing and link.node is node and link.row.path == path and node.status:
                raise RefusedError(
                    f"{path} is the place of disk {link.id}, which is missing. Mount it again "
                    f"or, if it is dead, run: raidpoly disk replace {link.id}"
                )
        link = await self._attach(node, path)
        await self._record()
        return link

    async def drain(self, disks: list[str]) -> Job:
        if reason := await self._cannot_spare(disks):
            raise RefusedError(f"{reason} Add a disk first, with: raidpoly disk add")
        await self._set_membership(disks, Membership.DRAINING)
        return await self._jobs.start("drain", RetireReport(disks=disks), self._empty)

    async def undrain(self, disks: list[str]) -> None:
        await self._set_membership(disks, Membership.ACTIVE)

    async def remove(self, disks: list[str], node: str | None, *, force: bool) -> Job:
        """Drain the disks and remove them, with their node if one is named.

        With `force`, what cannot be moved off them is given up, provided that no data is lost.
        """
        pool = self._pool
        disks = [
            disk for disk in disks if pool.disks[disk].row.membership is not Membership.REMOVED
        ]
        census = await pool.recount()
        reason = await self._cannot_spare(disks) if disks else None
        if reason or not all(pool.disks[disk].online for disk in disks):
            _refuse_loss(fit.segments_lost(census, pool.view(), disks))
            if any(not count.layout.record for count in census):
                self._refuse_loss_of_key(disks)
        if reason and not force:
            raise RefusedError(
                f"That would lower protection. {reason} Add a disk first, use `raidpoly disk "
                "replace`, or accept it with --force."
            )
        await self._set_membership(disks, Membership.DRAINING)
        retire = partial(self._retire, node, force)
        return await self._jobs.start("removal", RetireReport(disks=disks), retire)

    async def replace_disk(self, old: DiskLink, node: NodeLink, path: str) -> Job:
        """Put a disk in `path`, and move or rebuild onto it what the old one held."""
        if old.row.membership is Membership.REMOVED:
            raise RefusedError(f"Disk {old.id} is removed already. Add one with: raidpoly disk add")
        if old.online and old.node is node and old.row.path == path:
            raise RefusedError(
                f"Disk {old.id} at {path} is {old.condition}. To move off it, give an empty "
                "directory as well. To mend damaged shards on it, run: raidpoly audit --repair"
            )
        before = old.row.membership
        # Draining comes first, or repair might give the new disk another disk's shards.
        await self._set_membership([old.id], Membership.DRAINING)
        try:
            new = await self._attach(node, path)
            if new is old:
                raise RefusedError(f"{old.describe()} has come back, so it needs no replacement.")
            if old.online and (reason := await self._cannot_spare([old.id])):
                raise RefusedError(f"Disk {new.id} is not enough to replace it. {reason}")
        except BaseException:
            await self._set_membership([old.id], before)
            raise
        await self._record()
        report = RetireReport(disks=[old.id], successor=new.id)
        retire = partial(self._retire, None, not old.online)
        return await self._jobs.start("replacement", report, retire)

    async def replace_node(self, old: NodeLink, new: NodeLink) -> Job:
        pool = self._pool
        if new is old or not any(pool.disks[disk].view().eager for disk in disks_of(pool, new)):
            raise RefusedError(
                f"Give another node with working disks to take over from {old.name}. "
                "To join one, run: raidpoly node add NAME"
            )
        return await self.remove(disks_of(pool, old), old.name, force=False)

    async def _attach(self, node: NodeLink, path: str) -> DiskLink:
        pool = self._pool
        pool.require_current_catalog()
        if node.status is None:
            raise UnavailableError(f"Node {node.name} does not answer. Start it, and try again.")
        node.requested_paths.add(path)
        was_served = any(report.path == path for report in node.status.disks)
        try:
            status = await node.call("attach", Attach(path, format=True), DiskStatus)
            if status.problem or not status.id:
                raise RefusedError(f"Node {node.name} cannot use {path}: {status.problem}")
            await pool.refresh()
            link = pool.disks.get(status.id)
            if path in node.refusals:
                raise RefusedError(node.refusals[path])
            if link is None or not link.online:
                raise UnavailableError(
                    f"The disk in {path} did not come online. See the node's log."
                )
            if link.row.membership is Membership.REMOVED:
                raise RefusedError(f"{path} {HOLDS_A_REMOVED_DISK}")
            if (link.node, link.row.path) != (node, path):
                raise RefusedError(f"{path} holds a copy of {link.describe()}. Give an empty one.")
        except (RefusedError, UnavailableError):
            if not was_served:
                await _detach(node, path)
            raise
        finally:
            node.requested_paths.discard(path)
        await self._catalog.write(members.remember_directory, node.name, path, added=not was_served)
        return link

    def _refuse_loss_of_key(self, disks: list[str]) -> None:
        """A disk that is draining may be on its way out, so it is not counted on."""
        keys = self._store.keys
        draining = [d.id for d in keys.members() if d.row.membership is Membership.DRAINING]
        left = keys.shares(without={*disks, *draining})
        if left and left.held < left.needed and keys.shares(without=disks) != keys.shares():
            raise RefusedError(
                f"The data could no longer be recovered from the disks: the key takes "
                f"{left.needed} disks, and {left.held} would be left. Add a disk first, or lower "
                "the buckets' k with: raidpoly bucket set"
            )

    async def _cannot_spare(self, disks: list[str]) -> str | None:
        profiles, census = await profiles_in_use(self._store), await self._pool.recount()
        return fit.cannot_spare(census, self._pool.view(), disks, profiles)

    async def _set_membership(self, disks: list[str], membership: Membership) -> None:
        self._pool.require_current_catalog()
        await self._catalog.write(members.change_membership, disks, membership)
        await self._pool.sync()
        await self._record()

    async def _record(self) -> None:
        """The change stands either way. A client learns which it was from `members/record`."""
        if problem := await self._recorder.confirm():
            log.warning("the list of disks is not on the disks yet: %s", problem)

    async def _empty(self, report: RetireReport) -> None:
        await self._reconciler.run_to_end(report)
        report.remaining_bytes = fit.held_bytes(await self._pool.recount(), report.disks)

    async def _retire(self, node: str | None, force: bool, report: RetireReport) -> None:
        pool = self._pool
        while True:
            before = report.mended_segments
            if report.disks:
                await self._empty(report)
            if force and report.remaining_bytes:
                # Shards are about to be given up, on the word that the other disks have theirs.
                await self._take_inventory()
            await pool.refresh()
            links = [pool.disks[disk] for disk in report.disks]
            served = [
                (link.node, link.row.path) for link in links if link.node and link.may_be_read
            ]
            striking = self._catalog.write(_strike, pool.view(), report.disks, node, force)
            report.removed = await striking
            # An upload that began before the drain may have landed on the disks just now.
            if report.removed or (report.remaining_bytes and report.mended_segments == before):
                break
        if report.removed:
            log.info("removed: %s", ", ".join([*report.disks, *([node] if node else [])]))
            for server, path in served:
                await _detach(server, path)
        await pool.sync()
        await self._record()
        await self._store.keys.follow()
        health = await pool.health()
        report.degraded_segments = health.degraded_segments + health.degraded_records


async def release(pool: Pool, link: DiskLink, *, cancel: bool) -> None:
    """Have a disk's node close it, so that it can be unmounted; or open it again."""
    if (node := link.node) is None or node.status is None:
        raise UnavailableError(f"Node {link.row.node} does not answer. Start it, and try again.")
    if node.status.format < 2:
        raise RefusedError(f"Node {node.name} runs a release of format 1. Stop it, or upgrade it.")
    await node.call("release", Release(link.row.path, cancel), Empty)
    await pool.refresh()


async def _detach(node: NodeLink, path: str) -> None:
    with contextlib.suppress(NodeError):
        await node.call("detach", Attach(path), Empty)


def _strike(
    tx: Transaction, seen: Disks, leaving: Collection[str], node: str | None, force: bool
) -> bool:
    """Judged inside the commit, so that two removals cannot each count on the other's disks."""
    rows = members.load(tx.sql).disks
    disks = {r.id: replace(seen[r.id], membership=r.membership) for r in rows if r.id in seen}
    if any(disks[disk].membership is Membership.ACTIVE for disk in leaving):
        raise RefusedError("The drain was cancelled, so nothing was removed.")
    census = segments.census(tx.sql)
    if fit.segments_lost(census, disks, leaving) or (fit.held_bytes(census, leaving) and not force):
        return False
    members.change_membership(tx, leaving, Membership.REMOVED)
    if node:
        members.remove_node(tx, node)
    return True


def _refuse_loss(lost_segments: int) -> None:
    if lost_segments:
        raise RefusedError(
            f"That would lose data: {lost_segments:,} segments would have too few good shards. "
            "Bring missing disks back or add new ones, and run `raidpoly repair` first. "
            "If the data is lost for good, delete the objects that it lists."
        )
