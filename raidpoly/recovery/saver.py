"""Writes the objects that a survey has found as files."""

import asyncio
import contextlib
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

from blake3 import blake3

from raidpoly.batching import batched
from raidpoly.codec import Buffer
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.object_files import (
    UnsafeKeyError,
    make_directory_under,
    mtime_of,
    writing_under,
)
from raidpoly.protocol.reports.recovery import Renamed, RescueReport, Unsaved
from raidpoly.recovery.encodings import encodings_of, read_if_sound
from raidpoly.recovery.survey import Survey
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.records import Extent, ObjectRecord

# No bucket's name begins with an underscore.
RENAMED = "_renamed"
FILES_AT_ONCE = 4
# Objects of up to this size are read in batches, and written while the next batch is read.
SMALL_OBJECT_BYTES, BATCH_OBJECTS = 64 << 10, 256

_SmallFile = tuple[ObjectRecord, str, bytes]
"""With its path and its content."""


class Saver:
    def __init__(
        self,
        survey: Survey,
        target: Path,
        report: RescueReport,
        on_saved: Callable[[ObjectRecord], None],
        threads: ThreadPoolExecutor,
    ) -> None:
        self._survey = survey
        self._target = target
        self._report = report
        self._on_saved = on_saved
        self._threads = threads

    async def save_all(self, objects: Iterator[tuple[ObjectRecord, str]]) -> None:
        batches = batched(objects, BATCH_OBJECTS)
        batch = next(batches, [])
        files = await self._read_small(batch)
        while batch:
            # Threads overlap the fsyncs. A share is a run of keys, so most folders stay with one.
            share = -(-len(files) // FILES_AT_ONCE)
            writes = [
                self._threads.submit(_write_small, self._target, some)
                for some in batched(files, share)
            ]
            following = next(batches, [])
            files = await self._read_small(following)
            written = set[str]().union(*await asyncio.gather(*map(asyncio.wrap_future, writes)))
            await self._finish(batch, written)
            batch = following

    async def _read_small(self, batch: list[tuple[ObjectRecord, str]]) -> list[_SmallFile]:
        """Those that give no trouble. A key that is also a folder is left until its turn."""
        survey, places = self._survey, [place for _, place in batch]
        folders = {place[:at] for place in places for at in _slashes(place)}
        taken = folders.intersection(places)
        small = [
            (record, place, record.extents[0])
            for record, place in batch
            if len(record.extents) == 1
            and record.size <= SMALL_OBJECT_BYTES
            and not (taken and any(f"{place}/".startswith(f"{name}/") for name in taken))
        ]
        contents = await read_if_sound([(e, survey.copies(e.segment)) for _, _, e in small])
        files = []
        for (record, place, extent), content in zip(small, contents, strict=True):
            if content and not extent.is_encrypted:
                files.append((record, place, content))
            elif content and (found := survey.reader.found):
                files.append((record, place, bytes(found.key.crypt(extent.segment, 0, [content]))))
        return files

    async def _finish(self, batch: list[tuple[ObjectRecord, str]], written: set[str]) -> None:
        remaining = iter(batch)

        async def work() -> None:
            for record, place in remaining:
                if place in written or await self._save(record, place):
                    self._report.objects += 1
                    self._report.size_bytes += record.size
                    self._on_saved(record)

        await asyncio.gather(*(work() for _ in range(FILES_AT_ONCE)))

    async def _save(self, record: ObjectRecord, place: str) -> bool:
        survey, target, report = self._survey, self._target, self._report
        try:
            try:
                await _write(survey, record, target, place)
            except UnsafeKeyError:
                stand_in = f"{RENAMED}/{blake3(place.encode()).hexdigest(16)}"
                await _write(survey, record, target, stand_in)
                path = str(target / stand_in)
                report.renamed.append(Renamed(bucket=record.bucket, key=record.key, path=path))
        except (RaidpolyError, OSError) as error:
            report.unsaved_objects += 1
            report.unsaved.append(
                Unsaved(
                    bucket=record.bucket,
                    key=record.key,
                    version=record.version or None,
                    reason=str(error),
                )
            )
            return False
        return True


def _slashes(place: str) -> list[int]:
    return [match.start() for match in re.finditer("/", place)]


def _write_small(target: Path, files: list[_SmallFile]) -> list[str]:
    """Returns the paths of those that were written. The others get a second try, and a reason."""
    written = []
    for record, place, content in files:
        with contextlib.suppress(RaidpolyError, OSError):
            mtime_ns = mtime_of(record.attributes.headers, record.modified_ns)
            with writing_under(target, place, mtime_ns) as file:
                file.write(content)
            written.append(place)
    return written


async def _write(survey: Survey, record: ObjectRecord, target: Path, place: str) -> None:
    if place.endswith("/") and not record.size:
        make_directory_under(target, place)
        return
    mtime_ns = mtime_of(record.attributes.headers, record.modified_ns)
    with writing_under(target, place, mtime_ns) as file:
        base = 0
        for extent in record.extents:
            await _write_extent(survey, extent, file, base)
            base += extent.size


async def _write_extent(survey: Survey, extent: Extent, file: BinaryIO, base: int) -> None:
    def write(offset: int, piece: Buffer) -> None:
        if extent.is_encrypted:
            piece = survey.reader.require_key().crypt(extent.segment, offset, [piece])
        file.seek(base + offset)
        file.write(piece)

    failure = UnreadableError(f"bytes {base}-{base + extent.size - 1} are on none of these disks")
    for encoding in await encodings_of(extent, survey.copies(extent.segment)):
        try:
            await encoding.verify(write)
        except UnreadableError as error:
            failure = error
        else:
            return
    raise failure
