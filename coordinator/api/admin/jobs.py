"""Watching jobs."""

from typing import Annotated, Any

from msgspec import Meta, Struct

from coordinator.api.admin.routing import NoArguments, Route
from coordinator.catalog.access.identity import Identity
from coordinator.catalog.upkeep import jobs
from coordinator.cluster import Cluster
from raidpoly.protocol.reports.jobs import Job


class Watch(Struct, forbid_unknown_fields=True):
    id: Annotated[str, Meta(pattern="^[0-9a-f]{1,64}$")]
    wait_seconds: Annotated[float, Meta(ge=0, le=30)] = 0.0


async def list_jobs(cluster: Cluster, _: Identity, __: NoArguments) -> list[Job]:
    return await cluster.catalog.read(jobs.recent)


async def watch_job(cluster: Cluster, _: Identity, watch: Watch) -> Job:
    return await cluster.jobs.watch(watch.id, watch.wait_seconds)


ROUTES: list[Route[Any]] = [
    Route("GET", "jobs", NoArguments, list_jobs),
    Route("GET", "job", Watch, watch_job),
]
