"""A disk's directory, read with no node and never written to."""

import asyncio
import contextlib
import itertools
import operator
import os
import sqlite3
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from pathlib import Path

from raidpoly.batching import batched
from raidpoly.codec import Buffer
from raidpoly.errors import NewerFormatError
from raidpoly.shards.directory import FOLDERS, SHARDS, DiskError, shard_files, shard_path
from raidpoly.shards.fetching import ShardUnavailableError
from raidpoly.shards.keys.disk_key import DiskKey, read_disk_key
from raidpoly.shards.log_file import (
    FRAME_BYTES,
    INDEX,
    LOG,
    Kind,
    Scan,
    decode_names,
    is_intact,
    log_file,
    log_file_sizes,
)
from raidpoly.shards.marker import MARKER, Marker, common_cluster, read_marker
from raidpoly.shards.pack_pages import PACK, PackRows, has_pack

PAGE = 4096
NAMES_AT_ONCE = 512

_SELECT = "SELECT name, file, offset, length FROM entries"
_SCHEMA = (
    "CREATE TABLE entries (name BLOB PRIMARY KEY, file INTEGER, offset INTEGER, length INTEGER, "
    "intact INTEGER) WITHOUT ROWID"
)


class BareDisk:
    """It finds the shards by reading the log itself, and not by the index that a node keeps."""

    def __init__(self, root: Path, disk: str, marker: Marker | None = None) -> None:
        self.root = root
        self.id = disk
        """Its directory, if it has no marker or is a copy of another that was given."""
        self.marker = marker
        self.problems: list[str] = []
        """Why the disk may hold, or have held, more than `pages` gave."""
        self._entries = sqlite3.connect("")
        self._entries.execute(_SCHEMA)
        self._pack: PackRows | None = None

    def close(self) -> None:
        self._entries.close()
        if self._pack:
            self._pack.close()

    def describe(self) -> str:
        return str(self.root)

    async def key(self) -> DiskKey | None:
        return read_disk_key(self.root)

    async def pages(self) -> AsyncIterator[list[bytes]]:
        """Whatever can be listed. What cannot is noted in `problems`."""
        for folder in FOLDERS:
            with self._noting_errors(self.root / SHARDS / folder):
                yield shard_files(self.root, folder)
        has_log = self._scan_log()
        rows = self._entries.execute("SELECT name FROM entries")
        while page := rows.fetchmany(PAGE):
            yield [name for (name,) in page]
        self._read_pack()
        names = [b""]
        while self._pack and (names := self._pack.names_after(names[-1], PAGE)):
            yield names
        if not has_log and not self._pack:
            self.problems.append(f"{self.root} has lost its small shards.")

    def read(self, name: bytes, offset: int, length: int) -> asyncio.Future[Buffer]:
        return asyncio.ensure_future(self._read(name, offset, length))

    async def read_many(self, spans: Sequence[tuple[bytes, int, int]]) -> list[Buffer]:
        places: dict[bytes, tuple[int, int, int]] = {}
        for names in batched([name for name, _, _ in spans], NAMES_AT_ONCE):
            query = f"{_SELECT} WHERE name IN ({','.join('?' * len(names))})"
            places |= {row[0]: row[1:] for row in self._entries.execute(query, names)}
        results: list[Buffer] = []
        descriptors: dict[int, int] = {}
        try:
            for name, offset, length in spans:
                try:
                    if name not in places:
                        results.append(await self._read(name, offset, length))
                        continue
                    file, start, size = places[name]
                    if file not in descriptors:
                        path = log_file(str(self.root), file).path
                        descriptors[file] = os.open(path, os.O_RDONLY)
                    length, start = max(0, min(length, size - offset)), start + FRAME_BYTES
                    results.append(os.pread(descriptors[file], length, start + offset))
                except (OSError, ShardUnavailableError):
                    results.append(b"")
        finally:
            for descriptor in descriptors.values():
                os.close(descriptor)
        return results

    async def _read(self, name: bytes, offset: int, length: int) -> Buffer:
        query = "SELECT file, offset, length FROM entries WHERE name = ?"
        try:
            if row := self._entries.execute(query, (name,)).fetchone():
                path, start = log_file(str(self.root), row[0]).path, row[1] + FRAME_BYTES
                return _read_file(path, start + offset, min(length, row[2] - offset))
            if self._pack and (shard := self._pack.get(name)) is not None:
                return shard[offset : offset + length]
            return await asyncio.to_thread(_read_file, shard_path(self.root, name), offset, length)
        except OSError as error:
            raise ShardUnavailableError(str(error)) from None

    def _scan_log(self) -> bool:
        """Returns whether it has any file."""
        files = []
        with self._noting_errors(self.root / LOG):
            files = sorted(file for file, _ in log_file_sizes(self.root))
        for file in (log_file(str(self.root), file) for file in files):
            with self._noting_errors(file.path):
                self._enter(scan := file.scan())
                if scan.failure:
                    raise scan.failure
                if scan.has_gaps:
                    self.problems.append(f"A part of {file.path} is damaged or cut off.")
        if gone := self._indexed_files().difference(files):
            self.problems.append(f"{log_file(str(self.root), min(gone)).path} is gone.")
        return bool(files)

    def _indexed_files(self) -> set[int]:
        """The index is trusted for nothing but this doubt."""
        uri = f"{(self.root / LOG / INDEX).absolute().as_uri()}?immutable=1"
        with (
            contextlib.suppress(sqlite3.Error, UnicodeDecodeError),
            contextlib.closing(sqlite3.connect(uri + "&mode=ro", uri=True)) as index,
        ):
            return {
                file for (file,) in index.execute("SELECT id FROM files") if isinstance(file, int)
            }
        return set()

    def _enter(self, scan: Scan) -> None:
        for kind, entries in itertools.groupby(scan.entries, operator.attrgetter("kind")):
            if kind == Kind.SHARD:
                self._entries.executemany(
                    "INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE "
                    "SET file = ?2, offset = ?3, length = ?4, intact = ?5 WHERE ?5 >= intact",
                    [
                        (e.name, e.file, e.offset, len(data := scan.payload(e)), is_intact(e, data))
                        for e in entries
                    ],
                )
            for entry in entries if kind == Kind.DELETES else []:
                if is_intact(entry, payload := scan.payload(entry)):
                    names = [(name,) for name in decode_names(payload)]
                    self._entries.executemany("DELETE FROM entries WHERE name = ?", names)

    def _read_pack(self) -> None:
        with self._noting_errors(self.root / PACK):
            if has_pack(self.root) and self._pack is None:
                self._pack = PackRows(self.root)
                if self._pack.pages.failure:
                    raise self._pack.pages.failure
                if self._pack.pages.has_gaps:
                    self.problems.append(f"A part of {self.root / PACK} is damaged or cut off.")

    @contextlib.contextmanager
    def _noting_errors(self, path: str | Path) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.problems.append(f"Cannot read all of {path}: {error.strerror}.")


