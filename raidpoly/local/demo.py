"""The demo's story, played on a real cluster. Each scene reports what was observed."""

import hashlib
import importlib.util
import time
from collections.abc import AsyncIterator
from pathlib import Path

from raidpoly.client.admin import Admin
from raidpoly.client.client import Client
from raidpoly.errors import RaidpolyError
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.fault_messages import Damage
from raidpoly.protocol.messages import Empty
from raidpoly.protocol.node_secret import LAUNCHED, node_signer
from raidpoly.protocol.peer import Peer
from raidpoly.protocol.reports.jobs import Job, RepairReport
from raidpoly.protocol.reports.local import Scene
from raidpoly.protocol.reports.status import ObjectMap, Segment, Status
from raidpoly.shards.geometry import Geometry
from raidpoly.shards.names import shard_name
from raidpoly.shards.profile import Profile

PROFILE = Profile(4, 2)
BUCKET, KEY = "demo", "file"
# Each shard is damaged in columns of its own, so a block needs a byte for each shard.
MIN_BYTES = PROFILE.k * PROFILE.n
DAMAGE_BYTES = 1000
# Background repair would mend the damage before the audit could show it.
SETTINGS = {"job_interval_seconds": 1e6}


def sample_file() -> Path:
    """A real file of some megabytes that every installation has: NumPy's compiled core."""
    spec = importlib.util.find_spec("numpy")
    assert spec and spec.origin
    return max(Path(spec.origin).parent.glob("*core/*.so"), key=lambda path: path.stat().st_size)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Demo:
    def __init__(self, cluster: LocalCluster, store: Client, path: Path, sha256: str) -> None:
        self._cluster, self._store, self._path, self._sha256 = cluster, store, path, sha256
        self._admin = Admin(cluster.connection)
        self._started = time.monotonic()

    async def scenes(self) -> AsyncIterator[Scene]:
        await self._store.put(BUCKET, KEY, self._path)
        yield (stored := await self._read_back("store"))

        # Both hold data shards, so the read has to use both parity shards.
        victims = stored.nodes[1 : 1 + PROFILE.m]
        self._cluster.kill(*victims)
        yield await self._read_back("kill")

        self._cluster.restart(*victims)
        yield await self._read_back("restore")

        stripe, damaged_bytes = await self._damage_every_shard()
        scene = await self._read_back("damage")
        scene.states, scene.stripe, scene.amount = ["damaged"] * PROFILE.n, stripe, damaged_bytes
        yield scene

        audit = await self._store.audit()
        named = {finding.index for finding in audit.findings}
        scene = self._scene("audit", len(named) == PROFILE.n, amount=len(named))
        scene.states = ["damaged" if index in named else "good" for index in range(PROFILE.n)]
        yield scene

        repair = self._admin.finish(self._admin.post("repair", Job), RepairReport)
        clean = (await self._store.audit(deep=True)).verdict == "clean"
        scene = await self._read_back("repair")
        scene.ok, scene.amount = scene.ok and clean, repair.written_bytes
        yield scene

    async def _read_back(self, name: str) -> Scene:
        digest = hashlib.sha256()
        async with self._store.open(BUCKET, KEY) as download:
            async for chunk in download:
                digest.update(chunk)
        scene = self._scene(name, digest.hexdigest() == self._sha256)
        scene.sha256 = digest.hexdigest()
        return scene

    def _scene(self, name: str, ok: bool, amount: int = 0) -> Scene:
        self._admin.get("status", Status)  # Makes the coordinator look at its nodes.
        shards = self._segment().shards
        started, self._started = self._started, time.monotonic()
        return Scene(
            name=name,
            ok=ok,
            nodes=[shard.node or "-" for shard in shards],
            states=[shard.state for shard in shards],
            seconds=round(self._started - started, 3),
            amount=amount,
        )

    def _segment(self) -> Segment:
        return self._admin.get("object", ObjectMap, bucket=BUCKET, key=KEY).segments[0]

    async def _damage_every_shard(self) -> tuple[int, int]:
        """No block of the stripe stays good, and no byte column gets more than one error."""
        segment = self._segment()
        if any(shard.state != "good" for shard in segment.shards):
            raise RaidpolyError(
                "A disk of the demo fell behind. Run it again on a quieter machine."
            )
        geometry = Geometry(PROFILE, segment.size_bytes)
        stripe = (geometry.stripes - 1) // 2
        offset, length = geometry.span(range(stripe, stripe + 1))
        lane_bytes = length // PROFILE.n
        damaged_bytes = min(DAMAGE_BYTES, lane_bytes)
        urls = {node.name: node.url for node in self._admin.get("status", Status).nodes}
        config = self._cluster.home.load()
        for shard in segment.shards:
            assert shard.node and shard.disk
            start = offset + shard.index * lane_bytes
            name = shard_name(bytes.fromhex(segment.id), PROFILE, shard.index)
            damage = Damage(shard.disk, name, "rot", [(start, start + damaged_bytes)], shard.index)
            # Straight to the node: the coordinator must find this out for itself.
            signer = node_signer(config.cluster_id, config.cluster_secret, shard.node, LAUNCHED)
            peer = Peer(urls[shard.node], signer)
            try:
                await peer.call("/v1/faults/damage", damage, Empty, 60)
            finally:
                peer.close()
        return stripe, damaged_bytes
