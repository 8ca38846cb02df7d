import asyncio
import contextlib
import os
import shutil

import pytest

from coordinator.catalog.storage import garbage, records, segments
from coordinator.catalog.upkeep import expected_shards as queries
from coordinator.topology.layout import Layout
from coordinator.upkeep.audit import disk_inventory
from coordinator.upkeep.repair.mender import mend
from nodes.disk.checked_sqlite import connect_checked
from raidpoly.protocol.messages import List, ListReply
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.directory import SHARDS, shard_path
from raidpoly.shards.log_file import INDEX, LOG
from raidpoly.shards.names import segment_id, shard_name
from raidpoly.shards.profile import Profile
from raidpoly.shards.reader import UnreadableError
from tests.coordinator.upkeep.audit.scenes import (
    DATA,
    audit,
    commit,
    crash_during_upload,
    disk_of,
    found,
    name_of,
    put_small,
    stored,
)
from tests.rig import BUCKET, chunked, noise


def first_disk(rig):
    (directory,) = rig.nodes[0].directories.values()
    return directory.disk


def plant_strays(disk, count):
    ids = (segment_id(b"stranger", number, record=False) for number in range(count))
    names = [shard_name(id_, Profile(4, 2), 1) for id_ in ids]
    disk.log.put([(name, b"who knows") for name in names], {})
    return names


def inventory_of(report, disk):
    return next(entry for entry in report.inventories if entry.disk == disk.id)


def move_shard(rig, segment, index, to_index):
    target = shard_path(disk_of(rig, segment.layout.disks[to_index]).root, name_of(segment, index))
    rig.shard_file(segment, index).rename(target)
    return target


async def test_a_few_differences_are_interpolated_from_a_few_bytes(rig):
    await put_small(rig, 40)
    disk = first_disk(rig)
    lost = sorted(disk.names())[::16][:5]
    disk.log.delete(lost, {})
    strays = plant_strays(disk, 5)
    report = await audit(rig)
    named = {(f.kind, bytes.fromhex(f.segment), f.disk, f.method) for f in report.findings}
    assert named == {
        (kind, name[:16], disk.id, "ben-or-tiwari")
        for kind, names in [("missing", lost), ("stray", strays)]
        for name in names
    }
    assert report.counts == {"missing": 5, "stray": 5}
    assert inventory_of(report, disk).moved_bytes < 3000


async def test_many_differences_fall_back_to_a_listing(rig):
    await put_small(rig, 40)
    disk = first_disk(rig)
    disk.log.delete(sorted(disk.names())[:70], {})
    plant_strays(disk, 70)
    report = await audit(rig, exact=True)
    assert report.counts == {"missing": 70, "stray": 70}
    assert (inventory_of(report, disk).method, inventory_of(report, disk).exact) == (
        "listing",
        "nonzero",
    )


async def test_the_exact_test_shows_that_the_recovered_terms_are_all(rig):
    await put_small(rig, 20)
    disk = first_disk(rig)
    plant_strays(disk, 2)
    report = await audit(rig, exact=True)
    assert sorted(entry.exact for entry in report.inventories) == ["explained"] + ["zero"] * 5
    assert "blaser-engels" in report.methods and report.counts == {"stray": 2}


async def test_the_exact_test_sees_a_difference_that_the_modular_one_misses(rig, monkeypatch):
    await put_small(rig, 3)
    disk = first_disk(rig)
    disk.log.delete([next(disk.names())], {})
    plant_strays(disk, 1)
    monkeypatch.setattr("raidpoly.protocol.inventory_polynomial.HASH_BYTES", 0)
    assert "stray" not in (await audit(rig)).counts
    assert (await audit(rig, exact=True)).counts["stray"] == 1


