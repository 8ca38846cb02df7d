"""Placement, health and repair with thousands of disks.

    python -m benchmarks.disks [DISKS]

It exits 1 if a target is missed. The real placer fills 10,000 disks of 16 TB to 60%, and a real
coordinator is then given their layouts. 1,000 disks of mixed size are filled and added to, and of
300 a third are replaced in turn. To be quick, segments are placed and moved many at a time.
"""

import asyncio
import functools
import gc
import logging
import multiprocessing
import random
import resource
import statistics
import sys
import time
from collections import Counter, defaultdict

import aiohttp
import uvloop
from msgspec.structs import replace

from benchmarks.figures import exit_status, report
from benchmarks.simulated_nodes import KEYS, METRICS_TOKEN, prepared
from coordinator.topology.census import Census
from coordinator.topology.disks import DiskView
from coordinator.topology.placer import Placer
from coordinator.topology.spares import Snapshot
from coordinator.upkeep.repair.balance import plan_moves
from coordinator.upkeep.repair.plan import wanted_layout
from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.protocol.reports.status import Status
from raidpoly.protocol.signing import Credentials
from raidpoly.shards.profile import DEFAULT_PROFILE as PROFILE

TB = 10**12
SHARD_BYTES = 16 << 20
ROUNDS = 9
IDLE_SECONDS = 20
SCRAPER = {"Authorization": f"Bearer {METRICS_TOKEN}"}
generator = random.Random(1)


def new_disk(number, terabytes=16):
    """Twenty disks to a node, and five zones."""
    node, id_ = number // 20, f"{generator.getrandbits(48):012x}"
    return DiskView(id_, f"node{node}", f"zone{node % 5}", free_bytes=terabytes * TB)


class Model:
    """Disks, and the number of full segments in each layout."""

    def __init__(self, disks):
        self.empty = {disk.id: disk for disk in disks}
        self.segments, self.census = Counter(), Census()

    def view(self):
        self.census.follow({(x.key, n, n * SHARD_BYTES) for x, n in (+self.segments).items()})
        stored = self.census.stored_bytes
        views = {
            id_: replace(disk, stored_bytes=stored[id_], free_bytes=disk.free_bytes - stored[id_])
            for id_, disk in self.empty.items()
        }
        return Snapshot(views, self.census.groups)

    def fill(self):
        placer = Placer(self.census.groups)
        left = 0.6 * sum(disk.free_bytes for disk in self.empty.values()) / PROFILE.n
        most = int(0.003 * min(disk.free_bytes for disk in self.empty.values()) / SHARD_BYTES)
        while left > 0:
            placer.update(self.view(), recounted=True)
            for _ in range(3 * len(self.empty)):
                count = generator.randint(1, most)
                self.segments[placer.place(PROFILE, count * SHARD_BYTES)] += count
                if (left := left - count * SHARD_BYTES) <= 0:
                    break
        return self

    def move(self, actual, wanted, count):
        self.segments[actual] -= count
        self.segments[wanted] += count

    def rebuild(self, dead):
        """With a new count after every 32 GB of each layout. Returns the disks read and written."""
        self.empty[dead] = replace(self.empty[dead], online=False)
        read, written = Counter(), Counter()
        while True:
            disks = self.view()
            if not (due := self.census.on([dead])):
                del self.empty[dead]
                return read, written
            for layout, segments, _ in due:
                wanted, count = wanted_layout(layout, disks, 0), min(segments, 2000)
                self.move(layout, wanted, count)
                read.update(
                    dict.fromkeys([d for d in layout.disks if d != dead][: layout.k], count)
                )
                written.update(dict.fromkeys(set(wanted.disks) - set(layout.disks), count))

    def add(self, disks):
        """Returns the bytes that the rebalance moves."""
        self.empty |= {disk.id: disk for disk in disks}
        moves = plan_moves(self.census, self.view(), {}, [disk.id for disk in disks])
        for move in moves:
            self.move(move.actual, move.wanted, round(move.shard_bytes / SHARD_BYTES))
        return sum(move.shard_bytes * move.shards for move in moves)

    def report_fills(self, label):
        disks = self.view().values()
        least, most = (extreme(disk.fill for disk in disks) for extreme in (min, max))
        note = f"{least:.1%} to {most:.1%} full, {len(+self.segments):,} groups"
        report(label, 100 * (most / least - 1), "%", at_most=5, note=note)


def measure_place(count):
    placer, calls = Placer(), 200_000
    placer.update({d.id: d for d in map(new_disk, range(count))}, recounted=True)
    started = time.process_time()
    for _ in range(calls):
        placer.place(PROFILE, 1024)
    microseconds = 1e6 * (time.process_time() - started) / calls
    report(f"placing a small write on {count:,} empty disks", microseconds, "µs")


