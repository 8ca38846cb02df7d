"""Faults in a disk's files that know nothing of their format. Only under --allow-faults."""

import contextlib
import os
import random
import shutil
from collections.abc import Iterator
from pathlib import Path

from raidpoly.protocol.messages import NodeError, Problem
from raidpoly.protocol.reports.simulate import Harm
from raidpoly.shards.directory import INCOMING
from raidpoly.shards.marker import MARKER

COPY = "simulated-copy"
MAX_COPY_BYTES = 1 << 30
SECTOR_BYTES = 4096
_DRAFT = f"{COPY}.draft"
_NOT_THE_DISKS = (COPY, _DRAFT, "lost+found")


def has_copy(root: Path) -> bool:
    return os.path.isdir(root / COPY)


def take_copy(root: Path) -> None:
    """While the disk is in use, as a backup program would."""
    files, total = [], 0
    for path in _files(root, (*_NOT_THE_DISKS, MARKER, INCOMING)):
        files.append(path)
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size
        if total > MAX_COPY_BYTES:
            raise NodeError(Problem.REFUSED, "a disk that holds over 1 GiB is not copied")
    discard_copy(root)
    try:
        (root / _DRAFT).mkdir()
        for folder in root.iterdir():
            if folder.is_dir() and folder.name not in _NOT_THE_DISKS:
                (root / _DRAFT / folder.name).mkdir()
        for path in files:
            target = root / _DRAFT / path.relative_to(root)
            target.parent.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileNotFoundError):
                shutil.copy(path, target)
        (root / _DRAFT).rename(root / COPY)
    finally:
        shutil.rmtree(root / _DRAFT, ignore_errors=True)


def discard_copy(root: Path) -> None:
    for name in COPY, _DRAFT:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(root / name)


def put_copy_back(root: Path) -> None:
    """The disk must be closed. The copy is used up."""
    copied = list((root / COPY).iterdir())
    erase(root, spared=(*_NOT_THE_DISKS, MARKER))
    for entry in copied:
        entry.rename(root / entry.name)
    discard_copy(root)


def erase(root: Path, spared: tuple[str, ...]) -> None:
    for entry in root.iterdir():
        if entry.name in spared:
            continue
        if entry.is_symlink() or not entry.is_dir():
            entry.unlink(missing_ok=True)
        else:
            shutil.rmtree(entry, ignore_errors=True)


def corrupt(root: Path, file: str | None, harm: Harm, seed: int) -> tuple[str, int]:
    """Returns the file's path within the disk, and how many bytes were hit."""
    chance = random.Random(seed)
    # A named file is looked for among the disk's own, so no name can lead outside it.
    for path in _files(root, _NOT_THE_DISKS, chance):
        name = str(path.relative_to(root))
        if file is None or os.path.normpath(file) in (name, str(path)):
            with contextlib.suppress(FileNotFoundError), path.open("r+b", buffering=0) as opened:
                if size := os.fstat(opened.fileno()).st_size:
                    return name, _harm(opened.fileno(), size, harm, chance)
    raise NodeError(Problem.REFUSED, "the disk has no such file, or that file is empty")


def _harm(descriptor: int, size: int, harm: Harm, chance: random.Random) -> int:
    offset = chance.randrange(size)
    if harm == "cut":
        os.ftruncate(descriptor, offset)
        return size - offset
    if harm == "zero":
        offset -= offset % SECTOR_BYTES
        return os.pwrite(descriptor, bytes(min(SECTOR_BYTES, size - offset)), offset)
    flipped = bytes(byte ^ 1 << chance.randrange(8) for byte in os.pread(descriptor, 1, offset))
    return os.pwrite(descriptor, flipped, offset)


def _files(
    folder: Path, skipped: tuple[str, ...] = (), chance: random.Random | None = None
) -> Iterator[Path]:
    """Each folder is shuffled by itself, so that many shards do not crowd out the other files."""
    entries = sorted(entry for entry in folder.iterdir() if entry.name not in skipped)
    if chance:
        chance.shuffle(entries)
    for entry in entries:
        if entry.is_symlink():
            continue
        if entry.is_dir():
            yield from _files(entry, chance=chance)
        elif entry.is_file():
            yield entry
