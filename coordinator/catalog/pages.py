"""The layer under SQLite that checksums each page of the catalog, in its file and in its log.

SQLite's own cksumvfs is not enough. It does not cover the log, whose damage a checkpoint then
seals with a new checksum; it accepts a page of zeros, and a page in the wrong place; and a header
byte turns it off. Here a page's checksum covers its number, is made when the page is first
written, and stays with it.
"""

import struct
from typing import TYPE_CHECKING

import apsw
from blake3 import blake3

from coordinator.errors import CatalogDamagedError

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
_WORD = 0xFFFFFFFF


def _checksum(number: int, page: bytes) -> bytes:
    return blake3(page[:_BODY_BYTES] + number.to_bytes(4)).digest(_CHECKSUM_BYTES)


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

    SQLite may write the page first, so a page is held until the next call. A commit ends in a sync.
    """

    _held: tuple[int, bytes] | None = None

    def xRead(self, amount: int, offset: int) -> bytes:
        self._write_held()
        if amount != PAGE_BYTES:
            # Headers and whole frames are read only to check or make SQLite's own sums.
            return super().xRead(amount, offset)
        frame = super().xRead(FRAME_BYTES, offset - FRAME_HEADER_BYTES)
        return _verified(int.from_bytes(frame[:4]), frame[FRAME_HEADER_BYTES:])

    def xWrite(self, data: "Buffer", offset: int) -> None:
        data, held = bytes(data), self._held
        if held and len(data) == FRAME_HEADER_BYTES == held[0] - offset:
            self._held = None
            super().xWrite(data + _sealed(int.from_bytes(data[:4]), held[1]), offset)
            return
        self._write_held()
        if len(data) == PAGE_BYTES:
            self._held = offset, data
        else:
            super().xWrite(data, offset)

    def xSync(self, flags: int) -> None:
        self._write_held()
        super().xSync(flags)

    def _write_held(self) -> None:
        """Its header is in the file already."""
        if self._held:
            (offset, page), self._held = self._held, None
            number = int.from_bytes(super().xRead(4, offset - FRAME_HEADER_BYTES))
            super().xWrite(_sealed(number, page), offset)


class _Checked(apsw.VFS):
    def xOpen(self, name: str | apsw.URIFilename | None, flags: list[int]) -> apsw.VFSFile:
        if flags[0] & apsw.SQLITE_OPEN_MAIN_DB:
            return _MainFile("", name, flags)
        kind = _LogFile if flags[0] & apsw.SQLITE_OPEN_WAL else apsw.VFSFile
        return kind("", name, flags)


CHECKED = "raidpoly-checked"
UNCHECKED = "raidpoly-unchecked"
"""For format 1. Through it an I/O error stays one, which SQLite would report as corruption."""

# A layer is registered for as long as its object lives.
_LAYERS = _Checked(CHECKED, ""), apsw.VFS(UNCHECKED, "")
