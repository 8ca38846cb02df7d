"""A real coordinator, with a catalog of layouts and nodes that are only simulated.

The nodes answer inside its process, so their replies are decoded but cross no socket. The catalog
counts segments, and has no rows for them.
"""

import contextlib
import tempfile
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from coordinator.api import server
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.storage import members
from coordinator.settings import Settings
from raidpoly.codec import kernel_name
from raidpoly.protocol import messages
from raidpoly.protocol.messages import Announcement, Condition, DiskStatus, NodeError, Problem
from raidpoly.shards.marker import FORMAT
from raidpoly.shards.packing import pack, unpack

CLUSTER = {"cluster_id": "benchmark", "cluster_secret": "the-benchmark-cluster-secret"}
KEYS = {"access_key": "BENCHMARK", "secret_key": "the-benchmark-secret-key"}
METRICS_TOKEN = "the-benchmark-metrics-token"


class SimulatedNode:
    def __init__(self, disks):
        self.disks, self.dead = disks, set()
        self.address = Announcement(disks[0].node, f"http://{disks[0].node}.invalid", disks[0].zone)
        self._stamps, self._status = {}, None

    def fail(self, disk):
        self.dead.add(disk)
        self._status = None

    async def call(self, path, message, kind, timeout_seconds):
        match path.split("/")[2:]:
            case ["status"]:
                self._status = self._status or pack(self._describe())
                return unpack(self._status, kind)
            case ["disks", _, "marks"]:
                return messages.Marks([])
            case ["disks", disk, "putkey"]:
                self._stamps[disk], self._status = message.key.stamp, None
                return self._stamps[disk]
            case ["disks", _, "write" | "delete"]:
                return messages.Changed()
        raise NodeError(Problem.REFUSED, "it is not simulated")

    async def connect(self):
        return SimpleNamespace(closed=False, expect=lambda _: None, abort=lambda: None)

    def close(self):
        pass

    def _describe(self):
        reports = [
            DiskStatus(
                f"/mnt/{disk.id}",
                disk.id,
                problem="Reads fail" if disk.id in self.dead else None,
                condition=Condition.FAILING if disk.id in self.dead else Condition.WORKING,
                total_bytes=disk.capacity_bytes,
                free_bytes=disk.free_bytes,
                device=disk.id,
                file_system=disk.id,
                key=self._stamps.get(disk.id),
            )
            for disk in self.disks
        ]
        return messages.NodeStatus(self.address.node, kernel_name(), reports, "run", FORMAT)


def _enter(tx, nodes, rows):
    for node in nodes:
        members.put_node(tx, node.address)
        for disk in node.disks:
            members.put_disk(tx, disk.id, disk.node, f"/mnt/{disk.id}", added=False)
    tx.sql.many(
        "INSERT INTO layouts (layout, segments, shard_bytes, owed) VALUES (?, ?, ?, 0)", rows
    )


@contextlib.asynccontextmanager
async def prepared(disks, rows):
    """Yields the nodes by name, and what starts a coordinator for them."""
    by_node = defaultdict(list)
    for disk in disks:
        by_node[disk.node].append(disk)
    nodes = {name: SimulatedNode(own) for name, own in by_node.items()}
    by_url = {node.address.url: node for node in nodes.values()}
    with (
        tempfile.TemporaryDirectory(prefix="raidpoly-") as folder,
        mock.patch("coordinator.cluster.Peer", lambda url, *_: by_url[url]),
    ):
        location = str(Path(folder, "catalog"))
        catalog = await Catalog.open(open_database(location), CLUSTER["cluster_id"], 15)
        await catalog.write(_enter, nodes.values(), rows)
        await catalog.close()
        yield (
            nodes,
            server.serving(
                Settings(**CLUSTER, **KEYS, catalog=location, port=0, metrics_token=METRICS_TOKEN)
            ),
        )
