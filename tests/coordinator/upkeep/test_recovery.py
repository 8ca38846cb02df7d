import asyncio
import contextlib
import os
import shutil

import pytest

from coordinator.catalog.engines.pages import PAGE_BYTES
from coordinator.catalog.engines.sqlite_connection import Connection
from coordinator.catalog.namespace import buckets, objects, uploads
from coordinator.catalog.storage import garbage, segments
from coordinator.errors import NoSuchKeyError, RefusedError
from coordinator.upkeep.recovery import discard_strays, recover
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.messages import Mark
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.protocol.reports.recovery import RecoverReport, RescueReport
from raidpoly.recovery.bare import open_disks
from raidpoly.recovery.rescue import rescue
from raidpoly.shards.profile import Profile
from tests.disasters import forge_shard, live_a_little
from tests.rig import BUCKET, MIB, flip, noise


async def recovered(rig):
    report = RecoverReport()
    await recover(rig.store, report)
    return report


@pytest.fixture
async def plain_rig(make_rig):
    """Fewer than k disks give no key, so a recovery from them gets somewhere only in plain."""
    return await make_rig(encrypt=False)


async def contents(rig):
    """Every object's record and bytes."""
    found = {}
    for bucket in await rig.catalog.read(buckets.list_all):
        for entry in await rig.catalog.read(objects.page, bucket.name, "", b"", 1000):
            record = await rig.store.head(bucket.name, entry.key)
            found[bucket.name, entry.key] = record, await rig.get(entry.key, bucket=bucket.name)
    return found


@pytest.mark.parametrize("gone", [(), (0, 1), (3, 5)])
async def test_everything_acknowledged_comes_back_and_nothing_else(rig, gone):
    expected = await live_a_little(rig)
    before = await contents(rig)
    assert {place: data for place, (_, data) in before.items()} == expected
    names = [bucket[:3] for bucket in await rig.catalog.read(buckets.list_all)]
    await rig.stop_nodes(*gone)
    shards = rig.shards_on_disks()
    await rig.lose_catalog()
    report = await recovered(rig)
    assert (report.whole, report.objects) == (True, len(expected))
    assert len(report.missing_disks) == len(gone)
    assert await contents(rig) == before
    assert [bucket[:3] for bucket in await rig.catalog.read(buckets.list_all)] == names
    assert rig.shards_on_disks() == shards


async def test_a_recovered_cluster_heals_collects_and_can_be_recovered_again(rig):
    expected = await live_a_little(rig)
    await rig.stop_nodes(2)
    await rig.cluster.collector.run_once()
    await rig.lose_catalog()
    await recovered(rig)
    await rig.start_node(2)
    assert (await rig.repair()).degraded_segments == 0
    await rig.put("small", b"newer than the recovery")
    await rig.store.delete(BUCKET, ["empty"])
    expected[BUCKET, "small"] = b"newer than the recovery"
    del expected[BUCKET, "empty"]
    await rig.collect()
    await rig.lose_catalog()
    await recovered(rig)
    assert {place: data for place, (_, data) in (await contents(rig)).items()} == expected


async def test_an_outdated_catalog_is_brought_forward(rig):
    await rig.put("deleted later", b"old")
    await rig.stop_coordinator()
    backup = (rig.root / "catalog.sqlite").read_bytes()
    await rig.start_coordinator()
    await rig.store.delete(BUCKET, ["deleted later"])
    await rig.put("written later", b"new")
    await rig.collect()
    await rig.stop_coordinator()
    (rig.root / "catalog.sqlite").write_bytes(backup)
    await rig.start_coordinator()
    assert (await recovered(rig)).needed
    assert list(await contents(rig)) == [(BUCKET, "written later")]
    await rig.put("after", b"works")
    assert not (await recovered(rig)).needed


async def test_a_refused_write_does_not_come_back(rig):
    def never(_):
        raise RefusedError("no")

    await rig.put("key", b"kept")
    for key in "key", "other":
        with pytest.raises(RefusedError):
            await rig.put(key, b"refused", condition=never)
    await rig.lose_catalog()
    await recovered(rig)
    assert await rig.get("key") == b"kept"
    with pytest.raises(NoSuchKeyError):
        await rig.get("other")


async def test_forged_and_damaged_footers_do_not_mislead_it(rig):
    data = noise(2 * MIB)
    for key in "forged", "footless":
        await rig.put(key, data)
    (forged,), (footless,) = await rig.segments("forged"), await rig.segments("footless")
    forge_shard(rig.shard_file(forged, 0))
    for index in range(6):
        path = rig.shard_file(footless, index)
        flip(path, path.stat().st_size - 40)
    await rig.lose_catalog()
    assert (await recovered(rig)).whole
    assert (await rig.segments("forged"))[0].layout.owed == {0}
    assert [(await rig.segments(s.key))[0].seal for s in (forged, footless)] == [
        forged.seal,
        footless.seal,
    ]
    assert await rig.get("forged") == await rig.get("footless") == data


