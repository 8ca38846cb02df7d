"""What `status` says is held against what the media hold."""

import os
import shutil
import threading

import pytest

from coordinator.api import metrics
from coordinator.catalog.storage.segments import shards_of
from coordinator.errors import RefusedError, TooFewDisksError
from coordinator.upkeep.repair import plan
from nodes.disk.disk import Disk
from nodes.disk.served_directory import ServedDirectory
from raidpoly.protocol.messages import NodeError
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.jobs import RepairReport
from raidpoly.shards.marker import format_disk, read_marker
from tests.drives.drives import run
from tests.drives.rig import RigOnDrives
from tests.live import wait_for
from tests.rig import BUCKET, KIB, NEVER, noise, until


def is_healthy(report):
    return report.health == "healthy"


def link_of(rig, number):
    return next(d for d in rig.pool.disks.values() if d.row.path == str(rig.directory(number)))


async def audit(rig, **options):
    await rig.cluster.auditor(report := AuditReport(**options)).run()
    return report


async def metric(rig, name):
    return next(m for m in await metrics.measure(rig.cluster) if m.name == name).values


async def test_dead_drives_are_found_unasked_and_rebuilt_on_spares(on_drives, monkeypatch):
    monkeypatch.setattr(plan, "FAILING_GRACE_SECONDS", 0.5)
    rig = await on_drives(8)
    for drive in rig.drives[:2]:
        drive.die()
    report = await rig.until_status(lambda r: rig.conditions(r)[:2] == ["failing"] * 2)
    dead = rig.disk_of(report, 0)
    assert (report.health, dead.state, dead.errors > 0) == ("degraded", "offline", True)
    assert "Input/output error" in dead.cause and "disk replace" in dead.next_step
    await rig.store_objects("later/")
    await rig.until_status(lambda r: r.survives.disks == 2)
    await rig.assert_whole()
    await until(rig.drives[0].unmount)


async def test_what_a_failing_drive_still_gives_is_served(on_drives):
    rig = await on_drives()
    await rig.assert_whole()
    for drive in rig.drives[:3]:
        drive.die()
    report = await rig.until_status(lambda r: rig.conditions(r)[:3] == ["failing"] * 3)
    assert report.health == "critical"
    await rig.assert_whole()  # From the page cache, here.


async def test_a_passing_error_heals_without_a_restart(on_drives):
    rig = await on_drives()
    run("sync", "-f", rig.drives[0].path)
    content = rig.drives[0].image.read_bytes()
    rig.drives[0].die()
    await rig.until_status(lambda r: rig.conditions(r)[0] == "failing")
    await until(rig.drives[0].unmount)
    rig.drives[0].image.write_bytes(content)
    rig.drives[0].mount()
    report = await rig.until_status(is_healthy)
    assert rig.disk_of(report, 0).errors > 0


async def test_a_new_drive_does_not_inherit_the_errors_of_the_one_before(make_drives):
    (drive,) = make_drives(1)
    format_disk(drive.path, "cluster")
    served = ServedDirectory(drive.path, "cluster", Disk, added=False, probe_seconds=NEVER)
    await served.status(10)
    drive.die()
    served.disk.probe_medium()
    assert (await served.status(10)).errors
    await served.release()
    assert drive.unmount()
    served.take_back()
    new = format_disk(drive.path, "cluster")
    status = await served.status(10)
    await served.close()
    assert (status.id, status.errors) == (new.disk, 0)


async def test_a_release_that_is_refused_does_not_happen_later(tmp_path, monkeypatch):
    monkeypatch.setattr("nodes.disk.served_directory.HUNG_SECONDS", 0.1)
    marker, answer = format_disk(tmp_path, "cluster"), threading.Event()

    class Hung(Disk):
        def close(self):
            answer.wait()
            super().close()

    served = ServedDirectory(tmp_path, "cluster", Hung, added=False, probe_seconds=NEVER)
    served.open()
    with pytest.raises(NodeError, match="not returned"):
        await served.release()
    answer.set()
    assert (await served.status(10)).id == marker.disk
    await served.close()


