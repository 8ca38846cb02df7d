"""Reading a file of which some sectors fail."""

import os
from pathlib import Path
from typing import NamedTuple

SECTOR_BYTES = 4096
# A failing drive may spend seconds on each bad sector, so the search gives up at some point.
MAX_BAD_SECTORS = 256


class Readable(NamedTuple):
    content: bytes
    """With zeros for the sectors that could not be read."""
    file_size: int
    failure: OSError | None


def read_what_is_readable(path: str | Path, start: int = 0, length: int | None = None) -> Readable:
    """From `start` to the file's end, or `length` bytes. Raises only if it cannot be opened."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        size = os.fstat(descriptor).st_size
        end = size if length is None else min(size, start + length)
        pieces, failure, bad_sectors, step = [], None, 0, end
        while start < end and bad_sectors < MAX_BAD_SECTORS:
            wanted = min(step - start % SECTOR_BYTES if failure else step, end - start)
            try:
                if not (piece := os.pread(descriptor, wanted, start)):
                    break
            except OSError as error:
                piece = bytes(wanted) if failure else b""
                failure, step, bad_sectors = error, SECTOR_BYTES, bad_sectors + 1
            pieces.append(piece)
            start += len(piece)
        return Readable(b"".join(pieces), size, failure)
    finally:
        os.close(descriptor)
