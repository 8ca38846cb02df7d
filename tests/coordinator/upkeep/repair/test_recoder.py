import asyncio

import pytest

from coordinator.catalog.namespace import buckets
from coordinator.upkeep.repair import recoder
from raidpoly.client.errors import RequestError
from raidpoly.protocol.reports.members import ChangeReport
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import Attributes
from tests.administration import Operator
from tests.rig import BUCKET, KIB, chunked, flip, until

NEW = Profile(3, 2)


@pytest.fixture
def make(make_rig, monkeypatch):
    async def make(**settings):
        rig = await make_rig(5, profile="2+1", segment_bytes=512 * KIB, **settings)
        return await Operator(rig).fill([1100 * KIB, 0, 1, *[3000] * 8, 0])

    monkeypatch.setattr(recoder, "PAGE_OBJECTS", 4)
    return make


@pytest.fixture
async def operator(make):
    return await make()


async def set_profile(rig, profile=NEW):
    """With no job to hurry it along."""
    await rig.store.recorder.commit(
        lambda tx, outbox: buckets.set_profile(tx, outbox, BUCKET, profile)
    )


async def assert_recoded(operator):
    profiles = {(s.layout.record, s.layout.profile) for s in await operator.segments() if s.bucket}
    assert profiles == {(False, NEW), (True, NEW.for_records)}
    assert (await operator.status()).changes == []
    await operator.assert_whole()


async def test_data_and_records_are_recoded_and_nothing_else_changes(make, catalog_location):
    operator = await make(catalog=catalog_location)
    rig = operator.rig
    before = [await rig.store.head(BUCKET, key) for key in operator.objects]
    with pytest.raises(RequestError, match="needs 12 working disks"):
        await operator.post("bucket/set", bucket=BUCKET, profile="8+4")
    report = await operator.run("bucket/set", ChangeReport, bucket=BUCKET, profile=str(NEW))
    assert report.done == report.total == len(before)
    assert [await rig.store.head(BUCKET, key) for key in operator.objects] == before
    await assert_recoded(operator)
    await rig.collect()
    assert {name[16:18] for name, _ in rig.shards_on_disks()} == {b"\3\2", b"\1\4"}
    await rig.stop_nodes(0, 4)
    await operator.assert_readable()


async def test_a_recode_that_is_cut_off_resumes_with_everything_protected(operator):
    rig = operator.rig
    await set_profile(rig)
    await rig.cluster.recoder.step()
    (change,) = (await operator.status()).changes
    assert (change.kind, change.subject, change.done, change.total) == ("recode", BUCKET, 4, 12)
    working = asyncio.create_task(rig.cluster.recoder.background_pass())
    mended = rig.cluster.reconciler.mended_segments
    await until(lambda: rig.cluster.reconciler.mended_segments > mended)
    working.cancel()
    await asyncio.gather(working, return_exceptions=True)
    await rig.stop_coordinator()
    await rig.start_coordinator()
    await rig.collect()
    await operator.assert_whole()
    await rig.cluster.recoder.background_pass()
    await assert_recoded(operator)


async def test_a_recode_waits_rather_than_write_a_degraded_layout(operator):
    rig = operator.rig
    await set_profile(rig)
    await rig.stop_nodes(4)
    before = await operator.segments()
    await rig.cluster.recoder.background_pass()
    assert await operator.segments() == before
    assert "needs 5 working disks" in (await operator.status()).changes[0].problem
    await rig.start_node(4)
    await rig.cluster.recoder.background_pass()
    await assert_recoded(operator)


async def test_an_upload_that_began_under_the_old_profile_is_recoded_too(operator):
    rig = operator.rig
    async with rig.store.receive(BUCKET, "early", chunked(b"data")) as content:
        await set_profile(rig)
        mend_batch = rig.cluster.reconciler.mend_batch

        async def then_commit(*arguments):
            overtaken = await mend_batch(*arguments)
            if not content.committed:
                await rig.store.put(content, "etag", Attributes())
            return overtaken

        rig.cluster.reconciler.mend_batch = then_commit
        await rig.cluster.recoder.background_pass()
    await assert_recoded(operator)


async def test_one_unreadable_object_holds_up_no_other_and_is_tried_again(operator):
    rig = operator.rig
    segment = (await rig.segments("key000"))[1]
    files = [rig.shard_file(segment, index) for index in range(2)]
    for file in files:
        flip(file, 0, 64)
    await set_profile(rig)
    await rig.cluster.recoder.background_pass()
    (change,) = (await operator.status()).changes
    assert (change.done, change.total) == (11, 12) and "1 of the objects" in change.problem
    for file in files:
        flip(file, 0, 64)
    await operator.run("bucket/set", ChangeReport, bucket=BUCKET, profile=str(NEW))
    await assert_recoded(operator)
