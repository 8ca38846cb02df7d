import random

import pytest
from msgspec.structs import replace

from coordinator.topology.health import assess
from coordinator.upkeep.repair.balance import plan_moves
from tests.paper import SHARD_BYTES, Paper, by_id, counted, disk, on


def rebalance(paper, targets):
    """Returns the bytes moved. One plan must do it all."""
    moved = paper.carry_out(plan_moves(paper.census, paper.disks, {}, targets))
    assert plan_moves(paper.census, paper.disks, {}, targets) == []
    return moved


def survives(paper):
    health = assess(paper.census, paper.disks)
    return health.survives_nodes, health.survives_zones


@pytest.mark.parametrize(("old", "new"), [(6, 1), (6, 6), (12, 2), (7, 20), (60, 1), (40, 10)])
@pytest.mark.parametrize("everywhere", [False, True])
def test_growth_moves_little_more_than_the_new_disks_share(old, new, everywhere):
    generator = random.Random(old + new)
    sizes = [10**7 * (generator.randint(2, 5) if old > 7 else 3) for _ in range(old + new)]
    disks = [disk(n, capacity=size) for n, size in enumerate(sizes)]
    paper = Paper(disks[:old]).place(200 * old)
    paper.add(*disks[old:])
    minimum = 200 * old * 6 * SHARD_BYTES * sum(sizes[old:]) / sum(sizes)
    assert rebalance(paper, by_id(disks if everywhere else disks[old:])) <= 1.2 * minimum
    assert paper.unevenness < 0.05


def test_a_disk_too_large_to_fill_takes_one_shard_of_everything():
    paper, large = Paper(map(disk, range(6))).place(600), disk(6, capacity=10**10)
    paper.add(large)
    assert rebalance(paper, [large.id]) == 600 * SHARD_BYTES


def test_a_new_zone_takes_its_share_of_every_segment_and_no_more():
    paper = Paper(disk(n, zone=f"z{n % 2}") for n in range(8)).place(800)
    new = [disk(n, zone="z2") for n in range(8, 12)]
    paper.add(*new)
    assert survives(paper) == (2, 0)
    assert rebalance(paper, by_id(new)) <= 1.2 * 800 * 2 * SHARD_BYTES
    assert survives(paper) == (2, 1)
    assert paper.unevenness < 0.05


def test_new_nodes_end_the_crowding_of_the_first():
    paper = Paper(disk(n, node="first") for n in range(6)).place(300)
    paper.add(*(disk(n, node=f"node{n // 2}") for n in range(6, 10)))
    assert rebalance(paper, []) == 300 * 4 * SHARD_BYTES
    assert survives(paper)[0] == 1


def test_levelling_never_costs_spread():
    paper = Paper(disk(n, zone=f"z{n % 3}") for n in range(6)).place(600)
    paper.add(disk(6, zone="z0"))
    assert rebalance(paper, paper.disks) <= 1.2 * 400 * SHARD_BYTES
    assert survives(paper) == (2, 1)
    assert paper.disks[disk(6).id].stored_bytes >= 0.95 * 400 * SHARD_BYTES


def test_spread_does_not_overfill_a_small_zone():
    paper, small = Paper(map(disk, range(6))).place(600), disk(6, zone="new", capacity=10**5)
    paper.add(small)
    rebalance(paper, [small.id])
    assert 0.8 < paper.disks[small.id].fill < 0.99


def test_what_repair_has_a_claim_on_is_left_alone():
    disks = by_id([disk(0, online=False), *map(disk, range(1, 8))])
    census = counted(on(0, 1, 2, 3, 4, 5), on(1, 2, 3, 4, 5, 6, owed=[0]), segments=100)
    assert plan_moves(census, disks, {}, disks) == []


def test_a_single_segment_is_not_passed_round():
    disks = by_id(map(disk, range(7)))
    assert plan_moves(counted(on(0, 1, 2, 3, 4, 5)), disks, {}, disks) == []


def test_uncollected_garbage_does_not_make_a_disk_give_more():
    paper = Paper(disk(n, capacity=10**6) for n in range(6)).place(900)
    paper.add(*(disk(n, capacity=10**6) for n in range(6, 12)))
    before = paper.disks
    capacities = {id_: view.capacity_bytes for id_, view in before.items()}
    rebalance(paper, before)
    littered = by_id(
        replace(view, free_bytes=min(view.free_bytes, before[id_].free_bytes))
        for id_, view in paper.disks.items()
    )
    assert plan_moves(paper.census, littered, {}, before) != []
    assert plan_moves(paper.census, littered, capacities, before) == []
