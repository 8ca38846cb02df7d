import random

import pytest
from msgspec.structs import replace

from coordinator.topology import census as census_module
from coordinator.topology.census import Census
from coordinator.topology.disks import Membership
from coordinator.topology.health import assess, judge
from coordinator.topology.layout import Layout, LayoutCount, stored_bytes
from coordinator.upkeep.repair.plan import work_order
from raidpoly.shards.profile import Profile
from tests.paper import by_id, disk, on


def rows(counts):
    return {(layout.key, segments, size) for layout, segments, size in counts}


@pytest.mark.parametrize("seed", range(10))
def test_through_any_changes_it_says_what_a_fresh_count_does(seed):
    chance, census = random.Random(seed), Census()
    every = by_id(disk(n, node=f"node{n // 2}", zone=f"zone{n % 3}") for n in range(12))
    disks, counts = dict(every), {}
    troubles = [
        {},
        {},
        {"online": False},
        {"behind": True},
        {"zone": "moved"},
        {"node": "moved"},
        {"device": "shared"},
        *({"membership": membership} for membership in Membership),
    ]
    for _ in range(60):
        slots = chance.sample([*every, None], chance.choice([3, 6]))
        new = Layout.on(2, slots).owing(chance.sample(range(3), chance.choice([0, 0, 1])))
        for layout in [chance.choice([new, new, new.for_record]), chance.choice([new, *counts])]:
            counts[layout] = LayoutCount(layout, chance.randint(1, 9), chance.randint(0, 999))
        for layout in chance.sample(list(counts), min(len(counts), chance.randrange(3))):
            del counts[layout]
        changed = chance.choice(list(every))
        disks = {**disks, changed: replace(every[changed], **chance.choice(troubles))}
        if chance.random() < 0.1:
            del disks[changed]
        census.follow(rows(counts.values()))
        if chance.random() < 0.3:
            continue
        assert set(census) == set(counts.values())
        assert +census.stored_bytes == +stored_bytes(counts.values())
        assert census.health(disks) == assess(counts.values(), disks)
        narrow = [count for count in counts.values() if count.layout.profile == (2, 1)]
        assert census.health_of(disks, [Profile(2, 1)], []) == assess(narrow, disks)
        due = work_order(census.unsettled(disks), disks, 0)
        assert set(due) == set(work_order(counts.values(), disks, 0))


def test_only_the_layouts_of_a_disk_that_changed_are_judged_again(monkeypatch):
    census, disks = Census(), by_id(map(disk, range(12)))
    first, second = on(*range(6)), on(*range(6, 12))
    census.follow(rows([(first, 1, 1), (second, 1, 1)]))
    census.health(disks)
    judged = []
    monkeypatch.setattr(census_module, "judge", lambda *a: judged.append(a[0]) or judge(*a))
    census.follow(rows([(first, 5, 5), (second, 2, 2)]))
    health = census.health(disks | by_id([disk(7, online=False)]))
    assert (health.segments_by_margin, judged) == ({1: 2, 2: 5}, [second])
