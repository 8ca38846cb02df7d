import itertools
import math
import random
import statistics

import pytest

from raidpoly.protocol.reports.simulate import Scenario
from raidpoly.shards.profile import Profile
from raidpoly.simulation.durability import YEAR_SECONDS, mttdl_years
from raidpoly.simulation.overlap import expected, measured, separate

PROFILE = Profile(4, 2)


def random_groups(profile, disks, count):
    chance, names = random.Random(disks), [str(number) for number in range(disks)]
    return {frozenset(chance.sample(names, profile.n)) for _ in range(count)}


@pytest.mark.parametrize("disks", [6, 7, 12, 60])
def test_sampling_and_the_formula_agree_with_counting(disks):
    supposed = expected(PROFILE, disks)
    groups = list(random_groups(PROFILE, disks, 20 * supposed.groups))
    groups = random.Random(1).sample(sorted(map(sorted, groups)), supposed.groups)
    counted = [
        len(groups)
        * math.comb(PROFILE.n, size)
        / len({part for group in groups for part in itertools.combinations(group, size)})
        for size in (1, 2, 3)
    ]
    assert measured(PROFILE, groups).sharing == pytest.approx(counted, rel=0.05)
    assert supposed.sharing == pytest.approx(counted, rel=0.05)


def test_groups_that_do_not_overlap_are_as_raid():
    assert measured(PROFILE, ["abcdef", "fedcba", "ghijkl"]) == separate(PROFILE, 12)


def years_until_loss(profile, groups_of, failure, rebuild, chance):
    """Follows each group's missing shards. The least protected share all the speed."""
    now, missing = 0.0, {}
    per_disk = statistics.mean(map(len, groups_of.values()))
    while True:
        rates = [failure * len(groups_of), rebuild * per_disk * bool(missing)]
        now += chance.expovariate(sum(rates))
        if chance.choices([True, False], rates)[0]:
            failed = chance.choice(list(groups_of))
            for group in groups_of[failed]:
                missing.setdefault(group, set()).add(failed)
                if len(missing[group]) > profile.m:
                    return now
        else:
            worst = max(missing, key=lambda group: len(missing[group]))
            missing[worst].remove(min(missing[worst]))
            if not missing[worst]:
                del missing[worst]


@pytest.mark.parametrize(("profile", "rebuild"), [(Profile(3, 1), 150), (Profile(4, 2), 15)])
def test_the_chain_is_near_a_simulation_of_overlapping_groups(profile, rebuild):
    groups = sorted(map(tuple, map(sorted, random_groups(profile, 24, 16))))
    groups_of = {}
    for group in groups:
        for disk in group:
            groups_of.setdefault(disk, []).append(group)
    chance = random.Random(1)
    years = statistics.mean(
        years_until_loss(profile, groups_of, 0.2, rebuild, chance) for _ in range(60)
    )
    scenario = Scenario(
        disks=len(groups_of),
        disk_bytes=int(YEAR_SECONDS),
        rebuild_bytes_per_second=rebuild,
        annual_failure_rate=0.2,
        unreadable_rate=0,
    )
    forecast = float(mttdl_years(profile, scenario, measured(profile, groups)))
    assert 0.5 < forecast / years < 2
