"""Which of the faults that were injected are still active."""

import asyncio
import secrets
import time
from typing import Any

from coordinator.catalog.storage import segments
from coordinator.catalog.upkeep import faults
from coordinator.catalog.upkeep.faults import Entry
from coordinator.objects.store import Store
from coordinator.pool.link import NodeLink
from coordinator.topology.disks import Membership
from coordinator.upkeep.faults.guard import Spans
from raidpoly.protocol.fault_messages import Conditions
from raidpoly.protocol.messages import Check, CheckReply, Empty, NodeError, Problem
from raidpoly.protocol.reports.simulate import Fault
from raidpoly.shards.names import SEGMENT_ID_BYTES

# A fault whose end cannot be confirmed in this time counts as active.
ASK_SECONDS = 0.5
# An entry is made before its fault, so a young one that seems over may be yet to begin.
SETTLED_NS = 60 * 10**9
# Which shards these have hit is not known until an audit has read the whole disk.
UNTIL_AUDITED = ("rollback", "corrupt")


def new_entry(name: bytes | None = None, spans: Spans | None = None, **fault: Any) -> Entry:
    described = Fault(started_ns=time.time_ns(), **fault)
    return Entry(secrets.token_bytes(16), described, name, spans or [])


async def active_faults(store: Store) -> list[Fault]:
    return [entry.fault for entry in await review(store, SETTLED_NS)]


async def review(store: Store, settled_ns: int = 0) -> list[Entry]:
    """The active entries. Those that have ended are struck off, unless they are too young."""
    entries = await store.catalog.read(faults.load)
    if any(entry.fault.kind in UNTIL_AUDITED for entry in entries):
        await store.pool.sync()
    names = {entry.fault.node for entry in entries} & store.pool.nodes.keys()
    replies = {name: asyncio.create_task(_conditions(store.pool.nodes[name])) for name in names}

    async def is_active(entry: Entry) -> bool:
        fault = entry.fault
        if fault.node not in replies:
            return False
        if fault.disk is None:
            return await replies[fault.node] is None
        link = store.pool.disks.get(fault.disk)
        if link is None or link.row.membership is Membership.REMOVED:
            return False
        if entry.name:
            segment = await store.catalog.read(segments.get, entry.name[:SEGMENT_ID_BYTES])
            shards = segments.shards_of(segment.id, segment.layout) if segment else []
            if not segment or (entry.name, link.id) not in shards:
                return False
            try:
                reply = await link.call("check", Check(entry.name), CheckReply, ASK_SECONDS)
            except NodeError:
                return True
            return reply.root != segment.seal.root
        if fault.kind in UNTIL_AUDITED:
            return (link.history.verified_ns or 0) <= fault.started_ns
        conditions = await replies[fault.node]
        if conditions is None:
            return True
        if fault.kind == "copy":
            return link.id in conditions.copied
        if fault.kind == "wipe":
            return not (link.online and link.id in conditions.by_disk)
        return fault.kind in conditions.by_disk.get(link.id, [])

    verdicts = list(zip(entries, await asyncio.gather(*map(is_active, entries)), strict=True))
    await asyncio.gather(*replies.values())
    before = time.time_ns() - settled_ns
    if ended := [e for e, active in verdicts if not active and e.fault.started_ns <= before]:
        await store.catalog.write(faults.remove, ended)
    return [entry for entry, active in verdicts if active]


async def _conditions(node: NodeLink) -> Conditions | None:
    """None if the node does not answer."""
    try:
        return await node.call("faults", Empty(), Conditions, ASK_SECONDS)
    except NodeError as error:
        return None if error.problem is Problem.UNREACHABLE else Conditions({})
