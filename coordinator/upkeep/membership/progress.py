"""The drains, rebalance and recodes under way, as `status` and their jobs show them."""

import asyncio
from collections.abc import Awaitable, Callable

from coordinator.catalog.storage import members
from coordinator.catalog.upkeep import changes
from coordinator.errors import UnavailableError
from coordinator.objects.store import Store
from coordinator.upkeep.background import Background
from coordinator.upkeep.repair.rebalancer import Rebalancer
from coordinator.upkeep.repair.recoder import Recoder
from coordinator.upkeep.repair.reconciler import Reconciler
from raidpoly.protocol.reports.members import Change, ChangeReport

LOOK_SECONDS = 0.25
# Longer than a disk is shunned for after one failed write.
PATIENCE_SECONDS = 8.0


class ChangeWatcher:
    def __init__(
        self,
        store: Store,
        *,
        reconciler: Reconciler,
        rebalancer: Rebalancer,
        recoder: Recoder,
        background: Background,
    ) -> None:
        self._catalog, self._pool = store.catalog, store.pool
        self._reconciler = reconciler
        self._rebalancer = rebalancer
        self._recoder = recoder
        self._background = background

    async def under_way(self) -> list[Change]:
        """Drains are as fresh as the pool's last count."""
        catalog = self._catalog
        found = []
        for disk, total in await catalog.read(members.drains):
            if (link := self._pool.disks.get(disk)) and (left := link.stored_bytes):
                total = max(total, left)
                found.append(
                    Change(
                        kind="drain",
                        subject=disk,
                        done=total - left,
                        total=total,
                        unit="bytes",
                        problem=None,
                    )
                )
        state = await catalog.read(changes.rebalance)
        # Most changes of membership turn out to need no move.
        if state.running and (state.moved_bytes or state.pending_bytes):
            found.append(self._rebalance(state))
        return found + [self._recode(recode) for recode in await catalog.read(changes.recodes)]

    async def follow_rebalance(self, report: ChangeReport) -> None:
        async def look() -> Change | None:
            state = await self._catalog.read(changes.rebalance)
            report.done = report.total = state.moved_bytes
            return self._rebalance(state) if state.running else None

        await self._follow("rebalance", look, self._rebalancer.step, report)

    async def follow_recode(self, bucket: str, report: ChangeReport) -> None:
        async def look() -> Change | None:
            recodes = await self._catalog.read(changes.recodes)
            return next((self._recode(r) for r in recodes if r.bucket == bucket), None)

        await self._follow("recode", look, self._recoder.step, report)
        report.done = report.total

    async def _follow(
        self,
        lease: str,
        look: Callable[[], Awaitable[Change | None]],
        step: Callable[[], Awaitable[bool]],
        report: ChangeReport,
    ) -> None:
        """Watch a change to its end, and hurry it along if this coordinator is the one to do it."""
        stepping: asyncio.Future[bool] | None = None
        held_up_seconds = 0.0
        try:
            while change := await look():
                report.done, report.total = change.done, change.total
                # Repair ends by itself, so it is worth any wait.
                held_up = change.problem and not self._reconciler.progress
                held_up_seconds = held_up_seconds + LOOK_SECONDS if held_up else 0.0
                if held_up_seconds > PATIENCE_SECONDS:
                    raise UnavailableError(f"{change.problem} It goes on in the background.")
                if stepping is None and lease in self._background.held:
                    stepping = asyncio.ensure_future(step())
                if stepping:
                    await asyncio.wait([stepping], timeout=LOOK_SECONDS)
                    if not stepping.done():
                        continue
                    worked, stepping = stepping.result(), None
                    if worked:
                        held_up_seconds = 0.0
                        continue
                await asyncio.sleep(LOOK_SECONDS)
        finally:
            if stepping:
                stepping.cancel()
                await asyncio.gather(stepping, return_exceptions=True)

    def _rebalance(self, state: changes.Rebalance) -> Change:
        return Change(
            kind="rebalance",
            subject="",
            done=state.moved_bytes,
            total=state.moved_bytes + state.pending_bytes,
            unit="bytes",
            problem=self._rebalancer.obstacle() or state.last_error or None,
        )

    def _recode(self, recode: changes.Recode) -> Change:
        return Change(
            kind="recode",
            subject=recode.bucket,
            done=min(recode.recoded, recode.objects),
            total=recode.objects,
            unit="objects",
            problem=self._recoder.obstacle(recode),
        )
