"""A note beside a SQLite catalog, of the latest change that was committed to it.

After a crash SQLite drops its log from the first bad frame on, without a word. The note shows
that, before any disk has answered, and also for changes that leave no mark on a disk. It is not
fsynced, so it may lag after a power cut; it is never ahead.
"""

import contextlib
import os
from pathlib import Path

from blake3 import blake3

from raidpoly.protocol.messages import Mark
from raidpoly.shards.names import WRITER_BYTES

_OFFSETS = 0, 4096, 8192
_MARK_BYTES = WRITER_BYTES + 8
_CHECKSUM_BYTES = 16


class LastCommit:
    """The disks' marks stand behind it, so a note that cannot be read or written is passed over."""

    def __init__(self, catalog: Path, cluster: str) -> None:
        self._cluster = cluster.encode()
        self._file = -1
        with contextlib.suppress(OSError):
            self._file = os.open(f"{catalog}.last-commit", os.O_RDWR | os.O_CREAT, 0o600)

    def close(self) -> None:
        file, self._file = self._file, -1
        if file >= 0:
            os.close(file)

    def read(self) -> list[Mark]:
        marks = []
        for offset in _OFFSETS:
            with contextlib.suppress(OSError):
                copy = os.pread(self._file, _MARK_BYTES + _CHECKSUM_BYTES, offset)
                if copy == self._sealed(body := copy[:_MARK_BYTES]):
                    marks.append(Mark(body[:WRITER_BYTES], int.from_bytes(body[WRITER_BYTES:])))
        return marks

    def write(self, mark: Mark) -> None:
        copy = self._sealed(mark.writer + mark.sequence.to_bytes(8))
        with contextlib.suppress(OSError):
            for offset in _OFFSETS:
                os.pwrite(self._file, copy, offset)

    def _sealed(self, body: bytes) -> bytes:
        return body + blake3(self._cluster + body).digest(_CHECKSUM_BYTES)
