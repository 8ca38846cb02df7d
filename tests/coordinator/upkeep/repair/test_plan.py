from coordinator.topology.disks import Membership
from coordinator.upkeep.repair.plan import to_write, wanted_layout, work_order
from tests.paper import by_id, counted, disk, on

LAYOUT = on(0, 1, 2, 3, 4, 5)
GRACE = 600


def cluster(*special, count=7):
    return by_id([*map(disk, range(count)), *special])


def test_an_owed_shard_is_rewritten_where_it_is():
    wanted = wanted_layout(LAYOUT.owing([2]), cluster(), GRACE)
    assert wanted == LAYOUT
    assert to_write(LAYOUT.owing([2]), wanted) == [2]


def test_a_disk_that_is_away_keeps_its_shard_for_the_grace_period():
    for seconds, wanted in (599, LAYOUT), (600, on(6, 1, 2, 3, 4, 5)):
        away = disk(0, online=False, offline_seconds=seconds)
        assert wanted_layout(LAYOUT, cluster(away), GRACE) == wanted


def test_a_segment_one_failure_from_loss_gets_no_grace():
    disks = cluster(disk(0, online=False), disk(1, online=False), count=8)
    assert wanted_layout(LAYOUT, disks, GRACE) == on(6, 7, 2, 3, 4, 5)


def test_a_draining_disk_keeps_its_shard_until_there_is_a_spare():
    draining = disk(3, membership=Membership.DRAINING)
    assert wanted_layout(LAYOUT, cluster(draining, count=6), GRACE) == LAYOUT
    assert wanted_layout(LAYOUT, cluster(draining), GRACE) == on(0, 1, 2, 6, 4, 5)


def test_the_one_spare_goes_to_the_dead_disk_that_is_being_replaced():
    disks = cluster(
        disk(0, membership=Membership.DRAINING),
        disk(1, online=False),
        disk(2, online=False, membership=Membership.DRAINING),
    )
    assert wanted_layout(LAYOUT, disks, 0) == on(0, 1, 6, 3, 4, 5)


def test_a_spare_keeps_the_spread_before_it_is_the_emptiest():
    disks = [disk(n, zone=f"z{n % 3}", stored_bytes=n == 6, online=n != 0) for n in range(9)]
    assert wanted_layout(LAYOUT, by_id(disks), 0) == on(6, 1, 2, 3, 4, 5)


def test_the_least_protected_data_comes_first_and_records_last():
    one, two, record = LAYOUT.owing([0]), LAYOUT.owing([0, 1]), LAYOUT.for_record.owing(range(5))
    order = work_order(counted(record, LAYOUT, one, two), cluster(), GRACE)
    assert [count.layout for count in order] == [two, one, record]
