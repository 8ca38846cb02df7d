"""Rebuilding the catalog."""

from coordinator.api.admin.encryption import KeyFile
from coordinator.api.admin.routing import Route
from coordinator.catalog.access.identity import Identity
from coordinator.cluster import Cluster
from coordinator.upkeep.recovery import recover
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.recovery import RecoverReport


async def start_recovery(cluster: Cluster, _: Identity, given: KeyFile) -> Job:
    async def run(report: RecoverReport) -> None:
        await recover(cluster.store, report, given.secret)
        await cluster.store.keys.prepare(encrypt=cluster.settings.encrypt)  # If all were blank.

    return await cluster.jobs.start("recover", RecoverReport(), run)


ROUTES = [Route("POST", "recover", KeyFile, start_recovery)]
