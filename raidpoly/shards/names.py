"""Segment ids and shard names.

A segment id is 16 bytes: the random id of the writer that made it (8), its kind (1) and the
writer's counter (7). The writer part lets the catalog prove that an upload was abandoned; the
counter keeps index inserts together.

A shard name is the segment id followed by k, m and the shard's index, one byte each. Encoding is
deterministic, so one name only ever stands for one run of bytes and rewriting it is harmless.
"""

import functools
from typing import NamedTuple

from raidpoly.codec.reed_solomon import MAX_SHARDS
from raidpoly.errors import FormatError
from raidpoly.shards.profile import Profile

WRITER_BYTES = 8
SEGMENT_ID_BYTES = 16
NAME_BYTES = 19


def segment_id(writer: bytes, counter: int, *, record: bool) -> bytes:
    return writer + (record << 56 | counter).to_bytes(8)


def writer_of(segment: bytes) -> bytes:
    """Takes a segment id or a shard name, as does `is_record`."""
    return segment[:WRITER_BYTES]


def is_record(segment: bytes) -> bool:
    return segment[WRITER_BYTES] == 1


def shard_name(segment: bytes, profile: Profile, index: int) -> bytes:
    return segment + bytes((*profile, index))


def shard_names(segment: bytes, profile: Profile) -> list[bytes]:
    """By index."""
    return [segment + suffix for suffix in _suffixes(profile)]


@functools.cache
def _suffixes(profile: Profile) -> list[bytes]:
    return [shard_name(b"", profile, index) for index in range(profile.n)]


class ShardName(NamedTuple):
    """A shard name taken apart. Names travel and are stored as their 19 bytes."""

    segment: bytes
    profile: Profile
    position: int

    @classmethod
    def parse(cls, name: bytes) -> "ShardName":
        if not cls.is_valid(name):
            raise FormatError(f"{name[:NAME_BYTES].hex()} is not a shard name")
        return cls(name[:SEGMENT_ID_BYTES], Profile(name[16], name[17]), name[18])

    @staticmethod
    def is_valid(name: object) -> bool:
        if not isinstance(name, bytes) or len(name) != NAME_BYTES:
            return False
        k, m, index = name[SEGMENT_ID_BYTES:]
        return k > 0 and m > 0 and index < k + m <= MAX_SHARDS

    def __str__(self) -> str:
        return f"{self.segment.hex()}.{self.profile}.{self.position}"