async def test_a_stray_of_unknown_origin_is_kept_and_a_dead_one_is_collected(rig):
    segment = await stored(rig)
    path = rig.shard_file(segment, 0)
    content = path.read_bytes()
    await rig.store.delete(BUCKET, ["file"])
    assert (await audit(rig)).verdict == "clean"
    await rig.collect()
    path.write_bytes(content)
    disk = first_disk(rig)
    (unknown,) = plant_strays(disk, 1)
    assert (await audit(rig)).counts == {"stray": 2}
    await rig.collect()
    assert path.exists()
    assert (await audit(rig, repair=True)).verdict == "repaired"
    await rig.collect()
    assert not path.exists() and disk.log.get(unknown)
    report = await audit(rig)
    assert (report.verdict, report.kept_shards) == ("clean", 1)
    assert "--discard-strays" in report.next_steps[0]


async def test_a_shard_on_the_wrong_disk_goes_once_the_right_one_is_rebuilt(rig):
    segment = await stored(rig)
    target = move_shard(rig, segment, 0, 1)
    report = await audit(rig, repair=True)
    assert {(f.kind, f.key, f.index, f.disk) for f in report.findings} == {
        ("missing", "file", 0, segment.layout.disks[0]),
        ("misplaced", "file", 0, segment.layout.disks[1]),
    }
    assert report.verdict == "repaired"
    await rig.collect()
    assert not os.path.exists(target) and rig.shard_file(segment, 0).exists()


async def test_misplaced_shards_that_may_be_the_last_copies_are_never_collected(rig):
    segment = await stored(rig)
    targets = [move_shard(rig, segment, index, 5) for index in range(3)]
    await rig.catalog.write(lambda tx: tx.sql.run("UPDATE disks SET sweeps_owed = 1"))
    await rig.cluster.sweeper.sweep_owed_disks()
    await rig.collect()
    assert all(map(os.path.exists, targets))


async def test_a_segment_is_mended_from_shards_on_the_wrong_disks(rig):
    segment = await stored(rig)
    targets = [move_shard(rig, segment, index, 5) for index in range(3)]
    report = await audit(rig, repair=True)
    assert (report.verdict, report.counts) == ("repaired", {"missing": 3, "misplaced": 3})
    assert (report.repair.losses, report.kept_shards) == ([], 0)
    await rig.collect()
    assert not any(map(os.path.exists, targets))
    assert await rig.get("file") == DATA


async def test_an_upload_in_flight_is_no_stray(rig):
    async with rig.store.receive(BUCKET, "slow", chunked(DATA)) as content:
        assert (await audit(rig, repair=True)).verdict == "clean"
        await rig.collect()
        await commit(rig, content, DATA)
    assert (await audit(rig, deep=True)).verdict == "clean"


async def test_the_leftovers_of_a_crash_are_no_finding_and_are_swept_up(rig):
    await rig.put("deleted", b"x")
    await rig.store.delete(BUCKET, ["deleted"])
    doomed = await crash_during_upload(rig)
    report = await audit(rig)
    assert (report.verdict, report.leftover_shards) == ("clean", 6)
    await rig.collect()
    assert not await rig.catalog.read(records.spent_tombstones, 1)
    await rig.stop_nodes(0)
    await rig.cluster.sweeper.sweep_owed_disks()
    assert list(await rig.catalog.read(queries.sweeps_owed)) == [
        disk for disk in rig.pool.disks if rig.node_of(disk) == 0
    ]
    await rig.start_node(0)
    await rig.cluster.sweeper.sweep_owed_disks()
    assert await rig.catalog.read(records.spent_tombstones, 1)
    await rig.collect()
    assert not any(name.startswith(doomed.id) for name, _ in rig.shards_on_disks())


async def test_a_record_that_a_crash_kept_from_the_disks_is_no_finding(rig, monkeypatch):
    async def die(_):
        raise asyncio.CancelledError

    monkeypatch.setattr(rig.store.recorder, "_send", die)
    with contextlib.suppress(asyncio.CancelledError):
        await rig.put("unacknowledged", b"x")
    assert (await audit(rig)).verdict == "clean"
    await rig.stop_coordinator()
    await rig.start_coordinator()
    report = await audit(rig)
    assert (report.verdict, report.checked_records) == ("clean", 2)


