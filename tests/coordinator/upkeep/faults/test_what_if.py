import pytest

from raidpoly.protocol.reports.simulate import WhatIf
from raidpoly.shards.reader import UnreadableError
from tests.coordinator.upkeep.faults.test_faults import fault, status
from tests.rig import KIB, MIB, noise


async def all_pages(rig, *targets):
    pages = [await rig.post("what-if", WhatIf, targets=targets, limit=3)]
    while pages[-1].cursor:
        cursor = pages[-1].cursor
        pages.append(await rig.post("what-if", WhatIf, targets=targets, limit=3, cursor=cursor))
    return pages[0], [found for page in pages for found in page.objects]


async def filled(make_faulty):
    rig = await make_faulty(9, allow_faults=False)
    objects = {f"key{n}": noise(4 * KIB, n) for n in range(20)} | {"long": noise(9 * MIB)}
    for key, data in objects.items():
        await rig.put(key, data)
    return rig, objects


async def test_it_names_once_each_exactly_the_objects_that_are_then_lost(make_faulty):
    rig, objects = await filled(make_faulty)
    doomed = [rig.node_of(disk) for disk in (await rig.segments("key0"))[0].layout.disks[:3]]
    before = rig.shards_on_disks()
    report, named = await all_pages(rig, *(f"node{number}" for number in doomed))
    assert rig.shards_on_disks() == before
    assert len({found.key for found in named}) == len(named)
    assert [found.margin for found in named] == sorted(found.margin for found in named)
    lost = {found.key for found in named if found.fate == "lost"}
    assert "key0" in lost and lost != set(objects)
    await rig.stop_nodes(*doomed)
    for key, data in objects.items():
        if key in lost:
            with pytest.raises(UnreadableError):
                await rig.get(key)
        else:
            assert await rig.get(key) == data
    health = await rig.health()
    assert report.lost_segments == health.segments_by_margin[-1]
    assert report.lost_segments + report.degraded_segments == health.degraded_segments


async def test_it_forecasts_what_repair_then_writes(make_faulty):
    rig, objects = await filled(make_faulty)
    report, _ = await all_pages(rig, "node3")
    before = {key: await rig.segments(key) for key in objects}
    await rig.stop_nodes(3)
    await rig.repair()
    after = {key: await rig.segments(key) for key in objects}
    moved = sum(
        old.seal.size // 4
        for key in objects
        for old, new in zip(before[key], after[key], strict=True)
        if old.layout != new.layout
    )
    assert (report.rebuild_bytes, report.read_bytes) == (moved, 4 * moved)
    assert (report.homeless_bytes, report.survives_disks, moved > 0) == (0, 1, True)


async def test_it_agrees_with_the_status_that_follows(faulty):
    await faulty.put("key", noise(4 * KIB))
    await fault(faulty, "read-only", "node1", "node2")
    report, _ = await all_pages(faulty, "node0")
    await fault(faulty, "fail", "node0")
    after = await status(faulty)
    assert (report.survives_disks, report.survives_devices) == (1, 0)
    assert (after.survives.disks, after.survives.devices) == (1, 0)
    assert (report.unwritable_buckets, after.accepts_writes) == (["bucket"], False)


async def test_it_says_when_no_disk_is_spare_and_writes_would_stop(faulty):
    await faulty.put("key", noise(4 * KIB))
    report, _ = await all_pages(faulty, "node0", "node1")
    assert (report.rebuild_bytes, report.homeless_bytes) == (2 * KIB, 2 * KIB)
    assert report.unwritable_buckets == []
    faulty.pool.narrows_writes = False
    assert (await all_pages(faulty, "node0", "node1"))[0].unwritable_buckets == ["bucket"]
