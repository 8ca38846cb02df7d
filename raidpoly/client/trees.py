"""Pairs local paths with keys, for copying files and directory trees."""

import os
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from raidpoly.client.client import Client
from raidpoly.client.errors import NotFoundError
from raidpoly.client.info import Entry
from raidpoly.client.own_files import OwnFiles


class Item(NamedTuple):
    """Something to put. A key that ends in a slash is an empty directory."""

    path: Path
    key: str
    size_bytes: int


def keys_for(paths: Sequence[str], key: str) -> list[str]:
    """As cp names things: one path takes the key given, and otherwise each keeps its own name.

    A directory's key is a prefix. `.` has no name, and so stands for its contents.
    """
    keys = []
    for path in paths:
        if len(paths) == 1 and key and not key.endswith("/"):
            named = key
        else:
            name = os.path.basename(path.rstrip("/"))
            named = as_prefix(key) + ("" if name in (".", "..") else name)
        keys.append(as_prefix(named) if os.path.isdir(path) else named)
    return keys


def as_prefix(key: str) -> str:
    return key if not key or key.endswith("/") else f"{key}/"


def walk(
    root: Path,
    key: str,
    own: OwnFiles,
    skipped: Callable[[Path, str], None] = lambda *_: None,
    failed: Callable[[Path, OSError], None] = lambda *_: None,
) -> Iterator[Item]:
    """The files at or below a path. Links to files are followed, and links to directories not."""
    if reason := own.reason(root, resolve=True):
        skipped(root, reason)
        return
    if not root.is_dir():
        yield Item(root, key, root.stat().st_size)
        return
    pending = [(root, key)]
    while pending:
        directory, prefix = pending.pop()
        empty = True
        try:
            with os.scandir(directory) as entries:
                for entry in entries:
                    empty, path = False, Path(entry.path)
                    try:
                        is_directory = entry.is_dir(follow_symlinks=False)
                        if not is_directory and not entry.is_file():
                            link = "it is a link, and not to a file"
                            skipped(
                                path, link if entry.is_symlink() else "it is not a regular file"
                            )
                        elif reason := own.reason(path, resolve=entry.is_symlink()):
                            skipped(path, reason)
                        elif is_directory:
                            pending.append((path, f"{prefix}{entry.name}/"))
                        else:
                            yield Item(path, prefix + entry.name, entry.stat().st_size)
                    except OSError as error:
                        failed(path, error)
        except OSError as error:
            failed(directory, error)
        else:
            if empty and prefix:
                yield Item(directory, prefix, 0)


async def exists(store: Client, bucket: str, key: str) -> bool:
    try:
        await store.stat(bucket, key)
    except NotFoundError:
        return False
    return True


async def tree(store: Client, bucket: str, key: str) -> AsyncIterator[Entry]:
    """The objects in a folder: `photos` takes in `photos/a`, and not `photos2`."""
    empty = True
    async for entry in store.list(bucket, as_prefix(key)):
        empty = False
        yield entry
    if empty and key:
        raise NotFoundError(
            f"There is no object or folder {key!r} in {bucket}. Look with: raidpoly ls {bucket}",
            404,
        )
