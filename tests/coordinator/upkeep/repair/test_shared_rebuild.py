"""Two coordinators on one catalog share a rebuild."""

import asyncio

import pytest

from coordinator.catalog.upkeep import claims, writers
from coordinator.topology.health import margin
from coordinator.upkeep.repair import reconciler
from tests.rig import Rig, noise

OBJECTS = {f"key{number}": noise(900, number) for number in range(24)}


@pytest.fixture
async def rigs(make_rig, postgres_url, monkeypatch):
    """Two of five disks have died, so segments of 1+2 have lost none, one or two shards."""
    monkeypatch.setattr(reconciler, "BATCH_SEGMENTS", 2)
    settings = {"catalog": postgres_url, "repair_grace_seconds": 0, "background_share": 1}
    first = await make_rig(5, profile="1+2", **settings)
    for key, data in OBJECTS.items():
        await first.put(key, data)
    await first.stop_nodes(*map(first.node_of, (await first.segments("key0"))[0].layout.disks[:2]))
    second = Rig(first.root, profile="1+2", **settings)
    await second.start_coordinator()
    yield first, second
    await second.close()


async def test_each_takes_a_part_the_weakest_first_and_none_is_mended_twice(rigs, monkeypatch):
    mend, begun = reconciler.mend, {rig.store: [] for rig in rigs}

    async def watched(store, segment, wanted):
        if wanted != segment.layout and not segment.layout.record:
            begun[store].append((margin(segment.layout, store.pool.view()), segment.id))
            # Neither goes on until both have begun.
            while not all(begun.values()):
                await asyncio.sleep(0.01)
        return await mend(store, segment, wanted)

    monkeypatch.setattr(reconciler, "mend", watched)
    passes = asyncio.gather(*(rig.cluster.reconciler.background_pass() for rig in rigs))
    await asyncio.wait_for(passes, 30)
    ids = [segment for own in begun.values() for _, segment in own]
    assert len(ids) == len(set(ids))
    for own in begun.values():
        assert [left for left, _ in own] == sorted(left for left, _ in own)
    assert (await rigs[0].health()).degraded_segments == 0
    assert {key: await rigs[1].get(key) for key in OBJECTS} == OBJECTS


async def test_a_repair_waits_for_what_another_has_claimed_until_that_one_is_gone(rigs):
    first, second = rigs
    (segment,) = await first.segments("key0")
    await second.catalog.write(claims.take, {segment.id})
    await first.cluster.reconciler.background_pass()
    assert (await first.health()).degraded_segments == 1
    repairing = asyncio.create_task(first.repair())
    assert not (await asyncio.wait([repairing], timeout=0.3))[0]
    await first.catalog.write(writers.close_others)
    assert (await repairing).degraded_segments == 0
