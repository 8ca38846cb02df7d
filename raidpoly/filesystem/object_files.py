"""Objects as local files: safe paths, atomic final names and modification times.

with writing_under(target, key, mtime_of(headers)) as file:
    file.write(...)
"""

import contextlib
import fcntl
import functools
import hashlib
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
MODE_NAME = "mode"
MODE_HEADER = f"x-amz-meta-{MODE_NAME}"
MAX_NAME_BYTES = 255

_DRAFT = re.compile(r"\.raidpoly-[0-9a-f]{16}\.part")
_MTIME = re.compile(r"(-?)([0-9]{1,11})(?:\.([0-9]*))?")


class UnsafeKeyError(RaidpolyError):
    """A key that cannot be a path under the target. The object can be saved by another name."""


class NameTakenError(UnsafeKeyError):
    """A directory is where a file is needed, or the reverse."""


def is_draft(name: str) -> bool:
    """Whether it is the name of a file that is still being fetched."""
    return name.endswith(".part") and _DRAFT.fullmatch(name) is not None


@functools.lru_cache(maxsize=64)
def parse_mode(text: str | None) -> int | None:
    """In octal and with the file's type, as rclone has it. s3fs writes the same in decimal."""
    for base, digits in (8, "0*[0-7]{3,4}|0*(?:4|10|12)[0-7]{4}"), (10, "[0-9]{5}"):
        if re.fullmatch(digits, text or ""):
            return int(text or "", base)
    return None


def format_mtime(mtime_ns: int) -> str:
    """Seconds since the epoch with a decimal fraction, which rclone reads and writes too."""
    seconds, fraction = divmod(abs(mtime_ns), 10**9)
    return f"{'-' * (mtime_ns < 0)}{seconds}.{fraction:09}".rstrip("0").rstrip(".")


def parse_mtime(text: str | None) -> int | None:
    """Nanoseconds, or None for anything else: any client can have written the text."""
    if not (match := _MTIME.fullmatch(text or "")):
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
def place_under(target: Path, key: str) -> Iterator[tuple[int, str]]:
    """The directory, which must exist, and the name in it. No link is followed to get there."""
    *parents, name = split_key(key)
    with _directory(target, parents, create=False) as directory:
        yield directory, name


def link_under(target: Path, key: str, leads_to: bytes, mtime_ns: int) -> None:
    """Make a symbolic link, in the place of any file or link of that name."""
    if b"\0" in leads_to:
        raise RaidpolyError("its content is not the target of a link.")
    *parents, name = split_key(key)
    with _directory(target, parents) as directory:
        draft = _draft_name(secrets.token_bytes(8))
        os.symlink(leads_to, draft, dir_fd=directory)
        try:
            os.utime(draft, ns=(mtime_ns, mtime_ns), dir_fd=directory, follow_symlinks=False)
            _rename(directory, draft, name)
        except BaseException:
            os.unlink(draft, dir_fd=directory)
            raise


def set_attributes_under(target: Path, key: str, mode: int | None, mtime_ns: int | None) -> None:
    with place_under(target, key) as (directory, name):
        if mtime_ns is not None:
            os.utime(name, ns=(mtime_ns, mtime_ns), dir_fd=directory, follow_symlinks=False)
        if mode is not None and not stat.S_ISLNK(os.lstat(name, dir_fd=directory).st_mode):
            os.chmod(name, mode, dir_fd=directory)


@contextlib.contextmanager
def writing_under(
    target: Path,
    key: str,
    mtime_ns: int | None = None,
    *,
    mode: int | None = None,
    resumable: bool = False,
) -> Iterator[BinaryIO]:
    """A file that becomes TARGET/KEY only if the block ends well, and is on the disk by then.

    Directories are made as needed. No symbolic link below the target is followed, so nothing is
    written outside it. Raises UnsafeKeyError, also when a file and a directory want one name.
    If `resumable`, the draft stays when the block fails, and the next block begins at its end.
    """
    *parents, name = split_key(key)
    with (
        _directory(target, parents) as directory,
        _replacing(directory, name, mtime_ns, mode, resumable) as file,
    ):
        yield file


