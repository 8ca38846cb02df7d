"""A disk's free space, and what is held back so that a full disk can still be emptied."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from raidpoly.filesystem.ballast import hold_space, is_shortage

T = TypeVar("T")

# Shards leave this much free, so that a full disk can still take the record of a delete.
RESERVE_BYTES = 32 << 20
RESERVE_INODES = 8
# Given up when something else has filled the file system. Records may use up the first, so the
# second is kept for the work that frees space.
RECORD_BALLAST, DELETE_BALLAST = "ballast", "ballast-for-deletes"
BALLAST_BYTES = 1 << 20


class Space:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._path = str(root)

    def measure(self) -> tuple[int, int]:
        """Total and free bytes, the reserve included."""
        stats = os.statvfs(self._path)
        return stats.f_blocks * stats.f_frsize, stats.f_bavail * stats.f_frsize

    def for_shards(self) -> tuple[int, int]:
        """Total bytes, and those that shards may take."""
        stats = os.statvfs(self._path)
        free = 0 if _lacks_inodes(stats) else stats.f_bavail * stats.f_frsize - RESERVE_BYTES
        return stats.f_blocks * stats.f_frsize, max(0, free)

    def lacks_inodes(self) -> bool:
        return _lacks_inodes(os.statvfs(self._path))

    def for_records(self, work: Callable[[], T]) -> T:
        return self._with_ballast(work, [RECORD_BALLAST])

    def for_deletes(self, work: Callable[[], T]) -> T:
        return self._with_ballast(work, [DELETE_BALLAST, RECORD_BALLAST])

    def lay_ballast(self) -> None:
        """As far as there is room. Nothing depends on its bytes."""
        for name in DELETE_BALLAST, RECORD_BALLAST:
            path = self._root / name
            with contextlib.suppress(OSError):
                is_laid = path.exists() and path.stat().st_size >= BALLAST_BYTES
                if not is_laid and self.measure()[1] > 2 * BALLAST_BYTES:
                    hold_space(path, BALLAST_BYTES)

    def _with_ballast(self, work: Callable[[], T], names: list[str]) -> T:
        while True:
            try:
                return work()
            except OSError as error:
                laid = [path for name in names if (path := self._root / name).exists()]
                if not is_shortage(error) or not laid:
                    raise
                laid[0].unlink()


def _lacks_inodes(stats: os.statvfs_result) -> bool:
    return stats.f_files > 0 and stats.f_favail < RESERVE_INODES
