"""A disk's small shards and marks, in files of entries that describe themselves.

The files alone are the truth: a shard exists while an entry of its name is not erased.
"""

import contextlib
import errno
import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from nodes import caller
from nodes.disk.log_index import IndexDamagedError, LogIndex
from nodes.disk.log_writer import FILE_BYTES, LogWriter, NewEntry
from nodes.disk.space import is_shortage
from raidpoly.shards.log_file import (
    FRAME_BYTES,
    PREAMBLE,
    Entry,
    Kind,
    Scan,
    decode_marks,
    decode_names,
    encode_marks,
    is_intact,
    log_file,
    log_file_sizes,
)

log = logging.getLogger(__name__)

T = TypeVar("T")
Marks = Mapping[bytes, int]

# How long a call that needs the whole index helps to rebuild it, before it is refused as busy.
CATCH_UP_SECONDS = 3.0
# How long sectors must stay unreadable before a shard that is not found counts as absent.
UNREADABLE_SECONDS = 30.0
# Less than the ballast, so that compaction gets on where no byte is free.
MOVE_STEP_BYTES = 256 << 10
LEAST_WASTE_BYTES = 64 << 10
_PAGE = 512
# Stands among the unscanned files until their folder has been listed.
_UNLISTED = 0


class ShardLog:
    """Thread-safe. Reads never wait for an fsync of the log."""

    def __init__(self, root: Path) -> None:
        self.losses = 0
        """Grows whenever the log is found to lack entries that it may have had."""
        self._root = str(root)
        self._write_lock = threading.RLock()
        # Guards the index, and keeps an entry in its place while it is being read.
        self._index_lock = threading.RLock()
        self._writer = LogWriter(self._root, 0)
        self._unscanned: dict[int, int] = {}
        """Where to take up each file that the index is behind."""
        self._unreadable: dict[int, float] = {}
        """Since when each of these files has had read errors."""
        self._unerased: set[Entry] = set()
        self._load_index(afresh=False)

    def close(self) -> None:
        with self._write_lock, self._index_lock:
            self._writer.close_file()
            with contextlib.suppress(OSError):
                self._index.save()
            self._index.close()

    def require_in_place(self) -> None:
        if self._write_lock.acquire(blocking=False):  # Otherwise its holder checks.
            try:
                self._writer.require_in_place()
            finally:
                self._write_lock.release()

    def get(self, name: bytes) -> bytes | None:
        found = self.get_many([name]).get(name)
        if isinstance(found, OSError):
            raise found
        return found

    def get_many(self, names: Sequence[bytes]) -> dict[bytes, bytes | OSError]:
        """A name that is left out is absent only once `require_complete` has passed.

        A damaged payload is given as it is: the other shards may mend it column by column.
        """
        return self._using_index(lambda: self._read(names))

    def names_after(self, after: bytes, limit: int) -> list[bytes]:
        def page() -> list[bytes]:
            self.require_complete()
            with self._index_lock:
                return self._index.names_after(after, limit)

        return self._using_index(page)

    def marks(self) -> dict[bytes, int]:
        """Each file opens with all of them, so they need not wait for the older files."""

        def current() -> dict[bytes, int]:
            with self._write_lock:
                for file in sorted(self._unscanned)[-2:]:
                    self._scan(file)
                return dict(self._index.marks)

        return self._using_index(current)

    @property
    def is_complete(self) -> bool:
        return not self._unscanned and not self._unreadable

    def require_complete(self) -> None:
        """Raises unless the index knows every entry."""
        if self.is_complete:
            return
        deadline = time.monotonic() + CATCH_UP_SECONDS
        while self._unscanned and time.monotonic() < deadline:
            self.catch_up()
        if self._unscanned:
            raise OSError(errno.EBUSY, "the disk is indexing its small shards")
        if self._unreadable and self._unreadable_seconds() < UNREADABLE_SECONDS:
            self.retry_unreadable()
            if self._unreadable:
                raise OSError(errno.EIO, "a part of the disk's log cannot be read")

    def put(self, shards: Iterable[tuple[bytes, bytes]], marks: Marks) -> None:
        entries = [NewEntry(shard, name) for name, shard in shards]

        def store() -> None:
            with self._write_lock:
                caller.require_waiting()
                self._adopt(self._append(entries, marks))

        self._using_index(store)

    def delete(self, names: Sequence[bytes], marks: Marks) -> None:
        """Without space for the note of a delete, the shards still go, and then it raises."""

        def remove() -> None:
            self.require_complete()
            with self._write_lock:
                with self._index_lock:
                    found = self._index.find(names)
                # The note lets an index that was not saved follow. The erasure is the delete.
                note = [NewEntry(b"".join(found), kind=Kind.DELETES)] if found else []
                try:
                    if note or marks:
                        self._append(note, marks)
                except OSError as error:
                    if is_shortage(error):
                        self._drop(found.values())
                    raise
                self._drop(found.values())

        self._using_index(remove)

    def ensure_a_file(self) -> None:
        """So that a log with no files is known to have lost them."""
        with self._write_lock:
            if not self._writer.newest_file:
                self.put([], {})

    def catch_up(self) -> bool:
        """Scan one file that the index is behind. Returns whether there was one."""

        def step() -> bool:
            with self._write_lock:
                if not self._unscanned:
                    return False
                self._scan(min(self._unscanned))
                return True

        return self._using_index(step)

    def retry_unreadable(self) -> None:
        with self._write_lock:
            for file in list(self._unreadable):
                self._using_index(lambda: self._scan(file))  # noqa: B023

    def compact(self, least_share: float) -> bool:
        """Empty one file of which that share is waste. Returns whether there was one."""

        def step() -> bool:
            with self._index_lock:
                files = self._index.wasteful_files(LEAST_WASTE_BYTES, least_share, _PAGE)
            for file in files if not self._unscanned else []:
                if file not in self._unreadable:
                    self._empty(file)
                    return True
            return False

        return self._using_index(step)

    def verify(self) -> None:
        """Hold the index against every file, and write anew the files whose framing is damaged."""

        def every_file() -> None:
            for file in sorted(file for file, _ in log_file_sizes(self._root)):
                with self._write_lock:
                    scan = self._scan(file, whole=True)
                    if scan and not scan.failure and (scan.has_gaps or scan.has_bad_frames):
                        self._empty(file)

        self._using_index(every_file)

    def _using_index(self, work: Callable[[], T]) -> T:
        index = self._index
        try:
            return work()
        except IndexDamagedError as error:
            with self._write_lock, self._index_lock:
                if self._index is index:
                    log.warning("%s: %s, and is being made anew", self._root, error.strerror)
                    index.close()
                    self._load_index(afresh=True)
                    _raise_marks(self._index.marks, index.marks.items())
            return work()

    def _load_index(self, *, afresh: bool) -> None:
        self._writer.close_file()
        try:
            self._index = LogIndex(Path(self._root), afresh=afresh)
            self._compare_files()
        except IndexDamagedError:
            if afresh:
                raise
            self._load_index(afresh=True)

    def _compare_files(self) -> None:
        index, self._unscanned = self._index, {_UNLISTED: 0}
        for file, size in log_file_sizes(self._root):
            self._writer.newest_file = max(self._writer.newest_file, file)
            state = index.state_of(file)
            if state and size < state.size:
                self.losses += 1
            if state is None or size != state.size:
                is_longer = state is not None and size > state.size
                self._unscanned[file] = state.scanned if state and is_longer else len(PREAMBLE)
        after = 0
        while files := index.saved_files_after(after, _PAGE):
            after = files[-1]
            for file in files:
                if not os.path.lexists(log_file(self._root, file).path):
                    self.losses += 1
                    index.forget_file(file)
        del self._unscanned[_UNLISTED]

    def _unreadable_seconds(self) -> float:
        return time.monotonic() - max(list(self._unreadable.values()), default=0.0)

    def _read(self, names: Sequence[bytes]) -> dict[bytes, bytes | OSError]:
        results: dict[bytes, bytes | OSError] = {}
        descriptors: dict[int, int] = {}
        with self._index_lock:
            try:
                for name, entry in self._index.find(names).items():
                    try:
                        if (payload := self._read_entry(entry, descriptors)) is not None:
                            results[name] = payload
                    except OSError as error:
                        results[name] = error
            finally:
                for descriptor in descriptors.values():
                    os.close(descriptor)
        return results

    def _read_entry(self, entry: Entry, descriptors: dict[int, int]) -> bytes | None:
        """None if it was erased or its file has gone. The caller closes the descriptors."""
        file = log_file(self._root, entry.file)
        if entry.file not in descriptors:
            try:
                descriptors[entry.file] = os.open(file.path, os.O_RDONLY)
            except FileNotFoundError:
                return None
        stored = os.pread(descriptors[entry.file], entry.size, entry.offset)
        kind = file.kind_of(entry, stored)
        if kind is None and len(stored) >= FRAME_BYTES:
            raise OSError(errno.EBADMSG, "the shard's entry in the log is damaged")
        return stored[FRAME_BYTES : FRAME_BYTES + entry.length] if kind == Kind.SHARD else None

    def _is_intact(self, entry: Entry) -> bool:
        descriptors: dict[int, int] = {}
        try:
            payload = self._read_entry(entry, descriptors)
            return payload is not None and is_intact(entry, payload)
        except OSError:
            return False
        finally:
            for descriptor in descriptors.values():
                os.close(descriptor)

    def _append(self, entries: list[NewEntry], marks: Marks) -> list[Entry]:
        """Returns the shards among them, for the caller to enter in the index."""
        writer = self._writer
        if writer.end >= FILE_BYTES:
            writer.close_file()
        if writer.open_file is None:
            marks = _raise_marks(self.marks(), marks.items())
        if marks:
            entries = [NewEntry(encode_marks(marks.items()), kind=Kind.MARKS), *entries]
        placed = writer.append(entries)
        writer.require_in_place()
        with self._index_lock:
            _raise_marks(self._index.marks, marks.items())
            state = self._index.edit(writer.newest_file)
            state.scanned, state.size = writer.end, writer.size
        return [entry for entry in placed if entry.kind == Kind.SHARD]

    def _adopt(self, entries: Sequence[Entry]) -> None:
        """Of two entries with one name the later stays, unless only the earlier is intact."""
        losers = []
        for start in range(0, len(entries), _PAGE):
            page = entries[start : start + _PAGE]
            with self._index_lock:
                known = self._index.find([entry.name for entry in page])
                for entry in page:
                    if (old := known.get(entry.name)) == entry:
                        continue
                    if old:
                        loser, entry = sorted([old, entry], key=lambda e: (self._is_intact(e), e))
                        losers.append(loser)
                        self._index.remove(old)
                    self._index.add(entry)
                    known[entry.name] = entry
        self._unerased.update(losers)
        # The shard is stored whatever becomes of its older entry. A delete will insist.
        with contextlib.suppress(OSError):
            self._erase_superseded()
        with self._index_lock:
            self._index.save_if_due()

    def _erase_superseded(self) -> None:
        if self._unerased:
            self._writer.erase(self._unerased)
            self._unerased.clear()

    def _drop(self, entries: Iterable[Entry]) -> None:
        entries = list(entries)
        self._erase_superseded()
        self._writer.erase(entries)
        self._forget(entries)

    def _forget(self, entries: Iterable[Entry]) -> None:
        with self._index_lock:
            for entry in entries:
                self._index.remove(entry)
            self._index.save_if_due()

    def _indexed(self, names: Sequence[bytes]) -> dict[bytes, Entry]:
        found: dict[bytes, Entry] = {}
        for start in range(0, len(names), _PAGE):
            with self._index_lock:
                found |= self._index.find(names[start : start + _PAGE])
        return found

    def _scan(self, file: int, *, whole: bool = False) -> Scan | None:
        """Bring the index up to date with one file. None if there is no reading it at all."""
        if file == _UNLISTED:
            self._compare_files()
            return None
        scan, start = None, len(PREAMBLE) if whole else self._unscanned.get(file, len(PREAMBLE))
        try:
            self._writer.sync(file)
            scan = log_file(self._root, file).scan(start)
            failure = scan.failure
        except FileNotFoundError:
            failure = None
        except OSError as error:
            failure = error
        if scan:
            self._replay(scan)
            with self._index_lock:
                state = self._index.edit(file)
                # With a size that is one too low, the next start scans the file again.
                state.size = scan.size - bool(failure)
                state.scanned = len(PREAMBLE) if failure else min(scan.end, scan.size)
        if not failure:
            self._unreadable.pop(file, None)
        elif file not in self._unreadable:
            log.error("cannot read all of %s: %s", log_file(self._root, file).path, failure)
            self._unreadable[file] = time.monotonic()
            self.losses += 1
        if scan and scan.has_gaps and not failure:
            self.losses += 1
        self._unscanned.pop(file, None)
        return scan

    def _replay(self, scan: Scan) -> None:
        shards: list[Entry] = []
        for entry in scan.entries:
            if entry.kind == Kind.SHARD:
                shards.append(entry)
            elif entry.kind == Kind.ERASED or not is_intact(entry, payload := scan.payload(entry)):
                continue
            elif entry.kind == Kind.MARKS:
                _raise_marks(self._index.marks, decode_marks(payload))
            elif entry.kind == Kind.DELETES:
                self._adopt(shards)
                shards = []
                deleted = [e for e in self._indexed(decode_names(payload)).values() if e < entry]
                self._unerased.update(deleted)
                self._forget(deleted)
        self._adopt(shards)
        erased = {e._replace(kind=Kind.SHARD) for e in scan.entries if e.kind == Kind.ERASED}
        self._forget(erased.intersection(self._indexed([e.name for e in erased]).values()))

    def _empty(self, file: int) -> None:
        """Move a file's shards to the log's end, last first, and cut it shorter after each step.

        What to move is read from the file and not from the index, so a wrong index loses nothing.
        """
        with self._write_lock:
            if file == self._writer.open_file:
                self._writer.close_file()
            index, scan = self._index, self._scan(file, whole=True)
            if file in self._unreadable:
                return
            self._erase_superseded()
        waiting = [entry for entry in scan.entries if entry.kind == Kind.SHARD] if scan else []
        while scan and waiting:
            step, size = [], 0
            while waiting and size < MOVE_STEP_BYTES:
                step.append(waiting.pop())
                size += step[-1].size
            with self._write_lock:
                if self._index is not index:  # A new one has yet to learn of these entries.
                    return
                self._move(scan, step[::-1], file)
        with self._write_lock:
            if self._index is index:
                self._remove_file(file)

    def _move(self, scan: Scan, entries: list[Entry], file: int) -> None:
        # The scan has just entered them all, so one that the index lacks has since been deleted.
        indexed = self._indexed([entry.name for entry in entries])
        live = [entry for entry in entries if indexed.get(entry.name) == entry]
        copies = [NewEntry(scan.payload(entry), entry.name, crc=entry.crc) for entry in live]
        placed = self._append(copies, {})
        with self._index_lock:
            for old, new in zip(live, placed, strict=True):
                self._index.remove(old)
                self._index.add(new)
            self._index.save_if_due()
        self._unerased.update(live)
        size = self._writer.cut(file, entries[0].offset)
        self._unerased.difference_update(live)
        with self._index_lock:
            state = self._index.edit(file)
            state.scanned, state.size = entries[0].offset, size

    def _remove_file(self, file: int) -> None:
        try:
            self._append([], dict(self._index.marks))
        except OSError as error:
            # Then this removal makes the room, and the marks open the next file.
            if not is_shortage(error):
                raise
            self._writer.close_file()
        with self._index_lock:
            self._index.forget_file(file)
            self._index.save()
        with contextlib.suppress(FileNotFoundError):
            self._writer.remove(file)
        if self._writer.open_file is None:
            self._append([], {})


def _raise_marks(marks: dict[bytes, int], seen: Iterable[tuple[bytes, int]]) -> dict[bytes, int]:
    for writer, sequence in seen:
        if sequence > marks.get(writer, -1):
            marks[writer] = sequence
    return marks
