"""The shards that are large enough to be files of their own."""

import contextlib
import ctypes
import os
import tempfile
import threading
import time
from pathlib import Path

from nodes.disk import abandoned_writes
from nodes.disk.folder_watch import FolderWatch
from nodes.disk.uncached import open_uncached
from raidpoly.filesystem.ballast import is_shortage
from raidpoly.filesystem.durability import sync_directory, sync_file
from raidpoly.shards.directory import INCOMING, shard_path

WRITEBACK_BYTES = 2 << 20

_START_WRITE = 2
_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)  # Linux has it.
if _sync_file_range:
    _sync_file_range.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint


class Draft:
    """A shard file being written. It has no name among the shards until it is committed."""

    def __init__(self, folder: Path) -> None:
        self.descriptor, self.path = tempfile.mkstemp(dir=folder)
        self.size = 0
        self._flushed = 0

    def write(self, piece: bytes) -> None:
        rest = memoryview(piece)
        while rest:
            rest = rest[os.write(self.descriptor, rest) :]
        self.size += len(piece)
        # The disk works while the rest arrives, and the fsync finds little left to do.
        if _sync_file_range and self.size - self._flushed >= WRITEBACK_BYTES:
            _sync_file_range(
                self.descriptor, self._flushed, self.size - self._flushed, _START_WRITE
            )
            self._flushed = self.size

    def sync(self) -> None:
        sync_file(self.descriptor)

    def leave_cache(self) -> None:
        """Once synced. Its pages then serve the next write, which fresh ones would slow down."""
        with contextlib.suppress(AttributeError, OSError):
            os.posix_fadvise(self.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def discard(self) -> None:
        """Safe after a commit, and twice."""
        if self.descriptor >= 0:
            os.close(self.descriptor)
            self.descriptor = -1
            with contextlib.suppress(OSError):
                os.unlink(self.path)


class ShardFiles:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._rename_lock = threading.Lock()
        self._synced_folders: set[str] = set()
        self.watch = FolderWatch(root)

    def discard_drafts(self) -> None:
        """Those that an earlier process left."""
        with contextlib.suppress(OSError):
            for leftover in (self._root / INCOMING).glob("*"):
                with contextlib.suppress(OSError):
                    leftover.unlink()

    def begin(self) -> Draft:
        (self._root / INCOMING).mkdir(exist_ok=True)
        return Draft(self._root / INCOMING)

    def require_drafts_possible(self) -> None:
        """Small shards may go on being written where large ones no longer can be."""
        try:
            self.begin().discard()
        except OSError as error:
            if not is_shortage(error):  # A disk's free space and inodes are measured.
                raise

    def name(self, draft: Draft, name: bytes) -> None:
        """Give a synced draft its name, durably."""
        path = shard_path(self._root, name)
        folder = os.path.dirname(path)
        if folder not in self._synced_folders or not os.path.isdir(folder):
            with self.watch.changing(folder):
                if os.path.isfile(folder):  # As a file system's check may leave it.
                    os.rename(folder, f"{folder}.damaged-{time.time_ns()}")
                os.makedirs(folder, exist_ok=True)
            sync_directory(os.path.dirname(folder))
            sync_directory(self._root)
            self._synced_folders.add(folder)
        with self.watch.changing(folder), self._rename_lock:
            abandoned_writes.require_waiting()
            os.rename(draft.path, path)
        sync_directory(folder)

    def holds(self, name: bytes) -> bool:
        return os.path.exists(shard_path(self._root, name))

    def open(self, name: bytes, *, uncached: bool) -> int:
        path = shard_path(self._root, name)
        return open_uncached(path) if uncached else os.open(path, os.O_RDONLY)

    def delete(self, names: list[bytes]) -> None:
        with self._rename_lock:  # A rename that has begun comes before this delete.
            paths = [shard_path(self._root, name) for name in names]
        folders = set()
        for path in paths:
            folder = os.path.dirname(path)
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                os.lstat(path)  # Most names are of small shards, and concern no folder.
                with self.watch.changing(folder):
                    os.unlink(path)
                folders.add(folder)
        for folder in folders:
            sync_directory(folder)
