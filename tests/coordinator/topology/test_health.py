from coordinator.topology.disks import Membership
from coordinator.topology.health import assess, margin
from tests.paper import by_id, counted, disk, on

LAYOUT = on(0, 1, 2, 3, 4, 5)


def survives(census, disks):
    health = assess(census, by_id(disks))
    return health.survives_disks, health.survives_nodes, health.survives_zones


def test_failures_are_counted_by_disk_node_and_zone():
    disks = [disk(n, node=f"node{n // 2}", zone=f"zone{n // 4}") for n in range(6)]
    assert survives(counted(LAYOUT), disks) == (2, 1, 0)
    assert survives([], disks) == (None, None, None)


def test_the_weakest_segment_decides():
    census = counted(LAYOUT, segments=100) + counted(LAYOUT.owing([0]))
    health = assess(census, by_id(map(disk, range(6))))
    assert (health.survives_disks, health.degraded_segments) == (1, 1)
    assert health.segments_by_margin == {1: 1, 2: 100}


def test_offline_and_removed_disks_protect_nothing_and_draining_ones_do():
    disks = [
        disk(0, online=False),
        disk(1, membership=Membership.REMOVED),
        disk(2, membership=Membership.DRAINING),
        *map(disk, range(3, 6)),
    ]
    assert margin(LAYOUT, by_id(disks)) == 0
    assert margin(LAYOUT.owing([0, 5]), by_id(disks)) == -1


def test_a_degraded_record_does_not_lower_what_data_survives():
    health = assess(counted(LAYOUT, LAYOUT.for_record.owing([0])), by_id(map(disk, range(6))))
    assert (health.survives_disks, health.degraded_segments, health.degraded_records) == (2, 0, 1)
