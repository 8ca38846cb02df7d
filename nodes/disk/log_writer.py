"""Every change that is made to the log's files."""

import contextlib
import errno
import itertools
import os
import secrets
import zlib
from collections.abc import Iterable, Iterator, Sequence

from msgspec import Struct

from raidpoly.filesystem.durability import sync_directory, sync_file
from raidpoly.shards.log_file import (
    END_BYTES,
    FRAME_BYTES,
    LOG,
    NO_NAME,
    PREAMBLE,
    Entry,
    Kind,
    log_file,
)

FILE_BYTES = 16 << 20


class NewEntry(Struct, frozen=True):
    payload: bytes
    name: bytes = NO_NAME
    kind: Kind = Kind.SHARD
    crc: int | None = None
    """Given for an entry that is being moved, so that damage to it does not become the truth."""


class LogWriter:
    """Not thread-safe. Each method returns once its change is durable.

    It never appends to a file that it did not make, or after a failed write: what follows a torn
    entry could be hidden by it.
    """

    def __init__(self, root: str, newest_file: int) -> None:
        self.newest_file = newest_file
        self.end = 0
        """Of the last entry in the open file."""
        self._root = root
        self._descriptor: int | None = None

    @property
    def open_file(self) -> int | None:
        return None if self._descriptor is None else self.newest_file

    @property
    def size(self) -> int:
        return self.end + END_BYTES

    def close_file(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    def append(self, entries: Sequence[NewEntry]) -> list[Entry]:
        """To the open file, or else to a new one."""
        is_new = self._descriptor is None
        descriptor = self._create() if self._descriptor is None else self._descriptor
        file, offset = log_file(self._root, self.newest_file), self.end
        placed, pieces = [], [PREAMBLE] if is_new else []
        for new in entries:
            length, crc = len(new.payload), zlib.crc32(new.payload) if new.crc is None else new.crc
            placed.append(entry := Entry(file.id, offset, length, crc, new.name, new.kind))
            head, tail = file.frames(entry)
            pieces += head, new.payload, tail
            offset += length + 2 * FRAME_BYTES
        pieces.append(file.ending(offset))
        try:
            _write(descriptor, b"".join(pieces), 0 if is_new else self.end)
            sync_file(descriptor)
            if is_new:
                sync_directory(f"{self._root}/{LOG}")
        except OSError:
            self._take_back(is_new)
            raise
        self.end = offset
        return placed

    def require_in_place(self) -> None:
        """What is written to a file that was removed, swapped or cut is lost."""
        if self._descriptor is None:
            return
        with contextlib.suppress(FileNotFoundError):
            path = log_file(self._root, self.newest_file).path
            status = os.stat(path)
            if os.path.samestat(status, os.fstat(self._descriptor)) and status.st_size >= self.size:
                return
        raise OSError(errno.ENODEV, "the disk's log is gone from its directory")

    def leave_empty_file(self) -> int:
        self.close_file()
        self._create()
        self.close_file()
        sync_directory(f"{self._root}/{LOG}")
        return self.newest_file

    def sync(self, file_id: int) -> None:
        """What a killed process left may be in the cache alone, and must not be relied on yet."""
        with contextlib.suppress(OSError), _opened(log_file(self._root, file_id).path) as file:
            sync_file(file)

    def erase(self, entries: Iterable[Entry]) -> None:
        """Overwrite them. No damage can undo that, and it takes no free space.

        Nothing stays of a payload, not even its CRC: it may date from before encryption.
        """
        for file_id, group in itertools.groupby(sorted(entries), lambda entry: entry.file):
            file = log_file(self._root, file_id)
            with contextlib.suppress(FileNotFoundError), _opened(file.path) as descriptor:
                size = os.fstat(descriptor).st_size
                for entry in group:
                    # If the index were wrong, this would be another entry's place.
                    if file.kind_of(entry, os.pread(descriptor, entry.size, entry.offset)) is None:
                        continue
                    head, tail = file.frames(entry._replace(kind=Kind.ERASED, crc=0))
                    erased = b"".join([head, bytes(entry.length), tail])
                    _write(descriptor, erased[: max(len(head), size - entry.offset)], entry.offset)
                sync_file(descriptor)

    def cut(self, file_id: int, offset: int) -> int:
        """Drop the entries from `offset` on. Returns the file's new size."""
        file = log_file(self._root, file_id)
        with _opened(file.path) as descriptor:
            _write(descriptor, file.ending(offset), offset)
            os.ftruncate(descriptor, offset + END_BYTES)
            sync_file(descriptor)
        return offset + END_BYTES

    def remove(self, file_id: int) -> None:
        os.unlink(log_file(self._root, file_id).path)
        sync_directory(f"{self._root}/{LOG}")

    def _create(self) -> int:
        file_id = ((self.newest_file >> 32) + 1) << 32 | secrets.randbits(32)
        flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
        self._descriptor = os.open(log_file(self._root, file_id).path, flags, 0o600)
        self.newest_file, self.end = file_id, len(PREAMBLE)
        return self._descriptor

    def _take_back(self, is_new: bool) -> None:
        """A batch is stored whole or not at all, as far as the disk still listens."""
        try:
            if is_new:
                self.close_file()
                self.remove(self.newest_file)
            else:
                self.cut(self.newest_file, self.end)
        except OSError:
            self.close_file()


@contextlib.contextmanager
def _opened(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDWR)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _write(descriptor: int, data: bytes, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written
