import pytest
from msgspec.structs import replace

from coordinator.catalog.namespace import buckets, edits, holders, objects, versions
from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.upkeep import losses
from coordinator.errors import CatalogDamagedError
from coordinator.topology.layout import Layout
from coordinator.upkeep.faults.what_if import what_if
from coordinator.upkeep.repair.mender import MAX_RECORDS_ALONG, OvertakenError, mend
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.shards.names import is_record
from raidpoly.shards.profile import Profile
from tests import histories
from tests.rig import BUCKET, KIB, flip, noise

DATA = noise(300 * KIB)


@pytest.fixture
async def rig(make_rig):
    """`bucket/source` and `other/copy` share one segment."""
    rig = await make_rig(4, profile="2+1")
    await rig.store.create_bucket("other")
    await rig.put("source", DATA)
    assert await histories.share(rig, (BUCKET, "source"), "other", "copy")
    return rig


def data_shards(rig):
    return {shard for shard in rig.shards_on_disks() if not is_record(shard[0])}


async def set_profile(rig, bucket, profile):
    await rig.store.recorder.commit(lambda tx, out: buckets.set_profile(tx, out, bucket, profile))


async def test_a_segment_stays_until_its_last_holder_goes_also_across_a_recovery(rig):
    shards = data_shards(rig)
    assert len(shards) == 3
    await rig.store.delete(BUCKET, ["source"])
    await histories.lose_and_recover(rig)
    await rig.collect()
    assert (data_shards(rig), await rig.get("copy", bucket="other")) == (shards, DATA)
    await rig.put("copy", b"", "other")
    await rig.collect()
    assert data_shards(rig) == set()


async def test_a_recode_of_one_bucket_leaves_the_others_copy_as_strong_as_it_was(rig):
    for profile, shared in (Profile(3, 1), Profile(2, 1)), (Profile(1, 2), Profile(1, 2)):
        await set_profile(rig, BUCKET, profile)
        await rig.cluster.recoder.background_pass()
        assert (await rig.segments("copy", "other"))[0].layout.profile == shared
        assert await rig.get("copy", bucket="other") == DATA
    assert not await histories.share(rig, (BUCKET, "source"), "other", "of another profile")


async def test_a_copy_that_is_made_during_a_recode_is_not_weakened_by_it(rig):
    await rig.put("late", DATA)
    (segment,) = await rig.segments("late")
    await set_profile(rig, BUCKET, Profile(3, 1))
    assert await histories.share(rig, (BUCKET, "late"), "other", "late")
    with pytest.raises(OvertakenError):
        await mend(rig.store, segment, rig.pool.place(Profile(3, 1), len(DATA)))


async def test_a_segment_that_could_not_lose_a_disk_is_not_shared_further(rig):
    (segment,) = await rig.segments("source")
    await rig.stop_nodes(rig.node_of(segment.layout.disks[0]))
    assert not await histories.share(rig, (BUCKET, "source"), BUCKET, "weak")


async def test_damage_and_loss_are_told_of_every_holder(rig):
    await histories.enable(rig)
    await rig.store.delete(BUCKET, ["source"])
    (segment,) = await rig.segments("copy", "other")
    both = [(BUCKET, "source"), ("other", "copy")]
    flip(rig.shard_file(segment, 0), 10)
    report = AuditReport(bucket=BUCKET)
    await rig.cluster.auditor(report).run()
    assert [[(o.bucket, o.key) for o in finding.objects] for finding in report.findings] == [both]
    await rig.catalog.write(losses.put, segment.id, [(0, 1)], "gone")
    assert [(o.bucket, o.key) for o in await rig.catalog.read(losses.listing, 9)] == both
    failed, disks = set(segment.layout.disks), rig.pool.view()
    first = await rig.catalog.read(what_if, disks, failed, b"", 1, rig.pool.disks_needed)
    second = await rig.catalog.read(
        what_if, disks, failed, bytes.fromhex(first.cursor), 1, rig.pool.disks_needed
    )
    assert [(o.bucket, o.key) for o in first.objects + second.objects] == both


async def test_a_lost_row_of_a_holder_frees_nothing(rig):
    await rig.catalog.write(lambda tx: tx.sql.run("DELETE FROM holders WHERE bucket = 'other'"))
    with pytest.raises(CatalogDamagedError):
        await rig.store.delete(BUCKET, ["source"])
    assert len(data_shards(rig)) == 3


async def test_a_recovery_that_may_have_missed_a_copy_keeps_the_data_of_a_deleted_source(make_rig):
    rig = await make_rig(3, profile="1+1")
    await rig.cluster.members_recorder.record()
    await rig.put("source", DATA)
    (segment,) = await rig.segments("source")
    await rig.store.delete(BUCKET, ["source"])
    await rig.stop_nodes(*({0, 1, 2} - {rig.node_of(segment.layout.disks[0])}))
    assert not (await histories.lose_and_recover(rig)).conclusive
    await rig.collect()
    assert await rig.catalog.read(garbage.any_kept) and data_shards(rig)


async def test_each_holder_can_be_given_a_new_segment_in_place_of_the_shared_one(rig):
    await rig.put("new", DATA)
    (old,), new = await rig.segments("source"), await rig.store.head(BUCKET, "new")

    def change(tx, outbox):
        for _, record in list(holders.of(tx.sql, old)):
            version = versions.Version(*objects.get(tx.sql, record.bucket, record.key), True)
            edits.rewrite(tx, outbox, version, replace(record, extents=new.extents))

    await rig.store.recorder.commit(change)
    await rig.store.delete(BUCKET, ["new", "source"])
    await rig.collect()
    await rig.catalog.verify()
    assert await rig.get("copy", bucket="other") == DATA
    assert {name[:16] for name, _ in data_shards(rig)} == {new.extents[0].segment}


async def test_the_records_of_any_number_of_holders_follow_their_data(rig):
    for number in range(2 * MAX_RECORDS_ALONG + 2):
        await histories.share(rig, (BUCKET, "source"), BUCKET, f"copy{number}")
    (segment,) = await rig.segments("source")
    (spare,) = rig.pool.disks.keys() - set(segment.layout.disks)
    await mend(rig.store, segment, Layout.on(2, [spare, *segment.layout.disks[1:]], record=False))
    anchored = [s for s in await rig.catalog.read(segments.page, b"", 1000) if s.anchor]
    assert len(anchored) == 2 * MAX_RECORDS_ALONG + 4
    assert all(spare in record.layout.disks for record in anchored)


async def test_a_drain_moves_every_version_marker_and_holder(rig):
    await histories.enable(rig)
    for _ in range(MAX_RECORDS_ALONG + 2):
        await histories.share(rig, (BUCKET, "source"), BUCKET, "source")
    await rig.store.delete(BUCKET, ["source"])
    listed, (segment,) = await histories.entries(rig), await rig.segments("copy", "other")
    leaving = segment.layout.disks[0]
    job = await rig.cluster.membership.remove([leaving], None, force=False)
    assert (await rig.cluster.jobs.watch(job.id, 30)).state == "done"
    await rig.stop_nodes(rig.node_of(leaving))
    assert (await histories.lose_and_recover(rig)).whole
    assert await histories.entries(rig) == listed
    health = await rig.health()
    assert (health.degraded_segments, health.degraded_records) == (0, 0)
