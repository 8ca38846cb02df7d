"""The layer under SQLite that checksums each page of the catalog, in its file and in its log.

SQLite's own cksumvfs is not enough. It does not cover the log, whose damage a checkpoint then
seals with a new checksum; it accepts a page of zeros, and a page in the wrong place; and a header
byte turns it off. Here a page's checksum covers its number, is made when the page is first
written, and stays with it.
"""

import struct
import threading
import weakref
from pathlib import Path
from typing import TYPE_CHECKING

import apsw
from xxhash import xxh3_64_digest

from coordinator.errors import CatalogDamagedError
from raidpoly.filesystem.ballast import Ballast

if TYPE_CHECKING:
    from typing_extensions import Buffer

PAGE_BYTES = 4096
TRAILER_BYTES = 16
FILE_HEADER_BYTES = 100
LOG_HEADER_BYTES = 32
FRAME_HEADER_BYTES = 24
FRAME_BYTES = FRAME_HEADER_BYTES + PAGE_BYTES

_BODY_BYTES = PAGE_BYTES - TRAILER_BYTES
_CHECKSUM_BYTES = 8
# SQLite's own layer takes less than 128 KiB in one write.
_FRAMES_PER_WRITE = 31
_WORD = 0xFFFFFFFF

_Name = str | apsw.URIFilename | None


def _checksum(number: int, page: bytes) -> bytes:
    return xxh3_64_digest(page[:_BODY_BYTES], number)


def _verified(number: int, page: bytes) -> bytes:
    if page[_BODY_BYTES : _BODY_BYTES + _CHECKSUM_BYTES] != _checksum(number, page):
        raise CatalogDamagedError(f"page {number} fails its checksum")
    if len(page) < PAGE_BYTES:
        raise CatalogDamagedError(f"page {number} is cut short")
    return page


def _sealed(number: int, page: bytes) -> bytes:
    """The page with its checksum, and two words that keep SQLite's sum of a log's frame the same.

    SQLite has taken that sum already, and drops a log whose sums are wrong. It is linear in the
    page's words: adding (a, b, -2a - b, -a - b) to the last four leaves it unchanged.
    """
    checksum = _checksum(number, page)
    old = struct.unpack_from("=4I", page, _BODY_BYTES)
    new = struct.unpack("=2I", checksum)
    a, b = new[0] - old[0], new[1] - old[1]
    balance = struct.pack("=2I", (old[2] - 2 * a - b) & _WORD, (old[3] - a - b) & _WORD)
    return page[:_BODY_BYTES] + checksum + balance


def is_full(error: Exception) -> bool:
    return isinstance(error, apsw.FullError)


