"""The cluster's state at a glance."""

from typing import Literal

from coordinator.api.admin import bucket_history, encryption
from coordinator.api.admin.disk_status import describe_disk
from coordinator.api.admin.routing import NoArguments, Route
from coordinator.api.alerts.alerter import describe_targets
from coordinator.api.auth.rules.public_access import may_be_public
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage import garbage
from coordinator.catalog.upkeep import jobs, losses, share_of_buckets
from coordinator.cluster import Cluster
from coordinator.errors import CatalogUnavailableError
from coordinator.pool.link import DiskLink
from coordinator.pool.pool import OUTDATED
from coordinator.topology.disks import Membership
from coordinator.topology.health import Health, summarize
from coordinator.upkeep.faults.active_faults import active_faults
from coordinator.upkeep.membership import fit
from coordinator.upkeep.membership.lookup import profiles_in_use
from raidpoly.codec import kernel_name
from raidpoly.protocol.reports import status
from raidpoly.shards.marker import FORMAT
from raidpoly.wording import count_text

Grade = Literal["healthy", "degraded", "critical"]

# Long enough for the nodes that work. One that hangs must not hang `status`.
REFRESH_SECONDS = 0.5


async def describe(cluster: Cluster, identity: Identity, _: NoArguments) -> status.Status:
    """Any key sees the health and its own buckets; the machines are for administrators.

    A key that is limited to buckets sees no count that includes the others.
    """
    try:
        return await _describe(cluster, identity)
    except CatalogUnavailableError:
        if not cluster.catalog.distrust:
            raise
        return await _describe(cluster, identity)  # It was found out just now.


async def _describe(cluster: Cluster, identity: Identity) -> status.Status:
    pool, catalog = cluster.pool, cluster.catalog
    await pool.refresh_if_small(REFRESH_SECONDS)
    await cluster.store.readers.damage_recorded()
    # What a damaged catalog says of the data may be wrong, or unreadable.
    damaged = catalog.distrust is not None and catalog.distrust.state == "damaged"
    is_limited = identity.buckets is not None
    listed = [] if damaged else await catalog.read(buckets.list_all)
    listed = [bucket for bucket in listed if identity.sees(bucket.name)]
    health, unreadable, profiles = summarize({}), 0, {cluster.store.default_profile}
    if is_limited and not damaged:
        await pool.recount_for_report()
        present = pool.census.data_profiles(pool.view())
        share = await catalog.scan(share_of_buckets.find, listed, present)
        health = pool.census.health_of(pool.view(), *share)
        unreadable = await catalog.read(share_of_buckets.losses, listed)
        profiles |= {bucket.profile for bucket in listed}
    elif not damaged:
        await pool.recount_for_report()
        health, unreadable = pool.census.health(pool.view()), await catalog.read(losses.count)
        profiles = await profiles_in_use(cluster.store)
    links = [d for d in pool.disks.values() if d.row.membership is not Membership.REMOVED]
    unwritable = None if catalog.distrust else await catalog.why_unwritable()
    refusal = unwritable or fit.why_writes_are_refused(profiles, pool.view(), pool.disks_needed)
    # A cluster that is still being put together has nothing wrong with it.
    has_begun = health.survives_disks is not None or any(link.full for link in links)
    is_refusing = bool(unwritable or (refusal and has_begun))
    grade, summary = _verdict(cluster, health, unreadable, links, is_refusing=is_refusing)
    is_stopped = unwritable or pool.outdated_by or catalog.distrust
    narrowed = {} if is_stopped else fit.narrowed(profiles, pool.view(), pool.disks_needed)
    if narrowed and has_begun:
        pairs = " and ".join(f"{narrow} in place of {wide}" for wide, narrow in narrowed.items())
        summary += f" Writes use {pairs}, and will be widened when enough disks work."
        grade = "degraded" if grade == "healthy" else grade
    verified = [link.history.verified_ns for link in links if is_limited or link.stored_bytes]
    is_admin = identity.role is Role.ADMIN and not is_limited
    disks = pool.view()
    described = [describe_disk(link, disks.get(link.id)) for link in links] if is_admin else []
    return status.Status(
        cluster=cluster.settings.cluster_id,
        health=grade,
        summary=summary,
        warnings=await _warnings(cluster, links, refusal) if is_admin and not damaged else [],
        profile=str(cluster.store.default_profile),
        kernel=kernel_name(),
        survives=status.Survives(
            disks=health.survives_disks,
            nodes=health.survives_nodes,
            zones=health.survives_zones,
            devices=health.survives_devices,
        ),
        segments_by_margin={} if is_limited else health.segments_by_margin,
        degraded_segments=0 if is_limited else health.degraded_segments,
        degraded_records=health.degraded_records,
        unreadable_segments=unreadable,
        buckets=[describe_bucket(cluster, bucket) for bucket in listed],
        nodes=describe_nodes(cluster) if is_admin else [],
        disks=described,
        repair=cluster.reconciler.progress if is_admin else None,
        jobs=[j for j in await catalog.read(jobs.recent) if is_admin and j.state == "running"],
        changes=await cluster.changes.under_way() if is_admin and not damaged else [],
        faults=await active_faults(cluster.store) if is_admin and not damaged else [],
        catalog="damaged" if damaged else "outdated" if pool.outdated_by else "sound",
        encryption=encryption.progress(catalog.keyring),
        narrowed_profiles=narrowed,
        accepts_writes=not refusal and not pool.outdated_by,
        verified_ns=min(filter(None, verified), default=None) if all(verified) else None,
    )


