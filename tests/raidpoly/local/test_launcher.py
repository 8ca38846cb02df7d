import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from raidpoly.client.admin import Admin
from raidpoly.client.home import Home, HomeError
from raidpoly.client.running import COORDINATOR
from raidpoly.errors import RaidpolyError
from raidpoly.local.disks import create_home
from raidpoly.local.launcher import LocalCluster, spare_port
from raidpoly.protocol.reports.status import Status
from raidpoly.shards.profile import Profile
from tests.live import wait_for


def states(live):
    return {disk.node: disk.state for disk in live.admin.get("status", Status).disks}


def test_another_handle_kills_restarts_adds_and_forgets(make_live, tmp_path):
    live = make_live("1+1")
    other = LocalCluster(Home(live.home.path))
    config = live.home.load()
    for pid in other.processes.running().values():
        arguments = Path(f"/proc/{pid}/cmdline").read_text()
        assert config.secret_key not in arguments
        assert config.cluster_secret not in arguments

    for disk in config.disks:
        pid = other.processes.pid(disk.node)
        assert disk.path in Path(f"/proc/{pid}/cmdline").read_text().split("\0")
        assert os.getsid(pid) == pid

    assert all(node.has_own_secret for node in live.admin.get("status", Status).nodes)

    other.kill("node2")
    assert states(live) == {"node1": "online", "node2": "offline"}
    other.kill(COORDINATOR)
    assert not live.cluster.running
    other.restart()
    assert states(live) == {"node1": "online", "node2": "online"}

    other.forget_disk("node2")
    assert other.add_disk(tmp_path / "new").node == "node3"
    assert states(live) == {"node1": "online", "node2": "offline", "node3": "online"}
    live.cluster.stop(kill=True)
    assert other.processes.running() == {}


def test_a_throwaway_cluster_vanishes_when_its_owner_is_killed():
    script = (
        "from tests.live import *\n"
        "with running('1+1') as live:\n"
        "    print(live.home.path, *live.cluster.processes.running().values(), flush=True)\n"
        "    input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    root = Path(__file__).parents[3]
    with subprocess.Popen([sys.executable, "-c", script], cwd=root, **pipes) as owner:
        home, *pids = owner.stdout.readline().split()
        owner.kill()
    assert len(pids) == 4

    def alive(pid):
        try:
            return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
        except OSError:
            return False

    wait_for(lambda: not Path(home).exists() and not any(map(alive, pids)))


def test_a_start_that_fails_says_why_and_leaves_no_process(cli):
    create_home(cli.home, profile=Profile(1, 1))
    with pytest.raises(HomeError, match="lease_seconds"):
        cli.cluster.start(settings={"lease_seconds": "soon"})
    assert cli.cluster.processes.running() == {}


def test_a_port_taken_during_the_start_is_given_up_for_another(cli, monkeypatch):
    create_home(cli.home, profile=Profile(1, 1))
    with cli.home.editing() as config:
        config.port = port = spare_port()
    cluster, rivals = cli.cluster, []
    spawn = cluster.processes.spawn

    def spawn_after_a_rival(*arguments):
        if not rivals:
            rivals.append(socket.socket())
            rivals[0].bind(("127.0.0.1", port))
        spawn(*arguments)

    monkeypatch.setattr(cluster.processes, "spawn", spawn_after_a_rival)
    assert cluster.start(detach=True).health == "healthy"
    assert cli.home.load().port != port
    rivals[0].close()


def test_nodes_get_their_probe_setting_also_when_restarted(cli, monkeypatch):
    create_home(cli.home, profile=Profile(1, 1))
    with monkeypatch.context() as patch:
        patch.setenv("RAIDPOLY_NODE_PROBE_SECONDS", "77")
        patch.setenv("RAIDPOLY_NODE_ZONE", "ignored")
        cli.cluster.start(detach=True, port=spare_port())
    cli.cluster.kill("node2")
    cli.cluster.restart()
    for name, pid in cli.cluster.processes.running().items():
        variables = Path(f"/proc/{pid}/environ").read_text().split("\0")
        own = [variable for variable in variables if variable.startswith("RAIDPOLY_NODE_")]
        assert own == ["RAIDPOLY_NODE_PROBE_SECONDS=77"] * name.startswith("node")


def test_a_new_cluster_starts_healthy_although_its_last_node_is_late(cli, monkeypatch):
    create_home(cli.home, profile=Profile(1, 2))
    cluster, spawn = cli.cluster, cli.cluster.processes.spawn

    def is_recorded_without_it():
        with contextlib.suppress(RaidpolyError):
            return Admin(cluster.connection).get("status", Status).degraded_records

    def spawn_the_last_late(name, *arguments):
        if name == "node3":
            wait_for(is_recorded_without_it)
        spawn(name, *arguments)

    monkeypatch.setattr(cluster.processes, "spawn", spawn_the_last_late)
    assert cluster.start(detach=True, port=spare_port()).health == "healthy"
