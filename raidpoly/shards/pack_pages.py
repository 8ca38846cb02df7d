"""Reads format 1's pack of small shards page by page, with no SQLite.

SQLite gives up on a file with a bad header, cannot reach the rows under a bad interior page, and
drops its write-ahead log after a bad frame. The rows are still there, and each leaf page can be
read by itself. The layout is that of https://www.sqlite.org/fileformat2.html.
"""

import contextlib
import itertools
import os
import sqlite3
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from raidpoly.errors import FormatError
from raidpoly.filesystem.durability import sync_file
from raidpoly.shards.footer import Footer, matches_its_footer
from raidpoly.shards.names import NAME_BYTES, ShardName

PACK = "pack.sqlite"
PACK_WAL = f"{PACK}-wal"

_PAGE_BYTES = 4096
_WAL_HEADER = struct.Struct(">I12x8s2I")  # magic, salts, checksum
_FRAME_HEADER = struct.Struct(">2I8s2I")  # page number, page count at a commit, salts, checksum
_FRAME_BYTES = _FRAME_HEADER.size + _PAGE_BYTES
_WAL_MAGIC = 0x377F0683
# Stands at the start of a row that was deleted from a damaged pack.
_ERASED = b"\0erased\0"
_TABLE_LEAF = 13
_NAME_TYPE = 12 + 2 * NAME_BYTES
_MAX_ROW_BYTES = 32 << 20
_MAX_LOCAL, _MIN_LOCAL = _PAGE_BYTES - 35, (_PAGE_BYTES - 12) * 32 // 255 - 23


def has_pack(root: Path) -> bool:
    return any(os.path.lexists(root / name) for name in (PACK, PACK_WAL))


class Row(NamedTuple):
    name: bytes
    place: int
    """Where its cell is: an offset in the pack, or the complement of one in the log."""