async def spoil_disks(rig, spoil):
    await put_small(rig, 30)
    await rig.put("large", DATA)
    await rig.stop_nodes(0)
    spoil(rig.directory(0))
    await rig.start_node(0)


def delete_files(root):
    shutil.rmtree(root / SHARDS)
    shutil.rmtree(root / LOG)


def scribble_on_log(root):
    (path,) = root.glob(f"{LOG}/*.log")
    size = path.stat().st_size
    with path.open("r+b") as file:
        for seed, offset in enumerate(range(4 * 4096, size, size // 5)):
            file.seek(offset - offset % 4096 * (seed % 2))
            file.write(noise(1500, seed))


def behead_log_and_index(root):
    for path in *root.glob(f"{LOG}/*.log"), root / LOG / INDEX:
        with path.open("r+b") as file:
            file.write(noise(8192))


def empty_index(root):
    """No statement fails on this: the shards are there, and cannot be found."""
    with contextlib.closing(connect_checked(root / LOG / INDEX)) as db:
        db.execute("DELETE FROM shards")


SPOILERS = pytest.mark.parametrize("spoil", [delete_files, scribble_on_log, behead_log_and_index])


@SPOILERS
async def test_repair_alone_heals_a_disk_that_lost_shards_behind_its_marker(rig, spoil):
    await spoil_disks(rig, spoil)
    progress = RepairReport()
    await rig.cluster.sweeper.find_and_repair(progress)
    assert progress.mended_segments and not progress.degraded_segments
    assert (await audit(rig, deep=True)).verdict == "clean"


@SPOILERS
async def test_an_audit_with_repair_heals_it_too(rig, spoil):
    await spoil_disks(rig, spoil)
    assert (await audit(rig, repair=True)).verdict == "repaired"
    assert (await audit(rig, deep=True)).verdict == "clean"


async def test_repair_rebuilds_an_index_that_is_silently_wrong(rig):
    await spoil_disks(rig, empty_index)
    progress = RepairReport()
    await rig.cluster.sweeper.find_and_repair(progress)
    assert not progress.mended_segments
    assert (await audit(rig)).verdict == "clean"


async def test_a_log_that_is_deleted_under_a_running_node_is_rebuilt(rig):
    await put_small(rig, 10)
    shutil.rmtree(rig.directory(0) / LOG)
    report = await audit(rig, repair=True)
    assert (report.verdict, report.counts) == ("repaired", {"missing": 21})


async def test_a_listing_that_never_ends_is_given_up(rig):
    plant_strays(first_disk(rig), disk_inventory.MAX_POWERS)
    rig.nodes[0].on_disk("list", List, lambda *_: ListReply([], b"again"))
    report = await audit(rig)
    assert (report.verdict, found(report)) == ("incomplete", [])


@pytest.mark.parametrize("kept", [False, True])
async def test_a_move_that_fails_does_not_cost_the_last_copies_at_its_target(make_rig, kept):
    rig = await make_rig(9)
    segment = await stored(rig)
    spares = sorted(rig.pool.disks.keys() - set(segment.layout.disks))
    names = [name for name, _ in segments.shards_of(segment.id, segment.layout)]
    targets = [
        shard_path(rig.pool.disks[d].row.path, n) for d, n in zip(spares, names, strict=False)
    ]
    for index, target in enumerate(targets):
        os.renames(rig.shard_file(segment, index), target)
    if kept:
        await rig.catalog.write(garbage.keep, list(zip(names, spares, strict=False)))
    wanted = Layout.on(4, [*spares, *segment.layout.disks[3:]])
    with pytest.raises(UnreadableError):
        await mend(rig.store, segment, wanted)
    await rig.collect()
    assert all(map(os.path.exists, targets))