async def test_a_disk_that_takes_small_shards_but_no_large_ones_is_not_working(on_drives):
    rig = await on_drives()
    run("chattr", "+i", rig.directory(0) / "incoming")
    await rig.store_objects("later/")
    await rig.until_status(lambda r: rig.conditions(r)[0] == "read-only")
    run("chattr", "-i", rig.directory(0) / "incoming")
    await rig.until_status(is_healthy)


async def test_file_systems_that_turn_read_only(on_drives):
    rig = await on_drives(narrow_writes=False)
    for drive in rig.drives[:2]:
        drive.remount("abort")
    report = await rig.until_status(lambda r: rig.conditions(r)[:2] == ["read-only"] * 2)
    assert (report.health, report.accepts_writes, report.survives.disks) == ("degraded", False, 2)
    assert "Writes are refused" in report.summary
    with pytest.raises(TooFewDisksError, match="read-only"):
        await rig.put("refused", b"data")
    link = link_of(rig, 0)
    with pytest.raises(RefusedError, match="is read-only"):
        await rig.cluster.membership.replace_disk(link, link.node, link.row.path)
    await rig.stop_nodes(4, 5)
    await rig.assert_whole()
    for number, drive in enumerate(rig.drives[:2]):
        await rig.start_node(4 + number)
        await until(drive.unmount)
        drive.mount()
    await rig.until_status(is_healthy)
    await rig.store_objects("later/")


@pytest.mark.parametrize("with_index", [True, False])
async def test_disks_that_are_read_only_at_start_serve_reads(on_drives, with_index):
    rig = await on_drives()
    await rig.stop_nodes(0, 1, 2)
    for number, drive in enumerate(rig.drives[:3]):
        if not with_index:
            (drive.path / "log" / "index.sqlite").unlink()
        drive.remount("ro")
        await rig.start_node(number)
    report = await rig.until_status(lambda r: r.survives.disks == 2)
    assert rig.conditions(report) == ["read-only"] * 3 + ["working"] * 3
    await rig.assert_whole()
    for drive in rig.drives[:3]:
        drive.remount("rw")
    await rig.until_status(is_healthy)
    await rig.store_objects("later/")


async def test_disks_without_inodes_or_space_refuse_writes_and_still_delete(on_drives):
    rig = await on_drives(tmpfs="size=48m,nr_inodes=100")
    for drive in rig.drives[:2]:
        drive.use_up_inodes()
    report = await rig.until_status(lambda r: "Writes use 2+2" in r.summary)
    assert (report.health, rig.conditions(report)[:3]) == ("degraded", ["full", "full", "working"])
    assert "inodes" in rig.disk_of(report, 0).cause
    for drive in rig.drives[2:]:
        drive.fill()
    report = await rig.until_status(lambda r: rig.conditions(r) == ["full"] * 6)
    assert (report.health, await metric(rig, "accepts_writes")) == ("degraded", False)
    await rig.assert_whole()
    await rig.store.delete(BUCKET, list(rig.objects))
    await until(lambda: not any(rig.root.glob("disk*/shards/*/*")))


@pytest.mark.parametrize("whole_cluster_stops", [False, True])
async def test_disks_put_back_from_older_copies(on_drives, whole_cluster_stops):
    rig = await on_drives(job_interval_seconds=NEVER)
    copies = [shutil.copytree(rig.directory(n), rig.root / f"copy{n}") for n in range(2)]
    await rig.store_objects("later/")
    await (rig.close() if whole_cluster_stops else rig.stop_nodes(0, 1))
    for number, copy in enumerate(copies):
        run("find", rig.directory(number), "-mindepth", "1", "-delete")
        shutil.copytree(copy, rig.directory(number), dirs_exist_ok=True)
    if whole_cluster_stops:
        await rig.start_coordinator()
    for number in range(6 if whole_cluster_stops else 2):
        await rig.start_node(number)
    report = await rig.status()
    assert (report.health, report.survives.disks, await rig.true_margin()) == ("degraded", 0, 0)
    assert [disk.behind for disk in report.disks].count(True) == 2
    await rig.stop_coordinator()
    await rig.start_coordinator(job_interval_seconds=0.1)
    assert (await rig.until_status(is_healthy)).survives.disks == 2


async def test_restarts_alone_put_no_disk_in_doubt(on_drives):
    rig = await on_drives(job_interval_seconds=NEVER)
    for life in range(3):
        await rig.close()
        await rig.start_coordinator()
        for number in range(6):
            await rig.start_node(number)
        assert is_healthy(await rig.status())
        if life:
            await rig.store_objects(f"{life}/")


