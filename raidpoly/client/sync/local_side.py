"""Reads a directory tree in the order of its keys. No link is followed."""

import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from raidpoly.client.own_files import OwnFiles
from raidpoly.client.sync.exclusions import Exclusions
from raidpoly.client.sync.nodes import LINK_SUFFIX, Node
from raidpoly.client.sync.spool import in_order
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.object_files import is_draft

# After a key and a NUL, which sorts before any character, an entry says what it is.
_FILE, _LINK, _FOLDER = "\0f", "\0l", "\0d"


class LocalSide:
    def __init__(
        self,
        root: Path,
        exclusions: Exclusions,
        own: OwnFiles,
        skipped: Callable[[object, str], None] = lambda *_: None,
        failed: Callable[[object, Exception], None] = lambda *_: None,
    ) -> None:
        self._root = os.path.join(root, "")
        self._exclusions = exclusions
        self._own = own
        self._skipped = skipped
        self._failed = failed

    def nodes(self) -> Iterator[Node]:
        """Raises if the root cannot be read. Below it, what cannot is `unknown`."""
        pending, previous = [("", in_order(self._entries("")))], ""
        held: Node | None = None  # A folder, until the next entry shows whether it is empty.
        while pending:
            folder, entries = pending[-1]
            if (entry := next(entries, None)) is None:
                pending.pop()
                if held:
                    held.is_empty = True
                    yield held
                    held = None
                continue
            if held:
                yield held
                held = None
            name, mark = folder + entry[:-2], entry[-2:]
            if name == previous:
                reason = "a file beside it has the name that this link would be stored as."
                self._failed(self._root + name.removesuffix(LINK_SUFFIX), RaidpolyError(reason))
                continue
            previous = name
            try:
                node = self._examine(name, mark)
                if node.kind == "folder":
                    pending.append((name, in_order(self._entries(name))))
                    held = node
                    continue
            except OSError as error:
                self._failed(self._root + name, error)
                node = Node(name, "unknown")
            yield node

    def _entries(self, folder: str) -> Iterator[str]:
        exclusions = self._exclusions or None
        with os.scandir(self._root + folder) as listing:
            for entry in listing:
                name = entry.name
                is_folder = entry.is_dir(follow_symlinks=False)
                if not (name.isascii() or _is_text(name)):
                    if not (exclusions and exclusions.hide(folder + name + "/" * is_folder)):
                        self._failed(entry.path, RaidpolyError("its name is not UTF-8. Rename it."))
                elif exclusions and exclusions.hide(folder + name + "/" * is_folder):
                    continue
                elif is_folder:
                    yield f"{name}/{_FOLDER}"
                elif entry.is_symlink():
                    yield name + LINK_SUFFIX + _LINK
                elif not is_draft(name):
                    yield name + _FILE

    def _examine(self, name: str, mark: str) -> Node:
        path = self._root + name.removesuffix(LINK_SUFFIX if mark == _LINK else "/")
        status = os.lstat(path)
        mode = status.st_mode
        if mark == _FILE and (reason := self._own.reason_for_file(status)):
            self._skipped(path, reason)
            return Node(name, "unknown")
        if mark == _FILE and stat.S_ISREG(mode):
            return Node(name, "file", status.st_size, status.st_mtime_ns, mode & 0o7777)
        if mark == _LINK and stat.S_ISLNK(mode):
            size = len(os.fsencode(os.readlink(path)))
            return Node(name, "link", size, status.st_mtime_ns)
        if mark != _FOLDER or not stat.S_ISDIR(mode):
            self._skipped(path, "it is not a file, a link or a folder")
        elif reason := self._own.reason(Path(path), resolve=False):
            self._skipped(path, reason)
        else:
            return Node(name, "folder", mode=mode & 0o7777)
        return Node(name, "unknown")


def _is_text(name: str) -> bool:
    try:
        name.encode()
    except UnicodeError:
        return False
    return True
