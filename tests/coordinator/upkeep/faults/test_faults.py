import asyncio
import os
import random
import subprocess
import sys

import pytest

from coordinator.api.admin.routing import NoArguments
from coordinator.api.admin.status import describe
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import versioning
from coordinator.errors import TooFewDisksError
from coordinator.upkeep.faults import active_faults
from coordinator.upkeep.faults.guard import recoverable
from raidpoly.codec import Codec, DecodeError
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.fault_messages import SetCondition
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.protocol.reports.simulate import Fault, Restoration
from raidpoly.shards.geometry import Geometry
from raidpoly.shards.marker import format_disk
from raidpoly.shards.names import shard_name
from raidpoly.shards.profile import Profile
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.retention import BucketLock
from tests import histories
from tests.rig import BUCKET, CLUSTER, KIB, MIB, noise, until

SIZES = pytest.mark.parametrize("size", [5 * KIB, 2 * MIB + 5], ids=["packed", "file"])


def fault(rig, kind, *targets, **options):
    return rig.post("fault", list[Fault], kind=kind, targets=targets, **options)


def damage(rig, kind, **options):
    return rig.post("damage", list[Fault], kind=kind, bucket=BUCKET, key="key", **options)


def corrupt(rig, *targets, **options):
    return rig.post("corrupt", list[Fault], targets=targets, **options)


async def restore(rig, **options):
    restoration = await rig.post("restore", Restoration, **options)
    for job in restoration.jobs:
        assert (await rig.cluster.jobs.watch(job.id, 30)).state == "done"
    return restoration


def status(rig):
    return describe(rig.cluster, Identity("key", Role.ADMIN), NoArguments())


async def listed(rig):
    return sorted(found.kind for found in (await status(rig)).faults)


async def state_of(rig, node):
    return next(disk.state for disk in (await status(rig)).disks if disk.node == node)


def disk_of(rig, node):
    (directory,) = rig.nodes[int(node.removeprefix("node"))].directories.values()
    return directory.disk


def test_a_node_does_not_import_fault_code_by_itself():
    code = "import sys, nodes.command, nodes.lifecycle; sys.exit('nodes.api.faults' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


async def test_every_fault_is_refused_without_allow_faults(make_faulty):
    rig = await make_faulty(allow_faults=False)
    await rig.put("key", noise(KIB))
    for kind in "fail", "wipe", "fill", "slow", "hang", "kill", "read-only", "copy", "rollback":
        with pytest.raises(RaidpolyError, match="--allow-faults"):
            await fault(rig, kind, "node0", force=True)
    for kind in "rot", "truncate", "misdirect", "lie":
        with pytest.raises(RaidpolyError, match="--allow-faults"):
            await damage(rig, kind, force=True)
    with pytest.raises(RaidpolyError, match="--allow-faults"):
        await corrupt(rig, "node0", force=True)
    assert ((await status(rig)).health, await listed(rig)) == ("healthy", [])


@pytest.mark.parametrize(
    ("kind", "state"), [("fail", "offline"), ("fill", "full"), ("slow", "lagging")]
)
async def test_the_pool_notices_a_condition_and_work_goes_on(faulty, kind, state):
    data = noise(MIB)
    await faulty.put("old", data)
    await fault(faulty, kind, "node1", delay_seconds=0.25)

    async def noticed():
        return await state_of(faulty, "node1") == state

    await until(noticed)
    await faulty.put("new", data)
    assert [await faulty.get("old"), await faulty.get("new")] == [data, data]
    assert ((await status(faulty)).degraded_segments > 0, await listed(faulty)) == (True, [kind])
    assert [found.kind for found in (await restore(faulty)).restored] == [kind]
    await faulty.repair()
    assert ((await status(faulty)).health, await listed(faulty)) == ("healthy", [])


