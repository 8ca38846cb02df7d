"""Keeps track of which nodes and disks exist and answer."""

import asyncio
import contextlib
import contextvars
import itertools
import logging
import math
import statistics
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping

from msgspec.structs import replace

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.storage import disk_history, layouts, members
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep import writers
from coordinator.errors import UnavailableError
from coordinator.pool.copies import why_not_moved
from coordinator.pool.key_holders import KeyHolders
from coordinator.pool.link import DiskLink, NodeLink
from coordinator.topology.census import Census
from coordinator.topology.disks import Disks, Membership
from coordinator.topology.health import Health
from coordinator.topology.layout import Layout, LayoutCount
from coordinator.topology.placer import Placer
from coordinator.topology.spares import Snapshot
from raidpoly.errors import RaidpolyError
from raidpoly.protocol import messages
from raidpoly.protocol.messages import Announcement, DiskStatus, Empty, NodeError, Position
from raidpoly.protocol.peer import Connection, Peer
from raidpoly.shards.marker import is_misspelt
from raidpoly.shards.profile import Profile

log = logging.getLogger(__name__)

POLL_SECONDS = 1.0
POLL_TIMEOUT_SECONDS = 5.0
# With more disks than this, what costs a step for each disk is not done for each request or change.
MANY_DISKS = 200
# And nodes are polled less often, so that no more disks than this are in a second.
POLLED_DISKS_PER_SECOND = 2000
MAX_POLL_SECONDS = 10.0
# Its reports go by the census that it takes as often, unless that has failed for this long.
MAX_CENSUS_AGE_SECONDS = 15.0
_STEP_SECONDS = 0.1
# A probe lags when it takes this long, and ten times as long as those of most disks.
LAGGING_PROBE_SECONDS = 0.2
OUTDATED = (
    "The catalog is empty or outdated: the disks hold newer data than it knows of. "
    "Nothing has been deleted. Run: raidpoly recover"
)


