"""Live faults, what-if and durability forecasts."""

import asyncio
import statistics
from collections import defaultdict
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from coordinator.api.admin.audit import Audit, start_audit
from coordinator.api.admin.routing import NoArguments, Route
from coordinator.catalog.access.identity import Identity
from coordinator.catalog.namespace import buckets
from coordinator.cluster import Cluster
from coordinator.topology.disks import Membership
from coordinator.upkeep.faults import injector
from coordinator.upkeep.faults.active_faults import UNTIL_AUDITED, active_faults
from coordinator.upkeep.faults.damage import DamageRequest
from coordinator.upkeep.faults.selection import disks_named
from coordinator.upkeep.faults.what_if import what_if
from raidpoly.protocol.fault_messages import Delay
from raidpoly.protocol.messages import Count
from raidpoly.protocol.reports.simulate import (
    ConditionKind,
    Durability,
    Fault,
    Harm,
    Restoration,
    Scenario,
    WhatIf,
)
from raidpoly.simulation import overlap
from raidpoly.simulation.durability import forecast

WriteTargets = Annotated[list[str], Meta(min_length=1, max_length=1000)]
"""Names of nodes, and ids or paths of disks."""

MAX_PROFILES = 16


class FaultRequest(Struct, forbid_unknown_fields=True):
    kind: Literal[ConditionKind, "wipe", "kill", "copy", "rollback"]
    targets: WriteTargets
    delay_seconds: Delay = 0.5
    force: bool = False


class Corruption(Struct, forbid_unknown_fields=True):
    targets: WriteTargets
    file: Annotated[str, Meta(min_length=1, max_length=4096)] | None = None
    """Its path within the disk. This and the harm are chosen at random if not given."""
    harm: Harm | None = None
    seed: Count | None = None
    force: bool = False


class Restore(Struct, forbid_unknown_fields=True):
    targets: Annotated[list[str], Meta(max_length=1000)] = []
    """Empty for all."""
    keep_damage: bool = False
    """Leave damaged shards for reads and audits to find."""


class Supposition(Struct, forbid_unknown_fields=True):
    targets: WriteTargets
    cursor: Annotated[str, Meta(pattern=r"^([0-9a-f]{8}([0-9a-f]{52})?)?\Z")] = ""
    limit: Annotated[int, Meta(ge=1, le=1000)] = 1000


async def list_faults(cluster: Cluster, _: Identity, __: NoArguments) -> list[Fault]:
    return await active_faults(cluster.store)


async def inject(cluster: Cluster, _: Identity, request: FaultRequest) -> list[Fault]:
    if request.kind == "wipe":
        return await injector.wipe(cluster.store, request.targets, request.force)
    if request.kind == "kill":
        return await injector.kill(cluster.store, request.targets, request.force)
    if request.kind == "copy":
        return await injector.copy(cluster.store, request.targets)
    if request.kind == "rollback":
        return await injector.roll_back(cluster.store, request.targets, request.force)
    return await injector.impose(
        cluster.store, request.kind, request.targets, request.delay_seconds, request.force
    )


async def damage(cluster: Cluster, _: Identity, request: DamageRequest) -> list[Fault]:
    return await injector.damage(cluster.store, request)


async def corrupt(cluster: Cluster, _: Identity, request: Corruption) -> list[Fault]:
    return await injector.corrupt(cluster.store, **msgspec.structs.asdict(request))


async def restore(cluster: Cluster, identity: Identity, request: Restore) -> Restoration:
    done = await injector.restore(
        cluster.store, cluster.membership, request.targets, request.keep_damage
    )
    if any(fault.kind in UNTIL_AUDITED for fault in done.restored):
        done.jobs.append(await start_audit(cluster, identity, Audit(repair=True)))
    return done


async def suppose(cluster: Cluster, _: Identity, query: Supposition) -> WhatIf:
    await cluster.pool.refresh(injector.REFRESH_SECONDS)
    failed = {link.id for link in disks_named(cluster.pool, query.targets)}
    cursor = bytes.fromhex(query.cursor)
    return await cluster.catalog.scan(
        what_if, cluster.pool.view(), failed, cursor, query.limit, cluster.pool.disks_needed
    )


async def durability(cluster: Cluster, _: Identity, given: dict[str, Any]) -> Durability:
    """Takes any of a Scenario's fields. The others are this cluster's, where it has them."""
    in_use = (bucket.profile for bucket in await cluster.catalog.read(buckets.list_all))
    profiles = list(dict.fromkeys([cluster.store.default_profile, *in_use]))
    links = [d for d in cluster.pool.disks.values() if d.row.membership is Membership.ACTIVE]
    own: dict[str, Any] = {
        "profiles": [str(profile) for profile in profiles[:MAX_PROFILES]],
        "disks": len(links),
        "scrub_seconds": cluster.settings.scrub_period_seconds,
    }
    if sizes := [link.total_bytes for link in links if link.status]:
        own["disk_bytes"] = int(statistics.mean(sizes))
    if limit := cluster.settings.background_bytes_per_second:
        own["rebuild_bytes_per_second"] = limit
    scenario = msgspec.convert({k: v for k, v in own.items() if v} | given, Scenario)
    groups = defaultdict(list)
    if scenario.disks == len(links):
        for layout in (count.layout for count in await cluster.pool.recount()):
            if not layout.record and None not in layout.disks:
                groups[layout.profile].append([disk for disk in layout.disks if disk])

    def work_out() -> Durability:
        placed = {profile: overlap.measured(profile, own) for profile, own in groups.items()}
        return forecast(scenario, widen="disks" not in given, placed=placed)

    return await asyncio.to_thread(work_out)


ROUTES: list[Route[Any]] = [
    Route("GET", "simulate/faults", NoArguments, list_faults),
    Route("POST", "simulate/fault", FaultRequest, inject),
    Route("POST", "simulate/damage", DamageRequest, damage),
    Route("POST", "simulate/corrupt", Corruption, corrupt),
    Route("POST", "simulate/restore", Restore, restore),
    Route("POST", "simulate/what-if", Supposition, suppose),
    Route("POST", "simulate/durability", dict, durability),
]
