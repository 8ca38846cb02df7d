import asyncio
import json
import signal
import sys

import pytest

from raidpoly.shards.keys.disk_key import read_disk_key
from raidpoly.shards.keys.key_file import KeyUnavailableError, create_key_file
from tests.administration import Operator
from tests.encryption.looking import directories, files_with, rescued, shares_on
from tests.rig import BUCKET, noise

FILES = {(BUCKET, "empty"): b"", (BUCKET, "file"): noise(3000)}


@pytest.fixture
async def step_through():
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    runner = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "tests.encryption.dying", **pipes
    )

    async def step_through(rig, action, new_file=None, *, opens_with):
        """After every kill, the disks that are furthest behind and furthest ahead give it all."""
        for kills in range(200):
            again = action if not kills or action == "enable" else None
            line = json.dumps([rig.settings, again, new_file and str(new_file)])
            runner.stdin.write(f"{line}\n".encode())
            status = int(await runner.stdout.readline())
            disks = sorted(directories(rig), key=generation_of)
            for some in disks[:4], disks[2:]:
                assert await rescued(some, opens_with(some)) == FILES
            if status == 0:
                return kills
            assert status == -signal.SIGKILL
        raise AssertionError("it makes no progress")

    yield step_through
    runner.stdin.close()
    await runner.wait()


def generation_of(disk):
    return held.terms.generation if (held := read_disk_key(disk)) else -1


async def stocked(make_rig, **settings):
    rig = await make_rig(**settings)
    await rig.cluster.members_recorder.record()
    for (_, key), data in FILES.items():
        await rig.put(key, data)
    await rig.stop_coordinator()
    return rig


async def test_a_kill_at_each_step_of_enabling_loses_nothing(make_rig, step_through):
    rig = await stocked(make_rig, encrypt=False)
    assert await step_through(rig, "enable", opens_with=lambda _: None) >= 16
    await rig.start_coordinator()
    assert (await Operator(rig).status()).encryption == "on"
    await rig.cluster.sweeper.sweep_owed_disks()
    await rig.collect()
    assert not files_with([b"bucket", noise(3000)[:20]], *directories(rig))
    assert await rig.get("file") == noise(3000)


async def test_a_kill_at_each_step_of_dealing_loses_nothing(make_rig, step_through):
    rig = await stocked(make_rig)
    old = shares_on(rig.directory(0))
    assert await step_through(rig, "rotate", opens_with=lambda _: None) >= 14
    assert len(new := shares_on(rig.directory(0))) == 1 and new != old


async def test_a_kill_at_each_step_of_changing_key_files_loses_nothing(
    make_rig, step_through, tmp_path
):
    first, second = tmp_path / "first", tmp_path / "second"
    for path in first, second:
        create_key_file(path)
    rig = await stocked(make_rig)
    rig.settings["key_file"] = str(first)

    def shares_or_file(disks):
        return None if all(map(shares_on, disks)) else first

    assert await step_through(rig, "rotate", first, opens_with=shares_or_file) >= 14
    assert not any(map(shares_on, directories(rig)))
    assert await step_through(rig, "rotate", second, opens_with=lambda _: first) >= 7
    rig.settings["key_file"] = str(second)
    assert await step_through(rig, "retire", opens_with=lambda _: second) >= 7
    with pytest.raises(KeyUnavailableError, match="wrong key file"):
        await rescued(directories(rig), first)
