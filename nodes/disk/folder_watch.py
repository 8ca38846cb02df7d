"""Notices that shard files were removed by something other than the node.

It goes by the times of the shard folders, so it lists none of them. A false alarm costs one
inventory of the disk.
"""

import contextlib
import os
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from raidpoly.shards.directory import FOLDERS, SHARDS

# An audit that begins within this time finds the loss itself, and names each shard.
GRACE_SECONDS = 10.0


class FolderWatch:
    """Thread-safe."""

    def __init__(self, root: Path) -> None:
        self._shards = f"{root}/{SHARDS}"
        self._locks = {f"{self._shards}/{folder}": threading.Lock() for folder in FOLDERS}
        self._times = {folder: _time_of(folder) for folder in self._locks}
        self._disturbed_at: float | None = None

    def changed_after(self, paths: Iterable[Path]) -> bool:
        """Whether, when the watch began, a folder had changed later than all of these."""
        return max(_time_of(self._shards), *self._times.values()) > max(map(_time_of, paths))

    @contextlib.contextmanager
    def changing(self, folder: str) -> Iterator[None]:
        """Around each change that the node makes itself."""
        with self._locks[folder]:
            self._compare(folder)
            try:
                yield
            finally:
                self._times[folder] = _time_of(folder, self._times[folder])

    def look(self) -> bool:
        """True once for each disturbance, when its grace is over."""
        self._compare_all()
        since = self._disturbed_at
        if since is None or time.monotonic() - since < GRACE_SECONDS:
            return False
        self._disturbed_at = None
        return True

    def forget(self) -> None:
        """A listing of every folder begins, and will show what is missing."""
        self._compare_all()
        self._disturbed_at = None

    def _compare_all(self) -> None:
        for folder, lock in self._locks.items():
            with lock:
                self._compare(folder)

    def _compare(self, folder: str) -> None:
        if (now := _time_of(folder, self._times[folder])) != self._times[folder]:
            self._times[folder] = now
            self._disturbed_at = self._disturbed_at or time.monotonic()


def _time_of(path: str | Path, if_unreadable: int = 0) -> int:
    try:
        return os.stat(path).st_mtime_ns
    except (FileNotFoundError, NotADirectoryError):
        return 0
    except OSError:
        return if_unreadable
