"""Notices disks that are new, or back, and has the reconciler move their share to them."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Collection

from msgspec.structs import replace

from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.upkeep import changes
from coordinator.catalog.upkeep.changes import Rebalance
from coordinator.objects.store import Store
from coordinator.topology.disks import Disks, Membership
from coordinator.topology.groups import FEW_DISKS
from coordinator.topology.layout import Layout
from coordinator.upkeep.repair.balance import GAP_PER_SHARD, Move, plan_moves
from coordinator.upkeep.repair.reconciler import BATCH_SEGMENTS, Reconciler, first_batch
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.geometry import payload_bytes

# New writes fill the emptiest disks too, so a plan goes stale.
REPLAN_SECONDS = 10.0
COLLECTION_SECONDS = 60.0


class Rebalancer:
    def __init__(
        self,
        store: Store,
        reconciler: Reconciler,
        grace_seconds: float,
        garbage_delay_seconds: float,
    ) -> None:
        self._store = store
        self._reconciler = reconciler
        self._grace_seconds = grace_seconds
        self._garbage_seconds = garbage_delay_seconds + COLLECTION_SECONDS
        self._lock = asyncio.Lock()

    async def request(self) -> None:
        """Level all the disks, though none is new."""
        catalog, pool = self._store.catalog, self._store.pool
        await pool.recount()
        while True:
            old, disks = await catalog.read(changes.rebalance), pool.view()
            if await catalog.write(changes.swap_rebalance, old, self._begun(old, disks, disks)):
                return

    async def background_pass(self) -> None:
        while await self.step():
            pass

    async def step(self) -> bool:
        """Make one plan and work on it. Returns whether to go on at once."""
        catalog, pool = self._store.catalog, self._store.pool
        pool.require_current_catalog()
        async with self._lock:
            state = await catalog.read(changes.rebalance)
            if state.places != _places(pool.view()):
                # Moves wait for the next pass, as disks that come together appear one by one.
                await pool.recount()
                await catalog.write(changes.swap_rebalance, state, self._noticed(state))
                return False
            if not state.running or self.obstacle():
                return False
            census, started = await pool.recount(), time.monotonic()
            moves = await asyncio.to_thread(
                plan_moves, census, pool.view(), state.capacities, state.targets
            )
            replan_at = time.monotonic() + max(REPLAN_SECONDS, 10 * (time.monotonic() - started))
            return await self._carry_out(state, moves, replan_at)

    def obstacle(self) -> str | None:
        """What a rebalance has to wait for."""
        if self._reconciler.progress:
            return "Repair and draining come first."
        for link in self._store.pool.disks.values():
            disk = link.view()
            away = not disk.online and disk.offline_seconds < self._grace_seconds
            if away and disk.membership is Membership.ACTIVE:
                return f"It waits for {link.describe()}"
        return None

    def _noticed(self, state: Rebalance) -> Rebalance:
        disks = self._store.pool.view()
        places = _places(disks)
        gained = [disk for disk, place in places.items() if state.places.get(disk) != place]
        if not state.places:
            # To the first look every disk is new. Those that came late have been given little.
            fullest = max(disks[disk].fill for disk in places)
            late = [disk for disk in gained if disks[disk].fill < fullest / 4]
            return self._begun(state, disks, late)
        return self._begun(state, disks, gained) if gained else replace(state, places=places)

    def _begun(self, state: Rebalance, disks: Disks, targets: Collection[str]) -> Rebalance:
        places = _places(disks)
        capacities = {disk: disks[disk].capacity_bytes for disk in places}
        since_end = self._store.catalog.clock.now().running - state.ended
        if state.moved_bytes and (state.running or 0 <= since_end < self._garbage_seconds):
            capacities |= state.capacities
        if not state.running:
            state = Rebalance(running=True)
        return replace(
            state, places=places, capacities=capacities, targets=sorted({*state.targets, *targets})
        )

    async def _carry_out(self, state: Rebalance, moves: list[Move], replan_at: float) -> bool:
        catalog, progress = self._store.catalog, RepairReport()
        pending = int(sum(move.shard_bytes * move.shards for move in moves))
        base, by_layout = state.moved_bytes, defaultdict(list)
        old, state = state, replace(state, pending_bytes=pending)
        if state != old and not await catalog.write(changes.swap_rebalance, old, state):
            return True
        for move in moves:
            by_layout[move.actual].append(move)
        # Among many disks the next plan picks others, so a move that is cut short splits a layout.
        ends_each_move = len(state.places) > FEW_DISKS
        for layout, its_moves in by_layout.items():
            if progress.mended_segments and time.monotonic() > replan_at:
                return True
            budgets = {
                move.wanted: math.inf if move.is_whole and ends_each_move else move.shard_bytes
                for move in its_moves
            }
            after = b""
            while budgets and (
                page := await catalog.read(segments.page_with_layout, layout, after, BATCH_SEGMENTS)
            ):
                batch = first_batch(page)
                after = batch[-1].id
                await self._move(_share_out(batch, budgets), progress)
                old, written = state, progress.written_bytes
                state = replace(
                    old,
                    moved_bytes=base + written,
                    pending_bytes=max(0, pending - written),
                    last_error=progress.last_error,
                )
                if state != old and not await catalog.write(changes.swap_rebalance, old, state):
                    return True
                if self.obstacle() or state.places != _places(self._store.pool.view()):
                    return True
                if progress.mended_segments and time.monotonic() > replan_at and not ends_each_move:
                    return True
        if not progress.mended_segments and not progress.failed_segments:
            now = catalog.clock.now().running
            ended = replace(state, running=False, ended=now, pending_bytes=0, last_error="")
            await catalog.write(changes.swap_rebalance, state, ended)
        return bool(progress.mended_segments)

    async def _move(self, chosen: dict[Segment, Layout], progress: RepairReport) -> None:
        def want(segment: Segment) -> Layout:
            return chosen.get(segment, segment.layout)  # One that has changed stays.

        if chosen:
            await self._reconciler.mend_batch(list(chosen), want, progress)


def _share_out(batch: list[Segment], budgets: dict[Layout, float]) -> dict[Segment, Layout]:
    """Give each segment to the move with most left to do, and strike off those that are done."""
    chosen = {}
    for segment in batch:
        if not budgets or segment.anchor:
            continue
        wanted = max(budgets, key=budgets.__getitem__)
        size = payload_bytes(segment.layout.profile, segment.seal.size)
        if segment.layout.record:
            chosen[segment] = wanted
        elif size <= GAP_PER_SHARD * budgets[wanted]:
            chosen[segment] = wanted
            budgets[wanted] -= size
            if budgets[wanted] < size / 2:
                del budgets[wanted]
    return chosen


def _places(disks: Disks) -> dict[str, tuple[str, str]]:
    return {
        disk.id: (disk.zone, disk.node)
        for disk in disks.values()
        if disk.online and disk.membership is Membership.ACTIVE
    }
