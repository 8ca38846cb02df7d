"""The catalog at ten times the size.

Run `python benchmarks/scale.py [OBJECTS]`. It exits 1 if a target is missed. Two coordinators,
each with twelve nodes, get SQLite catalogs of OBJECTS (1,000,000 by default) and of a tenth as
many. The rows are placed by the real placer and entered by the catalog's own functions; no shards
are written. The two are then timed in turns, in CPU time.
"""

import asyncio
import contextlib
import itertools
import logging
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

from blake3 import blake3
from figures import exit_status, report

from coordinator.api import server
from coordinator.api.admin.routing import NoArguments
from coordinator.api.admin.status import describe
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import listing, objects
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.segments import Segment
from coordinator.settings import Settings
from coordinator.upkeep.repair.plan import work_order
from coordinator.upkeep.repair.reconciler import BATCH_SEGMENTS
from nodes import lifecycle
from nodes.settings import Settings as NodeSettings
from raidpoly.shards.encoder import Seal
from raidpoly.shards.geometry import payload_bytes
from raidpoly.shards.names import segment_id
from raidpoly.shards.profile import DEFAULT_PROFILE as PROFILE
from raidpoly.shards.records import Attributes, ObjectRecord, encode_record

BUCKET = "bucket"
NODES = 12
COMMIT_OBJECTS = 20_000
ROUNDS = 15
CLUSTER = {"cluster_id": "benchmark", "cluster_secret": "the-benchmark-cluster-secret"}
generator = random.Random(1)


def key_of(number):
    """Ten thousand clients' folders, which fill at the same time."""
    return f"folder{number * 7919 % 10_000:04}/object{number}"


class Sample:
    """A running cluster whose catalog holds `count` objects."""

    def __init__(self, count):
        self.count = count

    async def start(self, stack):
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="raidpoly-")))
        keys = {"access_key": "BENCHMARK", "secret_key": "the-benchmark-secret-key"}
        settings = Settings(
            **CLUSTER, **keys, catalog=str(root / "catalog"), port=0, job_interval_seconds=1e6
        )
        self.cluster, url = await stack.enter_async_context(server.serving(settings))
        self.catalog, self.pool = self.cluster.catalog, self.cluster.pool
        for number in range(NODES):
            self.last_node = await stack.enter_async_context(contextlib.AsyncExitStack())
            node = NodeSettings(
                **CLUSTER,
                name=f"node{number}",
                disks=[str(root / f"disk{number}")],
                coordinators=[url],
                format=True,
            )
            await self.last_node.enter_async_context(lifecycle.serving(node))
        await self.pool.refresh()
        await self.cluster.store.create_bucket(BUCKET)
        for first in range(0, self.count, COMMIT_OBJECTS):
            numbers = range(first, min(first + COMMIT_OBJECTS, self.count))
            await self.catalog.write(self._enter, numbers)
            await self.pool.recount()
        self.layouts = len(await self.pool.recount())
        return self

    def _enter(self, tx, numbers):
        tx.sql.run("PRAGMA cache_size = -500000")  # For the writer alone, which is not timed.
        for number in numbers:
            key, size, digest = key_of(number), 1 << generator.randint(10, 22), bytes(32)
            layout = self.pool.place(PROFILE, payload_bytes(PROFILE, size))
            seal = Seal(segment_id(b"imported", number, record=False), size, digest, digest)
            data = Segment(seal, layout, BUCKET, key)
            record = ObjectRecord(BUCKET, key, size, "0" * 32, 0, [data.extent], Attributes())
            content = encode_record(tx.next_sequence(), record)
            record_id = segment_id(b"imported", number, record=True)
            seal = Seal(record_id, len(content), blake3(content).digest(), digest)
            segments.insert(tx, data)
            segments.insert(
                tx, Segment(seal, layout.for_record, BUCKET, key, data.id), content, record
            )
            objects.insert(tx, record, seal.id)

    async def lose_a_disk(self):
        await self.last_node.aclose()
        await self.pool.refresh()

    async def lookup(self):
        key = key_of(generator.randrange(self.count))
        assert (await self.cluster.store.head(BUCKET, key)).key == key

    async def listing_page(self):
        after = f"folder{generator.randrange(5000):04}"
        scope = listing.Scope(BUCKET, prefix="", delimiter="", after=after, limit=1000)
        assert len((await self.catalog.scan(listing.list_objects, scope)).items) == 1000

    async def status(self):
        status = await describe(self.cluster, Identity("", Role.ADMIN), NoArguments())
        assert sum(status.segments_by_margin.values()) == self.count

    async def next_repair(self):
        """The reconciler's own steps up to its first batch, with no grace for a dead disk."""
        await self.pool.recount()
        disks = self.pool.view()
        work = work_order(self.pool.census.unsettled(disks), disks, 0)
        assert bool(work) == any(not link.online for link in self.pool.disks.values())
        for count in work[:1]:
            page = self.catalog.read(segments.page_with_layout, count.layout, b"", BATCH_SEGMENTS)
            assert await page


async def compare(label, calls, small, large, method):
    times = {small: [], large: []}
    for _, sample in itertools.product(range(ROUNDS), times):
        started = time.process_time()
        for _ in range(calls):
            await method(sample)
        times[sample].append(1000 * (time.process_time() - started) / calls)
    before, after = map(statistics.median, times.values())
    report(label, after / before, "×", at_most=2, note=f"{before:.3f} ms, then {after:.3f} ms")


async def measure_catalog(count):
    async with contextlib.AsyncExitStack() as stack:
        samples = [await Sample(size).start(stack) for size in (count // 10, count)]
        print(", then ".join(f"{s.count:,} objects in {s.layouts:,} layouts" for s in samples))
        await compare("lookup", 200, *samples, Sample.lookup)
        await compare("listing page", 5, *samples, Sample.listing_page)
        await compare("status", 1, *samples, Sample.status)
        await compare("next repair, with none due", 1, *samples, Sample.next_repair)
        for sample in samples:
            await sample.lose_a_disk()
        await compare("status, with a dead disk", 1, *samples, Sample.status)
        await compare("next repair, with a dead disk", 1, *samples, Sample.next_repair)


def main():
    logging.disable(logging.WARNING)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    asyncio.run(measure_catalog(count))
    sys.exit(exit_status())


if __name__ == "__main__":
    main()