async def test_with_too_few_disks_nothing_is_lost_and_a_second_try_succeeds(plain_rig):
    rig = plain_rig
    await rig.put("key", noise(MIB))
    await rig.stop_nodes(0, 1, 2)
    await rig.lose_catalog()
    report = await recovered(rig)
    assert [item.key for item in report.unsaved] == ["key"]
    await rig.collect()
    await asyncio.gather(*map(rig.start_node, range(3)))
    await rig.collect()
    assert (await recovered(rig)).whole
    assert await rig.get("key") == noise(MIB)


async def test_parts_of_an_unfinished_upload_are_kept_until_discarded(rig):
    record = await rig.put("empty", b"")
    details = uploads.UploadDetails(record.attributes)
    upload = await rig.catalog.write(uploads.create, BUCKET, "key", details)
    await rig.put_part("key", upload, 1, noise(MIB))
    shards = rig.shards_on_disks()
    await rig.lose_catalog()
    assert (await recovered(rig)).unclaimed_segments == 1
    await rig.collect()
    assert rig.shards_on_disks() == shards
    await discard_strays(rig.store)
    await rig.collect()
    assert len(shards - rig.shards_on_disks()) == 6


async def test_of_two_encodings_one_is_taken_and_the_other_collected(rig):
    await rig.put("key", noise(MIB))
    wanted = rig.pool.place(Profile(2, 4), 0)
    await rig.cluster.reconciler.mend_batch(
        await rig.segments("key"), lambda _: wanted, RepairReport()
    )
    await rig.lose_catalog()
    await recovered(rig)
    await rig.collect()
    everything = await rig.catalog.read(segments.page, b"", 100)
    assert rig.shards_on_disks() == {
        shard for s in everything for shard in segments.shards_of(s.id, s.layout)
    }
    assert await rig.get("key") == noise(MIB)


async def test_disks_that_swapped_directories_are_recovered(rig):
    await rig.put("key", noise(MIB))
    await rig.stop_nodes(0, 1)
    shutil.move(rig.directory(0), rig.root / "aside")
    shutil.move(rig.directory(1), rig.directory(0))
    shutil.move(rig.root / "aside", rig.directory(1))
    await asyncio.gather(rig.start_node(0), rig.start_node(1))
    await rig.lose_catalog()
    await recovered(rig)
    assert (await rig.health()).segments_by_margin == {2: 1}


def forget(tx, key):
    """Make the catalog lose an object, and still agree with itself."""
    record_id, record = objects.get(tx.sql, BUCKET, key)
    segments.retire(tx, [record_id, *(extent.segment for extent in record.extents)])
    buckets.count(tx, BUCKET, -1, -record.size)
    tx.sql.run("DELETE FROM objects WHERE record = ?", record_id)
    tx.sql.run("DELETE FROM garbage")


async def deep_audit(rig, *, repair):
    report = AuditReport(deep=True)
    await rig.cluster.auditor(report).run(repair=repair)
    assert report.catalog_compared
    return report


async def test_an_object_that_only_the_disks_know_is_found_and_brought_back(rig):
    expected = await live_a_little(rig)
    assert not (await deep_audit(rig, repair=False)).disagreements
    await rig.collect()
    await rig.catalog.write(forget, "small")
    report = await deep_audit(rig, repair=True)
    assert [(item.bucket, item.key) for item in report.disagreements] == [(BUCKET, "small")]
    assert not report.ok and "raidpoly recover" in report.next_steps[0]
    await rig.collect()
    assert (await recovered(rig)).needed
    assert {place: data for place, (_, data) in (await contents(rig)).items()} == expected


async def test_an_object_that_only_the_catalog_knows_is_found_and_kept(rig):
    await rig.put("key", b"data")
    record = await rig.catalog.read(objects.record_id, BUCKET, "key")
    for name, disk in rig.shards_on_disks():
        if name.startswith(record):
            await rig.pool.disks[disk].delete([name], Mark(rig.catalog.writer.id, 1))
    report = await recovered(rig)
    assert (report.needed, [item.key for item in report.unsaved]) == (False, ["key"])
    assert [item.key for item in (await deep_audit(rig, repair=False)).disagreements] == ["key"]
    assert (await deep_audit(rig, repair=True)).ok
    assert (await recovered(rig)).whole