def measure_growth():
    sizes = [4, 8, 12, 16, 20]
    disks = [new_disk(number, generator.choice(sizes)) for number in range(1000)]
    model = Model(disks).fill()
    model.report_fills("fill of 1,000 disks of mixed size")
    added = [new_disk(20 * (50 + n % 5), generator.choice(sizes)) for n in range(50)]
    share = sum(d.free_bytes for d in added) / sum(d.free_bytes for d in disks + added)
    minimum = model.census.stored_bytes.total() * share
    report("moved onto 50 more, against the minimum", model.add(added) / minimum, "×", at_most=1.2)
    model.report_fills("fill after that rebalance")


def measure_ageing():
    model = Model(map(new_disk, range(300))).fill()
    for deaths in range(1, 101):
        dead = generator.choice(list(model.empty.values()))
        model.rebuild(dead.id)
        model.add([replace(new_disk(0), node=dead.node, zone=dead.zone)])
        if deaths in (30, 100):
            model.report_fills(f"fill of 300 disks, after {deaths} have been replaced")


async def time_between_writes(catalog, rows, label, action):
    """Before each round, the counts of 1,000 layouts change."""
    seconds, query = [], "UPDATE layouts SET shard_bytes = shard_bytes + 1 WHERE layout = ?"
    for _ in range(ROUNDS):
        await catalog.write(
            lambda tx: tx.sql.many(query, [row[:1] for row in generator.sample(rows, 1000)])
        )
        started = time.monotonic()
        await action()
        seconds.append(time.monotonic() - started)
    note = f"first {seconds[0]:.2f} s, slowest {max(seconds):.2f} s"
    report(label, statistics.median(seconds), "s", below=0.5, note=note)


async def measure_coordinator(disks, rows):
    segments = sum(row[1] for row in rows) // 2
    async with prepared(disks, rows) as (nodes, serving), aiohttp.ClientSession() as session:
        started = time.monotonic()
        async with serving as (cluster, url):
            gc.freeze()  # As the coordinator's command does.
            gc.set_threshold(20_000)
            pool, admin = cluster.pool, Admin(Connection(url, Credentials(*KEYS.values())))
            while not all(link.online for link in pool.disks.values()):
                await asyncio.sleep(0.1)
            report("starting a coordinator", time.monotonic() - started, "s")
            for _ in "noticed", "looked over":  # As happens once to every new catalog.
                await cluster.rebalancer.background_pass()

            time_of = functools.partial(time_between_writes, cluster.catalog, rows)

            def status(margins):
                async def ask():
                    answer = await asyncio.to_thread(admin.get, "status", Status)
                    assert len(answer.disks) == len(disks)
                    assert list(answer.segments_by_margin) == margins
                    assert sum(answer.segments_by_margin.values()) == segments

                return ask

            async def scrape():
                async with session.get(f"{url}/_metrics", headers=SCRAPER) as response:
                    assert (await response.read()).count(b"\nraidpoly_disk_online") == len(disks)

            async def plan():
                work = await cluster.reconciler._plan(0, set(), RepairReport())
                assert len(work) == len(pool.census.on([dead.id])) > 0
                for count in work:
                    assert dead.id not in wanted_layout(count.layout, pool.view(), 0).disks

            await time_of("status", status([2]))
            await time_of("a scrape of the metrics", scrape)
            started = time.process_time()
            await asyncio.sleep(IDLE_SECONDS)
            idle = 100 * (time.process_time() - started) / IDLE_SECONDS
            report("an idle coordinator's use of a core", idle, "%")
            dead = generator.choice(disks)
            nodes[dead.node].fail(dead.id)
            while pool.disks[dead.id].online:
                await asyncio.sleep(0.01)
            await time_of("planning after a disk's death", plan)
            await time_of("status, with that disk dead", status([1, 2]))


def serve(disks, rows):
    logging.disable(logging.WARNING)
    uvloop.run(measure_coordinator(disks, rows))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    report("that process's peak of memory", peak, "MiB")
    return exit_status()


def measure_many(count):
    model = Model(map(new_disk, range(count))).fill()
    model.report_fills(f"fill of {count:,} disks of 16 TB")
    peers = defaultdict(set)
    for layout in model.segments:
        for disk in layout.disks:
            peers[disk].update(layout.disks)
    loneliest = min(peers, key=lambda disk: len(peers[disk]))
    disks = list(model.view().values())
    rows = [(x.key, n, n * SHARD_BYTES) for x, n in model.segments.items()]
    rows += [(x.for_record.key, n, n * 300) for x, n in model.segments.items()]
    read, written = model.rebuild(loneliest)
    note = (
        f"{len(read)} read, {len(written)} written; "
        f"the busiest does {max((read + written).values()) / written.total():.0%} of one disk"
    )
    label = "disks that rebuild the one with the fewest peers"
    report(label, len(read | written), "disks", at_least=50, note=note)
    return disks, rows


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    # The coordinator gets a process of its own, which holds nothing of the model.
    with multiprocessing.get_context("spawn").Pool(1) as process:
        missed = process.apply(serve, measure_many(count))
    for disks in 6, 12, count:
        measure_place(disks)
    measure_growth()
    measure_ageing()
    sys.exit(missed or exit_status())


if __name__ == "__main__":
    main()
