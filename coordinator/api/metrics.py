"""What a coordinator tells Prometheus."""

import contextlib

from coordinator.catalog.namespace import buckets
from coordinator.catalog.upkeep import losses
from coordinator.cluster import Cluster
from coordinator.errors import CatalogUnavailableError
from coordinator.topology.disks import Membership
from coordinator.upkeep.membership.fit import why_writes_are_refused
from coordinator.upkeep.membership.lookup import profiles_in_use
from raidpoly.protocol.messages import Condition
from raidpoly.service.metrics import Metric


async def measure(cluster: Cluster, *, with_work: bool = True) -> list[Metric]:
    """While the catalog is away, what comes from it is left out and the rest still reported."""
    stored: list[Metric] = []
    if cluster.background.catalog_reachable:
        with contextlib.suppress(CatalogUnavailableError):
            stored = await _data(cluster)
    return [
        Metric("catalog_up", "1 while the catalog answers.", bool(stored)),
        *stored,
        *_machines(cluster),
        *(work_done(cluster) if with_work else []),
    ]


async def _data(cluster: Cluster) -> list[Metric]:
    await cluster.pool.recount_for_report()
    health = cluster.pool.census.health(cluster.pool.view())
    listed = await cluster.catalog.read(buckets.list_all)
    unreadable = await cluster.catalog.read(losses.count)
    profiles = await profiles_in_use(cluster.store)
    refusal = why_writes_are_refused(profiles, cluster.pool.view(), cluster.pool.disks_needed)
    accepts_writes = not (
        refusal or cluster.pool.outdated_by or await cluster.catalog.why_unwritable()
    )
    survives = {
        "disk": health.survives_disks,
        "node": health.survives_nodes,
        "zone": health.survives_zones,
        "device": health.survives_devices,
    }
    return [
        Metric("objects", "Objects stored.", sum(bucket.objects for bucket in listed)),
        Metric(
            "old_version_bytes",
            "Size of the versions that are not current.",
            sum(bucket.old_size for bucket in listed),
        ),
        Metric("object_bytes", "Size of all objects.", sum(bucket.size for bucket in listed)),
        Metric(
            "segments",
            "Data segments by how many more disks they can lose.",
            {(str(margin),): count for margin, count in health.segments_by_margin.items()},
            ("margin",),
        ),
        Metric(
            "degraded_segments",
            "Segments, records included, that lack a shard.",
            health.degraded_segments + health.degraded_records,
        ),
        Metric("accepts_writes", "1 while every bucket takes writes.", accepts_writes),
        Metric("unreadable_segments", "Segments that repair could not mend.", unreadable),
        Metric(
            "failures_survived",
            "How many more failures the weakest segment survives.",
            {(domain,): count for domain, count in survives.items() if count is not None},
            ("domain",),
        ),
    ]


def _machines(cluster: Cluster) -> list[Metric]:
    pool = cluster.pool
    disks = {
        (disk.id, disk.node, disk.zone): disk
        for disk in pool.view().values()
        if disk.membership is not Membership.REMOVED
    }
    per_disk = {
        "online": "1 while the disk works and its node answers.",
        "lagging": "1 while the disk is far slower than the others.",
        "stored_bytes": "Shard payload that the catalog places on the disk.",
        "free_bytes": "Room left on the disk. Disks on one file system each show a part.",
        "behind": "1 while the disk may lack shards that it had acknowledged.",
    }
    links = {labels: pool.disks[labels[0]] for labels in disks}
    conditions = {labels: link.condition for labels, link in links.items()}
    every_condition = [(condition, (condition.value,)) for condition in Condition]
    names = ("disk", "node", "zone")
    return [
        Metric("catalog_outdated", "1 if the catalog needs a recovery.", bool(pool.outdated_by)),
        Metric(
            "node_online",
            "1 while the node answers.",
            {(name,): node.status is not None for name, node in pool.nodes.items()},
            ("node",),
        ),
        *(
            Metric(
                f"disk_{field}",
                text,
                {labels: getattr(disk, field) for labels, disk in disks.items()},
                names,
            )
            for field, text in per_disk.items()
        ),
        Metric(
            "disk_condition",
            "1 for the condition that the disk is in, and 0 for the others.",
            {
                labels + name: condition is c
                for labels, condition in conditions.items()
                for c, name in every_condition
            },
            (*names, "condition"),
        ),
        Metric(
            "disk_errors_total",
            "Reads and writes that failed on the disk.",
            {labels: link.errors for labels, link in links.items()},
            names,
        ),
        Metric(
            "disk_damaged_shards_total",
            "Shards found missing or damaged on the disk.",
            {labels: link.history.damaged_shards for labels, link in links.items()},
            names,
        ),
        Metric(
            "disk_verified_timestamp_seconds",
            "When the latest audit that read all of the disk began, or 0.",
            {labels: (link.history.verified_ns or 0) / 1e9 for labels, link in links.items()},
            names,
        ),
    ]


def work_done(cluster: Cluster) -> list[Metric]:
    """By this process, so that of several workers adds up."""
    background, damaged = cluster.background, cluster.store.readers.damage_found
    return [
        Metric(
            "damaged_shards_total", "Missing or damaged shards found by reads and audits.", damaged
        ),
        Metric("mended_segments_total", "Segments mended.", cluster.reconciler.mended_segments),
        Metric("collected_shards_total", "Garbage deleted.", cluster.collector.collected_shards),
        Metric(
            "lease_held",
            "1 for each background job that this coordinator runs.",
            {(job,): 1 for job in background.held},
            ("task",),
        ),
        Metric(
            "background_failures_total",
            "Passes of background jobs that ended in an error.",
            {(job,): count for job, count in background.failures.items()},
            ("task",),
        ),
    ]
