import shutil

from coordinator.catalog.storage import members, segments
from coordinator.catalog.upkeep import losses
from coordinator.topology.disks import Membership
from coordinator.upkeep.repair import mender
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.marker import format_disk
from raidpoly.shards.profile import Profile
from tests.rig import BUCKET, CLUSTER, KIB, MIB, flip, noise, until

OBJECTS = {"empty": b"", "small": noise(3000), "large": noise(5 * MIB + 3)}


async def fill(rig):
    for key, data in OBJECTS.items():
        await rig.put(key, data)


async def assert_whole(rig):
    """Fully protected, readable, and the disks hold exactly what the catalog says."""
    health = await rig.health()
    assert (health.degraded_segments, health.degraded_records) == (0, 0)
    assert {key: await rig.get(key) for key in OBJECTS} == OBJECTS
    await rig.collect()
    everything = await rig.catalog.read(segments.page, b"", 1000)
    wanted = {shard for s in everything for shard in segments.shards_of(s.id, s.layout)}
    assert rig.shards_on_disks() == wanted
    by_id = {segment.id: segment for segment in everything}
    for segment in everything:
        if segment.anchor:
            assert segment.layout.disks == by_id[segment.anchor].layout.disks


async def test_a_degraded_write_is_completed_in_the_background(make_rig):
    rig = await make_rig(job_interval_seconds=0.05)
    await rig.stop_nodes(4)
    await fill(rig)
    await rig.start_node(4)

    async def mended():
        health = await rig.health()
        return not health.degraded_segments and not health.degraded_records

    await until(mended)
    await rig.stop_nodes(0, 1)
    assert {key: await rig.get(key) for key in OBJECTS} == OBJECTS


async def test_damage_met_on_a_read_is_rewritten_byte_for_byte(rig):
    await fill(rig)
    segment = (await rig.segments("large"))[0]
    files = [rig.shard_file(segment, index) for index in range(6)]
    originals = [file.read_bytes() for file in files]
    for index, file in enumerate(files):
        flip(file, 100 * index, 50)
    await rig.get("large")
    await rig.repair()
    assert [file.read_bytes() for file in files] == originals
    await assert_whole(rig)


async def test_a_rebooting_node_gets_its_grace_period(make_rig):
    rig = await make_rig(7)
    await fill(rig)
    away = rig.node_of((await rig.segments("large"))[0].layout.disks[0])
    await rig.stop_nodes(away)
    before = rig.shards_on_disks()
    await rig.cluster.reconciler.background_pass()
    assert rig.shards_on_disks() == before
    await rig.repair()
    await rig.start_node(away)
    await assert_whole(rig)


async def test_a_removed_disk_is_rebuilt_on_a_new_one(rig):
    await fill(rig)
    (dead,) = (disk for disk in rig.pool.disks if rig.node_of(disk) == 2)
    await rig.stop_nodes(2)
    shutil.rmtree(rig.directory(2))
    format_disk(rig.directory(2), CLUSTER["cluster_id"])
    await rig.start_node(2)
    await rig.catalog.write(members.change_membership, [dead], Membership.REMOVED)
    assert (await rig.repair()).failed_segments == 0
    await assert_whole(rig)


async def test_the_least_protected_segment_is_mended_first(rig):
    for key in "abc":
        await rig.put(key, noise(300 * KIB))
    found = {key: (await rig.segments(key))[0] for key in "abc"}
    for key, count in ("a", 1), ("b", 2), ("c", 1):
        shards = segments.shards_of(found[key].id, found[key].layout)
        await rig.catalog.write(segments.mark_damaged, shards[:count])
    order, reader = [], rig.store.readers.reader
    rig.store.readers.reader = lambda segment: order.append(segment.key) or reader(segment)
    await rig.repair()
    assert order[0] == "b"
    assert sorted(order) == ["a", "b", "c"]


