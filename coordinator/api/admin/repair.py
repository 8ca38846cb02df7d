"""Running repair to its end."""

from msgspec import Struct

from coordinator.api.admin.routing import Route
from coordinator.catalog.access.identity import Identity
from coordinator.catalog.storage import garbage
from coordinator.cluster import Cluster
from raidpoly.protocol.reports.jobs import Job, RepairReport


class Repair(Struct, forbid_unknown_fields=True):
    discard_strays: bool = False
    """Let garbage collection have the shards that were kept because their origin is unknown."""


async def start_repair(cluster: Cluster, _: Identity, repair: Repair) -> Job:
    cluster.pool.require_current_catalog()
    if repair.discard_strays:
        await cluster.catalog.write(garbage.release_kept)
    return await cluster.jobs.start("repair", RepairReport(), cluster.sweeper.find_and_repair)


ROUTES = [Route("POST", "repair", Repair, start_repair)]
