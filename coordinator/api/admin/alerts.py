"""Adds, lists, tests and removes the places that alerts go to."""

import asyncio
import time
from typing import Any

from msgspec import Struct

from coordinator.api.admin import status
from coordinator.api.admin.routing import NoArguments, Route
from coordinator.api.alerts import troubles
from coordinator.api.alerts.alerter import describe_targets
from coordinator.api.alerts.delivery import DeliveryError, deliver, require_usable, shown
from coordinator.catalog.access import alerts
from coordinator.catalog.access.identity import Identity
from coordinator.cluster import Cluster
from coordinator.errors import RefusedError
from raidpoly.protocol.reports.alerts import Target


class Add(Struct, forbid_unknown_fields=True):
    url: str


class Remove(Struct, forbid_unknown_fields=True):
    target: str
    """An id, or the whole URL."""


async def list_all(cluster: Cluster, _: Identity, __: NoArguments) -> list[Target]:
    return await cluster.catalog.read(describe_targets)


async def add(cluster: Cluster, _: Identity, new: Add) -> Target:
    await asyncio.to_thread(require_usable, new.url)  # Apprise is slow to load.
    target = await cluster.catalog.write(alerts.add, new.url)
    await cluster.members_recorder.confirm_secrets()
    return Target(id=target, url=shown(new.url))


async def remove(cluster: Cluster, _: Identity, named: Remove) -> Target:
    target, url = await cluster.catalog.write(alerts.remove, named.target)
    await cluster.members_recorder.confirm_secrets()
    return Target(id=target, url=shown(url))


async def test(cluster: Cluster, identity: Identity, none: NoArguments) -> list[Target]:
    """Each is tried once, now. Those that fail have a `last_error`."""
    if not (targets := await cluster.catalog.read(alerts.targets)):
        raise RefusedError("Alerts go nowhere yet. Add a place with: raidpoly alert add URL")
    sign = troubles.Sign("test", None, "Alerts get through to here.", "raidpoly status")
    now = await status.describe(cluster, identity, none)
    (message,) = troubles.messages_about([sign], [], now.cluster, now, time.time_ns())

    async def attempt(target: str, url: str) -> Target:
        try:
            await deliver(url, message)
        except DeliveryError as error:
            return Target(id=target, url=shown(url), last_error=str(error))
        return Target(id=target, url=shown(url))

    return await asyncio.gather(*(attempt(*target) for target in targets.items()))


ROUTES: list[Route[Any]] = [
    Route("GET", "alerts", NoArguments, list_all),
    Route("POST", "alert/add", Add, add),
    Route("POST", "alert/remove", Remove, remove),
    Route("POST", "alert/test", NoArguments, test),
]
