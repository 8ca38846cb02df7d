"""What someone finds who holds some of a cluster's disks."""

import shutil
import tempfile
from pathlib import Path

from msgspec.structs import replace

from raidpoly.local.key_files import sources
from raidpoly.protocol.reports.recovery import RecoverReport, RescueReport
from raidpoly.recovery.bare import open_disks
from raidpoly.recovery.rescue import rescue
from raidpoly.shards.keys.disk_key import KEY_FILES, read_disk_key
from tests.administration import Operator


def files_with(needles, *folders):
    files = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return [path for path in files if any(needle in path.read_bytes() for needle in needles)]


def directories(rig, numbers=range(6)):
    return [rig.directory(number) for number in numbers]


async def rescued(disks, key_file=None, report=None):
    """Each file's bytes, by bucket and key."""
    is_judged = report is None
    report, target = report or RescueReport(), Path(tempfile.mkdtemp(dir=disks[0].parent))
    try:
        with open_disks(disks, report.warnings) as opened:
            await rescue(opened, target, report, keys=sources(key_file))
        assert not (is_judged and report.unsaved), report.unsaved
        files = {path.relative_to(target): path for path in target.rglob("*") if path.is_file()}
        return {tuple(str(name).split("/", 1)): path.read_bytes() for name, path in files.items()}
    finally:
        shutil.rmtree(target)


async def recovered(rig, **arguments):
    await rig.lose_catalog()
    return await Operator(rig).run("recover", RecoverReport, **arguments)


def shares_on(disk):
    return read_disk_key(disk).shares


def rewrite_key(disk, **changes):
    """As its node could, with valid checksums."""
    content = replace(read_disk_key(disk), **changes).encode()
    for name in KEY_FILES:
        (disk / name).write_bytes(content)
