import itertools
import random
from collections import Counter

import pytest

from coordinator.topology.disks import Membership
from coordinator.topology.placement import choose_disks, crowding
from tests.paper import Paper, disk


def test_shards_spread_over_zones_then_nodes():
    paper = Paper(disk(n, node=f"node{n // 4}", zone=f"zone{n // 8}") for n in range(24)).place(500)
    for layout in paper.segments:
        views = [paper.empty_disks[id_] for id_ in layout.disks]
        assert set(Counter(view.zone for view in views).values()) == {2}
        assert len({view.node for view in views}) == 6


@pytest.mark.parametrize("seed", range(20))
def test_no_other_choice_is_less_crowded(seed):
    generator = random.Random(seed)
    nodes = [generator.randrange(6) for _ in range(10)]
    disks = [
        disk(n, node=f"node{node}", zone=f"zone{node % 3}", stored_bytes=generator.randrange(99))
        for n, node in enumerate(nodes)
    ]
    count = generator.randint(2, 8)
    best = min(map(crowding, itertools.combinations(disks, count)))
    assert crowding(choose_disks(disks, count)) == best


def test_disks_of_mixed_size_fill_alike_with_few_layouts():
    paper = Paper(disk(n, capacity=10**7 * (1 + n % 4)) for n in range(40)).place(60_000)
    assert paper.unevenness < 0.05
    assert len(paper.segments) < 3000


def test_data_shards_reach_every_disk():
    paper = Paper(map(disk, range(6))).place(12)
    assert {layout.disks[0] for layout in paper.segments} == set(paper.empty_disks)


@pytest.mark.parametrize(
    "trouble",
    [{"online": False}, {"full": True}, {"lagging": True}, {"membership": Membership.DRAINING}],
)
def test_a_troubled_disk_is_used_only_when_there_is_no_other(trouble):
    troubled = disk(9, **trouble)
    for sound, used in (6, False), (5, True):
        paper = Paper([troubled, *map(disk, range(sound))]).place(20)
        assert {troubled.id in layout.disks for layout in paper.segments} == {used}


def test_a_removed_disk_is_never_used():
    paper = Paper([disk(9, membership=Membership.REMOVED), *map(disk, range(5))]).place(1)
    (layout,) = paper.segments
    assert (layout.disks[5], layout.owed) == (None, {5})