def describe_bucket(cluster: Cluster, bucket: buckets.Bucket) -> status.Bucket:
    settings = bucket.settings
    return status.Bucket(
        name=bucket.name,
        profile=str(bucket.profile),
        objects=bucket.objects,
        size_bytes=bucket.size,
        versioning=settings.versioning
        and ("on" if settings.versioning == "Enabled" else "suspended"),
        old_versions=bucket.old_versions,
        old_size_bytes=bucket.old_size,
        keep_versions_days=bucket_history.keep_versions_days(settings),
        lifecycle_rules=sum(rule.enabled for rule in settings.lifecycle),
        lock=bucket_history.describe_lock(settings.lock),
        public=cluster.settings.allow_public_access and may_be_public(bucket.name, settings),
        quota_bytes=settings.quota_bytes,
        quota_used_bytes=None if settings.quota_bytes is None else bucket.charged_size,
        cors_origins=list(dict.fromkeys(o for rule in settings.cors for o in rule.origins)),
    )


def describe_nodes(cluster: Cluster) -> list[status.Node]:
    return [
        status.Node(
            name=name,
            url=node.address.url,
            zone=node.address.zone,
            online=node.status is not None,
            kernel=node.status.kernel if node.status else None,
            has_own_secret=node.address.generation is not None,
        )
        for name, node in sorted(cluster.pool.nodes.items())
    ]


def _verdict(
    cluster: Cluster, health: Health, unreadable: int, links: list[DiskLink], *, is_refusing: bool
) -> tuple[Grade, str]:
    left = health.survives_disks
    if distrust := cluster.catalog.distrust:
        return "critical", distrust.message
    if cluster.pool.outdated_by:
        return "critical", OUTDATED
    if unreadable:
        return "critical", "Some objects cannot be read in full. To list them, run: raidpoly repair"
    behind = sum(link.online and link.history.setbacks > 0 for link in links)
    checking = f"Checking {count_text(behind, 'disk')} that may have lost shards." if behind else ""
    if left is not None and left < 0:
        return "critical", checking or (
            "Some objects have too few good shards in reach. "
            "Bring missing disks back, then run: raidpoly repair"
        )
    is_whole = not health.degraded_segments and not health.degraded_records and not behind
    is_sound = is_whole and not is_refusing and all(d.online and not d.read_only for d in links)
    sentences = [
        _protection(health),
        _reliance_on_catalog(cluster, health),
        checking,
        "Writes are refused." if is_refusing else "",
    ]
    return "healthy" if is_sound else "degraded", " ".join(filter(None, sentences))


def _protection(health: Health) -> str:
    disks, devices = health.survives_disks, health.survives_devices
    if disks is None:
        return "No data is stored yet."
    if disks == 0:
        return "Every object is readable, but the weakest survives no more disk failures."
    sentence = f"Every object survives {count_text(disks, 'more disk failure')}."
    if devices is not None and devices < disks:
        lost = f"only {count_text(devices, 'device')}" if devices else "no device"
        sentence += f" Disks share devices, so {lost} can be lost."
    return sentence


def _reliance_on_catalog(cluster: Cluster, health: Health) -> str:
    shares, disks = cluster.store.keys.shares(), health.survives_disks
    if shares is None or disks is None or shares.held - shares.needed >= disks:
        return ""
    return (
        f"If the catalog is lost too, the key takes {shares.needed} disks, "
        f"and {shares.held} work{'s' * (shares.held == 1)}."
    )


async def _warnings(cluster: Cluster, links: list[DiskLink], refusal: str | None) -> list[str]:
    warnings = [refusal] if refusal else []
    warnings += [
        f"Disk {link.id} cannot remove some deleted shards, so their space is not freed: "
        f"{link.stuck_garbage}. Check its file system."
        for link in links
        if link.stuck_garbage
    ]
    warnings += [
        f"Disk {link.id} keeps {link.status.kept_bytes:,} bytes in pack.sqlite.damaged-* under "
        f"{link.row.path}. To free the space, move them to another drive. Remove them "
        "only once `raidpoly audit --deep` is clean and no object is missing."
        for link in links
        if link.status and link.status.kept_bytes
    ]
    warnings += await encryption.warnings(cluster)
    warnings += [
        f"Alerts to {target.url} ({target.id}) are not getting through, because "
        f"{target.last_error}. They are tried again. Check it with: raidpoly alert test"
        for target in await cluster.catalog.read(describe_targets)
        if target.last_error
    ]
    warnings += fit.layout_warnings(await profiles_in_use(cluster.store), cluster.pool.view())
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
            warnings += [f"Node {name}: {reason}" for reason in node.refusals.values()]
            if node.status.format < FORMAT:
                warnings.append(
                    f"Node {name} runs an earlier release, which keeps format {node.status.format} "
                    "and does not probe its drives. Upgrade it."
                )
    if slow := [name for name, kernel in kernels.items() if kernel == "numpy"]:
        warnings.append(
            f"The slower NumPy codec is in use on {', '.join(slow)}. "
            "Install a C compiler, then install raidpoly again."
        )
    if await cluster.catalog.read(garbage.any_kept):
        warnings.append(
            "Shards of unknown origin are being kept. To see whether they are objects' shards, "
            "run `raidpoly recover`. Free the rest with: raidpoly repair --discard-strays"
        )
    return warnings


ROUTES = [Route("GET", "status", NoArguments, describe, Role.READ_ONLY)]
