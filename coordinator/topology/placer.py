"""Hands out layouts for new segments: on few groups of disks, and the emptiest of those."""

import bisect
import itertools
import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from coordinator.topology.disks import Disks, DiskView, Membership
from coordinator.topology.groups import FEW_DISKS, Groups
from coordinator.topology.layout import Layout
from coordinator.topology.placement import Crowding, choose_disks, crowding
from raidpoly.protocol.messages import SMALL_BYTES
from raidpoly.shards.profile import GROUPS_PER_DISK, Profile

# A group takes segments until its least loaded member has grown by this share.
GROWTH_PER_TURN = 0.01
# And by at least this share of its capacity, or empty disks would need a choice for each write.
LEAST_FILL_PER_TURN = 1e-7
# By how much disks may be fuller than the emptiest, to be in a known group, and in a new one.
KNOWN_TOLERANCE, NEW_TOLERANCE = 0.03, 0.01
# So many small shards in a row go to one group, whose disks then write them in batches.
# With just one group, all but the first few keep one order, so reading them together asks k disks.
SMALL_RUN = 256
# How many of the emptiest disks are looked at first, for each one that is wanted.
CHOICES_PER_SHARD = 8


@dataclass
class _Turn:
    layout: Layout
    room_bytes: int


class _Ranking:
    """The disks that take new shards, by zone, and the emptiest first."""

    def __init__(self, disks: Iterable[DiskView], promised: Counter[str]) -> None:
        self.fills: dict[str, float] = {}
        self._ties: dict[str, tuple[int, int]] = {}
        self._zones: defaultdict[str, list[DiskView]] = defaultdict(list)
        on_node: defaultdict[str, int] = defaultdict(int)
        for position, disk in enumerate(disks):
            self.fills[disk.id] = _fill(disk, promised.get(disk.id, 0))
            # Among equals the nodes take turns, so that the first few are well spread.
            on_node[disk.node] += 1
            self._ties[disk.id] = on_node[disk.node], position
            self._zones[disk.zone].append(disk)
        for zone in self._zones.values():
            zone.sort(key=self._rank)

    def move(self, disk: DiskView, fill: float) -> None:
        if disk.id in self.fills:
            zone = self._zones[disk.zone]
            del zone[bisect.bisect_left(zone, self._rank(disk), key=self._rank)]
            self.fills[disk.id] = fill
            bisect.insort(zone, disk, key=self._rank)

    def emptiest(self, count: int) -> list[DiskView]:
        """About so many, from every zone alike."""
        depth = math.ceil(count / len(self._zones))
        leading = itertools.chain.from_iterable(zone[:depth] for zone in self._zones.values())
        return sorted(leading, key=self._rank)

    def _rank(self, disk: DiskView) -> tuple[float, tuple[int, int]]:
        return self.fills[disk.id], self._ties[disk.id]