class _MainFile(apsw.VFSFile):
    def xRead(self, amount: int, offset: int) -> bytes:
        if offset + amount <= FILE_HEADER_BYTES:
            # Only a hint: SQLite reads it again as a part of page 1.
            return super().xRead(amount, offset)
        if amount != PAGE_BYTES or offset % PAGE_BYTES:
            raise CatalogDamagedError("its header gives the wrong size of page")
        if offset == 0 and self.xFileSize() == 0:
            return b""
        return _verified(offset // PAGE_BYTES + 1, super().xRead(amount, offset))

    def xWrite(self, data: "Buffer", offset: int) -> None:
        super().xWrite(_sealed(offset // PAGE_BYTES + 1, bytes(data)), offset)

    def xDeviceCharacteristics(self) -> int:
        return super().xDeviceCharacteristics() & ~apsw.SQLITE_IOCAP_SUBPAGE_READ


class _LogFile(apsw.VFSFile):
    """A frame is a header, which begins with the page's number, and then the page.

    SQLite may write the page first, so a page is held until the next call, and frames that follow
    each other are written together. A commit ends in a sync, which writes all that is held.
    """

    def __init__(self, name: _Name, flags: list[int], *, syncs_commits: bool) -> None:
        super().__init__("", name, flags)
        self._syncs_commits = syncs_commits
        path = name.filename() if isinstance(name, apsw.URIFilename) else str(name)
        self.catalog = Path(path.removesuffix("-wal"))
        self._ballast = Ballast(self.catalog)
        self._header_is_unsynced = False
        self._page: tuple[int, bytes] | None = None
        self._frames: list[bytes] = []
        self._frames_offset = 0
        with _listing_logs:
            _logs.add(self)

    def forget_held(self) -> None:
        self._frames, self._page = [], None

    def xRead(self, amount: int, offset: int) -> bytes:
        self._write_held()
        if amount != PAGE_BYTES:
            # Headers and whole frames are read only to check or make SQLite's own sums.
            return super().xRead(amount, offset)
        frame = super().xRead(FRAME_BYTES, offset - FRAME_HEADER_BYTES)
        return _verified(int.from_bytes(frame[:4]), frame[FRAME_HEADER_BYTES:])

    def xWrite(self, data: "Buffer", offset: int) -> None:
        data, held = bytes(data), self._page
        if len(data) == PAGE_BYTES:
            if held:
                self._write_held()
            self._page = offset, data
        elif held and len(data) == FRAME_HEADER_BYTES == held[0] - offset:
            self._page, count = None, len(self._frames)
            if count == _FRAMES_PER_WRITE or offset != self._frames_offset + count * FRAME_BYTES:
                self._write_held()
                self._frames_offset = offset
            self._frames.append(data + _sealed(int.from_bytes(data[:4]), held[1]))
        else:
            self._write_held()
            self._header_is_unsynced |= offset == 0
            self._write(data, offset)

    def xSync(self, flags: int) -> None:
        self._write_held()
        # A new header must be durable before any frame of the log's last use is overwritten.
        if self._syncs_commits or self._header_is_unsynced:
            super().xSync(flags)
            self._header_is_unsynced = False

    def _write_held(self) -> None:
        frames, held = self._frames, self._page
        self._frames, self._page = [], None
        if frames:
            self._write(b"".join(frames), self._frames_offset)
        if held:  # Its header is in the file already.
            offset, page = held
            number = int.from_bytes(super().xRead(4, offset - FRAME_HEADER_BYTES))
            self._write(_sealed(number, page), offset)

    def _write(self, data: bytes, offset: int) -> None:
        """A write can be tried again here. The transaction that it belongs to could not."""
        write = super().xWrite
        self._ballast.spend_on(lambda: write(data, offset), is_full)


_logs: weakref.WeakSet[_LogFile] = weakref.WeakSet()
_listing_logs = threading.Lock()


def forget_unwritten(catalog: Path) -> None:
    """After a rollback. Written later, its frames would land on another process's commit."""
    with _listing_logs:
        for log in _logs:
            if log.catalog == catalog:
                log.forget_held()


class _Checked(apsw.VFS):
    def __init__(self, name: str, *, syncs_commits: bool) -> None:
        super().__init__(name, "")
        self._syncs_commits = syncs_commits

    def xOpen(self, name: _Name, flags: list[int]) -> apsw.VFSFile:
        if flags[0] & apsw.SQLITE_OPEN_MAIN_DB:
            return _MainFile("", name, flags)
        if flags[0] & apsw.SQLITE_OPEN_WAL:
            return _LogFile(name, flags, syncs_commits=self._syncs_commits)
        return apsw.VFSFile("", name, flags)


CHECKED = "raidpoly-checked"
CALLER_SYNCS = "raidpoly-checked-caller-syncs"
"""Like CHECKED, but a commit is durable only once the caller has fsynced the log."""
UNCHECKED = "raidpoly-unchecked"
"""For format 1. Through it an I/O error stays one, which SQLite would report as corruption."""

# A layer is registered for as long as its object lives.
_LAYERS = [
    _Checked(CHECKED, syncs_commits=True),
    _Checked(CALLER_SYNCS, syncs_commits=False),
    apsw.VFS(UNCHECKED, ""),
]