class PackPages:
    """A sector that cannot be read counts as zeros, and is noted in `failure`."""

    def __init__(self, root: Path) -> None:
        self.failure: OSError | None = None
        self.has_gaps = False
        """Whether rows may be missing from what `rows` gave."""
        self.has_sound_wal = True
        self._files = contextlib.ExitStack()
        self._root = root
        self._descriptors: dict[str, int | None] = {}
        self._pages = -(-_size(self._pack) // _PAGE_BYTES)
        self._frames: dict[int, int] = {}
        self.header = self._page_at(0)[:100]
        self._follow_wal()

    def close(self) -> None:
        """The files are opened again if more is read."""
        self._descriptors.clear()
        self._files.close()

    @property
    def _pack(self) -> int | None:
        return self._open(PACK)

    @property
    def _wal(self) -> int | None:
        return self._open(PACK_WAL)

    def rows(self, *, every_version: bool = False) -> Iterator[Row]:
        """A name may come more than once. A row whose name is damaged takes its footer's."""
        for start in self._page_starts(every_version):
            page = self._page_at(start)
            for cell in [*self._cells(page), *self._uncounted_cells(page)]:
                place = start + cell if start >= 0 else start - cell
                if page.startswith(_ERASED, cell):
                    continue
                if found := self._row_in(page, cell):
                    yield Row(_true_name(*found), place)
                else:
                    self.has_gaps |= page[0] == _TABLE_LEAF

    def read(self, place: int) -> bytes:
        cell = place % _PAGE_BYTES if place >= 0 else (~place - _WAL_HEADER.size) % _FRAME_BYTES
        cell -= 0 if place >= 0 else _FRAME_HEADER.size
        found = self._row_in(self._page_at(place - cell if place >= 0 else place + cell), cell)
        return found[1] if found else b""

    def _open(self, name: str) -> int | None:
        if name not in self._descriptors:
            try:
                file = self._files.enter_context((self._root / name).open("rb", buffering=0))
                self._descriptors[name] = file.fileno()
            except FileNotFoundError:
                self._descriptors[name] = None
        return self._descriptors[name]

    def _follow_wal(self) -> None:
        """Find each page's latest frame. Frames with other salts are older than the pack."""
        size = _size(self._wal)
        if not size:
            return
        header = self._read(self._wal, 0, _WAL_HEADER.size)
        magic, salts, *checksum = _WAL_HEADER.unpack(header)
        order = ">" if magic & 1 else "<"
        starts = range(_WAL_HEADER.size, size, _FRAME_BYTES)
        if magic | 1 != _WAL_MAGIC or _checksum(order, [0, 0], header[:24]) != checksum:
            self.has_sound_wal = False
            salts = self._first_agreed_salts(starts) or salts
        pending: dict[int, int] = {}
        is_past_end = False
        for start in starts:
            frame = self._read(self._wal, start, _FRAME_BYTES)
            number, pages, its_salts, *stated = _FRAME_HEADER.unpack_from(frame)
            if its_salts[:4] != salts[:4] and its_salts[4:] != salts[4:]:
                self.has_sound_wal &= any(its_salts)
                is_past_end = True
                continue
            actual = _checksum(order, checksum, frame[:8] + frame[_FRAME_HEADER.size :])
            self.has_sound_wal &= actual == stated and its_salts == salts and not is_past_end
            checksum, pending[number] = stated, start + _FRAME_HEADER.size
            if pages and self.has_sound_wal:
                self._frames, self._pages, pending = self._frames | pending, pages, {}
        if not self.has_sound_wal:
            self._frames |= pending
        self.has_gaps |= bool((size - _WAL_HEADER.size) % _FRAME_BYTES)

    def _first_agreed_salts(self, starts: range) -> bytes | None:
        salts = (_FRAME_HEADER.unpack(self._read(self._wal, start, 24))[2] for start in starts)
        return next((a for a, b in itertools.pairwise(salts) if a == b and any(a)), None)

    def _page_starts(self, every_version: bool) -> Iterator[int]:
        """Every delete empties the log, so where it is damaged, every version of a page is used."""
        if self.has_sound_wal and not every_version:
            stated = int.from_bytes(self._page_at(self._start_of(1))[28:32])
            self.has_gaps |= stated > self._pages
            self.has_gaps |= not self._pages or bool(_size(self._pack) % _PAGE_BYTES)
            yield from map(self._start_of, range(2, self._pages + 1))
            return
        first = _WAL_HEADER.size + _FRAME_HEADER.size
        yield from (~start for start in reversed(range(first, _size(self._wal), _FRAME_BYTES)))
        yield from range(_PAGE_BYTES, _size(self._pack), _PAGE_BYTES)

    def _start_of(self, number: int) -> int:
        return ~self._frames[number] if number in self._frames else (number - 1) * _PAGE_BYTES

    def _page_at(self, start: int) -> bytes:
        file, offset = (self._pack, start) if start >= 0 else (self._wal, ~start)
        return self._read(file, offset, _PAGE_BYTES)

    def _read(self, file: int | None, offset: int, length: int) -> bytes:
        try:
            return (b"" if file is None else os.pread(file, length, offset)).ljust(length, b"\0")
        except OSError as error:
            self.failure = error
            return bytes(length)

    def _cells(self, page: bytes) -> tuple[int, ...]:
        """Overflow pages begin with a zero byte. Any other may be a leaf with a damaged type."""
        if not page[0]:
            self.has_gaps |= not any(page)
            return ()
        count = min(int.from_bytes(page[3:5]), _PAGE_BYTES // 32)
        return struct.unpack_from(f">{count}H", page, 8)

    def _uncounted_cells(self, page: bytes) -> Iterator[int]:
        """In case the count is too low. A page with no free blocks holds no deleted row."""
        count, content_start = int.from_bytes(page[3:5]), int.from_bytes(page[5:7])
        if page[0] == _TABLE_LEAF and not any(page[1:3]):
            for at in range(8 + 2 * count, content_start - 1, 2):
                cell = int.from_bytes(page[at : at + 2])
                if cell < content_start or not self._row_in(page, cell):
                    return
                yield cell

    def _row_in(self, page: bytes, cell: int) -> tuple[bytes, bytes] | None:
        """The row's size is stated twice, so one of the two may be wrong."""
        try:
            stated, at = _varint(page, cell)
            _, record = _varint(page, at)
            data_type, end = _varint(page, record + 2)
        except IndexError:
            return None
        header = end - record
        size = header + NAME_BYTES + (data_type - 12) // 2
        agreements = [stated == size, page[record] == header, page[record + 1] == _NAME_TYPE]
        if sum(agreements) < (2 if page[0] == _TABLE_LEAF else 3) or not cell:
            return None
        for candidate in dict.fromkeys([size, stated]):
            if header + NAME_BYTES < candidate < _MAX_ROW_BYTES:
                row = self._payload(page, record, candidate)[header:]
                if stated == size or _footer_name(row[NAME_BYTES:]):
                    return row[:NAME_BYTES], row[NAME_BYTES:]
        return None

    def _payload(self, page: bytes, start: int, size: int) -> bytes:
        if size <= _MAX_LOCAL:
            return page[start : start + size]
        local = _MIN_LOCAL + (size - _MIN_LOCAL) % (_PAGE_BYTES - 4)
        local = local if local <= _MAX_LOCAL else _MIN_LOCAL
        pieces, number = [page[start : start + local]], 0
        stated = int.from_bytes(page[start + local : start + local + 4])
        for _ in range(local, size, _PAGE_BYTES - 4):
            # Pages are handed out in order, so that is the best guess where a link is damaged.
            is_page = stated in self._frames or 1 < stated <= self._pages
            number = stated if is_page else number + 1
            overflow = self._page_at(self._start_of(number))
            stated = int.from_bytes(overflow[:4])
            pieces.append(overflow[4:])
        return b"".join(pieces)[:size]


class PackRows:
    """A pack's rows by name. Reads the whole pack once, and keeps an index in a temporary file."""

    def __init__(self, root: Path) -> None:
        self.pages = PackPages(root)
        self._db = sqlite3.connect("", check_same_thread=False)
        self._root = root
        self._db.executescript(
            "CREATE TABLE rows (name BLOB PRIMARY KEY, place INTEGER) WITHOUT ROWID;"
            "CREATE TABLE versions (name BLOB, place INTEGER, PRIMARY KEY (name, place) "
            "ON CONFLICT IGNORE) WITHOUT ROWID"
        )
        for name, place in self.pages.rows():
            if not self.holds(name) or matches_its_footer(name, self.pages.read(place)):
                self._db.execute("INSERT OR REPLACE INTO rows VALUES (?, ?)", (name, place))

    def close(self) -> None:
        self._db.close()
        self.pages.close()

    def count(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM rows").fetchone()[0])

    def erase(self, names: Iterable[bytes]) -> None:
        """Strike these rows out in place, for good. SQLite will not read the pack after that."""
        if not (names := [name for name in names if self.holds(name)]):
            return
        if not self._db.execute("SELECT 1 FROM versions LIMIT 1").fetchone():
            with contextlib.closing(PackPages(self._root)) as pages:
                self._db.executemany(
                    "INSERT INTO versions VALUES (?, ?)", pages.rows(every_version=True)
                )
        query = "SELECT place FROM versions WHERE name = ?"
        places = [place for name in names for (place,) in self._db.execute(query, (name,))]
        for file, offsets in (
            (PACK, [p for p in places if p >= 0]),
            (PACK_WAL, [~p for p in places if p < 0]),
        ):
            if offsets:
                with (self._root / file).open("r+b", buffering=0) as stream:
                    for offset in offsets:
                        os.pwrite(stream.fileno(), _ERASED, offset)
                    sync_file(stream.fileno())
        self._db.executemany("DELETE FROM rows WHERE name = ?", [(name,) for name in names])

    def holds(self, name: bytes) -> bool:
        return bool(self._db.execute("SELECT 1 FROM rows WHERE name = ?", (name,)).fetchone())

    def get(self, name: bytes) -> bytes | None:
        row = self._db.execute("SELECT place FROM rows WHERE name = ?", (name,)).fetchone()
        if row is None:
            return None
        failure = self.pages.failure
        shard = self.pages.read(row[0])
        if not failure and (failure := self.pages.failure):
            self.pages.failure = None  # It could be read before, so it may be again.
            raise failure
        return shard

    def names_after(self, after: bytes, limit: int) -> list[bytes]:
        query = "SELECT name FROM rows WHERE name > ? ORDER BY name LIMIT ?"
        return [name for (name,) in self._db.execute(query, (after, limit))]

    def name_before(self, end: bytes) -> bytes | None:
        query = "SELECT max(name) FROM rows WHERE name < ?"
        name: bytes | None = self._db.execute(query, (end,)).fetchone()[0]
        return name


def _true_name(name: bytes, shard: bytes) -> bytes:
    return _footer_name(shard) or name


def _footer_name(shard: bytes) -> bytes | None:
    try:
        name = Footer.decode(shard).name
    except FormatError:
        return None
    return name if ShardName.is_valid(name) else None


def _size(file: int | None) -> int:
    return 0 if file is None else os.fstat(file).st_size


def _varint(page: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 9):
        value = value << 7 | page[end] & 0x7F
        if page[end] < 0x80:
            break
    return value, end + 1


def _checksum(order: str, before: list[int], data: bytes) -> list[int]:
    first, second = before
    for one, other in struct.iter_unpack(f"{order}2I", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return [first, second]