class Placer:
    """Groups take turns at the segments of a profile. Between turns, a call costs one lookup."""

    def __init__(self, groups: Groups | None = None) -> None:
        self._groups = groups or Groups()
        self._disks: Disks = {}
        self._standing: list[tuple[object, ...]] = []
        self._ranking: _Ranking | None = None
        self._least_crowding: dict[int, Crowding] = {}
        self._turns: dict[tuple[Profile, int], _Turn] = {}
        self._promised: Counter[str] = Counter()
        self._calls: Counter[tuple[Profile, int]] = Counter()
        self._chance = random.Random(0)

    def update(self, disks: Disks, *, recounted: bool) -> None:
        """`recounted` says that stored_bytes now includes what was placed so far."""
        self._disks, self._ranking = disks, None
        if (standing := _standing(disks)) != self._standing:
            for turn in self._turns.values():
                self._promise(turn.layout, -turn.room_bytes)
            self._standing, self._turns, self._least_crowding = standing, {}, {}
        if recounted:
            self._promised.clear()
            for turn in self._turns.values():
                self._promise(turn.layout, turn.room_bytes)

    def place(self, profile: Profile, shard_bytes: int) -> Layout:
        disks = len(self._disks)
        is_small = shard_bytes <= SMALL_BYTES and not profile.n < disks <= FEW_DISKS
        calls = self._calls[profile, is_small] = self._calls[profile, is_small] + 1
        run = SMALL_RUN if is_small and (disks > FEW_DISKS or calls > SMALL_RUN) else 1
        number = calls // run % max(profile.n, disks // profile.n)
        turn = self._turns.get((profile, number))
        if turn is None or turn.room_bytes <= 0:
            layout = self._choose_layout(profile, number, shard_bytes)
            rooms = (self._room_bytes(self._disks[disk]) for _, disk in layout.slots)
            room = max(shard_bytes, min(rooms, default=0))
            turn = self._turns[profile, number] = _Turn(layout, room)
            self._promise(layout, room)
        if shard_bytes > turn.room_bytes:
            self._promise(turn.layout, shard_bytes - turn.room_bytes)
        turn.room_bytes = max(0, turn.room_bytes - shard_bytes)
        return turn.layout

    def _room_bytes(self, disk: DiskView) -> int:
        load = disk.stored_bytes + self._promised[disk.id]
        return int(max(load * GROWTH_PER_TURN, disk.capacity_bytes * LEAST_FILL_PER_TURN))

    def _choose_layout(self, profile: Profile, number: int, shard_bytes: int) -> Layout:
        """Data shards, and so reads, must reach every disk.

        With few disks, successive turns rotate a group's shards. With many, each disk has
        different shards in its different groups.
        """
        if self._ranking is None:
            self._ranking = _Ranking((d for d in self._disks.values() if d.eager), self._promised)
        if len(self._ranking.fills) > profile.n:
            chosen = sorted(self._choose_group(self._ranking, profile.n, shard_bytes))
        else:
            chosen = sorted(self._make_do(profile.n))
        has_many = len(self._disks) > FEW_DISKS
        shift = (self._chance.randrange(profile.n) if has_many else number) % max(1, len(chosen))
        rotated = chosen[shift:] + chosen[:shift]
        if len(rotated) < profile.n:
            return Layout.on(profile.k, [*rotated, *[None] * (profile.n - len(rotated))])
        group = self._groups.add(rotated)
        return Layout.on(profile.k, group if has_many else rotated)

    def _choose_group(self, ranking: _Ranking, width: int, shard_bytes: int) -> Sequence[str]:
        """One with the emptiest disk in it: a known one, if that disk has enough and one fits."""
        fills = ranking.fills
        choices, best = self._emptiest(ranking, width)
        known = [
            group
            for group in self._groups.of(best[0].id, width)
            if all(map(fills.__contains__, group))
        ]
        limits = sorted(fills[disk.id] for disk in best)
        least = crowding(best)

        def fits(group: Sequence[str], tolerance: float, slack: float = 0.0) -> bool:
            pairs = zip(sorted(map(fills.__getitem__, group)), limits, strict=True)
            is_empty = all(fill <= limit * (1 + tolerance) + slack for fill, limit in pairs)
            return is_empty and crowding(map(self._disks.__getitem__, group)) <= least

        if len(known) >= GROUPS_PER_DISK:
            known.sort(key=lambda group: max(map(fills.__getitem__, group)))
            # While disks hold few shards, one more or less is a large share, and means nothing.
            least_bytes = min(disk.capacity_bytes for disk in best)
            slack = 2 * max(shard_bytes / least_bytes, LEAST_FILL_PER_TURN)
            if group := next((g for g in known if fits(g, KNOWN_TOLERANCE, slack)), None):
                return group
        new = self._with_strangers(best, choices, fills)
        return new if fits(new, NEW_TOLERANCE) else [disk.id for disk in best]

    def _emptiest(self, ranking: _Ranking, width: int) -> tuple[list[DiskView], list[DiskView]]:
        """Some of the emptiest disks, and the best group among them, its emptiest member first."""
        if width not in self._least_crowding:
            eager = map(self._disks.__getitem__, ranking.fills)
            self._least_crowding[width] = crowding(choose_disks(eager, width, fill=None))
        count = CHOICES_PER_SHARD * width
        while True:
            choices = ranking.emptiest(count)
            best = choose_disks(choices, width, fill=None)
            is_best = len(best) == width and crowding(best) <= self._least_crowding[width]
            if is_best or len(choices) == len(ranking.fills):
                return choices, best
            count *= 4

    def _with_strangers(
        self, best: list[DiskView], choices: list[DiskView], fills: dict[str, float]
    ) -> list[str]:
        """Disks that fill together stay equally full, and would be chosen together for ever."""
        limits = {disk.zone: fills[disk.id] for disk in sorted(best, key=lambda d: fills[d.id])}
        highest = max(limits.values())
        near = [
            disk
            for disk in choices
            if fills[disk.id] <= limits.get(disk.zone, highest) * (1 + NEW_TOLERANCE)
        ]
        if len(near) == len(best):
            return [disk.id for disk in best]
        self._chance.shuffle(near)
        chosen, peers = best[:1], set[str]()
        for _ in best[1:]:
            peers.update(*self._groups.of(chosen[-1].id, len(best)))
            near.sort(key=lambda disk: disk.id in peers)
            chosen += choose_disks(near, 1, chosen, None)
        return [disk.id for disk in chosen]

    def _make_do(self, width: int) -> list[str]:
        """Sound disks first. If those are too few, others are assigned and will be owed a shard."""
        members = [d for d in self._disks.values() if d.membership is not Membership.REMOVED]
        chosen = [disk for disk in members if disk.eager]
        for tier in [disk for disk in members if disk.writable], members:
            if len(chosen) < width:
                chosen += choose_disks(
                    tier, width - len(chosen), chosen, lambda d: _fill(d, self._promised[d.id])
                )
        return [disk.id for disk in chosen]

    def _promise(self, layout: Layout, size: int) -> None:
        for _, disk in layout.slots:
            self._promised[disk] += size
            if self._ranking:
                view = self._disks[disk]
                self._ranking.move(view, _fill(view, self._promised[disk]))


def _fill(disk: DiskView, promised_bytes: int) -> float:
    return (disk.stored_bytes + promised_bytes) / disk.capacity_bytes


def _standing(disks: Disks) -> list[tuple[object, ...]]:
    return [
        (d.id, d.node, d.zone, d.device, d.membership, d.eager, d.writable) for d in disks.values()
    ]