@pytest.mark.parametrize(("kind", "condition"), [("fail", "failing"), ("read-only", "read-only")])
async def test_a_disk_is_judged_by_its_io_and_works_again_once_restored(faulty, kind, condition):
    for round_ in range(3):
        await faulty.put("key", data := noise(MIB, round_))
        await fault(faulty, kind, "node0", "node1")
        report = await status(faulty)
        assert [d.condition for d in report.disks if d.node < "node2"] == [condition] * 2
        assert (report.health, report.accepts_writes) == ("degraded", True)
        assert "Writes use 2+2" in report.summary
        assert report.survives.disks == (0 if kind == "fail" else 2)
        assert disk_of(faulty, "node0").space()[1] > 0
        with pytest.raises(OSError):
            disk_of(faulty, "node0").begin()
        assert await faulty.get("key") == data
        await restore(faulty)
        assert ((await status(faulty)).health, await listed(faulty)) == ("healthy", [])


async def test_a_rolled_back_disk_is_found_behind_guarded_and_mended(faulty):
    await faulty.put("old", b"old")
    with pytest.raises(RaidpolyError, match="simulate copy"):
        await fault(faulty, "rollback", "node0")
    await fault(faulty, "copy", "node0", "node1", "node2")
    objects = {"old": b"old", "small": noise(KIB), "large": noise(3 * MIB)}
    for key in "small", "large":
        await faulty.put(key, objects[key])
    held = set(disk_of(faulty, "node0").names())
    await fault(faulty, "rollback", "node0", "node1")
    assert set(disk_of(faulty, "node0").names()) < held
    assert sorted(d.node for d in (await status(faulty)).disks if d.behind) == ["node0", "node1"]
    assert await listed(faulty) == ["copy", "rollback", "rollback"]
    for kind in "rollback", "wipe":
        with pytest.raises(RaidpolyError, match="--force"):
            await fault(faulty, kind, "node2")
    await restore(faulty)
    assert ((await status(faulty)).health, await listed(faulty)) == ("healthy", [])
    assert not list(faulty.directory(2).glob("simulated-copy*"))
    await faulty.stop_nodes(2, 3)
    assert {key: await faulty.get(key) for key in objects} == objects


@pytest.mark.parametrize("harm", ["flip", "zero", "cut"])
async def test_any_file_can_be_corrupted_and_restore_mends_it(faulty, harm):
    objects = {"small": noise(KIB), "large": noise(3 * MIB)}
    for key, data in objects.items():
        await faulty.put(key, data)
    root = faulty.directory(0)
    for path in [path for path in root.rglob("*") if path.is_file() and path.stat().st_size]:
        before, name = path.read_bytes(), str(path.relative_to(root))
        (done,) = await corrupt(faulty, "node0", file=name, harm=harm, seed=1)
        assert (done.file, done.harm) == (name, harm)
        assert not name.startswith("shards") or path.read_bytes() != before
    await corrupt(faulty, "node1", seed=1)
    for refused in corrupt(faulty, "node2"), fault(faulty, "fail", "node2"):
        with pytest.raises(RaidpolyError, match="--force"):
            await refused
    assert {key: await faulty.get(key) for key in objects} == objects
    await restore(faulty)
    await faulty.cluster.sweeper.find_and_repair(RepairReport())
    assert ((await status(faulty)).health, await listed(faulty)) == ("healthy", [])
    await faulty.stop_nodes(2, 3)
    assert {key: await faulty.get(key) for key in objects} == objects


async def test_corruption_stays_within_the_disk(faulty, tmp_path):
    (outside := tmp_path / "outside").write_text("whole")
    (faulty.directory(0) / "link").symlink_to(outside)
    for name in str(outside), os.path.relpath(outside, faulty.directory(0)), "link", "\0":
        with pytest.raises(RaidpolyError, match="no such file"):
            await corrupt(faulty, "node0", file=name)
    assert (outside.read_text(), await listed(faulty)) == ("whole", [])


async def test_reads_go_round_hung_disks_and_a_third_needs_force(faulty):
    data = noise(MIB)
    await faulty.put("key", data)
    await fault(faulty, "hang", "node0", "node1")
    reading = asyncio.ensure_future(asyncio.to_thread(disk_of(faulty, "node0").marks))
    assert await faulty.get("key") == data
    with pytest.raises(RaidpolyError, match="--force"):
        await fault(faulty, "fail", "node2")
    assert not reading.done()
    await restore(faulty)
    assert await reading