async def test_what_cannot_be_mended_is_listed_and_its_shards_are_kept(rig):
    await rig.put("key", noise(7 * MIB))
    await fill(rig)
    segment = (await rig.segments("key"))[1]
    for index in range(3):
        flip(rig.shard_file(segment, index), 256 * KIB, 64)
    other = (await rig.segments("large"))[0]
    rig.shard_file(other, 0).unlink()
    for damaged in segment, other:
        shards = segments.shards_of(damaged.id, damaged.layout)
        await rig.catalog.write(segments.mark_damaged, shards[:1])
    before = [rig.shard_file(segment, index).read_bytes() for index in range(6)]
    assert (await rig.repair()).failed_segments == 1
    await rig.collect()
    (loss,) = await rig.catalog.read(losses.listing, 10)
    assert (loss.key, loss.ranges) == ("key", [(5 * MIB, 6 * MIB)])
    assert [rig.shard_file(segment, index).read_bytes() for index in range(6)] == before
    assert rig.shard_file(other, 0).exists()


async def test_a_loss_ends_when_its_disks_come_back(rig):
    await fill(rig)
    await rig.stop_nodes(0, 1, 2)
    await rig.repair()
    assert {loss.key for loss in await rig.catalog.read(losses.listing, 10)} == {"small", "large"}
    for number in range(3):
        await rig.start_node(number)
    await rig.cluster.reconciler.background_pass()
    assert await rig.catalog.read(losses.count) == 0


async def test_a_segment_can_be_given_another_profile(make_rig):
    rig = await make_rig(7)
    await fill(rig)
    wanted = rig.pool.place(Profile(3, 4), 0)
    batch = [segment for key in OBJECTS for segment in await rig.segments(key)]
    await rig.cluster.reconciler.mend_batch(batch, lambda _: wanted, RepairReport())
    await assert_whole(rig)
    await rig.stop_nodes(0, 1, 2, 3)
    assert {key: await rig.get(key) for key in OBJECTS} == OBJECTS


async def test_deleted_and_overwritten_data_is_collected_with_its_tombstones(rig):
    before = rig.shards_on_disks()
    await fill(rig)
    await fill(rig)
    await rig.store.delete(BUCKET, list(OBJECTS))
    await rig.collect()
    assert rig.shards_on_disks() == before


async def test_garbage_waits_for_its_delay(make_rig):
    rig = await make_rig(garbage_delay_seconds=600)
    await fill(rig)
    before = rig.shards_on_disks()
    await rig.store.delete(BUCKET, list(OBJECTS))
    await rig.collect()
    assert rig.shards_on_disks() > before


async def test_collection_does_not_break_a_read_in_progress(rig):
    await fill(rig)
    async with rig.store.open(BUCKET, "large") as opened:
        first = await anext(opened.chunks)
        await rig.store.delete(BUCKET, ["large"])
        await rig.collect()
        assert b"".join([first, *[chunk async for chunk in opened.chunks]]) == OBJECTS["large"]


async def test_a_tombstone_stays_while_an_offline_disk_holds_the_old_record(rig):
    await rig.put("key", b"")
    await rig.stop_nodes(0)
    await rig.store.delete(BUCKET, ["key"])

    async def tombstones():
        await rig.collect()
        return len(await rig.catalog.read(lambda sql: sql.all("SELECT 1 FROM tombstones")))

    assert await tombstones() == 1
    await rig.start_node(0)
    assert await tombstones() == 0


async def test_what_a_crashed_repair_had_written_is_collected(make_rig, monkeypatch):
    rig = await make_rig(7)
    await fill(rig)
    away = rig.node_of((await rig.segments("large"))[0].layout.disks[0])
    await rig.stop_nodes(away)

    def crash(*_):
        raise mender.UnavailableError("neither the commit nor the undoing is reached")

    with monkeypatch.context() as patch:
        patch.setattr(mender, "_commit", crash)
        patch.setattr(mender, "_give_up", crash)
        assert (await rig.repair()).failed_segments
    await rig.start_node(away)
    await rig.stop_coordinator()
    await rig.start_coordinator()
    await assert_whole(rig)
