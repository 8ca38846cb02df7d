"""The cluster's state at a glance."""

from typing import Literal

from coordinator.admin.routing import NoArguments, Route
from coordinator.auth.identity import Identity, Role
from coordinator.catalog import buckets, garbage, jobs, losses
from coordinator.cluster import Cluster
from coordinator.disks import Membership
from coordinator.errors import CatalogUnavailableError
from coordinator.health import Health, assess
from coordinator.membership import fit, progress
from coordinator.membership.lookup import profiles_in_use
from coordinator.pool.link import DiskLink
from coordinator.pool.pool import OUTDATED
from coordinator.simulation.ledger import active_faults
from raidpoly.codec import kernel_name
from raidpoly.reports import status
from raidpoly.wording import count_text

Grade = Literal["healthy", "degraded", "critical"]

# Long enough for the nodes that work. One that hangs must not hang `status`.
REFRESH_SECONDS = 0.5


async def describe(cluster: Cluster, identity: Identity, _: NoArguments) -> status.Status:
    """Any key sees the health and its own buckets; the machines are for administrators."""
    try:
        return await _describe(cluster, identity)
    except CatalogUnavailableError:
        if not cluster.catalog.distrust:
            raise
        return await _describe(cluster, identity)  # It was found out just now.


async def _describe(cluster: Cluster, identity: Identity) -> status.Status:
    pool, catalog = cluster.pool, cluster.catalog
    await pool.refresh(REFRESH_SECONDS)
    await cluster.store.readers.damage_recorded()
    # What a damaged catalog says of the data may be wrong, or unreadable.
    damaged = catalog.distrust is not None and catalog.distrust.state == "damaged"
    health = assess([] if damaged else await pool.recount(), pool.view())
    unreadable = 0 if damaged else await catalog.read(losses.count)
    listed = [] if damaged else await catalog.read(buckets.list_all)
    links = [d for d in pool.disks.values() if d.row.membership is not Membership.REMOVED]
    grade, summary = _verdict(cluster, health, unreadable, links)
    is_admin = identity.role is Role.ADMIN and identity.buckets is None
    return status.Status(
        cluster=cluster.settings.cluster_id,
        health=grade,
        summary=summary,
        warnings=await _warnings(cluster, links) if is_admin and not damaged else [],
        profile=str(cluster.store.default_profile),
        kernel=kernel_name(),
        survives=status.Survives(
            disks=health.survives_disks, nodes=health.survives_nodes, zones=health.survives_zones
        ),
        segments_by_margin=health.segments_by_margin,
        degraded_segments=health.degraded_segments,
        degraded_records=health.degraded_records,
        unreadable_segments=unreadable,
        buckets=[describe_bucket(bucket) for bucket in listed if identity.sees(bucket.name)],
        nodes=describe_nodes(cluster) if is_admin else [],
        disks=[describe_disk(link) for link in links] if is_admin else [],
        repair=cluster.reconciler.progress if is_admin else None,
        jobs=[j for j in await catalog.read(jobs.recent) if is_admin and j.state == "running"],
        changes=await progress.under_way(cluster) if is_admin and not damaged else [],
        faults=await active_faults(cluster) if is_admin and not damaged else [],
        catalog="damaged" if damaged else "outdated" if pool.outdated_by else "sound",
    )


def describe_bucket(bucket: buckets.Bucket) -> status.Bucket:
    return status.Bucket(
        name=bucket.name,
        profile=str(bucket.profile),
        objects=bucket.objects,
        size_bytes=bucket.size,
    )


def describe_nodes(cluster: Cluster) -> list[status.Node]:
    return [
        status.Node(
            name=name,
            url=node.address.url,
            zone=node.address.zone,
            online=node.status is not None,
            kernel=node.status.kernel if node.status else None,
        )
        for name, node in sorted(cluster.pool.nodes.items())
    ]


def describe_disk(link: DiskLink) -> status.Disk:
    view = link.view()
    state: Literal["online", "lagging", "full", "offline"] = "online"
    if not view.online:
        state = "offline"
    elif view.full or view.lagging:
        state = "full" if view.full else "lagging"
    return status.Disk(
        id=link.id,
        node=view.node,
        zone=view.zone,
        path=link.row.path,
        membership=view.membership.value,
        state=state,
        problem=link.problem,
        stored_bytes=view.stored_bytes,
        free_bytes=view.free_bytes,
        total_bytes=link.status.total_bytes if link.status else 0,
    )


def _verdict(
    cluster: Cluster, health: Health, unreadable: int, links: list[DiskLink]
) -> tuple[Grade, str]:
    left = health.survives_disks
    if distrust := cluster.catalog.distrust:
        return "critical", distrust.message
    if cluster.pool.outdated_by:
        return "critical", OUTDATED
    if unreadable:
        return "critical", "Some objects cannot be read in full. To list them, run: raidpoly repair"
    if left is not None and left < 0:
        return "critical", (
            "Some objects have too few good shards in reach. "
            "Bring missing disks back, then run: raidpoly repair"
        )
    sound = not health.degraded_segments and all(link.online for link in links)
    grade: Grade = "healthy" if sound and not health.degraded_records else "degraded"
    if left is None:
        return grade, "No data is stored yet."
    if left == 0:
        return grade, "Every object is readable, but the weakest survives no more disk failures."
    return grade, f"Every object survives {count_text(left, 'more disk failure')}."


async def _warnings(cluster: Cluster, links: list[DiskLink]) -> list[str]:
    warnings = []
    profile = cluster.store.default_profile
    writable = sum(link.view().writable for link in links)
    if writable < profile.write_quorum:
        warnings.append(
            f"Writes are refused: profile {profile} needs {profile.write_quorum} working disks "
            f"with free space, and there are {writable}. Bring disks back, or replace them."
        )
    warnings += fit.layout_warnings(await profiles_in_use(cluster), cluster.pool.view())
    warnings += [
        f"Disk {link.id} is drained. Take it out with: raidpoly disk remove {link.id}"
        for link in links
        if link.row.membership is Membership.DRAINING and not link.stored_bytes
    ]
    known = {(link.row.node, link.row.path) for link in cluster.pool.disks.values()}
    kernels = {"the coordinator": kernel_name()}
    for name, node in cluster.pool.nodes.items():
        if node.status:
            kernels[f"node {name}"] = node.status.kernel
            problems = (d.problem for d in node.status.disks if (name, d.path) not in known)
            warnings += [f"Node {name}: {problem}" for problem in problems if problem]
    if slow := [name for name, kernel in kernels.items() if kernel == "numpy"]:
        warnings.append(
            f"The slower NumPy codec is in use on {', '.join(slow)}. "
            "Install a C compiler, then install raidpoly again."
        )
    if await cluster.catalog.read(garbage.any_kept):
        warnings.append(
            "Shards of unknown origin are being kept. If no object is missing, "
            "free them with: raidpoly repair --discard-strays"
        )
    return warnings


ROUTES = [Route("GET", "status", NoArguments, describe, Role.READ_ONLY)]
