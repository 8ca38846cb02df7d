import itertools
import os
import re
import shutil

import pytest

from raidpoly.errors import NewerFormatError, RaidpolyError
from raidpoly.filesystem import redundant_file
from raidpoly.protocol.reports.recovery import RescueReport
from raidpoly.recovery.bare import open_disks
from raidpoly.recovery.rescue import rescue
from raidpoly.shards.marker import MARKER, format_disk
from tests.disasters import forge_shard, live_a_little
from tests.rig import BUCKET, MIB, flip, noise


async def rescued(directories, target):
    report = RescueReport()
    with open_disks(directories, report.warnings) as disks:
        await rescue(disks, target, report)
    files = (path for path in target.rglob("*") if path.is_file())
    return report, {
        tuple(str(path.relative_to(target)).split("/", 1)): path.read_bytes() for path in files
    }


def snapshot(directories):
    paths = (path for directory in directories for path in directory.rglob("*"))
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in paths}


async def test_any_four_disks_in_any_order_give_every_file(rig, tmp_path):
    expected = await live_a_little(rig)
    await rig.close()
    for number, chosen in enumerate(itertools.combinations(range(6), 4)):
        target = tmp_path / f"out{number}"
        report, files = await rescued(map(rig.directory, reversed(chosen)), target)
        assert report.whole
        assert files == expected
    assert (target / BUCKET / "multipart").stat().st_mtime == 1500000000.5
    assert not (target / "dropped").exists()


async def test_disks_left_by_a_crash_are_read_and_not_written(rig, tmp_path):
    await rig.put("key", b"still in the log")
    copies = [shutil.copytree(rig.directory(n), tmp_path / f"copy {n}?#") for n in range(6)]
    before = snapshot(copies)
    _, files = await rescued(copies, tmp_path / "out")
    assert files == {(BUCKET, "key"): b"still in the log"}
    assert snapshot(copies) == before


async def test_damage_of_every_kind_is_seen_through(rig, tmp_path):
    data = noise(2 * MIB)
    keys = "rotted", "forged", "footless"
    for key in keys:
        await rig.put(key, data)
    rotted, forged, footless = [(await rig.segments(key))[0] for key in keys]
    for index in range(6):
        flip(rig.shard_file(rotted, index), 100 * index, 50)
        path = rig.shard_file(footless, index)
        flip(path, path.stat().st_size - 40)
    forge_shard(rig.shard_file(forged, 0))
    forge_shard(rig.shard_file(forged, 1))
    await rig.close()
    (rig.directory(0) / MARKER).write_text("garbage")
    flip(*rig.directory(1).glob("log/*.log"), 4096, 64)
    flip(*rig.directory(2).glob("log/*.log"), 4096 + 900, 640)
    report, files = await rescued(
        [*map(rig.directory, range(6)), tmp_path / "no"], tmp_path / "out"
    )
    assert files == {(BUCKET, key): data for key in keys}
    assert report.whole
    assert any("holds no disk" in warning for warning in report.warnings)


async def test_what_cannot_be_saved_is_listed_and_leaves_no_file(rig, tmp_path):
    await rig.put("good", b"good")
    await rig.put("lost", noise(6 * MIB))
    for index in range(3):
        rig.shard_file((await rig.segments("lost"))[1], index).unlink()
    await rig.close()
    report, files = await rescued(map(rig.directory, range(6)), tmp_path / "out")
    assert files == {(BUCKET, "good"): b"good"}
    assert [item.key for item in report.unsaved] == ["lost"]
    assert not report.whole


async def test_keys_that_cannot_be_paths_are_saved_inside_the_target(rig, tmp_path):
    keys = ["../../escape", "/rooted", "a", "a/b", "x" * 300, "nul\0"]
    for key in keys:
        await rig.put(key, key.encode())
    await rig.put("folder/", b"")
    await rig.close()
    report, files = await rescued(map(rig.directory, range(6)), tmp_path / "out")
    assert sorted(files.values()) == sorted(key.encode() for key in keys)
    assert len(report.renamed) == len(keys) - 1
    assert (tmp_path / "out" / BUCKET / "folder").is_dir()


