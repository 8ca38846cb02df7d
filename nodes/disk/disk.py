"""One open disk: its shards, wherever on it they lie."""

import contextlib
import errno
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from nodes.disk.identity import Identity
from nodes.disk.log import ShardLog
from nodes.disk.old_pack import OldPack
from nodes.disk.shard_files import Draft, ShardFiles
from nodes.disk.space import RESERVE_BYTES, Space, is_shortage
from raidpoly.messages import Mark, NodeError, Problem
from raidpoly.shards.directory import FOLDERS, shard_files
from raidpoly.shards.footer import Footer, matches_its_footer, read_footer, verified_footer
from raidpoly.shards.marker import FORMAT, Marker, is_misspelt
from raidpoly.shards.names import WRITER_BYTES, ShardName, is_record
from raidpoly.shards.pack_pages import has_pack

log = logging.getLogger(__name__)

LIST_PAGE = 4096
# A log file is compacted once this share of it is waste, or the second share on a full disk.
WASTE_SHARE, WASTE_SHARE_WHEN_FULL = 1 / 4, 1 / 32
# Converting a pack may use the reserve, down to this.
CONVERSION_FLOOR_BYTES = 4 << 20
RETRY_SECONDS = 2.0
# The mark that holds the sequence of the latest delete.
_FENCE = bytes(WRITER_BYTES)


class StoredShard:
    """A shard opened for reading: a file's descriptor, or a small shard's bytes."""

    def __init__(self, content: int | bytes) -> None:
        self.content = content
        self.size = os.fstat(content).st_size if isinstance(content, int) else len(content)

    def read(self, offset: int, length: int) -> bytes:
        if isinstance(self.content, bytes):
            return self.content[offset : offset + length]
        return os.pread(self.content, max(0, min(length, self.size - offset)), offset)

    def footer(self) -> Footer:
        return read_footer(self.size, self.read)

    def close(self) -> None:
        if isinstance(self.content, int):
            os.close(self.content)
            self.content = b""


