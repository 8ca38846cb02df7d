"""Brings a local cluster far enough back for its coordinator to rebuild the catalog."""

import asyncio
import contextlib
import json
import os
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from raidpoly.client.admin import Admin
from raidpoly.client.home import DamagedHomeError, Home
from raidpoly.client.running import COORDINATOR
from raidpoly.local import key_files
from raidpoly.local.disks import adopt_disks, follow_disks, twins_error
from raidpoly.local.launcher import LocalCluster
from raidpoly.recovery.bare import BareDisk, open_disks
from raidpoly.recovery.key_search import KeySources
from raidpoly.recovery.survey import Survey
from raidpoly.shards.profile import DEFAULT_PROFILE, Profile
from raidpoly.shards.records import BucketRecord, ClusterRecord

_NEVER_SECONDS = 1e6


@contextlib.contextmanager
def started_for_recovery(
    home: Home, directories: Sequence[Path], warnings: list[str], key_file: Path | None = None
) -> Iterator[Admin]:
    """A home that is gone or damaged is made anew. A cluster that was stopped stays stopped."""
    cluster = LocalCluster(home)
    if is_damaged(home):
        directories = directories or _directories_named_in(home)
        cluster.stop()
        _make_home(home, directories, warnings, key_file)
    elif directories and not home.exists():
        _make_home(home, directories, warnings, key_file)
    elif directories:
        with home.editing() as config:
            follow_disks(config, directories)
    warnings += cluster.claim_home()
    was_running = cluster.running
    with key_files.offered(home, key_file):
        if not was_running:
            # Repair and collection wait for `up`, so that recovery by itself changes no disk.
            cluster.start(settings={"job_interval_seconds": _NEVER_SECONDS})
        elif not home.catalog_file.exists():
            cluster.kill(COORDINATOR)
            cluster.restart(COORDINATOR)
    try:
        yield Admin(cluster.connection)
    finally:
        if not was_running:
            cluster.stop()


def is_damaged(home: Home) -> bool:
    try:
        if home.exists():
            home.load()
    except DamagedHomeError:
        return True
    return False


def _directories_named_in(home: Home) -> list[Path]:
    """What is left of the config and the catalog may still say where the disks are."""
    query = "SELECT path FROM disks WHERE membership <> 'removed'"
    paths = {*home.path.glob("disks/*"), *map(Path, home.ask_catalog(query))}
    remains = b"".join(file.read_bytes() for file in home.config_files)
    for quoted in re.findall(rb'"path": ?("(?:[^"\\]|\\.)*")', remains):
        with contextlib.suppress(ValueError):
            paths.add(home.path / json.loads(quoted))
    if not (present := sorted(path for path in paths if os.path.isdir(path))):
        raise DamagedHomeError(home.config_file)
    return present


def _make_home(
    home: Home, directories: Sequence[Path], warnings: list[str], key_file: Path | None
) -> None:
    with open_disks(directories, warnings) as disks:
        by_id = {disk.id: disk.root for disk in disks}
        for disk in disks:
            if disk.marker and by_id[disk.marker.disk] != disk.root:
                raise twins_error(disk.root, by_id[disk.marker.disk])
        recorded = asyncio.run(_cluster_record(disks, key_files.sources(key_file)))
    unmarked = [disk for disk in disks if disk.id == str(disk.root)]
    warnings += [f"{d.root} has no marker of its own, and was left out." for d in unmarked]
    names = {member.disk: member.node for member in recorded.members}
    roots = [disk.root for disk in disks if disk not in unmarked]
    kept = {file: Path(f"{file}.damaged-{time.time_ns()}") for file in home.config_files}
    for file, aside in kept.items():
        file.rename(aside)
    try:
        config = adopt_disks(home, roots, Profile.parse(recorded.profile), names)
    except BaseException:
        for file, aside in kept.items():
            aside.rename(file)
        raise
    if kept:
        file, aside = next(iter(kept.items()))
        warnings.append(
            f"The damaged {file.name} is kept as {aside}. "
            "The administrator's key is new, so run this again: raidpoly env"
        )
    # If it cannot be read, the coordinator saves what it can of it.
    if home.ask_catalog("SELECT id FROM cluster") not in ([], [config.cluster_id]):
        _set_catalog_aside(home, warnings)


async def _cluster_record(disks: list[BareDisk], keys: KeySources) -> ClusterRecord:
    """A cluster that lived for a moment only may not have written one."""
    with contextlib.closing(Survey(disks, keys)) as survey:
        await survey.take()
        records = (current.record for current in survey.current())
        profiles = (record.profile for record in records if isinstance(record, BucketRecord))
        return survey.cluster or ClusterRecord(next(profiles, str(DEFAULT_PROFILE)), [])


def _set_catalog_aside(home: Home, warnings: list[str]) -> None:
    """Its log goes too: SQLite would replay it into the new file."""
    kept = f"{home.catalog_file}.replaced-{time.time_ns()}"
    if home.catalog_file.exists():
        warnings.append(f"The old catalog is kept as {kept}.")
    for suffix in "", "-wal", "-shm":
        with contextlib.suppress(FileNotFoundError):
            Path(f"{home.catalog_file}{suffix}").rename(kept + suffix)
