"""Replays the shim's log on a model of a disk that promises no more than POSIX does.

A file's bytes are safe once that file is synced, and a name once its directory is. Anything else
may be lost: sector by sector, name by name, in any order.
"""

import os
import struct
from pathlib import Path
from typing import NamedTuple

HEAD = struct.Struct("=4Q")
SECTOR_BYTES = 512


class Step(NamedTuple):
    kind: str
    inode: int
    offset: int
    data: bytes

    @property
    def texts(self):
        return self.data.decode().split("\0")[:2]


def read_steps(log):
    steps, at = [], 0
    while at < len(log):
        kind, inode, offset, length = HEAD.unpack_from(log, at)
        at += HEAD.size + length
        steps.append(Step(chr(kind), inode, offset, log[at - length : at]))
    return steps


class File:
    def __init__(self, path):
        self.path, self.safe, self.pending = path, b"", []

    def after(self, survives):
        """A pending change is an offset and data, or a new size and None."""
        if not self.pending:
            return self.safe
        content = bytearray(self.safe)
        for offset, data in self.pending:
            if data is None:
                if survives():
                    content[offset:] = b""
                    content += bytes(offset - len(content))
                continue
            end = offset + len(data)
            for sector in range(offset - offset % SECTOR_BYTES, end, SECTOR_BYTES):
                low, high = max(sector, offset), min(sector + SECTOR_BYTES, end)
                if survives():
                    content += bytes(max(0, low - len(content)))
                    content[low:high] = data[low - offset : high - offset]
        return bytes(content)


class Directory:
    def __init__(self, path):
        self.path, self.safe, self.pending = path, {}, []

    def after(self, survives):
        """A pending change maps names to what they now stand for, or to None."""
        entries = dict(self.safe)
        for change in self.pending:
            if survives():
                entries |= change
        return {name: entry for name, entry in entries.items() if entry}


def everything():
    return True


def nothing():
    return False


class Medium:
    """`forgets_sync` is given a relative path, and says whether to act as if it were not synced."""

    def __init__(self, root, forgets_sync=lambda path: False):
        self._root = str(root)
        self._paths = {".": Directory(".")}
        self._inodes = {}
        self._forgets_sync = forgets_sync

    def apply(self, step):
        if step.kind in "wts":
            self._change(self._inodes[step.inode], step)
            return
        path, other = (os.path.relpath(text or self._root, self._root) for text in step.texts)
        if step.kind == "m":
            self._name({path: Directory(path)})
        elif step.kind == "o":
            if path not in self._paths:
                self._name({path: File(path)})
            self._inodes[step.inode] = self._paths[path]
        elif step.kind == "u":
            self._name({path: None})
        elif step.kind == "r":
            self._name({other: self._paths[path], path: None})

    def after_power_loss(self, survives):
        """Content by relative path; None for a directory."""
        found, folders = {}, [(Path(), self._paths["."])]
        for path, folder in folders:
            for name, entry in folder.after(survives).items():
                if isinstance(entry, Directory):
                    found[path / name] = None
                    folders.append((path / name, entry))
                elif not name.endswith("-shm"):  # SQLite maps it, and rebuilds it after a crash.
                    found[path / name] = entry.after(survives)
        return found

    def _change(self, entry, step):
        if step.kind != "s":
            entry.pending.append((step.offset, step.data if step.kind == "w" else None))
        elif not self._forgets_sync(entry.path):
            entry.safe, entry.pending = entry.after(everything), []

    def _name(self, changes):
        """Atomic within one directory only."""
        by_folder = {}
        for path, entry in changes.items():
            by_folder.setdefault(os.path.dirname(path) or ".", {})[os.path.basename(path)] = entry
            if entry:
                self._paths[path] = entry
            else:
                del self._paths[path]
        for folder, change in by_folder.items():
            self._paths[folder].pending.append(change)
