"""Reads the access keys out of a SQLite catalog, however damaged. The disks may lack them.

Where SQLite fails, each page is searched for rows of the keys' shape, which needs no header, no
schema and no other page. The layout is that of https://sqlite.org/fileformat2.html.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import apsw

from coordinator.catalog.access import keys
from coordinator.catalog.access.keys import AccessKey
from coordinator.catalog.engines import pages
from coordinator.catalog.engines.sqlite_connection import has_checksums, reading
from coordinator.catalog.transactions.database import Row
from coordinator.errors import CatalogDamagedError
from raidpoly.errors import FormatError

_Pages = Callable[[int], bytes]

# By a page's first byte: the length of its header, and of what precedes each row.
_INDEX_PAGES = {0x0A: (8, 0), 0x02: (12, 4)}
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_MAX_ROW_BYTES = 1 << 20


def access_keys(path: Path, *, suspect: bool) -> list[AccessKey]:
    """No connection to the file may be open. A `suspect` log is read past any bad frame."""
    # SQLite would delete the log of an empty file.
    if path.stat().st_size and not (suspect and has_checksums(path) and _has_log(path)):
        with (
            contextlib.suppress(
                CatalogDamagedError,
                apsw.CorruptError,
                apsw.NotADBError,
                apsw.SQLError,
                FormatError,
                TypeError,
                ValueError,
            ),
            reading(path) as old,
        ):
            if old.all("PRAGMA integrity_check(access_keys)") == [("ok",)]:
                return [keys.from_any_format(row) for row in old.all("SELECT * FROM access_keys")]
    return list({key.identity.access_key: key for key in _search(path)}.values())


def _has_log(path: Path) -> bool:
    log = Path(f"{path}-wal")
    return log.exists() and log.stat().st_size > 0


def _search(path: Path) -> Iterator[AccessKey]:
    with contextlib.ExitStack() as stack:
        main = stack.enter_context(path.open("rb")).fileno()
        log = stack.enter_context(open(f"{path}-wal", "rb")).fileno() if _has_log(path) else -1
        frames = _latest_frames(log) if log >= 0 else {}

        def page(number: int) -> bytes:
            if number in frames:
                return _read(log, pages.PAGE_BYTES, frames[number])
            return _read(main, pages.PAGE_BYTES, (number - 1) * pages.PAGE_BYTES)

        count = -(-os.fstat(main).st_size // pages.PAGE_BYTES)
        checked = False
        unchecked: list[AccessKey] = []
        for number in [*range(2, count + 1), *(n for n in frames if n > count)]:
            for row in _rows(page(number), page):
                with contextlib.suppress(CatalogDamagedError, FormatError, TypeError, ValueError):
                    key = keys.from_any_format(row)
                    if len(row) == keys.COLUMNS:
                        checked = True
                        yield key
                    else:
                        unchecked.append(key)
        if not checked:
            yield from unchecked


def _latest_frames(log: int) -> dict[int, int]:
    """Where each page's newest version begins. Frames of an earlier use have another salt."""
    start = _read(log, pages.LOG_HEADER_BYTES + pages.FRAME_HEADER_BYTES, 0)
    offsets = range(pages.LOG_HEADER_BYTES, os.fstat(log).st_size, pages.FRAME_BYTES)
    salts, frames = {start[16:24], start[40:48]} - {bytes(8)}, {}
    for offset in offsets:
        header = _read(log, pages.FRAME_HEADER_BYTES, offset)
        if not salts and any(header):  # The first sector is gone.
            salts = {header[8:16]}
        if header[8:16] in salts and any(header[:4]):
            frames[int.from_bytes(header[:4])] = offset + pages.FRAME_HEADER_BYTES
    return frames


def _read(file: int, length: int, offset: int) -> bytes:
    try:
        return os.pread(file, length, offset).ljust(length, b"\0")
    except OSError:
        return bytes(length)


def _rows(content: bytes, page: _Pages) -> Iterator[Row]:
    """Only those that the page still points to: a deleted row's bytes may linger."""
    if content[0] not in _INDEX_PAGES:
        return
    header_bytes, prefix_bytes = _INDEX_PAGES[content[0]]
    for cell in range(min(int.from_bytes(content[3:5]), len(content) // 2)):
        at = header_bytes + 2 * cell
        with contextlib.suppress(IndexError, KeyError, ValueError):
            size, start = _varint(content, int.from_bytes(content[at : at + 2]) + prefix_bytes)
            # A key's row begins with text and then a small number, as few others do.
            if content[start + 1] % 2 and content[start + 2] in (1, 8, 9) and size < _MAX_ROW_BYTES:
                for usable in pages.PAGE_BYTES - pages.TRAILER_BYTES, pages.PAGE_BYTES:
                    with contextlib.suppress(IndexError, KeyError, ValueError):
                        yield _values(_payload(content, start, size, usable, page))


def _payload(content: bytes, start: int, size: int, usable: int, page: _Pages) -> bytes:
    most, least = (usable - 12) * 64 // 255 - 23, (usable - 12) * 32 // 255 - 23
    if size <= most:
        return content[start : start + size]
    local = least + (size - least) % (usable - 4)
    end = start + (local if local <= most else least)
    payload, following = content[start:end], content[end : end + 4]
    while len(payload) < size:
        overflow = page(int.from_bytes(following))
        payload, following = payload + overflow[4:usable], overflow[:4]
    return payload[:size]


def _values(payload: bytes) -> Row:
    header_end, at = _varint(payload, 0)
    body = header_end
    values: list[object] = []
    while at < header_end:
        kind, at = _varint(payload, at)
        length = 0 if kind in _CONSTANTS else _INTEGER_BYTES[kind] if kind < 12 else kind // 2 - 6
        data, body = payload[body : body + length], body + length
        if kind in _CONSTANTS:
            values.append(_CONSTANTS[kind])
        elif kind in _INTEGER_BYTES:
            values.append(int.from_bytes(data, signed=True))
        else:
            values.append(data.decode() if kind % 2 else data)
    if body != len(payload):
        raise ValueError("not a row")
    return tuple(values)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    raise ValueError("too long for a length")
