"""Nodes and coordinators are upgraded one at a time, so each must work with the released other."""

import boto3
import pytest

from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.protocol.reports.members import Invitation
from tests.live import wait_for
from tests.rig import ACCESS_KEY, SECRET_KEY, flip, noise
from tests.s3 import ADMINISTRATOR, boto_client
from tests.services import SECRETS


@pytest.mark.needs("git history")
def test_nodes_roll_under_the_released_coordinator(services, released, tmp_path):
    old = SECRETS | released
    own = {"RAIDPOLY_CATALOG": str(tmp_path / "catalog"), "RAIDPOLY_PORT": "0"}
    own |= {"RAIDPOLY_PROFILE": "2+1", "RAIDPOLY_GARBAGE_DELAY_SECONDS": "0"}
    coordinator = services.start("raidpoly-coordinator", env=old | own)
    url, disks = coordinator.url, [tmp_path / f"disk{number}" for number in range(3)]
    keys = {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}

    def command(*words, env=released, status=0):
        return services.run("raidpoly", *words, "--endpoint", url, env=env | keys, status=status)

    def start(disk, env):
        flags = "--format", "--name", disk.name, "--coordinator", url
        return services.start("raidpoly-node", disk, *flags, env=env)

    def wait_until_online(times):
        wait_for(lambda: coordinator.log.count("is online") >= times, 60)

    def assert_whole():
        for key, data in stored.items():
            assert s3.get_object(Bucket="files", Key=key)["Body"].read() == data

    nodes = [start(disk, old) for disk in disks]
    wait_until_online(3)
    s3 = boto3.client("s3", "us-east-1", endpoint_url=url, **{k.lower(): keys[k] for k in keys})
    s3.create_bucket(Bucket="files")
    stored = {}
    for turn, disk in enumerate(disks):
        for number, size in enumerate([1, 4096, 100_000, 300_000]):
            stored[key := f"{turn}-{number}"] = noise(size, turn)
            s3.put_object(Bucket="files", Key=key, Body=stored[key])
        s3.delete_object(Bucket="files", Key=(gone := f"{turn}-1" if turn else "0-0"))
        del stored[gone]
        assert (disk / "pack.sqlite").exists()
        nodes[turn].process.kill() if turn else nodes[turn].stop()
        nodes[turn].process.wait()
        if turn == 2:
            flip(disk / "pack.sqlite-wal", 33)
        nodes[turn] = start(disk, SECRETS)
        wait_until_online(4 + turn)
        assert_whole()
        wait_for(lambda: not (disk / "pack.sqlite").exists())  # noqa: B023
    command("audit", "--deep")
    command("repair")

    nodes[0].stop()
    downgraded = start(disks[0], old | {"RAIDPOLY_NODE_FORMAT": "false"})
    wait_for(lambda: "has format 2" in downgraded.log)
    coordinator.stop()
    coordinator = services.start(
        "raidpoly-coordinator", env=SECRETS | own | {"RAIDPOLY_PORT": url.rpartition(":")[2]}
    )
    assert coordinator.url == url  # Which waits until it listens.
    wait_until_online(2)
    assert_whole()


@pytest.mark.needs("git history")
def test_released_nodes_serve_this_coordinator(services, released, tmp_path):
    coordinator = services.coordinator(tmp_path / "catalog", profile="1+1")
    disks = tmp_path / "disk1", tmp_path / "disk2"
    flags = "--format", "--name", "old", "--coordinator", coordinator.url
    services.start("raidpoly-node", disks[0], *flags, env=SECRETS | released)
    admin = Admin(Connection(coordinator.url, ADMINISTRATOR))
    token = admin.post("node/token", Invitation, coordinators=[coordinator.url], node="own").token
    services.start("raidpoly-node", disks[1], "--join", token, "--name", "own", env=released)
    wait_for(lambda: coordinator.log.count("is online") >= 2, 60)
    s3 = boto_client(coordinator.url)
    s3.create_bucket(Bucket="files")
    for data in noise(100), noise(300_000):
        s3.put_object(Bucket="files", Key="key", Body=data)
        assert s3.get_object(Bucket="files", Key="key")["Body"].read() == data
