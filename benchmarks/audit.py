"""Audits and repair, on real processes. Linux only, because memory is read from /proc.

Run `python -m benchmarks.audit` from the checkout. It exits 1 if a target is missed. Every result
is checked before it is counted, and the data is in the page cache.
"""

import asyncio
import contextlib
import os
import random
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.figures import exit_status, report
from coordinator.catalog.storage import segments
from coordinator.topology.layout import Layout
from raidpoly.client.admin import Admin
from raidpoly.client.client import client_for
from raidpoly.local.launcher import throwaway_cluster
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.jobs import Job, RepairReport
from raidpoly.protocol.reports.members import ChangeReport
from raidpoly.shards.directory import SHARDS
from raidpoly.shards.encoder import encode_segment
from raidpoly.shards.names import segment_id, shard_name
from raidpoly.shards.profile import Profile
from tests.rig import Rig, flip

MIB = 1 << 20
OBJECT_BYTES = 64 * MIB
SMALL_OBJECTS = 300
INVENTORY_SHARDS = 100_000


def cpu_seconds(folders):
    fields = ((folder / "stat").read_text().rpartition(")")[2].split() for folder in folders)
    return sum(int(field[11]) + int(field[12]) for field in fields) / os.sysconf("SC_CLK_TCK")


class Bench:
    """A 4+2 cluster whose background jobs stand still."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.admin = Admin(cluster.connection)
        self.keys = []

    def grow_to(self, count, size):
        content = random.Random(1).randbytes(size)
        keys = iter([str(number) for number in range(len(self.keys), count)])

        async def put(client):
            for key in keys:
                await client.put("bench", key, content)
                self.keys.append(key)

        async def fill():
            async with client_for(self.cluster.connection) as client:
                await asyncio.gather(*(put(client) for _ in range(2 if size > MIB else 32)))

        asyncio.run(fill())

    def get_seconds(self):
        async def read():
            async with client_for(self.cluster.connection) as client:
                started = time.perf_counter()
                for key in self.keys:
                    async with client.open("bench", key) as chunks:
                        assert sum([len(chunk) async for chunk in chunks]) == OBJECT_BYTES
                return time.perf_counter() - started

        return min(asyncio.run(read()) for _ in range(3))

    def job(self, route, kind, **arguments):
        started = time.perf_counter()
        result = self.admin.finish(self.admin.post(route, Job, **arguments), kind)
        return time.perf_counter() - started, result

    def audit(self, rounds=3, **arguments):
        runs = [self.job("audit", AuditReport, **arguments) for _ in range(rounds)]
        assert all(result.verdict == "clean" for _, result in runs)
        return min(runs, key=lambda run: run[0])

    def rebuild_seconds(self):
        """Every shard of one disk is deleted. The time includes finding that out."""
        root = Path(self.cluster.disks[0].path)
        shutil.rmtree(root / SHARDS, ignore_errors=True)
        for path in root.glob("log/*.log"):
            path.unlink()
        seconds, result = self.job("repair", RepairReport)
        assert result.mended_segments >= len(self.keys) and not result.degraded_segments
        return seconds

    def costs_of(self, work):
        """The work's seconds, and the processes' CPU seconds and summed peak resident bytes."""
        folders = [Path(f"/proc/{pid}") for pid in self.pids()]
        for folder in folders:
            (folder / "clear_refs").write_text("5")
        cpu_before = cpu_seconds(folders)
        seconds = work()
        peaks = (re.search(r"VmHWM:\s*(\d+)", (f / "status").read_text())[1] for f in folders)
        return seconds, cpu_seconds(folders) - cpu_before, sum(map(int, peaks)) << 10

    def pids(self):
        names = ["coordinator", *(disk.node for disk in self.cluster.disks)]
        return [self.cluster.processes.pid(name) for name in names]

    def measure(self):
        costs = {
            "audit": self.costs_of(lambda: self.audit()[0]),
            "deep audit": self.costs_of(lambda: self.audit(2, deep=True)[0]),
            "rebuild": self.costs_of(lambda: min(self.rebuild_seconds() for _ in range(2))),
        }
        self.audit(1)
        return costs


@contextlib.contextmanager
def bench(**options):
    with throwaway_cluster(**options, settings={"job_interval_seconds": 1e6}) as cluster:
        yield Bench(cluster)


def scale(cluster, what, count, size):
    cluster.grow_to(count, size)
    before = cluster.measure()
    cluster.grow_to(10 * count, size)
    after = cluster.measure()
    for work in before:
        for at, cost in enumerate(["time", "CPU time", "peak memory"]):
            ratio = after[work][at] / before[work][at]
            report(f"{work}, ten times the {what}: {cost}", ratio, "×", at_most=10)
    return {work: seconds for work, (seconds, _, _) in after.items()}


def large_objects():
    with bench() as cluster:
        seconds = scale(cluster, "bytes", 1, OBJECT_BYTES)
        seconds["GET"] = cluster.get_seconds()
        for work, spent in seconds.items():
            report(f"{work} of 640 MiB", 10 * OBJECT_BYTES / MIB / spent, "MiB/s")
        result = cluster.audit(1)[1]
        share = 100 * result.moved_bytes / result.checked_bytes
        report("clean audit: bytes moved, of those checked", share, "%", at_most=0.1)
        report(
            "audit against deep audit", seconds["deep audit"] / seconds["audit"], "×", at_least=3
        )
        report("rebuild against GET", seconds["GET"] / seconds["rebuild"], "×", at_least=0.5)


def small_objects():
    with bench() as cluster:
        for work, spent in scale(cluster, "objects", SMALL_OBJECTS, 4096).items():
            report(
                f"{work} of {len(cluster.keys):,} small objects", len(cluster.keys) / spent, "/s"
            )


def loopback_bytes(work):
    """All that crosses the loopback interface meanwhile, so nothing else may be running."""

    def count():
        return int(re.search(r"\blo: *(\d+)", Path("/proc/self/net/dev").read_text())[1])

    before = count()
    return work(), count() - before


def mending():
    with bench(disks=7) as cluster:
        cluster.grow_to(1, OBJECT_BYTES)
        disk, file = next(
            (d, file) for d in cluster.cluster.disks for file in Path(d.path, SHARDS).glob("*/*")
        )
        flip(file, 9 * MIB)
        (_, result), moved = loopback_bytes(lambda: cluster.job("audit", AuditReport, repair=True))
        assert result.verdict == "repaired"
        report("one rotted byte in 64 MiB, found and mended", moved / MIB, "MiB", at_most=4)
        _, moved = loopback_bytes(lambda: cluster.job("disk/drain", ChangeReport, disk=disk.id))
        cluster.audit(1, deep=True)
        report(
            "drain: bytes moved, of those the disk held", 4 * moved / OBJECT_BYTES, "×", at_most=2.1
        )


async def inventory(root):
    """In one process, and with the shards put in place in bulk, to spare 100,000 uploads."""
    rig = await Rig(root, profile="1+1").start(2, bucket=None)
    try:
        link = next(iter(rig.pool.disks.values()))
        disk = rig.nodes[rig.node_of(link.id)].find(link.id)[1]
        layout, shards, rows = Layout.on(1, rig.pool.disks), [], []
        for number in range(INVENTORY_SHARDS + 5):
            id_ = segment_id(b"12345678", number, record=False)
            seal, (shard, _) = encode_segment(id_, Profile(1, 1), b"x")
            shards.append((shard_name(id_, layout.profile, 0), shard))
            rows.append(segments.Segment(seal, layout, "bench", str(number)))
        chosen = random.Random(1).sample(range(len(rows)), 10)
        disk.log.put([shard for at, shard in enumerate(shards) if at not in chosen[:5]], {})
        known = [row for at, row in enumerate(rows) if at not in chosen[5:]]
        await rig.catalog.write(lambda tx: [segments.insert(tx, row) for row in known])
        result, started = AuditReport(), time.perf_counter()
        await rig.cluster.auditor(result).take_inventory(link)
        seconds = time.perf_counter() - started
        assert result.counts == {"missing": 5, "stray": 5}
        assert {f.segment for f in result.findings} == {rows[at].id.hex() for at in chosen}
        label = f"10 differences among {INVENTORY_SHARDS:,} shards"
        report(f"{label}: moved", result.moved_bytes / 1000, "KB", at_most=10)
        report(f"{label}: time", seconds, "s")
    finally:
        await rig.close()


def main():
    large_objects()
    small_objects()
    mending()
    with tempfile.TemporaryDirectory() as root:
        asyncio.run(inventory(root))
    return exit_status()


if __name__ == "__main__":
    sys.exit(main())
