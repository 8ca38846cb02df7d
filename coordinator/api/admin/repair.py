"""Running repair to its end."""

from msgspec import Struct

from coordinator.api.admin.routing import Route
from coordinator.catalog.access.identity import Identity
from coordinator.cluster import Cluster
from coordinator.upkeep.recovery import discard_strays
from raidpoly.protocol.reports.jobs import Job, RepairReport


class Repair(Struct, forbid_unknown_fields=True):
    discard_strays: bool = False
    """Let garbage collection have the shards that were kept because their origin is unknown."""


async def start_repair(cluster: Cluster, _: Identity, repair: Repair) -> Job:
    cluster.pool.require_current_catalog()

    async def run(progress: RepairReport) -> None:
        await cluster.sweeper.find_and_repair(progress)  # It may need the strays.
        if repair.discard_strays:
            await discard_strays(cluster.store)

    return await cluster.jobs.start("repair", RepairReport(), run)


ROUTES = [Route("POST", "repair", Repair, start_repair)]