@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("lost", ["log", "log/*.log", "shards", "shards/*", "shards/*/*"])
async def test_a_disk_that_loses_its_files_is_mended_unasked(on_drives, monkeypatch, lost, running):
    monkeypatch.setattr("nodes.disk.folder_watch.GRACE_SECONDS", 0)
    rig = await on_drives(tmpfs="size=48m")
    if not running:
        await rig.stop_nodes(0)
    run("rm", "-r", *rig.directory(0).glob(lost))
    if not running:
        await rig.start_node(0)
    await rig.until_status(lambda r: rig.disk_of(r, 0).damaged_shards and is_healthy(r))


async def test_a_log_that_is_put_back_without_the_rest_of_its_disk(on_drives, tmp_path):
    rig = await on_drives(tmpfs="size=48m")
    log = rig.directory(0) / "log"
    older = shutil.copytree(log, tmp_path / "older", ignore=shutil.ignore_patterns("progress"))
    await rig.store_objects("later/")
    await rig.stop_nodes(0)
    shutil.copytree(older, log, dirs_exist_ok=True)
    await rig.start_node(0)
    await rig.until_status(lambda r: rig.disk_of(r, 0).damaged_shards and is_healthy(r))


async def test_a_drive_that_is_mounted_again_as_a_new_device_is_taken_up(on_drives):
    rig = await on_drives()
    drive = rig.drives[0]
    run("sync", "-f", drive.path)
    drive.image = shutil.copy(drive.image, drive.image.with_suffix(".second"))
    drive.mount()  # On top of the old one, with the same inode numbers.
    await until(lambda: link_of(rig, 0).view().device.endswith(os.path.basename(drive.device)))
    await rig.store_objects("later/")
    await rig.until_status(lambda r: r.survives.disks == 2)


async def test_folders_on_one_drive_are_one_device_and_one_free_space(rig):
    await rig.put("key", b"data")
    report = await RigOnDrives.status(rig)
    assert (report.health, report.survives.disks, report.survives.devices) == ("healthy", 2, 0)
    assert "no device can be lost" in report.summary
    usage = shutil.disk_usage(rig.root)
    assert usage.total - 6 <= sum(disk.total_bytes for disk in report.disks) <= usage.total
    assert sum(disk.free_bytes for disk in report.disks) < 1.5 * usage.free


async def test_shards_are_spread_over_devices(make_drives, tmp_path):
    drives = make_drives(3, "size=48m")
    rig = RigOnDrives(tmp_path, drives, profile="2+1")
    rig.directory = lambda number: drives[max(0, number - 3)].path / f"folder{number}"
    try:
        await rig.start(6)
        await rig.store_objects()
        assert (await rig.status()).survives.devices == 1
    finally:
        await rig.close()


@pytest.mark.parametrize("deep", [False, True])
async def test_an_audit_reads_the_medium_and_counts_what_it_finds(on_drives, deep):
    rig = await on_drives(job_interval_seconds=NEVER)
    assert (await rig.status()).verified_ns is None
    holders = []
    for key in "key0", "key1":
        segment = (await rig.segments(key))[0]
        name, disk = shards_of(segment.id, segment.layout)[0]
        holders.append(rig.node_of(disk))
        rig.drives[holders[-1]].rot(bytes(await rig.pool.disks[disk].read(name, 0, 64)))
    await rig.assert_whole()
    assert await metric(rig, "damaged_shards_total") == 0, "the page cache no longer hides the rot"
    assert sum((await audit(rig, deep=deep)).counts.values()) == 2
    report = await rig.status()
    assert await metric(rig, "damaged_shards_total") == 2
    assert all(rig.disk_of(report, n).damaged_shards == holders.count(n) for n in range(6))
    assert report.verified_ns


async def test_an_audit_leaves_the_page_cache_as_it_was(on_drives):
    rig = await on_drives(job_interval_seconds=NEVER)
    cold, warm = [rig.shard_file((await rig.segments(key))[0], 0) for key in ("key1", "key3")]
    with cold.open() as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    before = run("fincore", "-nb", "-o", "RES", cold, warm).stdout.split()
    assert before[0] == "0" != before[1]
    assert (await audit(rig)).ok and (await audit(rig, deep=True)).ok
    assert run("fincore", "-nb", "-o", "RES", cold, warm).stdout.split() == before


