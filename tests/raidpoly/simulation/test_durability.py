import math
import random
import statistics

import pytest
from msgspec.structs import replace

from raidpoly.protocol.reports.simulate import Scenario
from raidpoly.shards.profile import Profile
from raidpoly.simulation.durability import (
    YEAR_SECONDS,
    forecast,
    group_mttdl,
    mttdl_years,
    unreadable_chance,
)

RATES = pytest.mark.parametrize(("fail", "mend"), [(0.02, 400.0), (1e-4, 1e5), (2.0, 3.0)])


@RATES
@pytest.mark.parametrize("n", [2, 6, 200])
def test_one_parity_matches_its_closed_form(n, fail, mend):
    expected = ((2 * n - 1) * fail + mend) / (n * (n - 1) * fail**2)
    assert float(group_mttdl(Profile(n - 1, 1), fail, mend, 0)) == pytest.approx(expected, 1e-12)


@RATES
@pytest.mark.parametrize("n", [3, 6, 200])
def test_two_parities_match_their_closed_form(n, fail, mend):
    above = mend**2 + 2 * (n - 1) * fail * mend + (3 * n * n - 6 * n + 2) * fail**2
    expected = above / (n * (n - 1) * (n - 2) * fail**3)
    assert float(group_mttdl(Profile(n - 2, 2), fail, mend, 0)) == pytest.approx(expected, 1e-12)


def years_until_loss(profile, scenario, chance):
    """Follows each disk's lifetime, the scrubs and the bad sectors, with no chain."""
    rebuild = scenario.disk_bytes / scenario.rebuild_bytes_per_second / YEAR_SECONDS
    scrub = scenario.scrub_seconds / YEAR_SECONDS
    sector_rate = scenario.unreadable_rate * 8 * scenario.disk_bytes
    deaths = [chance.expovariate(scenario.annual_failure_rate) for _ in range(profile.n)]
    rebuilt, phase = math.inf, chance.uniform(0, scrub)
    while True:
        if rebuilt < min(deaths):
            now, rebuilt = rebuilt, math.inf
            deaths.append(now + chance.expovariate(scenario.annual_failure_rate))
        else:
            deaths.remove(now := min(deaths))
            unscrubbed = (now + phase) % scrub
            bad_sector = any(chance.expovariate(sector_rate) < unscrubbed for _ in deaths)
            if len(deaths) < profile.k or (len(deaths) == profile.k and bad_sector):
                return now
        if len(deaths) < profile.n and rebuilt == math.inf:
            rebuilt = now + chance.expovariate(1 / rebuild)


@pytest.mark.parametrize("profile", [Profile(5, 1), Profile(4, 2), Profile(1, 2), Profile(5, 3)])
def test_the_chain_agrees_with_monte_carlo(profile):
    scenario = Scenario(
        disks=3 * profile.n,
        annual_failure_rate=0.8,
        rebuild_bytes_per_second=3e6,
        unreadable_rate=3e-13,
        scrub_seconds=7 * 86400,
    )
    chance = random.Random(1)
    samples = [years_until_loss(profile, scenario, chance) for _ in range(3000)]
    error = statistics.stdev(samples) / math.sqrt(len(samples))
    assert abs(3 * float(mttdl_years(profile, scenario)) - statistics.mean(samples)) < 4 * error
    # The sectors matter enough here for the comparison to notice them.
    clean = 3 * float(mttdl_years(profile, replace(scenario, unreadable_rate=0)))
    assert clean - statistics.mean(samples) > 4 * error


def test_the_chance_of_a_bad_sector_is_continuous_where_its_formula_changes():
    scenario = Scenario(disk_bytes=1, scrub_seconds=YEAR_SECONDS)
    rates = 0.9999e-6 / 8, 1.0001e-6 / 8
    low, high = (unreadable_chance(replace(scenario, unreadable_rate=r), 1) for r in rates)
    assert low == pytest.approx(high, 1e-3)


@pytest.mark.parametrize(
    "worse",
    [
        {"disks": 24},
        {"disk_bytes": 2 * 10**13},
        {"annual_failure_rate": 0.03},
        {"unreadable_rate": 1e-13},
        {"rebuild_bytes_per_second": 1e7},
        {"scrub_seconds": 1e7},
    ],
)
def test_every_input_moves_every_forecast_the_right_way(worse):
    pairs = zip(forecast(Scenario()).forecasts, forecast(Scenario(**worse)).forecasts, strict=True)
    assert all(a.annual_loss_probability < b.annual_loss_probability for a, b in pairs)


def test_extremes_give_finite_figures():
    report = forecast(Scenario(profiles=["1+254", "254+1", "17+3"], disks=100_000))
    assert [row.scheme for row in report.forecasts[3:]] == ["3× replication", "RAID 5", "RAID 6"]
    assert 300 < report.forecasts[0].nines < math.inf
    assert all(0 < row.annual_loss_probability <= 1 for row in report.forecasts)
    assert all(0 < row.mttdl_years < math.inf for row in report.forecasts)
    assert len(forecast(Scenario(profiles=["1+1"], disks=2)).forecasts) == 2
