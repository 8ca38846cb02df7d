"""Rebuilding the catalog."""

from functools import partial

from coordinator.admin.routing import NoArguments, Route
from coordinator.auth.identity import Identity
from coordinator.cluster import Cluster
from coordinator.recovery import recover
from raidpoly.reports.jobs import Job
from raidpoly.reports.recovery import RecoverReport


async def start_recovery(cluster: Cluster, _: Identity, __: NoArguments) -> Job:
    return await cluster.jobs.start("recover", RecoverReport(), partial(recover, cluster.store))


ROUTES = [Route("POST", "recover", NoArguments, start_recovery)]
