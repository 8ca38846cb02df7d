"""Scenes on a small file system of their own, which test_full_home.py mounts."""

import asyncio
import contextlib
import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from coordinator.errors import UnavailableError
from raidpoly.local.launcher import spare_port
from tests.live import Cli, wait_for
from tests.rig import BUCKET, MIB, Rig, noise


def fill(mount):
    """As another program would, which takes whatever has been freed since."""
    with open(mount / "filler", "ab", buffering=0) as file, pytest.raises(OSError) as raised:
        while True:
            file.write(bytes(64 << 10))
    assert raised.value.errno == errno.ENOSPC


def free_bytes(mount):
    return (stats := os.statvfs(mount)).f_bavail * stats.f_frsize


def run_home(mount, *directories):
    cli = Cli(mount / "home")
    cli.env |= {"RAIDPOLY_GARBAGE_DELAY_SECONDS": "0", "RAIDPOLY_JOB_INTERVAL_SECONDS": "0.1"}
    root = directories[0] if directories else cli.home.path / "disks/disk1"
    with contextlib.ExitStack() as stack:
        stack.callback(cli.cluster.stop, kill=True)
        cli("up", "--detach", "--profile", "1+1", "--port", spare_port(), *directories)
        for key in "abc":
            cli("put", "-", f"bucket/{key}", input=key * 3 * MIB)

        def shards():
            return sum(path.is_file() for path in (root / "shards").rglob("*"))

        fill(mount)
        cli("rm", "bucket/a")
        wait_for(lambda: shards() == 2)
        fill(mount)
        assert cli.json("status", status=None)["buckets"][0]["objects"] == 2
        cli("down")
        fill(mount)
        cli("up", "--detach")
        fill(mount)
        assert cli("get", "bucket/b", "-").stdout == "b" * 3 * MIB
        cli("rm", "bucket/b")
        wait_for(lambda: shards() == 1)
        (mount / "filler").unlink()
        wait_for(lambda: cli.json("status", status=None)["accepts_writes"])
        cli("put", "-", "bucket/d", input="d")
        cli("down")

        subprocess.run(["mount", "-o", "remount,bind,ro", mount], check=True)
        complaint = cli("up", "--detach", status=1).stderr
        assert str(cli.home.path) in complaint and "read-only" in complaint, complaint
        assert "No cluster is running" in cli("down").stdout
        assert str(cli.home.path) in cli("status", status=1).stderr


def disks_inside(mount, _):
    run_home(mount)


def disks_elsewhere(mount, elsewhere):
    run_home(mount, elsewhere / "a", elsewhere / "b")


def catalog_alone(mount, elsewhere):
    async def scene(rig):
        await rig.start(2)
        keys = [f"key{number}" for number in range(1500)]
        for at in range(0, len(keys), 100):
            await asyncio.gather(*(rig.put(key, noise(100)) for key in keys[at : at + 100]))
        await rig.stop_coordinator()
        fill(mount)
        await rig.start_coordinator()
        fill(mount)
        with pytest.raises(UnavailableError, match=f"{mount}.* is full"):
            await rig.put("more", b"more")
        assert "is full" in await rig.catalog.why_unwritable()
        for at in range(0, len(keys), 50):
            fill(mount)
            assert await rig.get(keys[at]) == noise(100)
            await rig.store.delete(BUCKET, keys[at : at + 50])
        await rig.collect()
        assert len(rig.shards_on_disks()) < 10
        await rig.catalog.verify()
        (mount / "filler").unlink()
        before = free_bytes(mount)
        await rig.put("more", b"more")
        await rig.cluster.background.heartbeat()
        assert free_bytes(mount) < before - MIB, "the reserve is taken back"

    async def main():
        rig = Rig(elsewhere, catalog=str(mount / "catalog.sqlite"), profile="1+1")
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(rig.close)
            await scene(rig)

    asyncio.run(main())


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
    print("done")