async def test_wrong_directories_are_refused_by_name(tmp_path):
    ours, theirs, newer = (tmp_path / name for name in ("ours", "theirs", "newer"))
    for root in ours, theirs, newer:
        format_disk(root, root.name)
    (newer / MARKER).write_bytes(redundant_file.encode({"format": 3}))
    with pytest.raises(RaidpolyError, match="different clusters"):
        await rescued([ours, theirs], tmp_path / "out")
    with pytest.raises(NewerFormatError, match="format 3"):
        await rescued([newer], tmp_path / "out")
    with pytest.raises(RaidpolyError, match="inside the disk"):
        await rescued([ours], ours / "out")
    with pytest.raises(RaidpolyError, match="None of these"):
        await rescued([tmp_path / "absent"], tmp_path / "out")


async def test_it_is_conclusive_only_with_at_most_m_disks_unseen(make_rig, tmp_path):
    rig = await make_rig(8)
    await rig.cluster.members_recorder.record()
    await rig.close()
    for count, whole in (6, True), (5, False):
        report, _ = await rescued(map(rig.directory, range(count)), tmp_path / "out")
        assert report.whole == whole


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.unlink(),
        lambda path: os.truncate(path, 0),
        lambda path: os.truncate(path, 4096),
        lambda path: path.write_bytes(bytes(path.stat().st_size)),
    ],
    ids=["removed", "emptied", "cut at an entry", "zeroed"],
)
async def test_disks_that_lost_their_small_shards_are_not_taken_for_empty(rig, tmp_path, spoil):
    await rig.put("key", b"data")
    await rig.close()
    for number in range(6):
        spoil(*rig.directory(number).glob("log/*.log"))
        report, files = await rescued(map(rig.directory, range(6)), tmp_path / f"out{number}")
        assert (report.whole, bool(files)) == (number < 2, number < 2)


@pytest.mark.parametrize("at", [-1, -5, -6, -8, -20, -60], ids=str)
async def test_a_bad_byte_in_every_footer_of_every_shard_loses_nothing(rig, tmp_path, at):
    """At -5 and -6 is the format's number, which once read as a call to upgrade."""
    expected = {(BUCKET, "small"): noise(999), (BUCKET, "large"): noise(MIB)}
    for (_, key), data in expected.items():
        await rig.put(key, data)
    for path in rig.root.glob("disk*/shards/*/*"):
        flip(path, path.stat().st_size + at)
    await rig.close()
    for path in rig.root.glob("disk*/log/*.log"):
        for footer in re.finditer(b"RPLY", path.read_bytes()):
            flip(path, footer.end() + at)
    report, files = await rescued(map(rig.directory, range(6)), tmp_path / "out")
    assert (report.whole, files) == (True, expected)


async def test_one_disk_of_a_newer_format_stops_nothing(rig, tmp_path):
    await rig.put("key", b"data")
    await rig.close()
    (rig.directory(0) / MARKER).write_bytes(redundant_file.encode({"format": 3}))
    report, files = await rescued(map(rig.directory, range(6)), tmp_path / "out")
    assert (report.whole, files) == (True, {(BUCKET, "key"): b"data"})
    assert "format 3" in report.warnings[0]


async def test_one_file_of_several_that_is_gone_from_each_log_is_noticed(rig, tmp_path):
    await rig.stop_nodes(*range(6))
    for number in range(6):
        await rig.start_node(number)
    await rig.put("key", b"data")
    await rig.close()
    for number in range(6):
        max(rig.directory(number).glob("log/*.log")).unlink()
    report, files = await rescued(map(rig.directory, range(6)), tmp_path / "out")
    assert (report.whole, files) == (False, {})
