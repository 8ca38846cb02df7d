"""Gets files back from bare disks, with no server and no catalog."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.object_files import (
    UnsafeKeyError,
    make_directory_under,
)
from raidpoly.protocol.reports.recovery import RescueReport
from raidpoly.recovery.bare import BareDisk
from raidpoly.recovery.choice import LATEST, Choice
from raidpoly.recovery.key_search import KeySources
from raidpoly.recovery.saver import FILES_AT_ONCE, Saver
from raidpoly.recovery.survey import MAY_HAVE_MISSED_WRITES, Survey
from raidpoly.shards.completeness import why_incomplete
from raidpoly.shards.history import Subtree
from raidpoly.shards.marker import is_misspelt
from raidpoly.shards.names import is_record
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import BucketRecord, ObjectRecord, VersionRecord, subject


async def rescue(
    disks: Iterable[BareDisk],
    target: Path,
    report: RescueReport,
    on_progress: Callable[[ObjectRecord | None], None] = lambda _: None,
    choice: Choice = LATEST,
    keys: KeySources | None = None,
) -> None:
    """Write each object as TARGET/BUCKET/KEY. `on_progress` is given each one that was saved."""
    disks = list(disks)
    for disk in disks:
        if target.resolve().is_relative_to(disk.root):
            raise RaidpolyError(f"{target} is inside the disk {disk.root}. Choose another --to.")
    report.disks = len(disks)

    def count_record() -> None:
        report.records_read += 1
        on_progress(None)

    with contextlib.closing(Survey(disks, keys)) as survey:
        await survey.take(count_record)
        report.warnings += [problem for disk in disks for problem in disk.problems]
        report.warnings += filter(None, [survey.newer_format, *survey.reader.warnings])
        profiles = [Profile.parse(survey.cluster.profile)] if survey.cluster else []
        bucket_profiles: list[Profile] = []
        records = _objects(survey, target, choice, bucket_profiles, report)

        with ThreadPoolExecutor(FILES_AT_ONCE, "rescue") as threads:
            await Saver(survey, target, report, on_progress, threads).save_all(records)
        report.unclaimed_segments = sum(
            not is_record(segment) and survey.is_live(segment) is None
            for segment, _ in survey.segments()
        )
        _judge_coverage(survey, disks, bucket_profiles or profiles, report)


def _judge_coverage(
    survey: Survey, disks: list[BareDisk], profiles: list[Profile], report: RescueReport
) -> None:
    """A record lies on more than m disks, so m may be absent or damaged and none goes unseen."""
    members = survey.cluster.members if survey.cluster else []
    present = [
        member
        for member in members
        if any(disk == member.disk or is_misspelt(disk, member.disk) for disk in survey.disks)
    ]
    absent = [m for m in members if m.state != "removed" and m not in present]
    report.warnings += [
        f"Disk {m.disk} (last at {m.path} on {m.node}) was not given." for m in absent
    ]
    # A disk with no marker is one of the absent ones. Without the cluster's record, the profiles
    # say how many disks there must be.
    unnamed = sum(disk.marker is None for disk in disks)
    distinct = unnamed + len({disk.marker.disk for disk in disks if disk.marker})
    widest = max((profile.n for profile in profiles), default=0)
    not_given = max(0, len(absent) - unnamed if members else widest - distinct)
    survey.doubtful_disks |= {disk.id for disk in disks if disk.problems}
    fewest_copies = min((profile.fewest_copies for profile in profiles), default=0)
    report.unreadable_records = survey.unreadable_records(not_given, fewest_copies)
    spare = min((profile.m for profile in profiles), default=-1)
    is_enough = not_given + len(survey.doubtful_disks) <= spare
    report.conclusive = is_enough and not survey.lacks_unknown_disks()
    if report.conclusive and not_given + len(survey.doubtful_disks) >= fewest_copies:
        report.warnings.append(MAY_HAVE_MISSED_WRITES)


def _objects(
    survey: Survey, target: Path, choice: Choice, profiles: list[Profile], report: RescueReport
) -> Iterator[tuple[ObjectRecord, str]]:
    """Each with its path. Notes each bucket's profile on the way."""
    records = (current.record for current in survey.current())
    for (_, key), group in itertools.groupby(records, subject):
        if key:
            yield from choice.among(record for record in group if isinstance(record, VersionRecord))
        elif isinstance(bucket := next(group), BucketRecord):
            profiles.append(Profile.parse(bucket.profile))
            if choice.at_ns is not None and choice.at_ns < bucket.created_ns:
                continue
            with contextlib.suppress(UnsafeKeyError):
                make_directory_under(target, bucket.bucket)
            if choice.at_ns is not None:
                _note_incomplete(bucket, choice.at_ns, report)


def _note_incomplete(bucket: BucketRecord, at_ns: int, report: RescueReport) -> None:
    if not bucket.settings.versioning:
        report.warnings.append(
            f"{bucket.bucket} has no versions. Only what has not changed since then is written."
        )
    elif reason := why_incomplete(bucket.settings, Subtree(""), at_ns):
        report.incomplete_histories.append(f"{bucket.bucket}: {reason}")
