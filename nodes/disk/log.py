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

from nodes.disk import abandoned_writes
from nodes.disk.log_index import IndexDamagedError, LogIndex
from nodes.disk.log_reader import Payloads, read_entries
from nodes.disk.log_writer import FILE_BYTES, LogWriter, NewEntry
from raidpoly.filesystem.ballast import is_shortage
from raidpoly.shards.log_file import (
    LOG,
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
# The newest files are asked for the marks. More than one, since any may be damaged or empty.
MARKED_FILES = 4
LEAST_WASTE_BYTES = 64 << 10
_PAGE = 512
# Stands among the unscanned files until their folder has been listed.
_UNLISTED = 0


class ShardLog:
    """Thread-safe. Reads never wait for an fsync of the log."""

    def __init__(self, root: Path, on_loss: Callable[[], None]) -> None:
        """`on_loss` is called whenever the log may lack entries that it once had."""
        self._on_loss = on_loss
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
        self._folder_time_ns = 0
        self.end = 0, 0
        """The file and the offset at which the latest append ended."""
        self._index = LogIndex(root)
        with contextlib.suppress(OSError):  # Then the first call that needs the index tries again.
            self._using_index(self._compare_files)

    def let_go(self) -> None:
        """Close every file until it is needed again, so that the drive can be unmounted."""
        if self._write_lock.acquire(blocking=False):
            try:
                with self._index_lock:
                    self._writer.close_file()
                    self._index.let_go()
            finally:
                self._write_lock.release()

    def look_for_lost_files(self) -> None:
        """Costs one call while no file has come or gone."""
        if os.stat(f"{self._root}/{LOG}").st_mtime_ns != self._folder_time_ns:
            with self._write_lock, self._index_lock:
                self._using_index(self._compare_files)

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

    def get_many(self, names: Sequence[bytes], *, uncached: bool = False) -> Payloads:
        """A name that is left out is absent only once `require_complete` has passed.

        A damaged payload is given as it is: the other shards may mend it column by column.
        """

        def read() -> Payloads:
            with self._index_lock:
                entries = self._index.find(names)
            found = read_entries(self._root, entries.values(), uncached=uncached)
            doubtful = [
                name
                for name, entry in entries.items()
                if not (isinstance(data := found.get(name), bytes) and is_intact(entry, data))
            ]
            if doubtful:
                # They may have been moved or deleted meanwhile, even in the middle of the read.
                # Under the lock they cannot be.
                with self._index_lock:
                    now = self._index.find(doubtful)
                    changed = [name for name in doubtful if now.get(name) != entries[name]]
                    for name in changed:
                        found.pop(name, None)
                    moved = [now[name] for name in changed if name in now]
                    found |= read_entries(self._root, moved, uncached=uncached)
            return found

        return self._using_index(read)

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
                for file in sorted(self._unscanned)[-MARKED_FILES:]:
                    self._scan(file)
                return dict(self._index.marks)

        return self._using_index(current)

    def reaches(self, file: int, offset: int) -> bool:
        """Whether it has come at least as far as an earlier `end`."""

        def compare() -> bool:
            with self._write_lock:
                if self._writer.newest_file != file:
                    return self._writer.newest_file > file
                if file in self._unscanned:
                    self._scan(file)
                with self._index_lock:
                    state = self._index.state_of(file)
                return (state.scanned if state else 0) >= offset

        return self._using_index(compare)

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
                abandoned_writes.require_waiting()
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

    def ensure_a_file(self, *, had_one: bool) -> None:
        """So that a log with no files is known to have lost them."""
        with self._write_lock:
            self.marks()  # Lists the folder, if that has failed so far.
            if not self._writer.newest_file:
                if had_one:
                    self.note_gap()
                self.put([], {})

    def note_gap(self) -> None:
        """Entries are lost. An empty file says so to any reader, as one that was cut would."""
        with self._write_lock:
            self._unscanned[self._writer.leave_empty_file()] = len(PREAMBLE)

    def has_gaps(self) -> bool:
        """Whether entries may have been lost since `verify` last ran."""

        def look() -> bool:
            with self._index_lock:
                return bool(self._unreadable) or self._index.has_gaps()

        return self._using_index(look)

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
                    self._writer.close_file()
                    self._unscanned = {_UNLISTED: 0}
                    self._index = LogIndex(Path(self._root), afresh=True)
                    _raise_marks(self._index.marks, index.marks.items())
                    self._compare_files()
            return work()

    def _compare_files(self) -> None:
        index = self._index
        self._unscanned[_UNLISTED] = 0
        with contextlib.suppress(FileNotFoundError):
            self._folder_time_ns = os.stat(f"{self._root}/{LOG}").st_mtime_ns
        if index.is_new:  # It cannot tell whether a file is missing.
            index.is_new = False
            self._on_loss()
        for file, size in log_file_sizes(self._root):
            self._writer.newest_file = max(self._writer.newest_file, file)
            state = index.state_of(file)
            if state and size < state.size:
                self._on_loss()
            if (state is None or size != state.size) and file not in self._unreadable:
                is_longer = state is not None and size > state.size
                self._unscanned[file] = state.scanned if state and is_longer else len(PREAMBLE)
        after = 0
        while files := index.saved_files_after(after, _PAGE):
            after = files[-1]
            for file in files:
                if index.state_of(file) and not os.path.lexists(log_file(self._root, file).path):
                    self._on_loss()
                    index.forget_file(file)
                    with contextlib.suppress(OSError):
                        self.note_gap()
        del self._unscanned[_UNLISTED]

    def _unreadable_seconds(self) -> float:
        return time.monotonic() - max(list(self._unreadable.values()), default=0.0)

    def _is_intact(self, entry: Entry) -> bool:
        payload = read_entries(self._root, [entry]).get(entry.name)
        return isinstance(payload, bytes) and is_intact(entry, payload)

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
        self.end = writer.newest_file, writer.end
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
        if self._unerased:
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
                is_new_gap = scan.has_gaps and not failure and not state.has_gaps
                state.has_gaps |= is_new_gap
                state.scanned = len(PREAMBLE) if failure else min(scan.end, scan.size)
        if not failure:
            self._unreadable.pop(file, None)
        elif file not in self._unreadable:
            log.error("cannot read all of %s: %s", log_file(self._root, file).path, failure)
            self._unreadable[file] = time.monotonic()
            self._on_loss()
        if scan and is_new_gap:
            self._on_loss()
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
        erased = {entry.place for entry in scan.entries if entry.kind == Kind.ERASED}
        indexed = self._indexed([name for *_, name in erased]).values()
        self._forget(entry for entry in indexed if entry.place in erased)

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
