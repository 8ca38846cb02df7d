"""One open disk: its shards, wherever on it they lie."""

import contextlib
import errno
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from nodes.disk.condition import NO_ANSWER, WORKING, Evidence, verdict_on
from nodes.disk.held_key import HeldKey
from nodes.disk.identity import Identity
from nodes.disk.log import ShardLog
from nodes.disk.old_pack import OldPack, kept_packs
from nodes.disk.progress import PROGRESS, ProgressFile
from nodes.disk.shard_files import Draft, ShardFiles
from nodes.disk.space import RESERVE_BYTES, Space
from nodes.disk.stored_shard import StoredShard
from raidpoly.filesystem.ballast import is_shortage
from raidpoly.protocol.messages import Condition, DiskStatus, Mark, NodeError, Problem, PutKey
from raidpoly.shards.directory import FOLDERS, INCOMING, SHARDS, shard_files
from raidpoly.shards.footer import matches_its_footer, verified_footer
from raidpoly.shards.keys.disk_key import Stamp
from raidpoly.shards.log_file import LOG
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
        self._has_let_go = self._must_reopen = False
        self.evidence = Evidence()
        self._kept_bytes = 0
        with contextlib.ExitStack() as undo:
            self._identity = undo.enter_context(contextlib.closing(Identity(root, cluster)))
            # The node's own last change to a folder came with, or before, a change to one of these.
            was_disturbed = self._files.watch.changed_after(
                [root / INCOMING, root / LOG / PROGRESS]
            )
            self._files.discard_drafts()
            with contextlib.suppress(OSError):
                self._space.for_deletes(self._identity.mend)
            self.key = HeldKey(root)
            self.progress = ProgressFile(root)
            if was_disturbed or not (root / SHARDS).is_dir():
                self.progress.disown_the_past()
            self.log = ShardLog(root, self.progress.disown_the_past)
            undo.callback(self.log.close)
            with contextlib.suppress(OSError):
                if not self.log.reaches(*self.progress.log_end):
                    self.progress.disown_the_past()
            self._pack = OldPack(root) if has_pack(root) else None
            with contextlib.suppress(OSError):
                self._prepare()
            undo.pop_all()
        # A daemon, so that a hung disk does not hold up the process's exit.
        self._tidier = threading.Thread(target=self._keep_tidy, daemon=True)
        self._tidier.start()
        self.probe_medium()

    @property
    def id(self) -> str:
        return self._identity.marker.disk

    @property
    def marker_changed_ns(self) -> int:
        return self._identity.changed_ns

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

    def status(self) -> DiskStatus:
        """From the kernel's caches and the evidence. Fails if the directory is another disk."""
        self._require_in_place()
        is_whole = self.progress.is_in_place() and (
            not self._is_prepared or os.path.isdir(f"{self.root}/{SHARDS}")
        )
        if self._must_reopen or not is_whole:  # The node then opens the disk again.
            raise OSError(errno.ENODEV, f"the files in {self.root} are missing or were replaced")
        (total, free), (condition, cause) = self.space(), self.evidence.verdict
        if condition is Condition.WORKING and not free:
            condition = Condition.FULL
            cause = "it has run out of inodes" if self._space.lacks_inodes() else "it has no space"
        return DiskStatus(
            path=str(self.root),
            id=self.id,
            problem=cause if condition is Condition.FAILING else None,
            total_bytes=total,
            free_bytes=free if condition is Condition.WORKING else 0,
            condition=condition,
            cause=cause,
            answers=cause != NO_ANSWER,
            device=self._identity.device,
            file_system=self._identity.file_system,
            kept_bytes=self._kept_bytes,
            last_error=self.evidence.last_error,
            key=self.key.stamp,
        )

    def probe_medium(self) -> None:
        """Read and write past the caches. A disk that takes no writes lets go of its files."""
        self.evidence.probe_began()
        verdict, failure, writing = WORKING, None, False
        try:
            self._read_through()
            writing = True
            self._write_through()
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV):
                verdict, failure = verdict_on(error, writing=writing), error
        if verdict.condition in (Condition.FAILING, Condition.READ_ONLY):
            self._let_go()
        elif self._has_let_go:
            # It may have been unmounted, checked and mounted again since.
            self._must_reopen = True
        self._kept_bytes = kept_packs(self.root)
        self.evidence.probe_ended(verdict, failure)

    def space(self) -> tuple[int, int]:
        """Total bytes, and those that shards may take."""
        return self._space.for_shards()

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
        self.progress.advance(self.log.end)

    def put_key(self, message: PutKey) -> Stamp | None:
        self._require_writable()
        if message.mark:
            self.write_small([], [message.mark])
        self._space.for_deletes(lambda: self.key.put(message.key, keep_others=message.keep_others))
        self._identity.require_in_place()
        return self.key.stamp

    def begin(self) -> Draft:
        self._require_writable()
        self._require_space()
        return self._files.begin()

    def append(self, draft: Draft, piece: bytes) -> None:
        draft.write(piece)

    def commit(self, draft: Draft, name: bytes) -> None:
        # The bytes are durable before the name is, so a crash cannot leave a torn shard.
        draft.sync()
        _, profile, index = ShardName.parse(name)
        if index >= profile.k:  # While all is well, parity is never read.
            draft.leave_cache()
        self._require_in_place()
        self._files.name(draft, name)
        # The log is consulted first, so a stale copy there would hide this one.
        with contextlib.suppress(OSError):
            if self.log.get_many([name]):
                self.log.delete([name], {})
        self.progress.advance()

    def open(self, name: bytes, *, uncached: bool = False) -> StoredShard:
        """Raises FileNotFoundError only when the disk is there and the shard is not."""
        try:
            return self._open(name, uncached)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EBADMSG):
                raise
        self._require_in_place()
        if not (self.log.is_complete and self._pack is None):
            self._require_complete()
        return self._open(name, uncached)

    def open_small(self, names: list[bytes], *, uncached: bool = False) -> dict[bytes, bytes]:
        """Those that the log gives at once, for one query in all. Try `open` for the others."""
        with contextlib.suppress(OSError):
            found = self.log.get_many(names, uncached=uncached).items()
            return {name: shard for name, shard in found if isinstance(shard, bytes)}
        return {}

    def read(self, name: bytes, offset: int, length: int, *, uncached: bool = False) -> bytes:
        with contextlib.closing(self.open(name, uncached=uncached)) as shard:
            return shard.read(offset, length)

    def read_many(
        self, spans: list[tuple[bytes, int, int]], *, uncached: bool = False
    ) -> list[bytes | OSError]:
        """Each span is a name, an offset and a length."""
        small = self.open_small([name for name, _, _ in spans], uncached=uncached)
        results: list[bytes | OSError] = []
        busy: OSError | None = None
        for name, offset, length in spans:
            try:
                if (shard := small.get(name)) is not None:
                    results.append(shard[offset : offset + length])
                else:
                    results.append(busy or self.read(name, offset, length, uncached=uncached))
            except OSError as error:
                busy = error if error.errno == errno.EBUSY else None  # It is waited for once.
                results.append(error)
        return results

    def check(self, name: bytes) -> bytes | None:
        """The root of the shard's footer, if the payload on the medium matches that footer."""
        with contextlib.closing(self.open(name, uncached=True)) as shard:
            footer = verified_footer(name, shard.size, shard.read)
        return footer.root if footer else None

    def delete(self, names: list[bytes], mark: Mark) -> dict[bytes, OSError]:
        """Returns the shards that could not be removed. They do not hold up the others."""
        # The lock keeps a later delete from being answered while this one is still unlinking.
        with self._delete_lock:
            self._require_writable()
            if mark.sequence < self._marks().get(_FENCE, 0):
                raise NodeError(Problem.FENCED, "a later delete has overtaken this one")
            marks = dict.fromkeys([mark.writer, _FENCE], mark.sequence)
            try:
                self._delete(names, marks)
                return {}
            except OSError:
                self._delete([], marks)  # Raises if the fault is the whole disk's.
                return self._delete_by_halves(names)
            finally:
                self.progress.advance(self.log.end)
                self._has_work.set()

    def marks(self) -> list[Mark]:
        marks = self._marks().items()
        return [Mark(writer, sequence) for writer, sequence in marks if writer != _FENCE]

    def list_page(
        self, cursor: bytes, unlisted: list[str] | None = None
    ) -> tuple[list[bytes], bytes | None]:
        """Some shard names and the cursor for more: first the folders, then the small shards.

        Given `unlisted`, a folder that cannot be listed is noted there and passed over.
        """
        self._require_in_place()
        if cursor.startswith(b"p"):
            page = self._small_names_after(cursor[1:])
            names = [name for name in page if ShardName.is_valid(name)]
            return names, b"p" + names[-1] if names and len(page) == LIST_PAGE else None
        if not cursor:
            self._files.watch.forget()
        names = []
        for number in range(cursor[-1] if cursor else 0, len(FOLDERS)):
            if len(names) >= LIST_PAGE:
                return names, b"f" + bytes([number])
            try:
                names += shard_files(self.root, FOLDERS[number])
            except OSError as error:
                if unlisted is None:
                    raise
                self.evidence.failed(error, writing=False)
                unlisted.append(f"{error.filename} cannot be listed: {error.strerror}")
        return names, b"p"

    def names(self, unlisted: list[str] | None = None) -> Iterator[bytes]:
        cursor: bytes | None = b""
        while cursor is not None:
            page, cursor = self.list_page(cursor, unlisted)
            yield from page

    def has_gaps(self) -> bool:
        """Whether it may have lost shards that its listing would have shown."""
        return self.log.has_gaps() or bool((pack := self._pack) and pack.has_gaps)

    def verify(self) -> None:
        """Mend what surrounds the shards: the marker, the log's framing and its index."""
        self.probe_medium()
        if self._has_let_go:
            return
        self._require_writable()
        self._space.for_deletes(self._identity.mend)
        with self._delete_lock:
            self.tidy()
            self._space.for_deletes(self.log.verify)

    def tidy(self) -> None:
        """Do now what the disk would do by itself: index, convert an old pack, and compact."""
        while not self._is_closed and self._tidy_once():
            pass

    def _read_through(self) -> None:
        self._identity.read_through()
        if self._files.watch.look():
            self.progress.disown_the_past()

    def _write_through(self) -> None:
        if not self._is_prepared and not self._has_let_go:
            self._prepare()
        self._require_in_place()
        with contextlib.suppress(FileExistsError):
            os.mkdir(self.root / LOG)
        self.progress.write_through()
        if self.evidence.errors:
            self._files.require_drafts_possible()
        if not self._has_let_go:
            with contextlib.suppress(OSError):  # If both its files are lost, the status says so.
                self._space.for_records(self.key.mend)
            self.log.look_for_lost_files()
            if not self.log.is_complete:
                self._has_work.set()

    def _let_go(self) -> None:
        self._has_let_go = True
        self._identity.close()
        self.log.let_go()
        if pack := self._pack:
            pack.let_go()

    def _delete(self, names: list[bytes], marks: dict[bytes, int]) -> None:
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
        self._files.delete(names)

    def _delete_by_halves(self, names: list[bytes]) -> dict[bytes, OSError]:
        kept: dict[bytes, OSError] = {}
        for half in filter(None, [names[: len(names) // 2], names[len(names) // 2 :]]):
            try:
                self._delete(half, {})
            except OSError as error:
                kept |= self._delete_by_halves(half) if len(half) > 1 else {half[0]: error}
        return kept

    def _keep_tidy(self) -> None:
        complaint = None
        while not self._is_closed:
            self._has_work.clear()
            try:
                self.tidy()
                self.log.retry_unreadable()
                complaint = None
            except OSError as error:
                is_news = complaint != (complaint := error.strerror)
                if is_news and error.errno != errno.ENODEV and not self._has_let_go:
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
        rows = pack.next_rows()
        if rows and self._space.measure()[1] < CONVERSION_FLOOR_BYTES:
            raise OSError(errno.ENOSPC, "there is no room to convert its pack of small shards")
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
            return
        if pack.is_damaged:
            self.progress.disown_the_past()
        if pack.has_gaps:
            self.log.note_gap()
        if pack.retire():
            self._pack = None

    def _open(self, name: bytes, uncached: bool) -> StoredShard:
        # A row leaves the pack after it has reached the log, so the pack is read first.
        packed = pack.get(name) if (pack := self._pack) else None
        try:
            logged = self.log.get_many([name], uncached=uncached).get(name)
        except OSError as error:
            logged = error
        if isinstance(logged, bytes):
            return StoredShard(logged)
        try:
            return StoredShard(self._files.open(name, uncached=uncached), uncached=uncached)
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
            had_log = (self.root / SHARDS).exists() and self._pack is None
            self._space.for_deletes(lambda: self.log.ensure_a_file(had_one=had_log))
            (self.root / SHARDS).mkdir(exist_ok=True)
            self._space.lay_ballast()
            self._is_prepared = True

    def _require_writable(self) -> None:
        self._require_in_place()
        if self._has_let_go:  # Without its lock, another process might be writing too.
            raise OSError(errno.EROFS, f"the disk takes no writes ({self.evidence.verdict.cause})")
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
