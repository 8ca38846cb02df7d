"""Reads that reach the medium, and leave the page cache as it is."""

import errno
import fcntl
import mmap
import os

from raidpoly.filesystem.sectors import SECTOR_BYTES

_DIRECT: int = getattr(os, "O_DIRECT", 0)
_NO_CACHE: int | None = getattr(fcntl, "F_NOCACHE", None)  # macOS has this instead.


def open_uncached(path: str) -> int:
    """For `read_uncached`. On a file system that has no such reads, they are ordinary ones."""
    try:
        descriptor = os.open(path, os.O_RDONLY | _DIRECT)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        descriptor = os.open(path, os.O_RDONLY)
    if _NO_CACHE is not None:
        fcntl.fcntl(descriptor, _NO_CACHE, 1)
    return descriptor


def read_uncached(descriptor: int, length: int, offset: int) -> bytes:
    """Like `os.pread`. The system wants whole sectors, in memory that is aligned as they are."""
    if not length:
        return b""
    skipped = offset % SECTOR_BYTES
    with mmap.mmap(-1, -(-(skipped + length) // SECTOR_BYTES) * SECTOR_BYTES) as buffer:
        try:
            count = os.preadv(descriptor, [buffer], offset - skipped)
        except OSError as error:
            flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
            if error.errno != errno.EINVAL or not flags & _DIRECT:
                raise
            fcntl.fcntl(descriptor, fcntl.F_SETFL, flags & ~_DIRECT)  # Its sectors are larger.
            return os.pread(descriptor, length, offset)
        return buffer[skipped : min(count, skipped + length)]
