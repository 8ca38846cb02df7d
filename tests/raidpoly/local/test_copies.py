"""Homes and disks that were copied or moved."""

import shutil
import subprocess
from pathlib import Path

import pytest

from raidpoly.client.admin import Admin
from raidpoly.client.home import Home, HomeError
from raidpoly.local import disks
from raidpoly.local.launcher import spare_port
from raidpoly.protocol.reports.status import Disk
from raidpoly.shards.profile import Profile
from tests.live import Cli, wait_for

UP = "up", "--detach", "--profile", "1+1"


@pytest.fixture
def copy(tmp_path):
    copy = Cli(tmp_path / "copy")
    yield copy
    copy.cluster.stop(kill=True)


def duplicate(source, target, flags="-a"):
    subprocess.run(["cp", flags, source, target], check=True)


def served(cli):
    listed = Admin(cli.cluster.connection).get("disks", list[Disk])
    return sorted(Path(disk.path) for disk in listed if disk.state == "online")


def test_the_copy_of_a_running_home_is_a_cluster_of_its_own(cli, copy):
    cli(*UP, "--port", spare_port())
    cli("disk", "add", cli.home.path / "later")
    cli("disk", "add", cli.home.path / "beside", "--node", "node1")
    cli("put", "-", "bucket/old", input="old")
    processes = cli.cluster.processes.running()
    duplicate(cli.home.path, copy.home.path)

    assert "No cluster is running" in copy("down").stdout
    variables = copy("env")
    assert cli.cluster.connection.endpoint not in variables.stdout
    assert f"is a copy of {cli.home.path}" in variables.stderr
    copy("up", "--detach")
    inside = ["beside", "disks/disk1", "disks/disk2", "later"]
    wait_for(lambda: served(copy) == [copy.home.path / name for name in inside])
    copy("put", "-", "bucket/new", input="new")
    copy("down")
    assert cli.cluster.processes.running() == processes
    assert served(cli) == [cli.home.path / name for name in inside]
    cli("audit")

    cli("down")
    shutil.rmtree(cli.home.path)
    copy("up", "--detach")
    assert [copy("get", f"bucket/{key}", "-").stdout for key in ("old", "new")] == ["old", "new"]


@pytest.mark.needs("git history")
def test_a_released_home_takes_its_disks_along(cli, copy, released, tmp_path):
    cli(*UP, "--port", spare_port(), env=released)
    cli("put", "-", "bucket/old", input="old", env=released)
    cli("down", env=released)
    duplicate(cli.home.path, copy.home.path)
    moved = Home(cli.home.path.rename(tmp_path / "moved"))
    assert {Path(disk.path).parent for disk in moved.load().disks} == {moved.path / "disks"}
    moved.path.rename(cli.home.path)

    before = {path: path.stat().st_mtime_ns for path in cli.home.path.rglob("*")}
    copy("up", "--detach")
    copy("put", "-", "bucket/new", input="new")
    assert copy("get", "bucket/old", "-").stdout == "old"
    assert {path: path.stat().st_mtime_ns for path in cli.home.path.rglob("*")} == before


def test_a_copy_may_use_disks_outside_it_only_once_the_original_is_gone(cli, copy, tmp_path):
    cli(*UP, "--port", spare_port(), tmp_path / "a", tmp_path / "b")
    cli("put", "-", "bucket/old", input="old")
    duplicate(cli.home.path, copy.home.path)
    cli("put", "-", "bucket/new", input="new")
    cli("down")
    for command in ["up", "--detach"], ["recover"]:
        assert f"is a copy of {cli.home.path}" in copy(*command, status=1).stderr

    shutil.rmtree(cli.home.path)
    assert "is a copy" in copy("up", "--detach").stderr
    copy("recover")
    assert [copy("get", f"bucket/{key}", "-").stdout for key in ("old", "new")] == ["old", "new"]


def test_a_copy_made_of_hard_links_neither_stops_the_original_nor_starts(cli, copy):
    disks.create_home(cli.home, profile=Profile(1, 1))
    cli.cluster.start(detach=True, port=spare_port())
    duplicate(cli.home.path, copy.home.path, "-al")
    copy("down")
    assert len(cli.cluster.processes.running()) == 4
    assert "is a copy" in copy("up", "--detach", status=1).stderr


def test_a_clone_does_not_displace_a_disk_that_is_in_its_place(cli, copy, tmp_path):
    original, other, clone = (tmp_path / name for name in ("a", "b", "clone"))
    config = disks.create_home(cli.home, [original, other], Profile(1, 1))
    duplicate(original, clone)
    for command in ["up", "--detach", clone], ["recover", clone, other]:
        assert "holds a copy" in cli(*command, status=1).stderr
    assert "is a copy" in copy("recover", clone, original, other, status=1).stderr
    cli.cluster.start(detach=True, port=spare_port())
    cli.cluster.kill("node1")
    assert "holds a copy" in cli("disk", "add", clone, status=1).stderr
    assert cli.cluster.disks == config.disks

    moved = original.rename(tmp_path / "moved")
    with pytest.raises(HomeError, match="is a copy"):
        disks.follow_disks(config, [moved, clone])
    disks.follow_disks(config, [clone])
    assert config.disks[0].path == str(clone)
