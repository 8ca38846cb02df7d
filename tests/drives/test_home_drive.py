"""The drive that fails is the one with the home on it."""

from raidpoly.local.launcher import spare_port
from tests.live import Cli, wait_for


def test_a_home_that_turns_read_only_is_read_and_stopped_and_names_its_trouble(
    make_drives, tmp_path
):
    (drive,) = make_drives(1)
    cli = Cli(drive.path / "home")
    try:
        cli(
            "up",
            "--detach",
            "--profile",
            "1+1",
            "--port",
            spare_port(),
            tmp_path / "a",
            tmp_path / "b",
        )
        cli("put", "-", "bucket/key", input="content")
        drive.remount("abort")
        assert cli("get", "bucket/key", "-").stdout == "content"
        report = wait_for(
            lambda: not (r := cli.json("status", status=None))["accepts_writes"] and r
        )
        assert (report["health"], report["buckets"][0]["objects"]) == ("degraded", 1)
        assert cli("down").stdout == "Stopped.\n"
        assert f"{cli.home.path}: its file system is read-only" in cli("up", status=1).stderr
    finally:
        cli.cluster.processes.end_services(kill=True)


def test_a_home_without_inodes_is_named(make_drives):
    (drive,) = make_drives(1, tmpfs="nr_inodes=50")
    drive.use_up_inodes()
    cli = Cli(drive.path / "home")
    assert f"{cli.home.path}: its file system is full" in cli("up", status=1).stderr
