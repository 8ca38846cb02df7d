import asyncio

import pytest
from msgspec.structs import replace

from coordinator.catalog.namespace import edits, uploads, versions
from coordinator.cluster import open_cluster
from coordinator.settings import Settings
from raidpoly.client.admin import JobFailedError
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.encryption import EncryptionReport, EncryptionStatus
from raidpoly.protocol.reports.recovery import RescueReport
from raidpoly.shards.names import is_record
from raidpoly.shards.records import Attributes
from tests.administration import Operator
from tests.disasters import _assemble, live_a_little
from tests.encryption.looking import directories, files_with, recovered, rescued
from tests.rig import BUCKET, MIB, chunked, noise

WORDS = b"plain words, " * 100


async def enable(rig, **arguments):
    return await Operator(rig).run("encryption/enable", EncryptionReport, **arguments)


async def test_one_collection_later_nothing_plain_is_left_and_nothing_has_changed(make_rig):
    rig = await make_rig(encrypt=False)
    expected = await live_a_little(rig)
    await rig.put("deleted", b"written again")
    expected[BUCKET, "deleted"] = b"written again"
    details = uploads.UploadDetails(Attributes())
    upload = await rig.catalog.write(uploads.create, BUCKET, "unfinished", details)
    await rig.put_part("unfinished", upload, 1, WORDS)
    heads = {place: await rig.store.head(*place) for place in expected}
    needles = [WORDS[:40], b"dropped", b"deleted", b"bucket", b"colour", b"node1"]
    needles += [data[:12] for data in expected.values() if len(data) > 50]
    assert all(files_with([needle], *directories(rig)) for needle in needles)
    assert (await Operator(rig).status()).encryption == "off"

    await enable(rig)
    assert (await Operator(rig).status()).encryption == "on"
    await rig.cluster.collector.run_once()
    assert not files_with(needles, *directories(rig))
    await rig.store.complete_upload(BUCKET, "unfinished", upload, _assemble)
    expected[BUCKET, "unfinished"] = WORDS
    assert (await recovered(rig)).whole
    for (bucket, key), data in expected.items():
        assert await rig.get(key, bucket=bucket) == data
    for place, before in heads.items():
        assert replace(await rig.store.head(*place), extents=before.extents) == before


async def test_writes_that_cross_the_conversion_succeed_and_end_up_encrypted(make_rig):
    rig = await make_rig(encrypt=False)
    operator = await Operator(rig).fill([100] * 40)
    halfway, resume = asyncio.Event(), asyncio.Event()

    async def slowly():
        yield (WORDS * 5000)[: 5 * MIB]
        halfway.set()
        await resume.wait()
        yield b"end"

    async def upload():
        async with rig.store.receive(BUCKET, "slow", slowly()) as content:
            await rig.store.put(content, "etag", Attributes())

    slow = asyncio.create_task(upload())
    await halfway.wait()
    enabling, turn = asyncio.create_task(enable(rig)), 0
    while not enabling.done():
        key, turn = f"key{turn * 7 % 40:03}", turn + 1
        operator.objects[key] = WORDS + noise(9, turn)
        await rig.put(key, operator.objects[key])
    await enabling
    resume.set()
    await slow
    operator.objects["slow"] = (WORDS * 5000)[: 5 * MIB] + b"end"
    await operator.assert_whole()
    await rig.cluster.collector.run_once()
    assert not files_with([WORDS[:40], b"key0"], *directories(rig))
    assert await rescued(directories(rig)) == {(BUCKET, k): v for k, v in operator.objects.items()}


