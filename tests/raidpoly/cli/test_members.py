import shutil
import subprocess
from pathlib import Path

from raidpoly.client.admin import Admin
from raidpoly.local.launcher import spare_port
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import RetireReport
from raidpoly.protocol.reports.status import Status
from raidpoly.shards.marker import read_marker
from tests.live import COMMAND, wait_for
from tests.rig import noise

DATA = noise(400_000)


def test_the_local_cluster_remembers_replaced_added_and_removed_disks(cli, tmp_path):
    cli("up", "a", "b", "--profile", "1+1", "--detach", cwd=tmp_path)
    cli("put", "-", "photos/one", input=DATA, text=False)
    shutil.rmtree(tmp_path / "a")
    assert "fully protected" in cli("disk", "replace", "a/", cwd=tmp_path).stdout
    assert "--force" in cli("disk", "remove", tmp_path / "b", status=1).stderr
    assert cli.json("disk", "replace", "b", "c", cwd=tmp_path)["removed"]
    added = cli.json("disk", "add", "d", cwd=tmp_path)
    assert "Removed disk" in cli("disk", "remove", tmp_path / "a").stdout
    assert "removed disk" in cli("disk", "add", tmp_path / "a", status=1).stderr
    (tmp_path / "d").rename(tmp_path / "e")
    assert cli.json("disk", "add", tmp_path / "e")["id"] == added["id"]
    expected = {str(tmp_path / name): read_marker(tmp_path / name).disk for name in "ce"}
    assert {disk.path: disk.id for disk in cli.cluster.disks} == expected
    assert cli.cluster.processes.running().keys() == {
        "coordinator",
        "watchdog",
        "node3",
        added["node"],
    }
    cli.cluster.stop()
    cli.cluster.start()
    cli("repair")  # A record written while "d" was being renamed may still be owed to it.
    status = cli.json("status")
    assert {disk["path"]: disk["id"] for disk in status["disks"]} == expected
    assert (status["health"], len(status["nodes"]), status["warnings"]) == ("healthy", 2, [])
    cli.cluster.kill("node3")
    assert cli("get", "photos/one", "-", text=False).stdout == DATA


def test_up_takes_over_the_disks_that_the_console_added_and_replaced(cli, tmp_path):
    cli("up", "a", "b", "--profile", "1+1", "--port", spare_port(), "--detach", cwd=tmp_path)
    cli("put", "-", "photos/one", input=DATA, text=False)
    admin, path = Admin(cli.cluster.connection), lambda name: str(tmp_path / name)
    admin.post("disk/add", object, path=path("c"), node="node2")
    job = admin.post("disk/replace", Job, disk=path("a"), path=path("d"))
    assert admin.finish(job, RetireReport).removed
    cli.cluster.stop()
    shutil.rmtree(path("a"))
    up = cli("up", "b", "c", "d", "--detach", cwd=tmp_path)
    assert "3 of 3 disks" in up.stdout
    assert "missing" not in up.stderr
    status = admin.get("status", Status)
    places = {(disk.node, disk.path, disk.id) for disk in status.disks if disk.state != "offline"}
    assert places == {(disk.node, disk.path, disk.id) for disk in cli.cluster.disks}
    assert (len(places), len(status.nodes), status.warnings) == (3, 3, [])
    assert cli("get", "photos/one", "-", text=False).stdout == DATA


def test_a_bucket_is_recoded_onto_a_joined_node_through_a_crash(make_live, tmp_path):
    # The limit holds the recode up between its first batch of 64 objects and its second.
    live = make_live("1+1", background_bytes_per_second=40_000, job_interval_seconds=0.2)
    files = {f"{number:02}": noise(300, number) for number in range(70)}
    (tmp_path / "tree").mkdir()
    for name, data in files.items():
        (tmp_path / "tree" / name).write_bytes(data)
    live("put", *sorted((tmp_path / "tree").iterdir()), "photos/")

    def profile_of(key):
        return live.admin.get("object", object, bucket="photos", key=key)["segments"][0]["profile"]

    assert "needs 3" in live("bucket", "set", "photos", "--profile", "2+1", status=1).stderr
    token = live("node", "token")
    assert "only from this machine" in token.stderr
    command = [Path(COMMAND).with_name("raidpoly-node"), tmp_path / "far", "--name", "far"]
    with subprocess.Popen(command, env=live.env | {"RAIDPOLY_NODE_JOIN": token.stdout}) as node:
        try:
            wait_for(lambda: len(live.admin.get("disks", object)) == 3)
            assert "far" in live("node", "list").stdout
            live.admin.post("bucket/set", object, bucket="photos", profile="2+1")
            wait_for(lambda: profile_of("00") == "2+1")
            live.cluster.kill("coordinator")
            live.cluster.restart("coordinator")
            wait_for(lambda: not live.admin.get("status", object)["changes"])
            assert {profile_of(key) for key in files} == {"2+1"}
            assert "has profile 2+1" in live("bucket", "set", "photos", "--profile", "2+1").stdout
        finally:
            node.kill()
    live("get", "photos", tmp_path / "back")
    assert {path.name: path.read_bytes() for path in (tmp_path / "back").rglob("??")} == files
    assert live.json("bucket", "create", "other")["profile"] == "1+1"
    assert "Delete them first" in live("bucket", "remove", "photos", status=1).stderr
    live("bucket", "remove", "s3://other")
    assert live("bucket", "list").stdout.split()[4:7] == ["photos", "2+1", "70"]
