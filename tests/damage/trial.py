"""One trial of blind damage, on a cluster inside this process."""

import asyncio
import contextlib
import random
import shutil
from pathlib import Path
from typing import NamedTuple

from coordinator.errors import NoSuchBucketError, NoSuchKeyError, UnavailableError
from coordinator.upkeep.recovery import recover
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.recovery import RecoverReport
from tests.damage.harm import KINDS, harm
from tests.raidpoly.recovery.test_rescue import rescued
from tests.rig import BUCKET, KIB, Rig, noise

SIZES = [0, 1, 100, 4 * KIB, 4 * KIB, 4 * KIB, 4 * KIB, 20 * KIB, 70 * KIB, 300 * KIB]


class Images(NamedTuple):
    stopped: Path
    killed: Path
    objects: dict
    deleted: list


def rig_in(root):
    (root / "home").mkdir(parents=True, exist_ok=True)
    return Rig(root, catalog=str(root / "home" / "catalog.sqlite"))


async def make_images(folder):
    """A history with a restart, overwrites and deletes, as a clean stop and as a kill leave it."""
    rig, objects, deleted = await rig_in(folder / "stopped").start(), {}, []
    await rig.cluster.members_recorder.record()
    for life in range(2):
        for number, size in enumerate(SIZES):
            for key in f"{life}/{number}", f"overwritten/{number % 3}":
                objects[key] = noise(size, len(objects) + number)
                await rig.put(key, objects[key])
        deleted += [f"{life}/{number}" for number in (3, 9 - life)]
        await rig.store.delete(BUCKET, deleted[-2:])
        await rig.collect()
        await rig.put("last", objects.setdefault("last", noise(4 * KIB)))
        if life == 0:
            await rig.close()
            await _start(rig)
    shutil.copytree(rig.root, folder / "killed")
    await rig.close()
    kept = {key: data for key, data in objects.items() if key not in deleted}
    return Images(rig.root, folder / "killed", kept, deleted)


async def run_trial(images, seed, root):
    """Returns the kind of damage, and how many objects could not be read."""
    chance, kind = random.Random(seed), KINDS[seed % len(KINDS)]
    shutil.rmtree(root, ignore_errors=True)
    shutil.copytree(chance.choice([images.stopped, images.killed]), root)
    rig, within_bound = rig_in(root), kind != "past the bound"
    disks = [rig.directory(number) for number in range(6)]
    harm(kind, disks, root / "home", chance)

    report, files = await rescued(disks, root / "rescued")
    found = {key: data for (_, key), data in files.items()}
    assert report.whole or not within_bound, report
    assert found == images.objects if report.whole else found.keys() <= images.objects.keys()

    try:
        await _start(rig)
        unread = await _read_all(rig, images, within_bound)
        if within_bound:
            assert not unread
            await _audit(rig, repair=True)
            assert (await _audit(rig, deep=True)).verdict == "clean"
    finally:
        await rig.close()
    return kind, unread


async def _start(rig):
    await rig.start_coordinator()
    await asyncio.gather(*map(rig.start_node, range(6)))


async def _recover(rig):
    """Returns whether it vouches for everything."""
    await recover(rig.store, report := RecoverReport())
    return report.whole


async def _read_all(rig, images, within_bound):
    """`recover` is run when the cluster asks for it, and no sooner."""
    for key in [*images.objects, *images.deleted]:
        with contextlib.suppress(RaidpolyError):
            rig.pool.require_current_catalog()
            await _read(rig, key, images)
    if rig.pool.outdated_by and not await _recover(rig):
        assert not within_bound
        return len(images.objects)  # It has said that objects may be missing or out of date.
    unread = 0
    for key in [*images.objects, *images.deleted]:
        try:
            await _read(rig, key, images)
        except RaidpolyError:
            unread += 1
    return unread


async def _read(rig, key, images):
    try:
        data = await rig.get(key)
    except (NoSuchKeyError, NoSuchBucketError):
        data = None
    assert data == images.objects.get(key), f"{key} is {'wrong' if data else 'falsely absent'}"


async def _audit(rig, *, deep=False, repair=False):
    try:
        await rig.cluster.auditor(report := AuditReport(deep=deep)).run(repair=repair)
    except UnavailableError:
        # No read had met the damage in the catalog.
        assert await _recover(rig)
        await rig.cluster.auditor(report := AuditReport(deep=deep)).run(repair=True)
    return report