async def test_it_is_whole_only_with_at_most_m_disks_unread(rig, monkeypatch):
    async def unlistable():
        raise RaidpolyError("its listing fails")
        yield

    await rig.cluster.members_recorder.record()
    await rig.put("empty", b"")
    await rig.stop_nodes(0)
    for lost in False, True:
        if lost:
            await rig.lose_catalog()
        for count, whole in (2, False), (1, True):
            with monkeypatch.context() as patch:
                for link in [link for link in rig.pool.disks.values() if link.online][:count]:
                    patch.setattr(link, "pages", unlistable)
                assert (await recovered(rig)).whole == whole


async def test_without_the_clusters_record_the_profile_says_how_many_disks_are_absent(plain_rig):
    rig = plain_rig
    await rig.stop_nodes(0, 1, 2)
    await rig.lose_catalog()
    assert not (await recovered(rig)).whole


@pytest.mark.parametrize("spoil", [lambda path: os.truncate(path, 4200), os.unlink])
async def test_it_does_not_vouch_for_more_than_m_disks_whose_logs_have_gaps(rig, spoil):
    await rig.put("key", b"data")
    for count in 2, 3:
        await rig.stop_nodes(*range(count))
        for number in range(count):
            for path in rig.directory(number).glob("log/*.log"):
                spoil(path)
            await rig.start_node(number)
        await rig.lose_catalog()
        await recover(rig.store, report := RecoverReport())
        assert (report.conclusive, report.objects) == ((True, 1) if count == 2 else (False, 0))


async def recover_without_three_disks(rig):
    """They come back afterwards, and their shards are strays to the rebuilt catalog."""
    await rig.stop_nodes(0, 1, 2)
    await rig.lose_catalog()
    await recover(rig.store, RecoverReport())
    for number in 0, 1, 2:
        await rig.start_node(number)
    await rig.pool.refresh()


@pytest.mark.parametrize("disks", [6, 9])
async def test_discarding_strays_spares_what_returned_disks_can_bring_back(make_rig, disks):
    rig = await make_rig(disks, encrypt=disks > 6)
    stored = {f"key{n}": noise(9000, n) for n in range(40)}
    for key, data in stored.items():
        await rig.put(key, data)
    await recover_without_three_disks(rig)
    for link in rig.pool.disks.values():
        await rig.cluster.sweeper.sweep(link, dispose=True)
    with contextlib.suppress(RefusedError):
        await discard_strays(rig.store)
    await rig.collect()
    await recover(rig.store, RecoverReport())
    assert {key: await rig.get(key) for key in stored} == stored


async def test_strays_are_not_discarded_while_they_may_be_an_unknown_objects(rig):
    await rig.put("key", b"data")
    await rig.stop_nodes(0, 1, 2)
    await rig.catalog.write(
        garbage.keep, [(bytes(16) + bytes([4, 2, 0]), next(iter(rig.pool.disks)))]
    )
    with pytest.raises(RefusedError, match="raidpoly recover"):
        await discard_strays(rig.store)
    assert await rig.catalog.read(garbage.any_kept)


async def test_disks_that_return_after_a_recovery_are_used_unasked(plain_rig):
    rig = plain_rig
    await rig.put("key", b"data")
    await recover_without_three_disks(rig)
    await rig.cluster.sweeper.sweep_owed_disks()
    assert await rig.get("key") == b"data"


async def test_without_the_list_of_members_a_part_of_a_wide_cluster_is_not_enough(
    make_rig, tmp_path
):
    rig = await make_rig(6, profile="2+1")
    before = rig.shards_on_disks()
    await rig.cluster.members_recorder.record()
    paths = {rig.pool.disks[disk].row.path for _, disk in rig.shards_on_disks() - before}
    holders = [number for number in range(6) if str(rig.directory(number)) in paths]
    others = [number for number in range(6) if number not in holders]
    await rig.stop_nodes(*holders)
    await rig.put("key", b"data")
    await rig.lose_catalog()
    assert not (await recovered(rig)).conclusive
    await rig.stop_nodes(*others)
    with open_disks(list(map(rig.directory, others)), []) as disks:
        await rescue(disks, tmp_path / "rescued", report := RescueReport())
    assert not report.conclusive


async def test_it_waits_for_the_nodes_that_a_damaged_catalog_has_just_forgotten(make_rig):
    rig = await make_rig(3, profile="2+1")
    await rig.put("key", b"data")
    path = rig.catalog.database.path
    with contextlib.closing(Connection(path, layer=None)) as connection:
        connection.all("PRAGMA wal_checkpoint(TRUNCATE)")
        (page,) = connection.one("SELECT rootpage FROM sqlite_master WHERE name = 'nodes'")
    flip(path, page * PAGE_BYTES - 100)
    await recover(rig.store, report := RecoverReport())
    assert (report.disks, await rig.get("key")) == (3, b"data")
