"""A file that holds space for a SQLite catalog and its home, for when others fill the drive."""

import contextlib
import errno
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

BALLAST_BYTES = 8 << 20
# It is given up in small steps, because whoever filled the drive may take the rest of each.
STEP_BYTES = 64 << 10
_BLOCK_BYTES = 1 << 20


def is_shortage(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def hold_space(path: Path, size_bytes: int) -> None:
    """Grow a file to this size, in a way that takes up that much of its file system."""
    with path.open("ab") as file:
        start = file.tell()
        with contextlib.suppress(AttributeError, OSError):
            os.posix_fallocate(file.fileno(), 0, size_bytes)
            if os.fstat(file.fileno()).st_blocks * 512 >= size_bytes:
                return
        file.truncate(start)
        block = os.urandom(_BLOCK_BYTES)  # Zeros would be compressed away.
        for written in range(start, size_bytes, _BLOCK_BYTES):
            file.write(block[: size_bytes - written])


class Ballast:
    """Nothing depends on its bytes, so any process may shorten it at any time."""

    def __init__(self, catalog: str | Path) -> None:
        self._path = Path(f"{catalog}.ballast")
        self._folder = str(self._path.parent)

    def free_bytes(self) -> int:
        stats = os.statvfs(self._folder)
        return stats.f_bavail * stats.f_frsize

    def held_bytes(self) -> int:
        try:
            return self._path.stat().st_size
        except OSError:
            return 0

    def lay(self) -> None:
        """Make it whole, if that leaves some room."""
        missing = BALLAST_BYTES - self.held_bytes()
        with contextlib.suppress(OSError):
            if missing > 0 and self.free_bytes() >= missing + _BLOCK_BYTES:
                hold_space(self._path, BALLAST_BYTES)

    def give_up_some(self) -> bool:
        """False if there is none left."""
        with contextlib.suppress(OSError):
            if held := self.held_bytes():
                os.truncate(self._path, max(0, held - STEP_BYTES))
                return True
        return False

    def make_room(self, wanted_bytes: int) -> None:
        """For writes that cannot be tried again."""
        for _ in range(0, wanted_bytes, STEP_BYTES):
            if self.free_bytes() >= wanted_bytes or not self.give_up_some():
                return

    def spend_on(
        self, write: Callable[[], T], lacks_room: Callable[[Exception], bool] = is_shortage
    ) -> T:
        """Try a write again for as long as it lacks room and there is some to give."""
        while True:
            try:
                return write()
            except Exception as error:
                if not (lacks_room(error) and self.give_up_some()):
                    raise