async def test_full_disks_refuse_writes_and_still_read_and_delete(faulty):
    await faulty.put("key", b"data")
    await fault(faulty, "fill", *faulty.pool.nodes)
    with pytest.raises(TooFewDisksError, match="full"):
        await faulty.put("more", b"data")
    assert await faulty.get("key") == b"data"
    await faulty.store.delete(BUCKET, ["key"])


async def test_a_wipe_empties_the_directory_and_restore_leads_back_to_health(faulty):
    objects = {"small": noise(KIB), "large": noise(MIB)}
    for key, data in objects.items():
        await faulty.put(key, data)
    await fault(faulty, "wipe", "node0", str(faulty.directory(1)))
    assert [*faulty.directory(0).iterdir(), *faulty.directory(1).iterdir()] == []
    assert await listed(faulty) == ["wipe", "wipe"]
    with pytest.raises(RaidpolyError, match="past recovery"):
        await fault(faulty, "wipe", "node2")
    await restore(faulty)
    await faulty.repair()
    assert ((await status(faulty)).health, await listed(faulty)) == ("healthy", [])
    await faulty.stop_nodes(2, 3)
    assert {key: await faulty.get(key) for key in objects} == objects


async def test_restore_copes_with_a_failed_successor_of_a_wiped_disk(faulty):
    await faulty.put("key", b"data")
    await fault(faulty, "wipe", "node0")
    format_disk(faulty.directory(0), CLUSTER["cluster_id"])
    await faulty.pool.refresh()
    await fault(faulty, "fail", "node0")
    assert (await restore(faulty)).remaining == []
    assert ((await status(faulty)).health, await listed(faulty)) == ("healthy", [])


async def test_restore_copes_with_a_replacement_that_ends_meanwhile(faulty, monkeypatch):
    await faulty.put("key", b"data")
    (wiped,) = await fault(faulty, "wipe", "node0")
    link = faulty.pool.disks[wiped.disk]

    async def review_then_replace(store):
        monkeypatch.undo()
        active = await active_faults.review(store)
        job = await faulty.cluster.membership.replace_disk(link, link.node, link.row.path)
        assert (await faulty.cluster.jobs.watch(job.id, 30)).state == "done"
        return active

    monkeypatch.setattr(active_faults, "review", review_then_replace)
    assert await restore(faulty) == Restoration(restored=[wiped], remaining=[], jobs=[])
    assert ((await status(faulty)).health, await listed(faulty)) == ("healthy", [])


@SIZES
@pytest.mark.parametrize("kind", ["rot", "truncate", "misdirect", "lie"])
async def test_damage_is_real_is_never_served_and_ends_with_repair(faulty, kind, size):
    data = noise(size)
    await faulty.put("key", data)
    await faulty.put("other", noise(size, 1))
    (segment,) = await faulty.segments("key")
    name = shard_name(segment.id, segment.layout.profile, 0)
    disk = disk_of(faulty, f"node{faulty.node_of(segment.layout.disks[0])}")
    before = disk.read(name, 0, size)
    await damage(faulty, kind, index=0, shards=2, seed=1)
    assert disk.read(name, 0, size) != before
    assert disk.check(name) != segment.seal.root
    assert (disk.check(name) is not None) == (kind == "lie")
    assert ((await status(faulty)).health, await listed(faulty)) == ("healthy", [kind, kind])
    assert await faulty.get("key") == data
    await restore(faulty)
    await faulty.repair()
    assert (disk.read(name, 0, size), await listed(faulty)) == (before, [])


async def test_a_restarted_coordinator_hears_slow_nodes_out_before_it_serves(faulty):
    await faulty.put("key", b"old")
    await faulty.stop_coordinator()
    for node in "node0", "node1", "node2":
        disk = disk_of(faulty, node)
        disk.set_condition(SetCondition(disk.id, "slow", delay_seconds=0.7))
    await faulty.start_coordinator()
    assert [link.problem for link in faulty.pool.disks.values()] == [None] * 6
    await faulty.put("key", b"new")
    assert await faulty.get("key") == b"new"


