"""The catalog's count of segments by layout, kept in memory with what follows from it.

Only a layout whose count has changed is counted again, and only one that is new, or has a disk
whose standing has changed, is judged again.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator

from coordinator.topology.disks import Disks, Membership
from coordinator.topology.groups import Groups
from coordinator.topology.health import Health, Verdict, judge, summarize
from coordinator.topology.layout import LayoutCount, parse_layout
from raidpoly.shards.profile import Profile

CensusRow = tuple[bytes, int, int]
"""A layout's key, its segments, and their payload on each of its disks."""


class Census:
    def __init__(self) -> None:
        self.groups = Groups()
        self.stored_bytes: Counter[str] = Counter()
        """The payload of the good shards, by disk."""
        self._rows: dict[bytes, CensusRow] = {}
        self._counts: dict[bytes, LayoutCount] = {}
        self._by_disk: defaultdict[str, set[bytes]] = defaultdict(set)
        self._owing: set[bytes] = set()
        self._standings: set[tuple[object, ...]] = set()
        self._verdicts: dict[bytes, Verdict] = {}
        self._unjudged: set[bytes] = set()
        self._segments: Counter[Verdict] = Counter()

    def __iter__(self) -> Iterator[LayoutCount]:
        return iter(self._counts.values())

    def follow(self, rows: Collection[CensusRow]) -> None:
        """Given the whole table. So it does not matter who changed that, or in which order."""
        known = self._rows
        for row in [row for row in rows if known.get(row[0]) != row]:
            self._set(*row)
            known[row[0]] = row
        if len(known) > len(rows):
            for key in known.keys() - {row[0] for row in rows}:
                del known[key]
                self._forget(key)

    def on(self, disks: Iterable[str]) -> list[LayoutCount]:
        """The layouts that name any of these disks."""
        return self._listed(self._keys_on(disks))

    def unsettled(self, disks: Disks) -> list[LayoutCount]:
        """All that repair could change: those that owe a shard, or have a disk away or leaving."""
        sound = {d.id for d in disks.values() if d.online and d.membership is Membership.ACTIVE}
        return self._listed(self._owing | self._keys_on(self._by_disk.keys() - sound))

    def health(self, disks: Disks) -> Health:
        self._judge(disks)
        return summarize(self._segments)

    def data_profiles(self, disks: Disks) -> set[Profile]:
        self._judge(disks)
        return {verdict.profile for verdict in +self._segments if not verdict.record}

    def health_of(
        self, disks: Disks, profiles: Collection[Profile], layouts: Iterable[bytes]
    ) -> Health:
        """Of the data that has one of these profiles, or one of these layouts."""
        self._judge(disks)
        named = {self._verdicts.get(key) for key in layouts}
        return summarize(
            {
                verdict: segments
                for verdict, segments in self._segments.items()
                if not verdict.record and (verdict.profile in profiles or verdict in named)
            }
        )

    def _set(self, key: bytes, segments: int, shard_bytes: int) -> None:
        if (before := self._counts.get(key)) is None:
            before = LayoutCount(parse_layout(key), 0, 0)
            self._unjudged.add(key)
            self.groups.learn([before.layout])
            for disk in filter(None, before.layout.disks):
                self._by_disk[disk].add(key)
            if before.layout.owed:
                self._owing.add(key)
        layout = before.layout
        self._counts[key] = LayoutCount(layout, segments, shard_bytes)
        for index, disk_id in enumerate(layout.disks):
            if disk_id and index not in layout.owed:
                self.stored_bytes[disk_id] += shard_bytes - before.shard_bytes
        if verdict := self._verdicts.get(key):
            self._segments[verdict] += segments - before.segments

    def _forget(self, key: bytes) -> None:
        self._set(key, 0, 0)
        for disk in filter(None, self._counts.pop(key).layout.disks):
            self._by_disk[disk].discard(key)
        self._verdicts.pop(key, None)
        self._unjudged.discard(key)
        self._owing.discard(key)

    def _judge(self, disks: Disks) -> None:
        standings: set[tuple[object, ...]] = {
            (d.id, d.node, d.zone, d.device) for d in disks.values() if d.counts and not d.behind
        }
        changed = (str(standing[0]) for standing in standings ^ self._standings)
        known = {verdict: verdict for verdict in self._segments}
        for key in self._unjudged | self._keys_on(changed):
            layout, segments, _ = self._counts[key]
            if before := self._verdicts.get(key):
                self._segments[before] -= segments
            verdict = judge(layout, disks)
            self._verdicts[key] = known.setdefault(verdict, verdict)
            self._segments[verdict] += segments
        self._standings, self._unjudged = standings, set()

    def _keys_on(self, disks: Iterable[str]) -> set[bytes]:
        return set().union(*(self._by_disk.get(disk, ()) for disk in disks))

    def _listed(self, keys: Iterable[bytes]) -> list[LayoutCount]:
        return [self._counts[key] for key in sorted(keys)]
