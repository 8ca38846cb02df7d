"""Looking at the past, and going back to it."""

from collections.abc import Iterator
from typing import Annotated, Any

from msgspec import Meta

from coordinator.api.admin.buckets import OneBucket
from coordinator.api.admin.jobs import Watch
from coordinator.api.admin.routing import Route
from coordinator.api.auth.rules import actions
from coordinator.api.auth.rules.decision import Question
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import past
from coordinator.catalog.upkeep import jobs
from coordinator.cluster import Cluster
from coordinator.errors import NotFoundError
from coordinator.upkeep.restore import JOB
from raidpoly.protocol.reports.history import PastPage, RestoreReport
from raidpoly.protocol.reports.jobs import Job
from raidpoly.shards.history import Subtree

_Key = Annotated[str, Meta(max_length=1024)]


class Then(OneBucket):
    at_ns: Annotated[int, Meta(ge=0, le=2**63 - 1)]
    path: _Key = ""
    """An object's key or a folder. Empty for the whole bucket."""


class LookBack(Then):
    after: _Key = ""


class GoBack(Then):
    dry_run: bool = False


async def look_back(cluster: Cluster, _: Identity, then: LookBack) -> PastPage:
    cluster.pool.require_proven_catalog()
    subtree = Subtree(then.path)
    return await cluster.catalog.scan(past.page, then.bucket, subtree, then.at_ns, then.after)


async def start_restore(cluster: Cluster, identity: Identity, then: GoBack) -> Job:
    identity.require(Role.READ_WRITE, then.bucket)
    return await cluster.restorer.start(
        RestoreReport(bucket=then.bucket, path=then.path, at_ns=then.at_ns, dry_run=then.dry_run)
    )


async def watch_restore(cluster: Cluster, identity: Identity, watch: Watch) -> Job:
    """Unlike other jobs, a restore can be watched by the keys that may write to its bucket."""
    job = await cluster.catalog.read(jobs.get, watch.id)
    if job.kind != JOB or not identity.sees(job.report["bucket"]):
        raise NotFoundError(f"There is no restore {watch.id!r}.")
    return await cluster.jobs.watch(watch.id, watch.wait_seconds)


def _as_listing(identity: Identity, then: Then) -> Iterator[Question]:
    facts = {"s3:prefix": [then.path]}
    yield Question(identity, actions.LIST_VERSIONS, then.bucket, facts=lambda: facts)


def _as_writes(identity: Identity, then: GoBack) -> Iterator[Question]:
    yield from _as_listing(identity, then)
    subtree = Subtree(then.path)
    for action in actions.PUT_OBJECT, actions.DELETE_OBJECT:
        yield Question(identity, action, then.bucket, subtree.prefix, is_prefix=True)
        if subtree.key:
            yield Question(identity, action, then.bucket, subtree.key)


ROUTES: list[Route[Any]] = [
    Route("GET", "past", LookBack, look_back, Role.READ_ONLY, _as_listing),
    Route("POST", "restore", GoBack, start_restore, Role.READ_WRITE, _as_writes),
    Route("GET", "restore", Watch, watch_restore, Role.READ_WRITE),
]
