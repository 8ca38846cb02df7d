"""One file of a disk's log of small shards: how its entries are framed, and how they are found.

An entry is a head, a payload and a tail. Head and tail each say all there is to know about it, so
either is enough. Their checksums are keyed by the file's name and cover their own offset, so bytes
that were written for another place, such as a stored copy of a log, are never taken for entries.
"""

import functools
import os
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from raidpoly.filesystem.sectors import SECTOR_BYTES, read_what_is_readable
from raidpoly.shards.names import NAME_BYTES

LOG = "log"
INDEX = "index.sqlite"
# Disks that take the same writes begin with the same segment, and a file's start is a likely
# place for damage. So the first sector holds nothing that a reader needs.
PREAMBLE = b"raidpoly log of small shards\n".ljust(SECTOR_BYTES, b"\0")
NO_NAME = bytes(NAME_BYTES)
END_BYTES = 512

_FIELDS = struct.Struct(">4sB19sII")  # magic, kind, name, the payload's length and CRC-32
_CHECKSUM_BYTES = 8
FRAME_BYTES = _FIELDS.size + _CHECKSUM_BYTES
_TAIL = 0x80
_TOKEN_BYTES = 16
_FILE_NAME = re.compile(r"[0-7][0-9a-f]{15}\.log")
_MARK = struct.Struct(">8sQ")


class Kind(IntEnum):
    SHARD = 1
    MARKS = 2
    DELETES = 3
    ERASED = 4


class Entry(NamedTuple):
    """Entries sort in the order in which they were written."""

    file: int
    offset: int
    length: int
    """Of the payload, as is the CRC."""
    crc: int
    name: bytes
    kind: int = Kind.SHARD

    @property
    def size(self) -> int:
        return self.length + 2 * FRAME_BYTES

    @property
    def place(self) -> tuple[int, int, int, bytes]:
        """What an erasure leaves as it was."""
        return self.file, self.offset, self.length, self.name

    @property
    def end(self) -> int:
        return self.offset + self.size


class Scan(NamedTuple):
    entries: list[Entry]
    end: int
    """Of the last entry."""
    size: int
    has_gaps: bool
    """Whether entries may be missing: some bytes belong to none, or the file was cut."""
    has_bad_frames: bool
    failure: OSError | None
    """Set if some sectors could not be read. They were taken for zeros."""
    start: int
    content: bytes
    """From `start` on."""

    def payload(self, entry: Entry) -> bytes:
        """Shorter than the entry says if the file was cut."""
        at = entry.offset - self.start + FRAME_BYTES
        return self.content[at : at + entry.length]


