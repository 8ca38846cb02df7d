"""Objects as local files: safe paths, atomic final names and modification times.

with writing_under(target, key, mtime_of(headers)) as file:
    file.write(...)
"""

import contextlib
import os
import re
import secrets
import stat
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from raidpoly.errors import RaidpolyError

MTIME_NAME = "mtime"
MTIME_HEADER = f"x-amz-meta-{MTIME_NAME}"
MAX_NAME_BYTES = 255


class UnsafeKeyError(RaidpolyError):
    """A key that cannot be a path under the target. The object can be saved by another name."""


def format_mtime(mtime_ns: int) -> str:
    """Seconds since the epoch with a decimal fraction, which rclone reads and writes too."""
    seconds, fraction = divmod(abs(mtime_ns), 10**9)
    return f"{'-' * (mtime_ns < 0)}{seconds}.{fraction:09}".rstrip("0").rstrip(".")


def parse_mtime(text: str | None) -> int | None:
    """Nanoseconds, or None for anything else: any client can have written the text."""
    if not (match := re.fullmatch(r"(-?)([0-9]{1,11})(?:\.([0-9]*))?", text or "")):
        return None
    return int(match[1] + match[2] + (match[3] or "")[:9].ljust(9, "0"))


def mtime_of(headers: Mapping[str, str], default_ns: int | None = None) -> int | None:
    """The time of the file that an object came from, given its stored headers."""
    mtime_ns = parse_mtime(headers.get(MTIME_HEADER))
    return default_ns if mtime_ns is None else mtime_ns


def split_key(key: str) -> list[str]:
    """The names along a key's path. Nothing is normalised, so two keys never share a path."""
    names = key.split("/")
    for name in names:
        if name in ("", ".", "..") or "\0" in name or len(name.encode()) > MAX_NAME_BYTES:
            raise UnsafeKeyError(f"{name[:40]!r} cannot be part of a path under the target.")
    return names


def make_directory_under(target: Path, key: str) -> None:
    """For an empty object whose key ends in a slash, which stands for a directory."""
    with _directory(target, split_key(key.removesuffix("/")) if key else []):
        pass


@contextlib.contextmanager
def writing_under(target: Path, key: str, mtime_ns: int | None = None) -> Iterator[BinaryIO]:
    """A file that becomes TARGET/KEY only if the block ends well, and is on the disk by then.

    Directories are made as needed. No symbolic link below the target is followed, so nothing is
    written outside it. Raises UnsafeKeyError, also when a file and a directory want one name.
    """
    *parents, name = split_key(key)
    with _directory(target, parents) as directory, _replacing(directory, name, mtime_ns) as file:
        yield file


@contextlib.contextmanager
def writing_to(path: Path, mtime_ns: int | None = None) -> Iterator[BinaryIO]:
    """The same for a path that the user chose. A device or pipe is written to, never replaced."""
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    with (
        _directory(path.parent, []) as directory,
        _replacing(directory, path.name, mtime_ns) as file,
    ):
        yield file


@contextlib.contextmanager
def _directory(root: Path, names: Sequence[str]) -> Iterator[int]:
    root.mkdir(parents=True, exist_ok=True)
    flags = os.O_RDONLY | os.O_DIRECTORY
    directory = os.open(root, flags)
    try:
        for name in names:
            with contextlib.suppress(FileExistsError):
                os.mkdir(name, dir_fd=directory)
            if not stat.S_ISDIR(os.lstat(name, dir_fd=directory).st_mode):
                raise UnsafeKeyError(f"{name!r} is a file or a link, where a directory is needed.")
            parent, directory = directory, os.open(name, flags | os.O_NOFOLLOW, dir_fd=directory)
            os.close(parent)
        yield directory
    finally:
        os.close(directory)


@contextlib.contextmanager
def _replacing(directory: int, name: str, mtime_ns: int | None) -> Iterator[BinaryIO]:
    try:
        old_mode = os.lstat(name, dir_fd=directory).st_mode
    except FileNotFoundError:
        old_mode = 0
    clash = UnsafeKeyError(f"{name!r} is a directory, where a file is needed.")
    if stat.S_ISDIR(old_mode):
        raise clash
    draft = f".raidpoly-{secrets.token_hex(8)}.part"
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=directory)
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) from None
    try:
        with open(descriptor, "wb") as file:
            if stat.S_ISREG(old_mode):
                # A private file stays private. Some file systems have no modes.
                with contextlib.suppress(PermissionError):
                    os.fchmod(descriptor, old_mode & 0o777)
            yield file
            file.flush()
            if mtime_ns is not None:
                os.utime(descriptor, ns=(mtime_ns, mtime_ns))
            os.fsync(descriptor)
        try:
            os.rename(draft, name, src_dir_fd=directory, dst_dir_fd=directory)
        except IsADirectoryError:
            raise clash from None
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(draft, dir_fd=directory)
        raise