async def test_copies_stay_shared_and_history_stays_as_it_was(make_rig):
    rig = await make_rig(encrypt=False, segment_bytes=MIB)
    await rig.cluster.members_recorder.record()
    await rig.put("file", large := noise(9 * MIB + 1))
    await rig.store.change_settings(BUCKET, lambda old: replace(old, versioning="Enabled"))
    await rig.store.create_bucket("other")
    source = await rig.store.head(BUCKET, "file")
    for bucket, key in (BUCKET, "copy"), (BUCKET, "copy"), ("other", "copy"):
        copy = edits.as_copy(source, bucket, key)
        await rig.store.recorder.commit(lambda tx, outbox: edits.copy(tx, outbox, copy))  # noqa: B023
    await rig.put("file", WORDS)
    await rig.store.delete(BUCKET, ["copy"])

    async def history():
        entries = await rig.catalog.read(versions.page, BUCKET, "", versions.START, 100)
        return [entry._replace(record_id=None) for entry in entries]

    before = await history()
    await enable(rig)
    await rig.cluster.collector.run_once()
    assert not files_with([WORDS[:40], large[:20], b"copy"], *directories(rig))
    assert sum(not is_record(name) for name, _ in rig.shards_on_disks()) == 6 * 11
    await rig.catalog.verify()
    assert (await recovered(rig)).whole
    assert await history() == before
    assert await rig.get("copy", bucket="other") == large


async def test_nothing_is_encrypted_until_any_four_disks_give_the_key(make_rig):
    rig = await make_rig(encrypt=False)
    operator = await Operator(rig).fill([1000])
    await rig.stop_nodes(5)
    with pytest.raises(JobFailedError, match="Every disk must have its part"):
        await enable(rig)
    await operator.fill([10])
    assert (BUCKET, "key000") in await rescued(directories(rig, range(2, 6)), report=RescueReport())


async def test_it_waits_for_a_disk_rather_than_weaken_an_object(make_rig):
    rig = await make_rig(encrypt=False)
    await rig.cluster.members_recorder.record()
    operator = await Operator(rig).fill([1000])
    await rig.store.keys.enable(None)
    await rig.stop_nodes(5)
    with pytest.raises(JobFailedError, match="takes 6 working disks"):
        await enable(rig)
    status = await operator.get("encryption", EncryptionStatus)
    assert (status.state, "takes 6 working disks" in status.notes[0]) == ("converting", True)
    await rig.start_node(5)
    assert (await recovered(rig)).whole
    await enable(rig)
    await rig.repair()
    await operator.assert_whole()
    await rescued(directories(rig), report=(report := RescueReport()))
    assert report.whole, "the plain records that await collection are no loss"


async def test_an_outdated_catalog_says_nothing_of_encryption(make_rig):
    rig = await make_rig()
    await rig.lose_catalog()
    with pytest.raises(RaidpolyError, match="raidpoly recover"):
        await Operator(rig).get("encryption")


async def test_an_object_that_is_lost_is_named_and_holds_up_no_other(make_rig):
    rig = await make_rig(encrypt=False)
    await Operator(rig).fill([MIB, MIB])
    (segment,) = await rig.segments("key000")
    for index in range(3):
        rig.shard_file(segment, index).write_bytes(b"")
    with pytest.raises(
        JobFailedError, match="1 object could not be encrypted, such as bucket/key000"
    ):
        await enable(rig)
    assert (await rig.store.head(BUCKET, "key001")).extents[0].is_encrypted
    await rig.store.delete(BUCKET, ["key000"])
    await enable(rig)
    assert (await Operator(rig).status()).encryption == "on"


async def test_a_second_coordinator_follows_at_once(make_rig, postgres_url):
    rig = await make_rig(encrypt=False, catalog=postgres_url)
    await rig.put("before", WORDS)
    async with open_cluster(Settings(**rig.settings)) as second:
        await enable(rig)
        async with second.store.open(BUCKET, "before") as opened:
            assert b"".join([chunk async for chunk in opened.chunks]) == WORDS
        async with second.store.receive(BUCKET, "after", chunked(WORDS)) as content:
            await second.store.put(content, "etag", Attributes())
    await rig.cluster.collector.run_once()
    assert not files_with([WORDS[:40]], *directories(rig))
    assert await rig.get("after") == WORDS