class Pool:
    def __init__(self, catalog: Catalog, connect: Callable[[Announcement], Peer]) -> None:
        self.nodes: dict[str, NodeLink] = {}
        self.disks: dict[str, DiskLink] = {}
        self.outdated_by: set[str] = set()
        """Disks that have seen commits which the catalog has not."""
        self.recovering = False
        self.narrows_writes = True
        self.comebacks = 0
        """Grows each time a disk comes online."""
        self.read_seconds: dict[int, float] = {}
        """Typical time of a read, by the bit length of its size."""
        self.census = Census()
        """As of the last `recount`."""
        self._catalog = catalog
        self.keys = KeyHolders(catalog, self._changed)
        self.connect = connect
        self._placer = Placer(self.census.groups)
        self._placer_lock = threading.Lock()  # Records are placed inside transactions.
        self._watchers: dict[str, asyncio.Task[None]] = {}
        self._sync_lock = asyncio.Lock()
        self._census_lock = asyncio.Lock()
        self._census_began = -math.inf
        self._unchecked: set[str] = set()
        self._links_by_node: dict[str, list[DiskLink]] = {}
        self._snapshot = Snapshot({})
        self._put_off: asyncio.TimerHandle | None = None
        """Set while the snapshot lacks a change."""

    def close(self) -> None:
        for name in list(self.nodes):
            self._drop_node(name)
        if self._put_off:
            self._put_off.cancel()

    @property
    def is_large(self) -> bool:
        return len(self.disks) > MANY_DISKS

    def view(self) -> Disks:
        """In a large pool the figures may be a poll old, but no disk's standing is."""
        if not self.is_large:
            return self._look()
        if self._put_off:
            self._take_stock()
        return self._snapshot

    def place(self, profile: Profile, shard_bytes: int) -> Layout:
        with self._placer_lock:
            return self._placer.place(profile, shard_bytes)

    def disks_needed(self, profile: Profile) -> int:
        """The fewest that take a write to a bucket of this profile."""
        return profile.fewest_disks if self.narrows_writes else profile.write_quorum

    def require_current_catalog(self) -> None:
        if distrust := self._catalog.distrust:
            raise UnavailableError(distrust.message)
        if self.outdated_by:
            raise UnavailableError(OUTDATED)

    def require_proven_catalog(self) -> None:
        """Only a disk can show that a catalog was restored from an old backup."""
        self.require_current_catalog()
        if not self.comebacks and self.disks:
            raise UnavailableError("No disk has answered yet. Start the nodes, and try again.")

    def recheck_marks(self) -> None:
        """With the next polls. A database that fails over or is restored may go back in time."""
        self._unchecked = set(self.disks)

    async def announce(self, address: Announcement, old_url: str | None = None) -> None:
        """Enter a node, or move it from `old_url`."""
        await self._catalog.write(members.admit_node, address, old_url)
        await self.sync()

    async def sync(self) -> None:
        """Follow the catalog, which another coordinator may have changed."""
        async with self._sync_lock:
            nodes, disks = await self._catalog.read(members.load)
            histories = await self._catalog.read(disk_history.load)
            for name in self.nodes.keys() - {address.node for address in nodes}:
                self._drop_node(name)
            for address in nodes:
                self._put_node(address)
            for disk in self.disks.keys() - {row.id for row in disks}:
                del self.disks[disk]
            self._links_by_node = {}
            for row in disks:
                link = self.disks.get(row.id) or DiskLink(row, self._changed)
                link.row, link.node = row, self.nodes.get(row.node)
                link.history = histories.get(row.id, link.history)
                link.seen = link.seen or link.history.position
                self.keys.judge(link)
                if link.node is None:
                    link.go_offline("its node has not been seen")
                self.disks[row.id] = link
                self._links_by_node.setdefault(row.node, []).append(link)
            self._changed()

    async def follow_members(self) -> None:
        await self.sync()
        if self.is_large:
            await self.recount()
        await asyncio.sleep(self._poll_seconds() - POLL_SECONDS)

    async def refresh_if_small(self, timeout_seconds: float) -> None:
        """For a report. A large pool goes by its regular polls."""
        if not self.is_large:
            await self.refresh(timeout_seconds)

    async def refresh(self, timeout_seconds: float = POLL_TIMEOUT_SECONDS) -> None:
        """Ask every node now, and wait for the answers or the timeout."""
        await self.sync()
        waiters = []
        for node in self.nodes.values():
            waiters.append(asyncio.get_running_loop().create_future())
            node.waiters.append(waiters[-1])
            node.poll_now.set()
        # In steps, so that a pause of this process costs the nodes one step and not all their time.
        for _ in range(math.ceil(timeout_seconds / _STEP_SECONDS)):
            if all(waiter.done() for waiter in waiters):
                break
            await asyncio.wait(waiters, timeout=_STEP_SECONDS)
        if self._put_off:
            self._take_stock()

    async def save_histories(self) -> None:
        """Enter how far each disk has come, and its errors, where the catalog lacks that."""
        links = list(self.disks.values())
        positions = {d.id: d.seen for d in links if d.seen and d.seen != d.history.position}
        errors = {d.id: d.node_errors for d in links if d.errors != d.history.errors}

        def save(tx: Transaction) -> None:
            disk_history.save_positions(tx, positions)
            disk_history.save_errors(tx, errors)

        if (positions or errors) and not self.outdated_by:
            await self._catalog.write(save)
            await self.sync()

    async def recount(self) -> list[LayoutCount]:
        """Take a census, and from it what each disk holds."""
        async with self._census_lock:  # Or an older reading could replace a newer one.
            began = time.monotonic()
            self.census.follow(await self._catalog.scan(layouts.rows))
            self._census_began = began
        for disk, link in self.disks.items():
            link.stored_bytes = self.census.stored_bytes[disk]
        if self.is_large and not self._put_off:
            stored = self.census.stored_bytes
            views = {d: replace(view, stored_bytes=stored[d]) for d, view in self._snapshot.items()}
            self._publish(Snapshot(views, self.census.groups), recounted=True)
        else:
            self._take_stock(recounted=True)
        return list(self.census)

    async def recount_for_report(self) -> None:
        if not self.is_large or time.monotonic() - self._census_began > MAX_CENSUS_AGE_SECONDS:
            await self.recount()

    async def health(self) -> Health:
        await self.recount()
        return self.census.health(self.view())

    async def follow_usage(self) -> None:
        """Placement counts its own writes meanwhile, so a long census is taken less often."""
        started = time.monotonic()
        await self.recount_for_report()
        await asyncio.sleep(50 * (time.monotonic() - started))

    def _poll_seconds(self) -> float:
        return min(max(POLL_SECONDS, len(self.disks) / POLLED_DISKS_PER_SECOND), MAX_POLL_SECONDS)

    def _look(self) -> Snapshot:
        return Snapshot({id_: link.view() for id_, link in self.disks.items()}, self.census.groups)

    def _changed(self) -> None:
        """A large pool takes in many changes at once, as when all its disks come online."""
        if not self.is_large:
            self._take_stock()
        elif self._put_off is None:
            seconds = self._poll_seconds() / 5
            self._put_off = asyncio.get_running_loop().call_later(seconds, self._take_stock)

    def _take_stock(self, *, recounted: bool = False) -> None:
        if self._put_off:
            self._put_off.cancel()
            self._put_off = None
        links = [d for d in self.disks.values() if d.row.membership is not Membership.REMOVED]
        sharers = Counter(d.status.file_system for d in links if d.online and d.status)
        for link in links:
            if link.online and link.status and link.status.file_system:
                link.sharers = sharers[link.status.file_system]
        disks = self._look()
        for disk, view in disks.items():
            self.disks[disk].sound = view.writable and not view.lagging
        self._publish(disks, recounted=recounted)

    def _publish(self, disks: Snapshot, *, recounted: bool) -> None:
        self._snapshot = disks
        with self._placer_lock:
            self._placer.update(disks, recounted=recounted)

    def _put_node(self, address: Announcement) -> None:
        node = self.nodes.get(address.node)
        if node is None:
            node = self.nodes[address.node] = NodeLink(address, self.connect(address))
            self._watchers[node.name] = asyncio.create_task(
                self._watch(node),
                context=contextvars.Context(),  # It outlives the request that brought the node.
            )
        elif node.address != address:
            node.peer.close()
            node.address, node.peer = address, self.connect(address)
            node.poll_now.set()

    def _drop_node(self, name: str) -> None:
        self._watchers.pop(name).cancel()
        node = self.nodes.pop(name)
        node.peer.close()
        for link in self._links_of(node):
            link.go_offline("its node was removed")

    def _links_of(self, node: NodeLink) -> list[DiskLink]:
        return [link for link in self._links_by_node.get(node.name, ()) if link.node is node]

    async def _watch(self, node: NodeLink) -> None:
        # An idle connection, whose loss tells at once that the node's process has died.
        tripwire: Connection | None = None
        try:
            while True:
                node.poll_now.clear()
                waiters, node.waiters = node.waiters, []
                try:
                    await self._poll(node)
                    if node.status and (tripwire is None or tripwire.closed):
                        tripwire = await node.peer.connect()
                        tripwire.expect(0)
                        tripwire.on_change = node.poll_now.set
                except RaidpolyError as error:
                    log.warning("cannot take in the status of node %s: %s", node.name, error)
                for waiter in waiters:
                    waiter.set_result(None)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._poll_seconds()):
                        await node.poll_now.wait()
        finally:
            if tripwire:
                tripwire.abort()

    async def _poll(self, node: NodeLink) -> None:
        # Writes that are answered while the status is on its way may be newer than it.
        seen = {link.id: link.seen for link in self._links_of(node)}
        key_puts = {link.id: link.key_puts for link in self._links_of(node)}
        try:
            status = await node.call("status", Empty(), messages.NodeStatus, POLL_TIMEOUT_SECONDS)
            if status.node != node.name:
                raise NodeError(messages.Problem.REFUSED, f"{status.node} has its address")
        except NodeError as error:
            node.status, node.problem = None, f"the node is unreachable ({error})"
        else:
            node.status, node.problem = status, ""
        node.was_polled = True
        reports = node.status.disks if node.status else []
        working = {report.id: report for report in reports if report.id and not report.problem}
        by_path = {report.path: report for report in reports}
        changed = False
        for link in self._links_of(node):
            if link.id not in working:
                link.report = by_path.get(link.row.path)
                problem = node.problem or (link.report and link.report.problem)
                if not problem and link.report:
                    problem = f"its directory holds disk {link.report.id}, perhaps mounted over it"
                if link.online:
                    changed = True
                    log.warning("%s", link.describe(problem or "missing from its node"))
                link.go_offline(problem or "missing from its node")
        if changed:
            self._changed()
        paths = {report.path for report in working.values()}
        node.refusals = {path: why for path, why in node.refusals.items() if path in paths}
        for disk, report in working.items():
            await self._admit(node, disk, report, seen, key_puts.get(disk, 0))
        for report in reports:
            if report.lost_its_id:
                await self._identify(node, report.path)

    async def _identify(self, node: NodeLink, path: str) -> None:
        """Format 1's marker fits in one sector. If this guess is wrong, the inventory shows it."""
        known = [
            link
            for link in self._links_of(node)
            if link.row.path == path and link.row.membership is not Membership.REMOVED
        ]
        if len(known) == 1 and not known[0].online:
            (link,) = known
            await node.call(
                "identify", messages.Identify(path, link.id), Empty, POLL_TIMEOUT_SECONDS
            )
            link.seen = link.seen or Position(b"unknown", 0)
            log.warning("%s", link.describe("its marker was past reading, and was written anew"))
            node.poll_now.set()

    async def _admit(
        self,
        node: NodeLink,
        disk: str,
        report: DiskStatus,
        seen: Mapping[str, Position | None],
        key_puts: int,
    ) -> None:
        link = self.disks.get(disk)
        if link and (refusal := why_not_moved(link, node, report)):
            node.refusals[report.path] = refusal
            return
        node.refusals.pop(report.path, None)
        if link is None and any(is_misspelt(disk, known) for known in self.disks):
            await self.recount()
        if link is None and (lost := self._misspelt_as(node, disk)):
            correction = messages.CorrectId(lost)
            await node.call(f"disks/{disk}/correctid", correction, Empty, POLL_TIMEOUT_SECONDS)
            log.warning("disk %s had a bad digit in its marker, and is disk %s again", disk, lost)
            node.poll_now.set()
            return
        if link is None or (link.row.node, link.row.path) != (node.name, report.path):
            await self._catalog.write(members.put_disk, disk, node.name, report.path, report.added)
            await self.sync()
            link = self.disks[disk]
        await self._follow_progress(link, report, seen.get(disk, link.seen))
        before = link.online, link.lagging, link.condition, link.lacks_key
        if link.key_puts == key_puts:
            link.key_stamp = report.key
        self.keys.judge(link)
        link.status = link.report = report
        link.slow_probes = link.slow_probes + 1 if self._lags(report) else 0
        if link.slow_probes == 1:
            node.poll_now.set()
        if not link.online or disk in self.outdated_by or disk in self._unchecked:
            await self._compare_marks(link)
        else:
            await self._supply_key(link)
        if before != (link.online, link.lagging, link.condition, link.lacks_key):
            self._changed()
            if link.online and link.cause:
                log.warning("%s", link.describe(f"{link.condition}: {link.cause}"))

    async def _follow_progress(
        self, link: DiskLink, report: DiskStatus, seen: Position | None
    ) -> None:
        if seen and report.progress and not report.progress.includes(seen):
            log.warning("%s", link.describe("it may lack shards that it had acknowledged"))
            await self._catalog.write(disk_history.note_setback, link.id, report.progress.now)
            link.seen = report.progress.now
            await self.sync()
        link.note_progress(report.progress)

    def _misspelt_as(self, node: NodeLink, disk: str) -> str | None:
        """Ids are random, so one that differs from an absent disk's in one digit is that disk's."""
        if node.status is None or node.status.format < 2:
            return None
        # The bad digit may be the catalog's, so it takes the layouts too to outvote a marker.
        absent = (d.id for d in self.disks.values() if not d.online and d.stored_bytes)
        return next((known for known in absent if is_misspelt(disk, known)), None)

    def _lags(self, report: DiskStatus) -> bool:
        if report.probe_seconds < LAGGING_PROBE_SECONDS:
            return False
        sample = itertools.islice(self.disks.values(), 0, None, 1 + len(self.disks) // MANY_DISKS)
        probes = [d.status.probe_seconds for d in sample if d.status and d.online]
        return report.probe_seconds > 10 * statistics.median_low(probes or [0.0])

    async def _supply_key(self, link: DiskLink) -> None:
        """A catalog that is behind the disks may have another key than theirs."""
        if not link.lacks_key or self.outdated_by:
            return
        if link.node and link.node.status and link.node.status.format < 2:
            await self.keys.stay_plain_if_new(link.node.name)
            await self.sync()
        await self.keys.supply([link])

    async def _compare_marks(self, link: DiskLink) -> None:
        """No disk is used before it has shown that it holds nothing newer than the catalog."""
        try:
            reply = await link.call("marks", Empty(), messages.Marks, POLL_TIMEOUT_SECONDS)
        except NodeError as error:
            link.go_offline(str(error))
            return
        if await self._catalog.read(writers.knows_all, reply.marks):
            self.outdated_by.discard(link.id)
        elif link.id not in self.outdated_by:
            self.outdated_by.add(link.id)
            log.error("disk %s is ahead of the catalog. Run: raidpoly recover", link.id)
        self._unchecked.discard(link.id)
        await self._supply_key(link)
        if not link.online:
            link.problem = None
            link.forgive()
            self.comebacks += 1
            log.info("%s is online", link.describe())
