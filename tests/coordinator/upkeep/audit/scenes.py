"""Running an audit on a rig, and planting what it should find."""

import asyncio
import hashlib

from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.shards.geometry import payload_bytes
from raidpoly.shards.names import shard_name
from raidpoly.shards.records import Attributes
from tests.rig import BUCKET, MIB, chunked, noise

DATA = noise(2 * MIB + 12345)


async def audit(rig, *, repair=False, **options):
    report = AuditReport(**options)
    await rig.cluster.auditor(report).run(repair=repair)
    return report


async def stored(rig, key="file", data=DATA):
    await rig.put(key, data)
    (segment,) = await rig.segments(key)
    return segment


async def put_small(rig, count):
    await asyncio.gather(*(rig.put(f"small/{n}", noise(100 + n, n)) for n in range(count)))


async def crash_during_upload(rig):
    """Restart the coordinator with an upload's shards on the disks and no trace in the catalog."""
    upload = rig.store.receive(BUCKET, "doomed", chunked(DATA))
    content = await upload.__aenter__()
    await rig.stop_coordinator()
    await upload.__aexit__(None, None, None)
    await rig.start_coordinator()
    return content.segments[0]


async def commit(rig, content, data):
    await rig.store.put(content, hashlib.md5(data).hexdigest(), Attributes())


def disk_of(rig, disk):
    """The node's own handle on a disk."""
    return rig.nodes[rig.node_of(disk)].find(disk)[1]


def name_of(segment, index):
    return shard_name(segment.id, segment.layout.profile, index)


def payload_of(segment):
    return payload_bytes(segment.layout.profile, segment.seal.size)


def replace_payload(rig, segment, index, payload):
    """The footer stays."""
    with rig.shard_file(segment, index).open("r+b") as file:
        file.write(payload[: payload_of(segment)])


def found(report):
    return sorted((finding.kind, finding.index) for finding in report.findings)
