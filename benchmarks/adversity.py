"""A local 4+2 cluster under adversity, as ratios to the same cluster when healthy.

Run `python benchmarks/adversity.py [dead] [slow] [rebuild] [crowd]`; Linux only. Healthy and
afflicted rounds take turns, and each figure is the median of their ratios. Exits 1 on a miss.
"""

import asyncio
import statistics
import sys
import time
from pathlib import Path

import figures
import uvloop
from s3 import LARGE, MIB, SMALL, Workload, repeat

from raidpoly.client.admin import Admin
from raidpoly.local.launcher import throwaway_cluster
from raidpoly.protocol.reports.status import Status

ROUNDS = 5
SECONDS = 2
LARGE_OBJECTS, SMALL_OBJECTS = 12, 1000
CROWD, CROWD_BYTES, CROWD_BOUND_MIB = 256, 16 * MIB, 1024


class Bench:
    def __init__(self, cluster, work):
        self.cluster, self.work = cluster, work
        self.admin = Admin(cluster.connection)

    async def fill(self):
        await repeat(lambda n: self.work.put(LARGE, n), 4, 600, LARGE_OBJECTS)
        await repeat(lambda n: self.work.put(SMALL, n), 32, 600, SMALL_OBJECTS)

    async def gets(self):
        large = await repeat(lambda n: self.work.get(LARGE, n % LARGE_OBJECTS), 4, SECONDS)
        small = await repeat(lambda n: self.work.get(SMALL, n % SMALL_OBJECTS), 32, SECONDS)
        return {
            "GET 64 MiB": large.per_second,
            "GET 4 KiB": small.per_second,
            "GET 64 MiB p99": large.milliseconds(0.99),
            "GET 4 KiB p99": small.milliseconds(0.99),
        }

    async def puts(self):
        large = await repeat(lambda n: self.work.put(LARGE, n % LARGE_OBJECTS), 4, SECONDS)
        small = await repeat(lambda n: self.work.put(SMALL, n % SMALL_OBJECTS), 32, SECONDS)
        return {"PUT 64 MiB": large.per_second, "PUT 4 KiB": small.per_second}

    async def status(self):
        return await asyncio.to_thread(self.admin.get, "status", Status)

    async def until(self, condition):
        deadline = time.monotonic() + 300
        while not condition(await self.status()):
            if time.monotonic() > deadline:
                raise TimeoutError("the cluster did not reach the expected state")
            await asyncio.sleep(0.2)

    async def healthy(self):
        await self.until(
            lambda s: s.health == "healthy" and all(d.state == "online" for d in s.disks)
        )

    def report(self, label, rounds, name, **bound):
        ratio = statistics.median(worse[name] / healthy[name] for healthy, worse in rounds)
        figures.report(f"{label}: {name}", ratio, "×", **bound)

    async def dead(self):
        rounds = []
        for _ in range(ROUNDS):
            healthy = await self.gets()
            self.cluster.kill("node1", "node2")
            rounds.append((healthy, await self.gets()))
            self.cluster.restart()
            await self.healthy()
        for name in "GET 64 MiB", "GET 4 KiB":
            self.report("two nodes dead", rounds, name, at_least=0.85)

    async def slow(self):
        """Reads begin as the disk turns slow, so they include the time it takes to notice."""
        rounds = []
        for _ in range(ROUNDS):
            healthy = await self.puts() | await self.gets()
            self.admin.post("simulate/fault", object, kind="slow", targets=["node1"])
            rounds.append((healthy, await self.gets() | await self.puts()))
            self.admin.post("simulate/restore", object)
            await self.healthy()
        for name in "GET 64 MiB p99", "GET 4 KiB p99":
            self.report("one disk 500 ms slow", rounds, name, at_most=2.0)
        for name in "PUT 64 MiB", "PUT 4 KiB":
            self.report("one disk 500 ms slow", rounds, name, at_least=0.7)

    async def rebuild(self):
        """A node misses some writes and comes back; the load runs while it is being caught up."""
        phases = {
            "GET 64 MiB": (lambda n: self.work.get(LARGE, n % LARGE_OBJECTS), 4),
            "GET 4 KiB": (lambda n: self.work.get(SMALL, n % SMALL_OBJECTS), 32),
            "PUT 64 MiB": (lambda n: self.work.put(LARGE, n % LARGE_OBJECTS), 4),
            "PUT 4 KiB": (lambda n: self.work.put(SMALL, n % SMALL_OBJECTS), 32),
        }
        rounds = []
        for _ in range(ROUNDS):
            healthy = {n: (await repeat(*phase, SECONDS)).per_second for n, phase in phases.items()}
            self.cluster.kill("node1")
            await repeat(lambda n: self.work.put(LARGE, 100 + n), 4, 600, 28)
            self.cluster.restart()
            await self.until(lambda status: status.repair)
            worse = {n: (await repeat(*phase, SECONDS)).per_second for n, phase in phases.items()}
            if not (await self.status()).degraded_segments:
                raise RuntimeError("the rebuild ended before the load did; give it more to do")
            rounds.append((healthy, worse))
            await self.healthy()
        for name in phases:
            self.report("during a rebuild", rounds, name, at_least=0.7)

    async def crowd(self):
        self.cluster.kill(*(names := self.cluster.processes.running().keys() - {"watchdog"}))
        self.cluster.restart()
        await self.healthy()
        idle = sum(self._memory_mib(name, "smaps_rollup", "Pss:") for name in names)
        timing = await repeat(lambda n: self.work.put(CROWD_BYTES, n), CROWD, 600, CROWD)
        peaks = {name: self._memory_mib(name, "status", "VmHWM:") for name in names}
        coordinator = peaks.pop("coordinator")
        figures.report("idle, all processes", idle, "MiB PSS")
        label = f"{CROWD} uploads at once"
        figures.report(label, timing.mib_per_second(CROWD_BYTES), "MiB/s")
        figures.report(f"{label}: coordinator's peak", coordinator, "MiB", at_most=CROWD_BOUND_MIB)
        figures.report(f"{label}: a node's peak", max(peaks.values()), "MiB")

    def _memory_mib(self, name, file, label):
        text = Path(f"/proc/{self.cluster.processes.pid(name)}/{file}").read_text()
        return int(text.split(f"\n{label}")[1].split()[0]) / 1024


async def run(cluster, scenario):
    connection = cluster.connection
    async with Workload.open(connection.endpoint, connection.credentials) as work:
        bench = Bench(cluster, work)
        await bench.fill()
        await getattr(bench, scenario)()


def main():
    for scenario in sys.argv[1:] or ["dead", "slow", "rebuild", "crowd"]:
        with throwaway_cluster(allow_faults=scenario == "slow") as cluster:
            uvloop.run(run(cluster, scenario))
    sys.exit(figures.exit_status())


if __name__ == "__main__":
    main()
