"""Layouts: which disk holds each shard of a segment.

Many segments share one layout, and the catalog counts them per layout. Health, repair order and
disk usage are worked out from those counts, so their cost does not grow with the objects.
"""

import functools
import sys
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from raidpoly.shards.marker import DISK_ID_BYTES
from raidpoly.shards.profile import Profile

_NO_DISK, _HELD, _OWED = 0, 1, 2
_NONE_OWED: frozenset[int] = frozenset()  # Shared, since most layouts are kept in memory.


@dataclass(frozen=True)
class Layout:
    k: int
    disks: tuple[str | None, ...]
    """By shard index. None where no disk could be assigned."""
    owed: frozenset[int] = frozenset()
    """The shards not known to be good: never written, missing or damaged. Includes every None."""
    record: bool = False

    @functools.cached_property
    def profile(self) -> Profile:
        return Profile(self.k, len(self.disks) - self.k)

    @functools.cached_property
    def key(self) -> bytes:
        """As the catalog stores it: record flag, k, then a state and a disk id per shard."""
        slots = (
            bytes([_OWED if index in self.owed else _HELD]) + bytes.fromhex(disk)
            if disk
            else bytes([_NO_DISK]) + bytes(DISK_ID_BYTES)
            for index, disk in enumerate(self.disks)
        )
        return bytes([self.record, self.k]) + b"".join(slots)

    @functools.cached_property
    def slots(self) -> tuple[tuple[int, str], ...]:
        """Index and disk of each shard that has a disk."""
        return tuple((index, disk) for index, disk in enumerate(self.disks) if disk)

    @functools.cached_property
    def for_record(self) -> "Layout":
        """One copy on each of these disks, so that a record survives whatever its object does."""
        return Layout.on(1, self.disks, record=True)

    @classmethod
    def on(cls, k: int, disks: Iterable[str | None], *, record: bool = False) -> "Layout":
        """The layout in which every assigned disk holds its shard."""
        disks = tuple(disks)
        return cls(k, disks, frozenset(i for i, disk in enumerate(disks) if not disk), record)

    def owing(self, indices: Iterable[int]) -> "Layout":
        owed = self.owed.union(indices)
        return self if owed == self.owed else replace(self, owed=owed)

    def holding_only(self, indices: Collection[int]) -> "Layout":
        if len(indices) == len(self.disks):
            return self
        return self.owing(set(range(len(self.disks))).difference(indices))


class LayoutCount(NamedTuple):
    layout: Layout
    segments: int
    shard_bytes: int
    """The payload on each one of the layout's disks."""


def stored_bytes(counts: Iterable[LayoutCount]) -> Counter[str]:
    """The payload of the good shards, by disk."""
    stored: Counter[str] = Counter()
    for layout, _, shard_bytes in counts:
        for index, disk in layout.slots:
            if index not in layout.owed:
                stored[disk] += shard_bytes
    return stored


@functools.lru_cache(maxsize=16384)
def parse_layout(key: bytes) -> Layout:
    slots = [key[at : at + 1 + DISK_ID_BYTES] for at in range(2, len(key), 1 + DISK_ID_BYTES)]
    disks = tuple(sys.intern(slot[1:].hex()) if slot[0] != _NO_DISK else None for slot in slots)
    owed = frozenset(index for index, slot in enumerate(slots) if slot[0] != _HELD)
    return Layout(key[1], disks, owed or _NONE_OWED, bool(key[0]))
