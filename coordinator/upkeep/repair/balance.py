"""Decides which shards a rebalance moves.

Spread comes first: a layout with more shards in one zone or node than it need have is put right.
Then the emptiest target takes from the fullest disk, in small steps and never at the cost of
spread. Small steps let every disk approach the final level from one side, so next to nothing is
moved twice. With many disks, a step takes a small layout whole, so that layouts stop multiplying.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from coordinator.topology.disks import Disks, DiskView, Membership
from coordinator.topology.groups import FEW_DISKS
from coordinator.topology.layout import Layout, LayoutCount
from coordinator.topology.placement import choose_disks, crowding

# Disks whose fills differ by less than this share are level. It exceeds a step, and what
# placement itself leaves, or the disks that gave would go on to trade among themselves.
TOLERANCE = 0.03
STEP = 0.01
WHOLE_STEP = 0.025
# A shard moves only across a gap this many times its size, so that it never has to move back.
GAP_PER_SHARD = 1.25
MAX_FILL_FOR_SPREAD = 0.9
MAX_STEPS = 20_000


class Move(NamedTuple):
    actual: Layout
    wanted: Layout
    shard_bytes: float
    """How much of the layout to move, as payload on one disk."""
    is_whole: bool = False
    """Whether that is all of it."""

    @property
    def shards(self) -> int:
        return len(set(self.wanted.slots) - set(self.actual.slots))


@dataclass(eq=False)
class _Piece:
    """Segments of one layout that are bound for the same disks."""

    origin: Layout
    disks: tuple[str, ...]
    segments: int
    bytes_each: float


def plan_moves(
    census: Iterable[LayoutCount],
    disks: Disks,
    capacities: Mapping[str, int],
    targets: Collection[str],
) -> list[Move]:
    """The moves that restore spread and fill the `targets`. Data comes before records.

    Layouts that repair has a claim on are left to it. A plan of over MAX_STEPS is cut short.
    """
    planner = _Planner(list(census), disks, capacities)
    planner.spread()
    planner.level([disk for disk in targets if disk in disks and disks[disk].eager])
    return planner.moves()


class _Planner:
    def __init__(
        self, census: list[LayoutCount], disks: Disks, capacities: Mapping[str, int]
    ) -> None:
        self._disks = {
            id_: disk
            for id_, disk in disks.items()
            if disk.online and disk.membership is Membership.ACTIVE
        }
        self._capacity = {d: capacities.get(d, v.capacity_bytes) for d, v in self._disks.items()}
        self._fill = dict.fromkeys(self._disks, 0.0)
        self._pieces: dict[tuple[Layout, tuple[str, ...]], _Piece] = {}
        self._segments = {count.layout: count.segments for count in census}
        self._pieces_on: defaultdict[str, list[_Piece]] = defaultdict(list)
        self._has_many_disks = len(disks) > FEW_DISKS
        self._closed_zones: set[tuple[str, str]] = set()
        self._closed_disks: set[tuple[str, str]] = set()
        for layout, segments, shard_bytes in census:
            present = tuple(disk for _, disk in layout.slots if disk in self._disks)
            # A record follows its data, and weighs too little to be worth moving alone.
            size = 0 if layout.record else shard_bytes
            for disk in present:
                self._fill[disk] += size / self._capacity[disk]
            if not layout.owed and present == layout.disks:
                self._piece(layout, present, size / segments).segments = segments

    def spread(self) -> None:
        spares = [disk for disk in self._disks.values() if disk.eager]
        least: dict[int, tuple[int, int, int]] = {}
        for piece in list(self._pieces.values()):
            width = len(piece.disks)
            if width not in least:
                least[width] = crowding(choose_disks(self._disks.values(), width))
            crowded = [piece]
            while crowded:
                piece = crowded.pop()
                if piece.segments and crowding(self._views(piece.disks)) > least[width]:
                    crowded += self._uncrowd(piece, spares)

    def level(self, targets: list[str]) -> None:
        sources = list(self._disks)
        for _ in range(MAX_STEPS):
            if not targets:
                break
            sources.sort(key=self._fill.__getitem__, reverse=True)
            target = min(targets, key=self._fill.__getitem__)
            if not self._top_up(target, sources):
                targets.remove(target)

    def moves(self) -> list[Move]:
        moves = [
            Move(
                p.origin,
                replace(p.origin, disks=p.disks),
                p.segments * p.bytes_each,
                is_whole=p.segments == self._segments[p.origin],
            )
            for p in self._pieces.values()
            if p.segments and set(p.disks) != set(p.origin.disks)
        ]
        return sorted(moves, key=lambda move: move.actual.record)

    def _uncrowd(self, piece: _Piece, spares: list[DiskView]) -> list[_Piece]:
        """Move one shard of some segments. Returns the pieces to look at again."""
        views = self._views(piece.disks)
        zones, nodes = Counter(v.zone for v in views), Counter(v.node for v in views)
        views.sort(key=lambda v: (zones[v.zone], nodes[v.node], self._fill[v.id]), reverse=True)
        roomy = [
            spare
            for spare in spares
            if self._fill[spare.id] < MAX_FILL_FOR_SPREAD and spare.id not in piece.disks
        ]
        for source in views:
            beside = [view for view in views if view is not source]
            best = choose_disks(roomy, 1, beside, lambda disk: self._fill[disk.id])
            if best and crowding(beside + best) < crowding(views):
                count = self._step(piece, self._fill[source.id] * self._capacity[source.id])
                return [piece, self._move(piece, count, source.id, best[0].id)]
        return []

    def _top_up(self, target: str, fullest_first: list[str]) -> bool:
        fill, capacity = self._fill, self._capacity
        for source in fullest_first:
            if fill[target] >= fill[source] * (1 - TOLERANCE):
                break
            level_bytes = (fill[source] - fill[target]) / (
                1 / capacity[source] + 1 / capacity[target]
            )
            if piece := self._movable(source, target, 2 * level_bytes / GAP_PER_SHARD):
                step = self._step(piece, fill[source] * min(capacity[source], capacity[target]))
                self._move(piece, min(step, int(level_bytes / piece.bytes_each)), source, target)
                return True
        return False

    def _step(self, piece: _Piece, load_bytes: float) -> int:
        """How many of its segments to move at once, off or onto a disk that holds so much."""
        share = STEP
        if self._has_many_disks:
            share = WHOLE_STEP
            if piece.segments * piece.bytes_each > share * load_bytes:
                share = 0.8 * WHOLE_STEP  # So that the part is moved whole the next time.
        return int(share * load_bytes / piece.bytes_each) if piece.bytes_each else piece.segments

    def _movable(self, source: str, target: str, max_bytes: float) -> _Piece | None:
        """Pieces that move already come first: one read then serves all their new shards."""
        leaving, joining = self._disks[source], self._disks[target]
        if (source, joining.zone) in self._closed_zones or (source, target) in self._closed_disks:
            return None
        zone_is_open = False
        for piece in reversed(self._pieces_on[source]):
            if not piece.segments:
                continue
            beside = [view for view in self._views(piece.disks) if view is not leaving]
            before, after = crowding([*beside, leaving]), crowding([*beside, joining])
            zone_is_open |= after[0] <= before[0]
            is_new = target not in piece.disks and target not in piece.origin.disks
            if is_new and after <= before and piece.bytes_each <= max_bytes:
                return piece
        self._closed_disks.add((source, target))
        if not zone_is_open:
            self._closed_zones.add((source, joining.zone))
        return None

    def _move(self, piece: _Piece, count: int, source: str, target: str) -> _Piece:
        count = max(1, min(count, piece.segments))
        disks = tuple(target if disk == source else disk for disk in piece.disks)
        moved = self._piece(piece.origin, disks, piece.bytes_each)
        piece.segments -= count
        moved.segments += count
        self._fill[source] -= count * piece.bytes_each / self._capacity[source]
        self._fill[target] += count * piece.bytes_each / self._capacity[target]
        return moved

    def _piece(self, origin: Layout, disks: tuple[str, ...], bytes_each: float) -> _Piece:
        if (origin, disks) not in self._pieces:
            piece = self._pieces[origin, disks] = _Piece(origin, disks, 0, bytes_each)
            for disk in disks if bytes_each else ():
                self._pieces_on[disk].append(piece)
        return self._pieces[origin, disks]

    def _views(self, disks: Iterable[str]) -> list[DiskView]:
        return [self._disks[disk] for disk in disks]