def _read_file(path: str, offset: int, length: int) -> bytes:
    with open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        return os.pread(file.fileno(), max(0, min(length, size - offset)), offset)


@contextlib.contextmanager
def open_disks(directories: Iterable[Path], warnings: list[str]) -> Iterator[list[BareDisk]]:
    """The directories that hold shards. One that has lost its marker is still worth reading."""
    roots: dict[str, Path] = {}
    markers: dict[Path, Marker] = {}
    too_new: NewerFormatError | None = None
    for root in dict.fromkeys(directory.resolve() for directory in directories):
        try:
            marker = read_marker(root)
        except DiskError:
            marker = None
        except NewerFormatError as error:
            too_new = error
            warnings.append(f"{error} It was left out.")
            continue
        if marker:
            markers[root] = marker
        elif not any(os.path.exists(root / name) for name in (SHARDS, LOG, PACK)):
            warnings.append(f"{root} holds no disk, and was left out.")
            continue
        roots[marker.disk if marker and marker.disk not in roots else str(root)] = root
    if markers and common_cluster(markers.values()) is None:
        one, other, *_ = {marker.cluster: root for root, marker in markers.items()}.values()
        raise DiskError(f"{one} and {other} are disks of different clusters. Give those of one.")
    if not roots:
        raise too_new or DiskError(
            f"None of these is a disk. Give the directories that hold {MARKER}."
        )
    with contextlib.ExitStack() as stack:
        disks = (BareDisk(root, disk, markers.get(root)) for disk, root in roots.items())
        yield [stack.enter_context(contextlib.closing(disk)) for disk in disks]