@contextlib.contextmanager
def writing_to(
    path: Path, mtime_ns: int | None = None, *, resumable: bool = False
) -> Iterator[BinaryIO]:
    """The same for a path that the user chose. A device or pipe is written to, never replaced."""
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    with (
        _directory(path.parent, []) as directory,
        _replacing(directory, path.name, mtime_ns, None, resumable) as file,
    ):
        yield file


@contextlib.contextmanager
def _directory(root: Path, names: Sequence[str], *, create: bool = True) -> Iterator[int]:
    if create:
        root.mkdir(parents=True, exist_ok=True)
    flags = os.O_RDONLY | os.O_DIRECTORY
    directory = os.open(root, flags)
    try:
        for name in names:
            with contextlib.suppress(FileExistsError):
                if create:
                    os.mkdir(name, dir_fd=directory)
            if not stat.S_ISDIR(os.lstat(name, dir_fd=directory).st_mode):
                raise NameTakenError(f"{name!r} is a file or a link, where a directory is needed.")
            parent, directory = directory, os.open(name, flags | os.O_NOFOLLOW, dir_fd=directory)
            os.close(parent)
        yield directory
    finally:
        os.close(directory)


@contextlib.contextmanager
def _replacing(
    directory: int, name: str, mtime_ns: int | None, mode: int | None, resumable: bool
) -> Iterator[BinaryIO]:
    try:
        old_mode = os.lstat(name, dir_fd=directory).st_mode
    except FileNotFoundError:
        old_mode = 0
    if stat.S_ISDIR(old_mode):
        raise _is_a_directory(name)
    if mode is None and stat.S_ISREG(old_mode):
        mode = old_mode & 0o777  # A private file stays private.
    draft, permissions = _draft_name(os.fsencode(name)), 0o666 if mode is None else 0o600
    try:
        descriptor = _open_lasting_draft(directory, draft, permissions) if resumable else None
        if descriptor is None:
            draft, resumable = _draft_name(secrets.token_bytes(8)), False
            flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
            descriptor = os.open(draft, flags, permissions, dir_fd=directory)
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) from None
    try:
        with open(descriptor, "r+b") as file:
            file.seek(0, os.SEEK_END)
            yield file
            file.flush()
            if mode is not None:
                with contextlib.suppress(PermissionError):  # Some file systems have no modes.
                    os.fchmod(descriptor, mode)
            if mtime_ns is not None:
                os.utime(descriptor, ns=(mtime_ns, mtime_ns))
            os.fsync(descriptor)
            _rename(directory, draft, name)
    except BaseException as error:
        # On a drive that is full or failing, the draft would only be in the way.
        if not resumable or isinstance(error, OSError | UnsafeKeyError):
            with contextlib.suppress(OSError):
                os.unlink(draft, dir_fd=directory)
        raise


def _open_lasting_draft(directory: int, draft: str, permissions: int) -> int | None:
    """None if another process has it, or if it is anything but a file of this user's own."""
    flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
    with contextlib.suppress(OSError), contextlib.ExitStack() as undo:
        undo.callback(os.close, descriptor := os.open(draft, flags, permissions, dir_fd=directory))
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        status = os.fstat(descriptor)
        is_own = (status.st_nlink, status.st_uid) == (1, os.geteuid())
        is_still_draft = os.path.samestat(status, os.lstat(draft, dir_fd=directory))
        if is_own and is_still_draft and stat.S_ISREG(status.st_mode):
            undo.pop_all()
            return descriptor
    return None


def _draft_name(seed: bytes) -> str:
    return f".raidpoly-{hashlib.sha256(seed).hexdigest()[:16]}.part"


def _rename(directory: int, draft: str, name: str) -> None:
    try:
        os.rename(draft, name, src_dir_fd=directory, dst_dir_fd=directory)
    except IsADirectoryError:
        raise _is_a_directory(name) from None


def _is_a_directory(name: str) -> NameTakenError:
    return NameTakenError(f"{name!r} is a directory, where a file is needed.")