async def test_one_shard_that_cannot_be_removed_holds_up_no_other(on_drives):
    rig = await on_drives()
    stuck = rig.shard_file((await rig.segments("key1"))[0], 0)
    run("chattr", "+i", stuck)
    await rig.store.delete(BUCKET, list(rig.objects))
    await until(lambda: list(rig.root.glob("disk*/shards/*/*")) == [stuck])

    async def is_told():
        return any(stuck.name in warning for warning in (await rig.status()).warnings)

    await until(is_told)


async def test_a_folder_that_cannot_be_listed_is_named_and_the_rest_is_audited(on_drives):
    rig = await on_drives(job_interval_seconds=NEVER)
    folder = rig.shard_file((await rig.segments("key1"))[0], 0).parent
    shutil.rmtree(folder)
    folder.symlink_to(folder.name)
    report = await audit(rig)
    assert (report.verdict, report.unreachable, report.counts) == ("damaged", [], {"unreadable": 1})
    assert str(folder) in report.disk_errors[0].problem and "No damage" not in report.summary
    await rig.cluster.sweeper.find_and_repair(progress := RepairReport())
    assert str(folder) in progress.disk_errors[0] and progress.degraded_segments


async def test_a_clone_on_another_node_is_called_a_copy_and_displaces_nothing(on_drives):
    rig = await on_drives(tmpfs="size=48m")
    original = link_of(rig, 0)
    clone = shutil.copytree(rig.directory(0), rig.directory(6))
    await rig.store_objects("later/")
    for _ in "while the original runs", "and while it is away":
        await rig.start_node(6)
        assert any(f"{clone} holds a copy" in text for text in (await rig.status()).warnings)
        assert original.row.path == str(rig.directory(0))
        await rig.stop_nodes(6, *rig.nodes.keys() & {0})
    await rig.start_node(6)
    await rig.cluster.membership.add_disk(rig.pool.nodes["node6"], str(clone))
    await until(lambda: original.history.damaged_shards)


async def test_a_clone_on_the_same_node_is_called_a_copy_too(on_drives):
    rig = await on_drives(tmpfs="size=48m")
    await rig.stop_nodes(0)
    clone = shutil.copytree(rig.directory(0), rig.root / "clone")
    await rig.start_node(0, disks=[str(clone), str(rig.directory(0))])
    await rig.store_objects("later/")
    report = await rig.until_status(is_healthy)
    assert any(f"{clone} holds a copy" in text for text in report.warnings)


def test_a_user_is_told_of_a_dead_drive_and_can_swap_drives(cli, make_drives, tmp_path):
    *drives, spare = make_drives(4)
    cli("up", *(drive.path for drive in drives), "--profile", "2+1", "--detach")
    cli("put", "-", "files/key", input=noise(300 * KIB), text=False)
    assert "share" not in cli("status").stdout

    assert not drives[1].unmount()
    assert "Writes use 1+1" in cli("disk", "release", drives[1].path).stderr
    assert "--cancel" in cli("status", status=1).stdout
    assert drives[1].unmount()
    wait_for(lambda: "holds no disk" in cli("status", status=1).stdout)
    drives[1].mount()
    wait_for(lambda: cli("status", status=None).returncode == 0)

    dead = read_marker(drives[0].path).disk
    drives[0].die()
    told = wait_for(lambda: (done := cli("status", status=None)).returncode and done.stdout)
    assert "failing" in told and f"raidpoly disk replace {dead} NEW_DIR" in told
    cli("repair", status=1)
    assert "No drive" not in cli("disk", "replace", dead, spare.path).stderr
    assert drives[0].unmount()
    cli("status")
    assert cli("get", "files/key", "-", text=False).stdout == noise(300 * KIB)

    cli("disk", "release", drives[2].path)
    assert drives[2].unmount()
    wait_for(lambda: "holds no disk" in cli("status", status=1).stdout)
    assert "No drive is mounted" in cli("disk", "replace", drives[2].path).stderr
    drives[2].mount()
    wait_for(lambda: "mounted over it" in cli("status", status=None).stdout)
