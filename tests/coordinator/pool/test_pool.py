import asyncio
import time

from coordinator.api.admin.routing import NoArguments
from coordinator.api.admin.status import describe
from coordinator.catalog.access.identity import Identity, Role
from coordinator.pool import pool
from raidpoly.shards.marker import MARKER
from tests.rig import until


async def test_a_pause_of_the_coordinator_does_not_use_up_the_time_that_nodes_have_to_answer(rig):
    await rig.pool.refresh()
    (rig.directory(0) / MARKER).unlink()
    node = rig.pool.nodes["node0"]

    async def pause_once_asked():
        await node.poll_now.wait()
        time.sleep(1.2)

    pausing = asyncio.create_task(pause_once_asked())
    await rig.pool.refresh(timeout_seconds=1)
    assert pausing.done()
    assert [link.row.node for link in rig.pool.disks.values() if not link.online] == ["node0"]


async def test_a_large_pool_notices_and_mends_a_dead_disk_by_its_own_polls(make_rig, monkeypatch):
    monkeypatch.setattr(pool, "MANY_DISKS", 2)
    rig = await make_rig(7)

    async def survives():
        return (await describe(rig.cluster, Identity("", Role.ADMIN), NoArguments())).survives.disks

    assert await survives() is None
    await rig.put("before", b"before")
    (segment,) = await rig.segments("before")
    dead = rig.pool.disks[segment.layout.disks[0]]
    await rig.pool.follow_members()
    assert await survives() == 2
    (rig.directory(rig.node_of(dead.id)) / MARKER).unlink()
    await until(lambda: not dead.online)
    await until(lambda: not dead.sound)
    await rig.put("after", b"after")
    assert dead.id not in (await rig.segments("after"))[0].layout.disks
    assert await survives() == 1
    await rig.repair()
    assert (await survives(), await rig.get("before")) == (2, b"before")


async def test_a_large_pool_reports_no_census_that_is_old(rig, monkeypatch):
    monkeypatch.setattr(pool, "MANY_DISKS", 2)
    monkeypatch.setattr(pool, "MAX_CENSUS_AGE_SECONDS", 0)
    await rig.put("one", b"one")
    await rig.pool.recount_for_report()
    assert rig.pool.census.health(rig.pool.view()).segments_by_margin == {2: 1}
