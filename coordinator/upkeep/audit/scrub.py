"""The scrub: an audit of everything, once in each period, throttled and resumable."""

import logging
from collections.abc import Callable

import msgspec

from coordinator.catalog.upkeep import scrub
from coordinator.catalog.upkeep.scrub import ScrubState
from coordinator.errors import UnavailableError
from coordinator.objects.store import Store
from coordinator.upkeep.audit.auditor import Auditor
from coordinator.upkeep.background import Background
from coordinator.upkeep.jobs import Jobs
from coordinator.upkeep.throttle import Pacer, Throttle
from raidpoly.protocol.reports.audit import AuditReport

log = logging.getLogger(__name__)

JOB = "scrub"


class Scrubber:
    def __init__(
        self,
        store: Store,
        *,
        jobs: Jobs,
        background: Background,
        throttle: Throttle,
        new_auditor: Callable[[AuditReport], Auditor],
        period_seconds: float,
    ) -> None:
        self._catalog, self._pool = store.catalog, store.pool
        self._jobs = jobs
        self._background = background
        self._throttle = throttle
        self._new_auditor = new_auditor
        self._period_seconds = period_seconds

    async def scrub_if_due(self) -> None:
        """Begin a pass, or take up one that was interrupted, and wait for its end."""
        self._pool.require_current_catalog()
        stored, date = await self._catalog.read(scrub.load), self._catalog.clock.now().date
        if stored is None:
            await self._catalog.write(scrub.save, ScrubState(date))
            return
        # A start in the future was noted by a wrong clock, and must not put the scrub off.
        waiting = abs(date - stored.started) < self._period_seconds
        if stored.cursor is None and waiting:
            return
        state = ScrubState(date) if stored.cursor is None else stored
        report = msgspec.json.decode(state.report or b"{}", type=AuditReport)
        job = await self._jobs.start(JOB, report, lambda _: self._run(state, report))
        while job.state == "running":
            job = await self._jobs.watch(job.id, 30)

    async def _run(self, state: ScrubState, report: AuditReport) -> None:
        auditor, pacer = self._new_auditor(report), Pacer(self._throttle)
        await auditor.begin()
        if state.cursor is None:
            await self._catalog.verify()
            await auditor.take_inventories(pacer.pause)
        async for batch in auditor.batches(state.cursor or b""):
            if JOB not in self._background.held:
                raise UnavailableError(
                    "This coordinator lost the scrub's lease. The scrub resumes."
                )
            checked_before = report.checked_bytes
            # A pass may take days, so a disk that was away is asked again once it is back.
            auditor.calls.given_up.clear()
            await auditor.examine(batch)
            progress = ScrubState(state.started, batch[-1].id, msgspec.json.encode(report))
            await self._catalog.write(scrub.save, progress)
            await pacer.pause(report.checked_bytes - checked_before)
        await auditor.end(int(state.started * 1e9))
        await self._catalog.write(scrub.save, ScrubState(state.started))
        log.log(logging.INFO if report.ok else logging.WARNING, "scrub: %s", report.summary)
