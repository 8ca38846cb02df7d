"""Remembers a file's unfinished upload, so that the next try sends only the parts that it lacks.

A bookmark is only a hint: each stored part is compared with the file before it counts.
"""

import contextlib
import fcntl
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO


class Bookmark:
    def __init__(self, file: BinaryIO, version: str) -> None:
        self._file, self._version = file, version
        self.upload, self.is_current = "", False
        """Unless it is current, the upload is of the file as it once was."""
        with contextlib.suppress(ValueError):
            earlier, self.upload = file.read(4096).decode("ascii").split()
            self.is_current = earlier == version

    def keep(self, upload: str) -> None:
        self.upload = upload
        with contextlib.suppress(OSError):
            self._file.truncate(0)
            self._file.write(f"{self._version} {upload}".encode())

    def drop(self) -> None:
        self.upload = ""


@contextlib.contextmanager
def bookmark_for(
    target: tuple[str, ...], source: os.PathLike[str], headers: Mapping[str, str]
) -> Iterator[Bookmark | None]:
    """None if it cannot be kept, or another process has it."""
    import platformdirs

    status = os.stat(source)
    name = _digest(target, os.path.realpath(source))
    path = Path(platformdirs.user_cache_dir("raidpoly"), "uploads", name)
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            file = stack.enter_context(open(path, "a+b", buffering=0))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            file.seek(0)
            bookmark = Bookmark(file, _digest(status.st_size, status.st_mtime_ns, dict(headers)))
        except OSError:
            bookmark = None
        try:
            yield bookmark
        finally:
            if bookmark and not bookmark.upload:
                path.unlink(missing_ok=True)


def _digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]
