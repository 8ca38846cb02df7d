"""A whole cluster inside the test's process: real sockets, files and SQLite."""

import asyncio
import contextlib
import hashlib
import inspect
import random
import time
from pathlib import Path

from coordinator.api import server
from coordinator.catalog.namespace import objects
from coordinator.settings import Settings
from coordinator.topology.health import assess
from nodes import lifecycle
from nodes.settings import Settings as NodeSettings
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.directory import shard_path
from raidpoly.shards.marker import format_disk
from raidpoly.shards.names import shard_name
from raidpoly.shards.records import Attributes

CLUSTER = {"cluster_id": "0123456789abcdef", "cluster_secret": "the-test-cluster-secret"}
ACCESS_KEY, SECRET_KEY = "RPTESTACCESSKEY00000", "the-test-secret-key-of-the-administrator"
BUCKET = "bucket"
KIB, MIB = 1 << 10, 1 << 20
NEVER = 1e6


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


async def until(condition, seconds=30):
    """Wait for a condition, plain or async, and return its value."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.02)


def flip(path, offset, length=1):
    """Invert bytes of a file in place."""
    with open(path, "r+b") as file:
        file.seek(offset)
        old = file.read(length)
        file.seek(offset)
        file.write(bytes(byte ^ 0xFF for byte in old))


async def chunked(data, size=300_000):
    for at in range(0, len(data), size):
        yield data[at : at + size]


class Rig:
    """Node i serves `root/disk{i}`. Background jobs stand still unless given an interval."""

    def __init__(self, root, clock=None, **settings):
        self.clock = clock
        self.root = Path(root)
        self.settings = {
            **CLUSTER,
            "access_key": ACCESS_KEY,
            "secret_key": SECRET_KEY,
            "catalog": str(self.root / "catalog.sqlite"),
            "port": 0,
            "segment_bytes": 4 * MIB,
            "job_interval_seconds": NEVER,
            "garbage_delay_seconds": 0,
            "shutdown_seconds": 0.5,
            **settings,
        }
        self.nodes = {}
        self._stacks = {}

    async def start(self, disks=6, bucket=BUCKET, **node_settings):
        await self.start_coordinator()
        for number in range(disks):
            format_disk(self.directory(number), CLUSTER["cluster_id"])
        await asyncio.gather(*(self.start_node(n, **node_settings) for n in range(disks)))
        if bucket:
            await self.store.create_bucket(bucket)
        return self

    async def close(self):
        for name in list(self._stacks):
            await self._stacks.pop(name).aclose()

    async def start_coordinator(self, **changes):
        self.settings.update(changes)
        running = await self._enter(
            "coordinator", server.serving(Settings(**self.settings), clock=self.clock)
        )
        self.cluster, self.url = running
        self.store, self.pool, self.catalog = (
            self.cluster.store,
            self.cluster.pool,
            self.cluster.catalog,
        )
        self.settings["port"] = int(self.url.rpartition(":")[2])

    async def stop_coordinator(self):
        await self._stacks.pop("coordinator").aclose()

    async def start_node(self, number, **changes):
        """Returns once the coordinator has heard how the node's disks are."""
        name = f"node{number}"
        settings = {"disks": [str(self.directory(number))], "coordinators": [self.url], **changes}
        serving = lifecycle.serving(NodeSettings(**CLUSTER, name=name, **settings))
        self.nodes[number] = await self._enter(name, serving)
        await until(lambda: name in self.pool.nodes and self.pool.nodes[name].status)
        await self.pool.refresh()

    async def lose_catalog(self, **changes):
        """Start again on an empty catalog, without waiting for the nodes' next announcement."""
        addresses = [self.pool.nodes[f"node{number}"].address for number in self.nodes]
        await self.stop_coordinator()
        for file in self.root.glob("catalog.sqlite*"):
            file.unlink()
        await self.start_coordinator(**changes)
        for address in addresses:
            await self.pool.announce(address)
        await self.pool.refresh()

    async def stop_nodes(self, *numbers):
        for number in numbers:
            del self.nodes[number]
            await self._stacks.pop(f"node{number}").aclose()
        await self.pool.refresh()

    def directory(self, number):
        return self.root / f"disk{number}"

    def node_of(self, disk):
        return int(self.pool.disks[disk].row.node.removeprefix("node"))

    async def put(self, key, data, bucket=BUCKET, condition=None):
        async with self.store.receive(bucket, key, chunked(data)) as content:
            etag = hashlib.md5(data).hexdigest()
            return await self.store.put(content, etag, Attributes(), condition=condition)

    async def put_part(self, key, upload, number, data):
        async with self.store.receive(BUCKET, key, chunked(data)) as content:
            return await self.store.put_part(content, upload, number, hashlib.md5(data).hexdigest())

    async def get(self, key, span=None, bucket=BUCKET):
        async with self.store.open(bucket, key, span and (lambda _: span)) as opened:
            return b"".join([chunk async for chunk in opened.chunks])

    async def segments(self, key, bucket=BUCKET):
        record = await self.store.head(bucket, key)
        return await self.catalog.read(objects.segments_of, record)

    def shard_file(self, segment, index):
        name = shard_name(segment.id, segment.layout.profile, index)
        return Path(shard_path(self.pool.disks[segment.layout.disks[index]].row.path, name))

    def shards_on_disks(self):
        """Name and disk of every shard that the running nodes hold."""
        disks = (
            directory.disk
            for node in self.nodes.values()
            for directory in node.directories.values()
            if directory.disk
        )
        return {(name, disk.id) for disk in disks for name in disk.names()}

    async def health(self):
        await self.store.readers.damage_recorded()
        return assess(await self.pool.recount(), self.pool.view())

    async def repair(self):
        progress = RepairReport()
        await self.cluster.reconciler.run_to_end(progress)
        return progress

    async def collect(self):
        """Twice: tombstones become garbage only once what they cover is gone."""
        await self.cluster.collector.run_once()
        await self.cluster.collector.run_once()

    async def _enter(self, name, context):
        stack = contextlib.AsyncExitStack()
        value = await stack.enter_async_context(context)
        self._stacks[name] = stack
        return value
