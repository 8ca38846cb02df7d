"""A local cluster's key file. The home remembers where it is, and never what it holds."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from raidpoly.client.home import Config, Home, HomeError, holds_disk
from raidpoly.errors import NewerFormatError
from raidpoly.recovery.key_search import KeySources, require_fitting_file
from raidpoly.shards.keys.disk_key import DiskKey, read_disk_key
from raidpoly.shards.keys.key_file import create_key_file, read_key_file
from raidpoly.shards.marker import MARKER


def sources(path: Path | None) -> KeySources:
    return KeySources(None, read_key_file(path), str(path)) if path else KeySources()


def copy_advice(path: Path | None) -> str:
    return (
        f"Created the key file {path}. Copy it somewhere safe now, away from this machine. "
        "Without it, nothing in the cluster can be read or rescued."
    )


def require_off_the_disks(path: Path, directories: Iterable[Path] = ()) -> None:
    place = Path(os.path.realpath(path))
    disks = [parent for parent in place.parents if os.path.exists(parent / MARKER)]
    disks += [root for root in directories if place.is_relative_to(os.path.realpath(root))]
    if disks:
        raise HomeError(
            f"{path} is on the disk {disks[0]}, which would then give everything away. "
            "Keep the key file elsewhere."
        )


@contextlib.contextmanager
def for_new_home(path: Path | None, home: Home, directories: Iterable[Path]) -> Iterator[bool]:
    """Yields whether the file was created. If no home comes of it, it is removed again."""
    if path:
        require_off_the_disks(path, [*directories, home.path / "disks"])
    if path is None or os.path.lexists(path):
        sources(path)
        yield False
        return
    if path.absolute().parent.resolve() == home.path:
        home.path.mkdir(mode=0o700, parents=True, exist_ok=True)
    create_key_file(path)
    try:
        yield True
    except BaseException:
        if not home.exists():
            path.unlink()
        raise


@contextlib.contextmanager
def offered(home: Home, path: Path | None) -> Iterator[None]:
    """Check the file, or the remembered one, before anything starts. It stays if the block ends."""
    config = home.load()
    before, held = config.key_file_path, _held_by_disks(config)
    is_wrapped = any(key.terms.wraps for key in held)
    if path and not before and not is_wrapped:
        verb = "rotate" if held else "enable"
        raise HomeError(
            f"{path} is the wrong key file: this cluster is not under any. Nothing was changed. "
            f"Leave it out. To put it under one, run: raidpoly encryption {verb} --key-file FILE"
        )
    is_of_shares = held and not is_wrapped
    if (
        is_of_shares
        and before
        and not path
        and not (before.exists() and home.catalog_file.exists())
    ):
        remember(home, before := None)  # A change to that file was begun, and never committed.
    require_fitting_file(held, sources(path or before))
    if path is None:
        yield
        return
    remember(home, path)
    try:
        yield
    except BaseException:
        remember(home, before)
        raise


def remember(home: Home, path: Path | None) -> None:
    with home.editing() as config:
        config.remember_key_file(path)


def _held_by_disks(config: Config) -> list[DiskKey]:
    held = []
    for disk in config.disks:
        with contextlib.suppress(NewerFormatError):
            if holds_disk(disk.path, disk.id) and (key := read_disk_key(Path(disk.path))):
                held.append(key)
    return held
