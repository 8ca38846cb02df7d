"""A count of the changes that a disk has acknowledged, so that going back in time shows.

It needs no fsync. If its file is old, damaged or gone, the disk is inventoried, and that is all.
"""

import contextlib
import os
import secrets
import struct
import threading
from pathlib import Path

from blake3 import blake3

from raidpoly.filesystem.durability import sync_file
from raidpoly.protocol.messages import Position, Progress
from raidpoly.shards.log_file import LOG

PROGRESS = "progress"
_FIELDS = struct.Struct(">8sQQQ")
_CHECK_BYTES = 16

LogEnd = tuple[int, int]
"""The id of the newest log file, and where its entries end."""


class ProgressFile:
    """Thread-safe. Each opening that changes the disk is a run, with a random name of its own."""

    def __init__(self, root: Path) -> None:
        self._path = str(root / LOG / PROGRESS)
        self._lock = threading.Lock()
        self._stored: bytes | None = None
        with contextlib.suppress(OSError):
            self._stored = self._read()
        found, self.log_end = _decode(self._stored or b"")
        """The log has gone back in time if it ends before this."""
        self.value = Progress(found or Position(secrets.token_bytes(8), 0))
        self._has_begun = False

    def advance(self, log_end: LogEnd = (0, 0)) -> None:
        """After a change is durable, and before it is acknowledged."""
        with self._lock:
            self.log_end = max(self.log_end, log_end)
            (run, count), resumed = self.value.now.astuple(), self.value.resumed
            if not self._has_begun:
                run, resumed, self._has_begun = secrets.token_bytes(8), self.value.now, True
            self._set(Progress(Position(run, count + 1), resumed))

    def disown_the_past(self) -> None:
        """The disk has lost something, so it continues nothing that a coordinator has seen."""
        with self._lock:
            self._has_begun, self.log_end = True, (0, 0)
            self._set(Progress(Position(secrets.token_bytes(8), self.value.now.count)))

    def is_in_place(self) -> bool:
        """False if the disk's files were put back from a copy while it was open."""
        with self._lock:
            try:
                return self._stored in (None, self._read())
            except FileNotFoundError:
                return False
            except OSError:
                return True

    def write_through(self) -> None:
        """Write it again, down to the medium. Raises if the disk takes no writes."""
        with self._lock:
            self._write()
        descriptor = os.open(self._path, os.O_WRONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)

    def _set(self, value: Progress) -> None:
        self.value = value
        with contextlib.suppress(OSError):
            self._write()

    def _read(self) -> bytes:
        with open(self._path, "rb", buffering=0) as file:
            return file.read(_FIELDS.size + _CHECK_BYTES)

    def _write(self) -> None:
        content, self._stored = _encode(self.value.now, self.log_end), None
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            os.pwrite(descriptor, content, 0)
        finally:
            os.close(descriptor)
        self._stored = content


def _encode(position: Position, log_end: LogEnd) -> bytes:
    fields = _FIELDS.pack(*position.astuple(), *log_end)
    return fields + blake3(fields).digest(_CHECK_BYTES)


def _decode(content: bytes) -> tuple[Position | None, LogEnd]:
    run, count, file, end = _FIELDS.unpack_from(content.ljust(_FIELDS.size, b"\0"))
    found = Position(run, count), (file, end)
    return found if _encode(*found) == content else (None, (0, 0))
