import pytest

from coordinator.upkeep.membership import fit
from raidpoly.shards.profile import Profile
from tests.paper import PROFILE, by_id, counted, disk, on

CENSUS = counted(on(0, 1, 2, 3, 4, 5), segments=3)


def ids(*numbers):
    return [disk(number).id for number in numbers]


@pytest.mark.parametrize(
    ("disks", "expected"),
    [
        ([disk(n) for n in range(6)], []),
        ([disk(n, zone=f"z{n % 3}", online=bool(n)) for n in range(6)], []),
        ([disk(n) for n in range(5)], ["needs 6 disks, and the cluster has 5"]),
        ([disk(n, node=f"n{n % 2}") for n in range(12)], ["3 or more nodes"]),
        ([disk(n, zone=f"z{n % 2}") for n in range(6)], ["3 or more zones"]),
        ([disk(n, zone=f"z{min(n, 2)}") for n in range(9)], ["loss of a zone"]),
    ],
)
def test_a_warning_names_what_is_too_few(disks, expected):
    warnings = fit.layout_warnings([PROFILE, PROFILE], by_id(disks))
    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


def test_a_profile_needs_room_on_every_one_of_n_disks():
    disks = by_id([disk(0, capacity=10), *map(disk, range(1, 6))])
    assert fit.cannot_hold(PROFILE, disks, 60) is None
    assert "room" in fit.cannot_hold(PROFILE, disks, 6000)
    assert "needs 7" in fit.cannot_hold(Profile(4, 3), disks)


def test_data_is_lost_only_with_the_shards_that_it_needs():
    disks = by_id([disk(0, online=False), *map(disk, range(1, 6))])
    assert fit.segments_lost(CENSUS, disks, ids(0, 1)) == 0
    assert fit.segments_lost(CENSUS, disks, ids(1, 2)) == 3
    assert fit.segments_lost(counted(on(0, 1, 2, 3, 4, 5, owed=[1, 2])), disks, ids(1)) == 0


@pytest.mark.parametrize(
    ("spares", "words"),
    [
        ([], "5 would be left"),
        ([disk(6, online=False)], "no other working disk"),
        ([disk(6, full=True)], "no other working disk"),
        ([disk(6)], None),
    ],
)
def test_a_disk_can_be_spared_when_its_shards_have_somewhere_to_go(spares, words):
    reason = fit.cannot_spare(CENSUS, by_id([*map(disk, range(6)), *spares]), ids(0), [PROFILE])
    assert words in reason if words else reason is None


def test_free_space_counts_only_on_disks_that_can_take_the_shards():
    disks = by_id([*map(disk, range(6)), disk(6, capacity=100)])
    assert "free space" in fit.cannot_spare(CENSUS, disks, ids(0), [PROFILE])
