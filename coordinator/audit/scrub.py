"""The scrub: an audit of everything, once in each period, throttled and resumable."""

import logging

import msgspec

from coordinator.audit.auditor import Auditor
from coordinator.audit.sweep import check_disks_that_fell_behind, sweep_owed_disks
from coordinator.catalog import scrub
from coordinator.catalog.scrub import ScrubState
from coordinator.cluster import Cluster
from coordinator.errors import UnavailableError
from coordinator.throttle import Pacer
from raidpoly.reports.audit import AuditReport

log = logging.getLogger(__name__)

JOB = "scrub"


def schedule_audits(cluster: Cluster) -> None:
    interval = cluster.settings.job_interval_seconds
    cluster.background.every(interval, "sweep", lambda: sweep_owed_disks(cluster), leased=True)
    cluster.background.every(
        interval, "setbacks", lambda: check_disks_that_fell_behind(cluster), leased=True
    )
    cluster.background.every(interval, JOB, lambda: scrub_if_due(cluster), leased=True)


async def scrub_if_due(cluster: Cluster) -> None:
    """Begin a pass, or take up one that was interrupted, and wait for its end."""
    cluster.pool.require_current_catalog()
    stored, date = await cluster.catalog.read(scrub.load), cluster.catalog.clock.now().date
    if stored is None:
        await cluster.catalog.write(scrub.save, ScrubState(date))
        return
    # A start in the future was noted by a wrong clock, and must not put the scrub off.
    waiting = abs(date - stored.started) < cluster.settings.scrub_period_seconds
    if stored.cursor is None and waiting:
        return
    state = ScrubState(date) if stored.cursor is None else stored
    report = msgspec.json.decode(state.report or b"{}", type=AuditReport)
    job = await cluster.jobs.start(JOB, report, lambda _: _run(cluster, state, report))
    while job.state == "running":
        job = await cluster.jobs.watch(job.id, 30)


async def _run(cluster: Cluster, state: ScrubState, report: AuditReport) -> None:
    auditor, pacer = Auditor(cluster, report), Pacer(cluster.throttle)
    await auditor.begin()
    if state.cursor is None:
        await cluster.catalog.verify()
        await auditor.take_inventories(pacer.pause)
    async for batch in auditor.batches(state.cursor or b""):
        if JOB not in cluster.background.held:
            raise UnavailableError("This coordinator lost the scrub's lease. The scrub resumes.")
        checked_before = report.checked_bytes
        # A pass may take days, so a disk that was away is asked again once it is back.
        auditor.caller.given_up.clear()
        await auditor.examine(batch)
        progress = ScrubState(state.started, batch[-1].id, msgspec.json.encode(report))
        await cluster.catalog.write(scrub.save, progress)
        await pacer.pause(report.checked_bytes - checked_before)
    await auditor.end(int(state.started * 1e9))
    await cluster.catalog.write(scrub.save, ScrubState(state.started))
    log.log(logging.INFO if report.ok else logging.WARNING, "scrub: %s", report.summary)