@SIZES
async def test_the_guard_counts_damage_that_the_catalog_does_not_know(faulty, size):
    await faulty.put("key", noise(size))
    (segment,) = await faulty.segments("key")
    await damage(faulty, "rot", index=0, shards=2, bytes=size)
    await faulty.stop_coordinator()
    await faulty.start_coordinator()
    third = segment.layout.disks[2]
    for kind in "wipe", "fail", "hang", "kill":
        with pytest.raises(RaidpolyError, match=r"bucket/key.*--force"):
            await fault(faulty, kind, third)
    with pytest.raises(RaidpolyError, match="--force"):
        await damage(faulty, "rot", target=third, bytes=size)
    await damage(faulty, "rot", target=third, bytes=size, force=True)
    with pytest.raises(UnreadableError):
        await faulty.get("key")


async def test_the_guard_counts_a_forced_failure_when_that_disk_is_then_wiped(faulty):
    await faulty.put("key", b"data")
    await fault(faulty, "fail", "node0", "node1", "node2", force=True)
    with pytest.raises(RaidpolyError, match="--force"):
        await fault(faulty, "wipe", "node0")
    await restore(faulty, targets=["node0"])
    assert (await faulty.get("key"), await listed(faulty)) == (b"data", ["fail", "fail"])


async def test_scattered_rot_on_every_disk_needs_no_force(faulty):
    data = noise(MIB)
    await faulty.put("key", data)
    assert len(await damage(faulty, "rot", shards=6, bytes=8, scatter=True, seed=1)) == 6
    assert await faulty.get("key") == data


async def test_bad_targets_are_refused_by_name(faulty):
    await faulty.put("key", b"")
    with pytest.raises(RaidpolyError, match="no node or disk 'node9'"):
        await fault(faulty, "fail", "node0", "node9")
    with pytest.raises(RaidpolyError, match="empty"):
        await damage(faulty, "rot")
    with pytest.raises(RaidpolyError, match="no shard"):
        await faulty.post("damage", list[Fault], kind="rot")
    assert await listed(faulty) == []


def test_whatever_the_guard_lets_through_can_be_decoded():
    chance, passed = random.Random(0), 0
    for _ in range(400):
        profile = Profile(chance.randint(1, 4), chance.randint(1, 4))
        geometry, codec = Geometry(profile, 32 * profile.k), Codec(*profile)
        original = [bytes(shard) for shard in codec.encode(chance.randbytes(geometry.size))]
        erased = chance.sample(range(profile.n), chance.randint(0, profile.m))
        hit = chance.sample(range(profile.n), chance.randint(0, profile.n))
        wrong = {i: [(at, at + 3) for at in chance.sample(range(29), 2)] for i in hit}
        shards = [None if i in erased else bytearray(s) for i, s in enumerate(original)]
        for index in set(hit).difference(erased):
            for at in {at for span in wrong[index] for at in range(*span)}:
                shards[index][at] ^= chance.randint(1, 255)
        decodes = len({*hit, *erased}) <= profile.m
        try:
            decodes = decodes or [*map(bytes, codec.correct(shards).shards)] == original
        except DecodeError:
            decodes = False
        assert recoverable(geometry, erased, wrong) == decodes
        passed += decodes
    assert 100 < passed < 350


async def test_no_fault_is_forced_where_a_version_may_be_locked(faulty):
    await histories.enable(faulty)
    lock = BucketLock("COMPLIANCE", days=1)
    await faulty.store.change_settings(BUCKET, lambda old: versioning.locked(old, lock))
    await faulty.put("key", b"locked")
    nodes = [f"node{number}" for number in range(3)]
    for attempt in (
        damage(faulty, "rot", shards=6, force=True),
        fault(faulty, "wipe", *nodes, force=True),
        corrupt(faulty, *nodes, force=True),
    ):
        with pytest.raises(RaidpolyError, match="object lock"):
            await attempt
    assert await faulty.get("key") == b"locked"