class Disk:
    """A disk that takes no writes still opens, and serves what can be read."""

    def __init__(self, root: Path, cluster: str) -> None:
        self.root = root
        self._space = Space(root)
        self._files = ShardFiles(root)
        self._delete_lock = threading.RLock()
        self._prepare_lock = threading.Lock()
        self._is_prepared = self._is_closed = False
        self._has_work = threading.Event()
        with contextlib.ExitStack() as undo:
            self._identity = undo.enter_context(contextlib.closing(Identity(root, cluster)))
            self._files.discard_drafts()
            with contextlib.suppress(OSError):
                self._space.for_deletes(self._identity.mend)
            self.log = undo.enter_context(contextlib.closing(ShardLog(root)))
            self._pack = OldPack(root) if has_pack(root) else None
            with contextlib.suppress(OSError):
                self._prepare()
            undo.pop_all()
        # A daemon, so that a hung disk does not hold up the process's exit.
        self._tidier = threading.Thread(target=self._keep_tidy, daemon=True)
        self._tidier.start()

    @property
    def id(self) -> str:
        return self._identity.marker.disk

    def close(self) -> None:
        """Safe twice."""
        if self._is_closed:
            return
        self._is_closed = True
        self._has_work.set()
        self._tidier.join()
        with self._delete_lock:
            if self._pack:
                self._pack.close()
            self.log.close()
            self._identity.close()

    def correct_id(self, disk_id: str) -> None:
        """Format 1's marker had no checksum, so a disk may come up with one digit wrong."""
        if not is_misspelt(self.id, disk_id):
            raise NodeError(Problem.REFUSED, f"disk {self.id} is not disk {disk_id}")
        self._identity.rewrite(Marker(FORMAT, self._identity.marker.cluster, disk_id))
        self._identity.mend()

    def probe(self) -> tuple[int, int]:
        """Total and free bytes. Fails if the directory is no longer this disk."""
        self._require_in_place()
        return self.space()

    def space(self) -> tuple[int, int]:
        total, free = self._space.measure()
        return total, max(0, free - RESERVE_BYTES)

    def write_small(self, shards: list[tuple[bytes, bytes]], marks: list[Mark]) -> None:
        self._require_writable()
        highest = {mark.writer: mark.sequence for mark in sorted(marks, key=lambda m: m.sequence)}
        if all(is_record(name) for name, _ in shards):
            self._space.for_records(lambda: self.log.put(shards, highest))
        else:
            self._require_space()
            self.log.put(shards, highest)
        # A write into a directory that was removed meanwhile is not durable.
        self._identity.require_in_place()

    def begin(self) -> Draft:
        self._require_writable()
        self._require_space()
        return self._files.begin()

    def append(self, draft: Draft, piece: bytes) -> None:
        draft.write(piece)

    def commit(self, draft: Draft, name: bytes) -> None:
        # The bytes are durable before the name is, so a crash cannot leave a torn shard.
        draft.sync()
        self._require_in_place()
        self._files.name(draft, name)
        # The log is consulted first, so a stale copy there would hide this one.
        with contextlib.suppress(OSError):
            if self.log.get_many([name]):
                self.log.delete([name], {})

    def open(self, name: bytes) -> StoredShard:
        """Raises FileNotFoundError only when the disk is there and the shard is not."""
        with contextlib.suppress(OSError):
            return self._open(name)
        self._require_in_place()
        if not (self.log.is_complete and self._pack is None):
            self._require_complete()
        return self._open(name)

    def read(self, name: bytes, offset: int, length: int) -> bytes:
        with contextlib.closing(self.open(name)) as shard:
            return shard.read(offset, length)

    def read_many(self, spans: list[tuple[bytes, int, int]]) -> list[bytes | OSError]:
        """Each span is a name, an offset and a length. Those in the log cost one query in all."""
        logged: dict[bytes, bytes | OSError] = {}
        with contextlib.suppress(OSError):  # Then each is tried by itself.
            logged = self.log.get_many([name for name, _, _ in spans])
        results: list[bytes | OSError] = []
        busy: OSError | None = None
        for name, offset, length in spans:
            try:
                if isinstance(shard := logged.get(name), bytes):
                    results.append(shard[offset : offset + length])
                else:
                    results.append(busy or self.read(name, offset, length))
            except OSError as error:
                busy = error if error.errno == errno.EBUSY else None  # It is waited for once.
                results.append(error)
        return results

    def check(self, name: bytes) -> bytes | None:
        """The root of the shard's footer, if the payload matches that footer."""
        with contextlib.closing(self.open(name)) as shard:
            footer = verified_footer(name, shard.size, shard.read)
        return footer.root if footer else None

    def delete(self, names: list[bytes], mark: Mark) -> None:
        # The lock keeps a later delete from being answered while this one is still unlinking.
        with self._delete_lock:
            self._require_writable()
            if mark.sequence < self._marks().get(_FENCE, 0):
                raise NodeError(Problem.FENCED, "a later delete has overtaken this one")
            marks = dict.fromkeys([mark.writer, _FENCE], mark.sequence)
            if pack := self._pack:
                self._space.for_deletes(lambda: pack.delete(names))
            try:
                self._space.for_deletes(lambda: self.log.delete(names, marks))
            except OSError as error:
                if not is_shortage(error):
                    raise
                # Nothing is left to give up, so the delete makes the room for its own mark.
                self._files.delete(names)
                with contextlib.suppress(OSError):
                    self.log.compact(WASTE_SHARE_WHEN_FULL)
                self.log.delete(names, marks)
            finally:
                self._has_work.set()
            self._files.delete(names)

    def marks(self) -> list[Mark]:
        marks = self._marks().items()
        return [Mark(writer, sequence) for writer, sequence in marks if writer != _FENCE]

    def list_page(self, cursor: bytes) -> tuple[list[bytes], bytes | None]:
        """Some shard names and the cursor for more: first the folders, then the small shards."""
        self._require_in_place()
        if cursor.startswith(b"p"):
            page = self._small_names_after(cursor[1:])
            names = [name for name in page if ShardName.is_valid(name)]
            return names, b"p" + names[-1] if names and len(page) == LIST_PAGE else None
        names = []
        for number in range(cursor[-1] if cursor else 0, len(FOLDERS)):
            if len(names) >= LIST_PAGE:
                return names, b"f" + bytes([number])
            names += shard_files(self.root, FOLDERS[number])
        return names, b"p"

    def names(self) -> Iterator[bytes]:
        cursor: bytes | None = b""
        while cursor is not None:
            page, cursor = self.list_page(cursor)
            yield from page

    def verify(self) -> None:
        """Mend what surrounds the shards: the marker, the log's framing and its index."""
        self._require_writable()
        self._space.for_deletes(self._identity.mend)
        with self._delete_lock:
            self.tidy()
            self._space.for_deletes(self.log.verify)

    def tidy(self) -> None:
        """Do now what the disk would do by itself: index, convert an old pack, and compact."""
        while not self._is_closed and self._tidy_once():
            pass

    def _keep_tidy(self) -> None:
        complaint = None
        while not self._is_closed:
            self._has_work.clear()
            try:
                self.tidy()
                self.log.retry_unreadable()
                complaint = None
            except OSError as error:
                if complaint != (complaint := error.strerror) and error.errno != errno.ENODEV:
                    log.warning("cannot tidy disk %s at %s: %s", self.id, self.root, complaint)
            is_done = complaint is None and self.log.is_complete
            self._has_work.wait(None if is_done else RETRY_SECONDS)

    def _tidy_once(self) -> bool:
        """Returns whether there was anything to do."""
        self._require_in_place()
        if self.log.catch_up():
            return True
        if pack := self._pack:
            pack.examine()
        with self._delete_lock:
            self._require_writable()
            is_full = self._space.measure()[1] <= RESERVE_BYTES
            share = WASTE_SHARE_WHEN_FULL if is_full else WASTE_SHARE
            if self._space.for_deletes(lambda: self.log.compact(share)):
                return True
            self._space.lay_ballast()
            if pack := self._pack:
                self._convert_some(pack)
                return True
        return False

    def _convert_some(self, pack: OldPack) -> None:
        """Rows are in the log before they leave the pack, so a kill at any point loses none."""
        if self._space.measure()[1] < CONVERSION_FLOOR_BYTES:
            raise OSError(errno.ENOSPC, "there is no room to convert its pack of small shards")
        rows = pack.next_rows()
        logged = self.log.get_many([name for name, _ in rows])
        self.log.put(
            [
                (name, shard)
                for name, shard in rows
                if ShardName.is_valid(name)
                and shard != logged.get(name)
                # Repair may have written a good shard in the place of this one.
                and (
                    not (name in logged or self._files.holds(name))
                    or matches_its_footer(name, shard)
                )
            ],
            pack.marks(_FENCE),
        )
        if rows:
            pack.moved([name for name, _ in rows])
        elif pack.retire():
            self.log.losses += pack.is_damaged
            self._pack = None

    def _open(self, name: bytes) -> StoredShard:
        # A row leaves the pack after it has reached the log, so the pack is read first.
        packed = pack.get(name) if (pack := self._pack) else None
        logged = self.log.get_many([name]).get(name)
        if isinstance(logged, bytes):
            return StoredShard(logged)
        try:
            return StoredShard(self._files.open(name))
        except FileNotFoundError as error:
            if packed is None:
                raise logged or error from None
            return StoredShard(packed)

    def _small_names_after(self, after: bytes) -> list[bytes]:
        packed = []
        if pack := self._pack:
            pack.require_complete()
            packed = pack.names_after(after, LIST_PAGE)
            pack.require_complete()
        return sorted({*packed, *self.log.names_after(after, LIST_PAGE)})[:LIST_PAGE]

    def _marks(self) -> dict[bytes, int]:
        packed = {}
        if pack := self._pack:
            with contextlib.suppress(OSError):  # A large pack gives them before it is examined.
                pack.require_complete()
            packed = pack.marks(_FENCE)
        marks = self.log.marks()
        return marks | {w: sequence for w, sequence in packed.items() if sequence > marks.get(w, 0)}

    def _require_complete(self) -> None:
        self._has_work.set()
        self.log.require_complete()
        if pack := self._pack:
            pack.require_complete()

    def _prepare(self) -> None:
        """Nothing enters the log before the marker says that there is one."""
        with self._prepare_lock:
            self._space.for_deletes(self._identity.mend)
            self._space.for_deletes(self.log.ensure_a_file)
            self._space.lay_ballast()
            self._is_prepared = True

    def _require_writable(self) -> None:
        self._require_in_place()
        if not self._is_prepared:
            self._prepare()

    def _require_in_place(self) -> None:
        if self._is_closed:
            raise OSError(errno.ENODEV, "the disk was closed")
        self._identity.require_in_place()
        self.log.require_in_place()

    def _require_space(self) -> None:
        if not self.space()[1]:
            raise OSError(errno.ENOSPC, "the disk is full")
