import asyncio

from coordinator.topology.groups import FEW_DISKS
from raidpoly.shards.marker import MARKER, format_disk
from tests.rig import CLUSTER, noise


async def test_among_many_disks_a_rebuild_and_a_rebalance_lose_nothing(make_rig):
    rig = await make_rig(FEW_DISKS + 2, repair_grace_seconds=0)
    files = {f"file{number}": noise(270_000, number) for number in range(40)}
    await asyncio.gather(*(rig.put(key, data) for key, data in files.items()))
    await rig.cluster.rebalancer.background_pass()
    dead = max(rig.pool.disks.values(), key=lambda link: link.stored_bytes)
    (rig.directory(rig.node_of(dead.id)) / MARKER).unlink()
    await rig.repair()
    assert ((await rig.health()).degraded_segments, dead.stored_bytes) == (0, 0)

    format_disk(rig.directory(99), CLUSTER["cluster_id"])
    await rig.start_node(99)
    for _ in "noticed", "moved":
        await rig.cluster.rebalancer.background_pass()
    await rig.collect()
    health = await rig.health()
    (new,) = (link for link in rig.pool.disks.values() if link.row.node == "node99")
    assert (health.survives_disks, health.degraded_records) == (2, 0)
    assert new.stored_bytes > 0.7 * rig.pool.census.stored_bytes.total() / (FEW_DISKS + 2)
    assert {key: await rig.get(key) for key in files} == files
