"""The disk's part of the cluster's key. The node keeps it safe, and can do nothing with it."""

import contextlib
import errno
import logging
import os
import threading
from pathlib import Path

from msgspec.structs import replace

from nodes.disk.uncached import open_uncached, read_uncached
from raidpoly.filesystem import redundant_file
from raidpoly.filesystem.durability import sync_directory, sync_file
from raidpoly.shards.keys.disk_key import KEY_FILES, MAX_ITEMS, DiskKey, Stamp, read_disk_key

log = logging.getLogger(__name__)


class HeldKey:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._lock = threading.Lock()
        self.value: DiskKey | None = None
        self.stamp: Stamp | None = None
        self._note(read_disk_key(root))

    def put(self, given: DiskKey, *, keep_others: bool) -> None:
        """Returns once it has been read back. A coordinator that is behind changes nothing."""
        with self._lock:
            held = self.value
            if held and held.key_id != given.key_id:
                # It may be all that is left of a key, if this coordinator is the one that errs.
                self._write(f"raidpoly-key.replaced-{held.key_id}.json", held.encode())
            elif held and held.terms.generation > given.terms.generation:
                return
            elif held and keep_others:
                dealt = {share.dealing for share in given.shares}
                others = [share for share in held.shares if share.dealing not in dealt]
                given = replace(given, shares=[*others, *given.shares][-MAX_ITEMS:])
            for name in KEY_FILES:
                self._write(name, given.encode())
            self._note(given)

    def mend(self) -> None:
        """Read both files from the medium, and write again what is damaged or gone."""
        with self._lock:
            if self.value is None:
                self._note(read_disk_key(self._root))
            if self.value is None:
                return
            content, mended = self.value.encode(), 0
            try:
                for name in KEY_FILES:
                    if not self._holds(name, content):
                        self._write(name, content)
                        log.warning("%s was mended", self._root / name)
                    mended += 1
            finally:
                # The disk must not claim what only this process still knows.
                self._note(self.value if mended else read_disk_key(self._root))

    def _note(self, held: DiskKey | None) -> None:
        self.value, self.stamp = held, held.stamp if held else None

    def _holds(self, name: str, content: bytes) -> bool:
        with contextlib.suppress(OSError):
            descriptor = open_uncached(str(self._root / name))
            try:
                length = min(len(content) + 1, redundant_file.MAX_BYTES)
                return read_uncached(descriptor, length, 0) == content
            finally:
                os.close(descriptor)
        return False

    def _write(self, name: str, content: bytes) -> None:
        draft = self._root / "raidpoly-key.new"
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(content)
            file.flush()
            sync_file(file.fileno())
        if not self._holds(draft.name, content):
            raise OSError(errno.EIO, "the disk does not give back the key that it was given")
        draft.rename(self._root / name)
        sync_directory(self._root)
