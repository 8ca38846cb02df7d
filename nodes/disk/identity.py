"""A node's hold on a disk's marker."""

import contextlib
import errno
import fcntl
import logging
import os
from pathlib import Path

from nodes.disk.uncached import open_uncached, read_uncached
from raidpoly.filesystem import redundant_file
from raidpoly.filesystem.devices import device_name, file_system_name
from raidpoly.filesystem.durability import sync_directory
from raidpoly.filesystem.sectors import SECTOR_BYTES
from raidpoly.shards.directory import DiskError
from raidpoly.shards.log_file import LOG
from raidpoly.shards.marker import FORMAT, MARKER, Marker, draft_marker, read_marker, write_label

log = logging.getLogger(__name__)


class DiskInUseError(DiskError):
    """Another process holds the disk's lock."""


class Identity:
    """Locks the marker, so that one process serves the disk."""

    def __init__(self, root: Path, cluster: str) -> None:
        marker = read_marker(root)
        if marker is None:
            raise DiskError(
                f"{root} holds no disk. Mount it, or replace it: raidpoly disk replace."
            )
        if not marker.is_of(cluster):
            raise DiskError(f"{root} belongs to another cluster ({marker.cluster}). Leave it out.")
        self.marker = Marker(FORMAT, cluster, marker.disk)
        self._root = root
        self._path = str(root / MARKER)
        self._locks: list[int] = []
        self._files = {self._lock(root / MARKER)}
        status = os.fstat(self._locks[0])
        device, self.changed_ns = status.st_dev, status.st_ctime_ns
        self.device, self.file_system = device_name(device), file_system_name(device)

    def close(self) -> None:
        """Drops the lock. Whether the disk is in place can still be asked."""
        while self._locks:
            os.close(self._locks.pop())

    def require_in_place(self) -> None:
        try:
            in_place = _file_id(os.stat(self._path)) in self._files
        except (FileNotFoundError, NotADirectoryError):
            in_place = False
        if not in_place:
            raise OSError(errno.ENODEV, "the disk is gone from its directory")

    def read_through(self) -> None:
        """Raises unless some sector of the marker can be read from the medium."""
        descriptor = open_uncached(self._path)
        try:
            for sector in reversed(range(redundant_file.COPIES)):
                try:
                    if read_uncached(descriptor, SECTOR_BYTES, sector * SECTOR_BYTES):
                        return
                except OSError:
                    if not sector:
                        raise
        finally:
            os.close(descriptor)

    def mend(self) -> None:
        """Rewrite a marker that is damaged or of format 1.

        A release that does not know the log refuses the disk from then on.
        """
        self.require_in_place()
        fields, intact = None, False
        with contextlib.suppress(OSError):
            fields, intact, _ = redundant_file.read(self._root / MARKER)
        if not intact:
            self.rewrite(self.marker)
            log.warning("%s was %s", self._path, "mended" if fields else "written in format 2")
        (self._root / LOG).mkdir(exist_ok=True)
        sync_directory(self._root)
        write_label(self._root, self.marker)

    def rewrite(self, marker: Marker) -> None:
        draft = draft_marker(self._root, marker)
        # The old lock is kept too: another process may have opened that file already.
        self._files.add(self._lock(draft))
        draft.rename(self._path)
        sync_directory(self._root)
        self.marker = marker

    def _lock(self, path: Path) -> tuple[int, int]:
        descriptor = os.open(path, os.O_RDONLY)
        file_id = _file_id(os.fstat(descriptor))
        if self._locks and file_id in self._files:  # A draft that an earlier try left.
            os.close(descriptor)
            return file_id
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if not isinstance(error, BlockingIOError):
                raise
            raise DiskInUseError(
                f"Another process is serving {self._root}. Stop it first; it has {MARKER} open."
            ) from None
        self._locks.append(descriptor)
        return file_id


def _file_id(status: os.stat_result) -> tuple[int, int]:
    """Freshly made file systems hand out the same inode numbers, so the device counts too."""
    return status.st_dev, status.st_ino
