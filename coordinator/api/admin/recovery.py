"""Rebuilding the catalog."""

from functools import partial

from coordinator.api.admin.routing import NoArguments, Route
from coordinator.catalog.access.identity import Identity
from coordinator.cluster import Cluster
from coordinator.upkeep.recovery import recover
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.recovery import RecoverReport


async def start_recovery(cluster: Cluster, _: Identity, __: NoArguments) -> Job:
    return await cluster.jobs.start("recover", RecoverReport(), partial(recover, cluster.store))


ROUTES = [Route("POST", "recover", NoArguments, start_recovery)]
