import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from raidpoly.client.running import COORDINATOR
from tests.live import Cli, wait_for
from tests.rig import MIB, flip, noise


def test_without_a_cluster_commands_say_how_to_start_one(cli):
    for arguments in "status", "env", "get bucket/key":
        assert "raidpoly up" in cli(*arguments.split(), status=1).stderr
    assert cli.json("down") == {"stopped": False}
    assert cli("--version").stdout.startswith("raidpoly 1.")
    assert not cli.home.path.exists()


def test_too_few_directories_are_refused_before_any_is_made(cli, tmp_path):
    assert "--profile 2+1" in cli("up", *"abc", "--profile=4+2", status=2, cwd=tmp_path).stderr
    assert "more directories" in cli("up", "a", status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


def test_a_later_up_remembers_its_disks_and_starts_degraded(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "nodes.py", "coordinator.py":
        Path(name).write_text("raise SystemExit('a module of the user')")
    Path("file").write_bytes(data := noise(MIB))
    remarks = cli("up", *"abc", "-d").stderr
    for fact in "profile is 2+1", "loss of any 1 disk", "needs 2 of the 3 disks", "threshold is 2":
        assert fact in remarks
    assert "share one physical device" in remarks
    assert " ".join(cli.cluster.processes.running()) == "coordinator node1 node2 node3 watchdog"
    cli("put", "file", "bucket")
    assert "survives 1 more disk failure" in cli("status").stdout
    assert "already up" in cli("up").stdout
    assert "raidpoly down" in cli("up", "--allow-faults", status=1).stderr
    exports = cli("env").stdout
    cli("down")
    assert cli.cluster.processes.running() == {}

    shutil.rmtree("b")
    os.mkdir("b")
    port = cli.home.load().port
    with socket.create_server(("127.0.0.1", port)):
        assert "--port" in cli("up", "--port", port, status=1).stderr
        warnings = cli("up", "--detach").stderr
    assert f"missing from {tmp_path / 'b'}" in warnings
    assert f"Port {port} is taken" in warnings
    assert cli.json("status", status=1)["health"] == "degraded"
    assert os.listdir("b") == []

    variables = dict(line.removeprefix("export ").split("=") for line in exports.splitlines())
    remote, endpoint = Cli(tmp_path / "elsewhere"), cli.home.load().endpoint
    fetched = remote("get", "bucket/file", "-", "--endpoint", endpoint, env=variables, text=False)
    assert fetched.stdout == data


@pytest.mark.parametrize("ending", ["down", signal.SIGINT, signal.SIGKILL])
def test_a_foreground_cluster_ends_with_its_command(cli, ending):
    with cli.popen("up", "--profile", "1+1", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as up:
        try:
            assert b"is up at" in up.stdout.readline()
            cli("down") if ending == "down" else up.send_signal(ending)
            assert up.wait(30) == (-ending if ending == signal.SIGKILL else 0)
        finally:
            up.kill()
    wait_for(lambda: not cli.cluster.processes.running())
    assert cli.home.exists()


def test_damage_is_repaired_and_past_that_refused_by_name(make_live, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    live = make_live("2+1", job_interval_seconds=1e6)
    Path("file").write_bytes(data := noise(2 * MIB))
    live("put", "file", "bucket")
    shards = live.json("stat", "bucket/file")["segments"][0]["shards"]
    flip(next(Path(shards[0]["path"]).glob("shards/*/*")), 0, 100)
    assert live("get", "bucket/file", "-", text=False).stdout == data
    assert "Mended 1 segment" in live("repair").stdout

    live.cluster.kill(shards[0]["node"], shards[1]["node"])
    Path("file").write_bytes(b"local")
    for arguments in ("get", "bucket/file"), ("put", "file", "bucket"):
        complaint = live(*arguments, status=1).stderr
        assert shards[0]["path"] in complaint
        assert shards[1]["path"] in complaint
    assert (os.listdir(), Path("file").read_bytes()) == (["file"], b"local")
    assert "Critical" in live("status", status=1).stdout
    assert live.json("repair", status=1)["degraded_segments"]
    live.cluster.restart()
    assert live("get", "bucket/file", "-", text=False).stdout == data


def test_up_remembers_its_workers(cli, tmp_path):
    def workers():
        pid = cli.cluster.processes.pid(COORDINATOR)
        return len(Path(f"/proc/{pid}/task/{pid}/children").read_text().split())

    cli("up", "--detach", "--workers", 2, tmp_path / "a", tmp_path / "b")
    assert workers() == 2
    assert "other settings" in cli("up", "--workers", 3, status=1).stderr
    cli.cluster.stop()
    cli.cluster.start()
    assert workers() == 2
