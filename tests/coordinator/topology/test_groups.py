"""With many disks, writes, repair and rebalancing keep to few groups of them."""

import functools
from collections import Counter, defaultdict

import pytest
from msgspec.structs import replace

from coordinator.topology.groups import Groups
from coordinator.topology.placement import crowding
from coordinator.topology.placer import SMALL_RUN, Placer
from coordinator.topology.spares import Snapshot
from coordinator.upkeep.repair.balance import plan_moves
from coordinator.upkeep.repair.plan import wanted_layout
from raidpoly.shards.profile import GROUPS_PER_DISK
from raidpoly.simulation import overlap
from tests.paper import PROFILE, SHARD_BYTES, Paper, by_id, disk

DISKS = 150
BATCH = 100
"""Segments that are placed at once, so that they count as a large write."""


def many_disks():
    return [disk(n, node=f"node{n // 5}", zone=f"zone{n // 5 % 3}") for n in range(DISKS)]


def groups_of(paper):
    groups = Groups()
    groups.learn(+paper.segments)
    return groups


def write(paper, batches_per_disk):
    """As a coordinator that has just started."""
    placer = Placer(groups_of(paper))
    placer.update(paper.disks, recounted=True)
    for _ in range(batches_per_disk * DISKS // PROFILE.n):
        paper.segments[placer.place(PROFILE, BATCH * SHARD_BYTES)] += BATCH
    return paper


@functools.cache
def filled_segments():
    return write(Paper(many_disks()), 200).segments


@pytest.fixture
def paper():
    paper = Paper(many_disks())
    paper.segments = filled_segments().copy()
    return paper


def test_groups_stop_growing_with_the_data_and_outlast_a_restart(paper):
    before = len(paper.segments)
    assert before < 1.5 * DISKS * GROUPS_PER_DISK / PROFILE.n
    assert len(write(paper, 200).segments) < 1.05 * before
    assert paper.unevenness < 0.05
    assert {crowding(map(paper.empty_disks.get, x.disks)) for x in paper.segments} == {(3, 0, 0)}
    assert {id_ for x in paper.segments for id_ in x.disks[: PROFILE.k]} == set(paper.empty_disks)


def test_every_disk_has_fifty_others_to_be_rebuilt_from(paper):
    peers = defaultdict(set)
    for layout in paper.segments:
        for id_ in layout.disks:
            peers[id_].update(layout.disks)
    assert min(map(len, peers.values())) > 50


def test_the_forecast_without_a_cluster_overlaps_as_real_placement_does(paper):
    real = overlap.measured(PROFILE, (layout.disks for layout in paper.segments))
    supposed = overlap.expected(PROFILE, DISKS)
    assert supposed.groups == pytest.approx(real.groups, rel=0.3)
    assert supposed.sharing == pytest.approx(real.sharing, rel=0.3)


def test_a_known_group_is_passed_over_while_one_of_its_disks_is_away(paper):
    away, before = disk(0, node="node0", zone="zone0", online=False), paper.segments.copy()
    paper.add(away)
    assert not any(away.id in layout.disks for layout in write(paper, 20).segments - before)


def test_small_writes_come_in_runs_and_large_ones_take_turns(paper):
    placer = Placer(groups_of(paper))
    placer.update(paper.disks, recounted=True)
    assert len({placer.place(PROFILE, 100) for _ in range(2 * SMALL_RUN)}) <= 3
    assert len({placer.place(PROFILE, BATCH * SHARD_BYTES) for _ in range(20)}) > 15


def test_a_rebuild_spreads_without_shattering_the_layouts(paper):
    dead = disk(0, node="node0", zone="zone0", online=False)
    paper.add(dead)
    before, written = len(paper.segments), Counter()
    while due := [layout for layout in +paper.segments if dead.id in layout.disks]:
        disks = Snapshot(paper.disks, groups_of(paper))
        for layout in due:
            wanted, count = wanted_layout(layout, disks, 0), min(paper.segments[layout], BATCH)
            assert crowding(map(disks.get, wanted.disks)) == (3, 0, 0)
            paper.segments.update({layout: -count, wanted: count})
            written.update(set(wanted.disks) - set(layout.disks))
    del paper.empty_disks[dead.id]
    assert len(written) > 25
    assert len(+paper.segments) - before < 50
    assert paper.unevenness < 0.06


def test_a_disk_that_is_new_takes_the_rebuild_and_the_only_spare_is_found(paper):
    layout, new = next(iter(paper.segments)), disk(DISKS, zone="zone3")
    disks = paper.disks
    disks[layout.disks[0]] = replace(disks[layout.disks[0]], online=False)
    assert wanted_layout(layout, disks | by_id([new]), 0).disks[0] == new.id
    full = by_id(replace(view, full=True) for view in disks.values())
    assert wanted_layout(layout, full, 0) == layout
    spare = next(view for view in disks.values() if view.id not in layout.disks)
    assert wanted_layout(layout, full | by_id([spare]), 0).disks[0] == spare.id


def test_a_new_disk_is_filled_with_few_moves(paper):
    new = disk(DISKS, zone="zone0")
    paper.add(new)
    moves = plan_moves(paper.census, paper.disks, {}, [new.id])
    paper.carry_out(moves)
    assert len(moves) < 70
    assert paper.unevenness < 0.05
    assert {paper.segments[move.actual] for move in moves if move.is_whole} == {0}