class LogFile:
    """Its id is a number that grows with each new file, then 32 random bits."""

    def __init__(self, root: str | Path, file_id: int) -> None:
        self.id = file_id
        self.path = f"{root}/{LOG}/{file_id:016x}.log"
        self._key = blake3(b"%016x" % file_id).digest()
        self._magic = self._key[:4]

    def frames(self, entry: Entry) -> tuple[bytes, bytes]:
        _, offset, length, crc, name, kind = entry
        head = _FIELDS.pack(self._magic, kind, name, length, crc)
        tail = _FIELDS.pack(self._magic, kind | _TAIL, name, length, crc)
        return (
            head + self._checksum(offset, head),
            tail + self._checksum(offset + FRAME_BYTES + length, tail),
        )

    def ending(self, offset: int) -> bytes:
        """What follows the last entry, until the next overwrites it. A cut file lacks it."""
        token = blake3(offset.to_bytes(8), key=self._key).digest(_TOKEN_BYTES)
        return token * (END_BYTES // _TOKEN_BYTES)

    def kind_of(self, entry: Entry, stored: bytes) -> int | None:
        """What the bytes at an entry's place say it is. None if neither frame vouches for it."""
        tail_at = FRAME_BYTES + entry.length
        head = _FIELDS.pack(self._magic, entry.kind, entry.name, entry.length, entry.crc)
        tail = _FIELDS.pack(self._magic, entry.kind | _TAIL, entry.name, entry.length, entry.crc)
        if stored.startswith(head) and stored.startswith(tail, tail_at):
            return entry.kind
        frames = (self._parse(stored, at, entry.offset) for at in (0, tail_at))
        return max((f.kind for f in frames if f and f.place == entry.place), default=None)

    def scan(self, start: int = len(PREAMBLE)) -> Scan:
        """Every entry from `start` on that has a good head or a good tail."""
        content, size, failure = read_what_is_readable(self.path, start)
        entries, at, has_gaps, has_bad_frames = [], 0, False, False
        while entry := self._whole_entry(content, at, start):
            entries.append(entry)
            at += entry.length + 2 * FRAME_BYTES
        while entry := self._next_entry(content, at, start):
            has_gaps |= entry.offset > start + at
            at = entry.end - start
            head = self._parse(content, entry.offset - start, start)
            tail = self._parse(content, at - FRAME_BYTES, start)
            has_bad_frames |= head != tail
            # An erasure that was cut short has changed one frame only.
            entries.append(tail if tail and tail.kind == Kind.ERASED else entry)
        rest = content[at:]
        is_ended = len(rest) <= END_BYTES and self.ending(start + at)[:_TOKEN_BYTES] in rest
        has_gaps |= not is_ended
        return Scan(
            entries=entries,
            end=start + at,
            size=size,
            has_gaps=has_gaps,
            has_bad_frames=has_bad_frames,
            failure=failure,
            start=start,
            content=content,
        )

    def _whole_entry(self, content: bytes, at: int, start: int) -> Entry | None:
        """The entry that begins at `at`, if both its frames are good."""
        if len(content) < at + 2 * FRAME_BYTES:
            return None
        _, kind, name, length, crc = _FIELDS.unpack_from(content, at)
        head, tail = self.frames(entry := Entry(self.id, start + at, length, crc, name, kind))
        is_whole = content.startswith(head, at) and content.startswith(
            tail, at + FRAME_BYTES + length
        )
        return entry if is_whole and not kind & _TAIL else None

    def _next_entry(self, content: bytes, first: int, start: int) -> Entry | None:
        at = first
        while (at := content.find(self._magic, at)) >= 0:
            entry = self._parse(content, at, start)
            if entry and entry.offset >= start + first:
                return entry
            at += 1
        return None

    def _parse(self, content: bytes, at: int, start: int) -> Entry | None:
        """The entry whose head or tail is at `at`. `content` begins at the offset `start`."""
        fields = content[at : at + _FIELDS.size]
        if content[at + _FIELDS.size : at + FRAME_BYTES] != self._checksum(start + at, fields):
            return None
        _, kind, name, length, crc = _FIELDS.unpack(fields)
        offset = start + at - (FRAME_BYTES + length if kind & _TAIL else 0)
        return Entry(
            file=self.id, offset=offset, length=length, crc=crc, name=name, kind=kind & ~_TAIL
        )

    def _checksum(self, offset: int, fields: bytes) -> bytes:
        return blake3(offset.to_bytes(8) + fields, key=self._key).digest(_CHECKSUM_BYTES)


@functools.lru_cache(maxsize=1024)
def log_file(root: str, file_id: int) -> LogFile:
    return LogFile(root, file_id)


def log_file_sizes(root: str | Path) -> Iterator[tuple[int, int]]:
    """The id and size of each file of a disk's log, in no order."""
    try:
        listing = os.scandir(f"{root}/{LOG}")
    except FileNotFoundError:
        return
    with listing:
        for item in listing:
            if _FILE_NAME.fullmatch(item.name):
                yield int(item.name[:16], 16), item.stat().st_size


def is_intact(entry: Entry, payload: bytes) -> bool:
    return len(payload) == entry.length and zlib.crc32(payload) == entry.crc


def encode_marks(marks: Iterable[tuple[bytes, int]]) -> bytes:
    return b"".join([_MARK.pack(*mark) for mark in marks])


def decode_marks(payload: bytes) -> Iterator[tuple[bytes, int]]:
    return _MARK.iter_unpack(payload)


def decode_names(payload: bytes) -> list[bytes]:
    return [payload[at : at + NAME_BYTES] for at in range(0, len(payload), NAME_BYTES)]
