"""Cuts the power at the steps of a recorded run, and opens a cluster on what is left.

For every single step, which takes minutes: python -m tests.power_loss.replay
"""

import asyncio
import contextlib
import json
import logging
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.sqlite import SqliteDatabase
from coordinator.catalog.namespace import objects
from coordinator.catalog.storage import segments
from coordinator.catalog.upkeep import writers
from coordinator.upkeep.recovery import recover
from nodes.disk.disk import Disk
from raidpoly.protocol.reports.recovery import RecoverReport
from tests.power_loss.medium import Medium, nothing, read_steps
from tests.power_loss.scenario import DISKS, PROFILE, digest
from tests.rig import BUCKET, CLUSTER, Rig

HERE = Path(__file__).parent


class Recording(NamedTuple):
    root: Path
    steps: list


class Cut(NamedTuple):
    phase: str
    step: int
    files: dict
    allowed: dict
    """The digests that each key may have. None stands for no object."""


def record(folder):
    root, shim, log = folder / "cluster", folder / "shim.so", folder / "log"
    root.mkdir()
    build = ["gcc", "-O1", "-Wall", "-Werror", "-shared", "-fPIC", "-o", shim, HERE / "shim.c"]
    subprocess.run(build, check=True)
    added = {"LD_PRELOAD": str(shim), "POWER_LOSS_ROOT": str(root), "POWER_LOSS_LOG": str(log)}
    scenario = [sys.executable, "-m", "tests.power_loss.scenario", root]
    subprocess.run(scenario, env=os.environ | added, cwd=HERE.parents[1], check=True)
    return Recording(root, read_steps(log.read_bytes()))


def cuts(recording, *, torn, every_step=False, **medium_options):
    """By default, just before each sync and at the end.

    A sync is the one step that narrows what can survive, and promises only grow. So whatever a cut
    at another step can leave, a cut before the next sync can leave too.
    """
    medium, chance = Medium(recording.root, **medium_options), random.Random(0)
    phase, allowed, last = None, {}, None
    for number, step in enumerate([*recording.steps, None]):
        if phase and (every_step or step is None or step.kind == "s"):
            share = chance.choice([0.5, 0.9, 0.99])
            survives = (lambda: chance.random() < share) if torn else nothing  # noqa: B023
            state = medium.after_power_loss(survives), dict(allowed)
            if state != last:
                yield Cut(phase, number, *state)
            last = state
        if step and step.kind == "n":
            facts = json.loads(step.texts[0])
            phase = facts.get("phase", phase)
            if key := facts.get("key"):
                before = set() if facts["acknowledged"] else allowed.get(key, {None})
                allowed[key] = before | {facts["value"]}
        elif step:
            medium.apply(step)


async def check_files(cut, root):
    """Open the catalog and the disks. Parity must not hide a loss, so every shard is checked."""
    with _laid_out(cut, root), contextlib.ExitStack() as stack:
        opened = (Disk(root / f"disk{number}", CLUSTER["cluster_id"]) for number in range(DISKS))
        disks = {disk.id: stack.enter_context(contextlib.closing(disk)) for disk in opened}
        database = SqliteDatabase(root / "catalog.sqlite")
        catalog = await Catalog.open(database, CLUSTER["cluster_id"], 60)
        try:
            marks = [mark for disk in disks.values() for mark in disk.marks()]
            assert await catalog.read(writers.knows_all, marks), "a commit is forgotten"
            for segment in await catalog.read(segments.page, b"", 1000):
                for name, disk in segments.shards_of(segment.id, segment.layout):
                    if name[-1] not in segment.layout.owed:
                        assert disks[disk].check(name) == segment.seal.root, "a shard is damaged"
            for key, allowed in cut.allowed.items():
                stored = await catalog.read(objects.find, BUCKET, key)
                assert (stored and stored.record.etag) in allowed, key
        finally:
            await catalog.close()


async def check_cluster(cut, root, *, with_catalog):
    """Without the catalog, the disks alone must give back all that was acknowledged."""
    with _laid_out(cut, root):
        for path in [] if with_catalog else root.glob("catalog*"):
            path.unlink()
        rig = Rig(root, profile=PROFILE)
        try:
            await rig.start_coordinator()
            await asyncio.gather(*map(rig.start_node, range(DISKS)))
            if not with_catalog:
                await recover(rig.store, RecoverReport())
            listed = {e.key for e in await rig.catalog.read(objects.page, BUCKET, "", b"", 100)}
            for key in listed | cut.allowed.keys():
                assert (digest(await rig.get(key)) if key in listed else None) in cut.allowed[key]
            if with_catalog:
                await _check_tidying(rig)
        finally:
            await rig.close()


async def _check_tidying(rig):
    await rig.cluster.sweeper.sweep_owed_disks()
    await rig.repair()
    await rig.collect()
    kept = await rig.catalog.read(segments.page, b"", 1000)
    wanted = {shard for s in kept for shard in segments.shards_of(s.id, s.layout)}
    assert rig.shards_on_disks() == wanted, "shards have leaked"


@contextlib.contextmanager
def _laid_out(cut, root):
    shutil.rmtree(root, ignore_errors=True)
    root.mkdir()
    for path, content in cut.files.items():
        if content is None:
            (root / path).mkdir()
        else:
            (root / path).write_bytes(content)
    try:
        yield
    except Exception as error:
        raise AssertionError(f"after a cut at step {cut.step} ({cut.phase}): {error!r}") from error


async def check_all(found, root):
    """Returns how many states each phase had. A cluster is slow to start, so it gets a sample."""
    phases = Counter()
    for number, cut in enumerate(found):
        await check_files(cut, root)
        if number % 8 == 0:
            await check_cluster(cut, root, with_catalog=number % 16 == 0)
        phases[cut.phase] += 1
    return phases


async def _check_every_step(folder):
    recording = record(folder)
    for torn in False, True:
        phases = await check_all(cuts(recording, torn=torn, every_step=True), folder / "after")
        print(f"{'torn' if torn else 'dropped'}: nothing lost in {phases.total()} states", phases)


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(_check_every_step(Path(scratch)))
