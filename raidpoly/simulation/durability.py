"""Forecasts data loss with a continuous-time Markov chain.

The chain is in state i while i failed disks are in a group together. It goes up when another disk
that shares a group with all of them fails, and down when what they have in common is rebuilt. Data
is lost on leaving state m upwards, or on entering it when one of the k disks left has an unreadable
sector there that no scrub has found yet.

With separate groups of n disks, as in RAID, that is up at the rate (n−i)·λ and down at the rebuild
rate μ. Where groups overlap, more disks can take it up, but failed disks have less in common, and
repair takes that first.
"""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal

from msgspec.structs import replace

from raidpoly.codec.reed_solomon import MAX_SHARDS
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.simulate import Durability, Forecast, Scenario
from raidpoly.shards.profile import Profile
from raidpoly.simulation.overlap import Overlap, expected, separate

YEAR_SECONDS = 365.25 * 86400
CURVE_RATES = [0.0025 * 2 ** (step / 2) for step in range(13)]
_LONGEST_YEARS = Decimal("1e300")

ASSUMPTIONS = [
    "Disks fail independently and at a constant rate. A bad batch, a fire, a bug or a mistaken "
    "delete is not counted, and any of them is likelier than the smallest figures here.",
    "The disks are full, and each one's data lies evenly on its groups of k+m disks. Those are the "
    "cluster's own, for a profile that holds data there. Otherwise they are as many as placement "
    "would make, drawn at random. Replication and RAID have separate groups.",
    "A failure is noticed at once and a spare is at hand. The least protected data is rebuilt "
    "first, at the full speed, in an exponentially distributed time.",
    "Sectors become unreadable at a constant rate and stay so until the next scrub. One loses "
    "data only if its group has no parity left.",
    "Any loss counts, however small. The annual probability is 1 − exp(−1 year / MTTDL).",
    "RAID 5 and RAID 6 are as wide as the first profile, and are scrubbed and rebuilt alike.",
]


def group_mttdl(
    profile: Profile,
    failure: float,
    rebuild: float,
    unreadable: float,
    sharing: Sequence[float] | None = None,
) -> Decimal:
    """The chain's exact mean time to loss, in the rates' unit of time, in O(m) steps.

    `unreadable` is the chance of a loss on entering state m. Working down from state m, `lost` is
    the chance that a visit to a state ends in loss before it ends in the state below, and `time`
    is how long it lasts. Rates never cancel here as they do in a general linear solver, and
    Decimal has the range for 254 parities. The time is for n disks, and `sharing` is an Overlap's.
    """
    shared = [Decimal(groups) for groups in sharing or [1] * (profile.m + 1)]
    shared.insert(0, shared[0])
    lost, time, hit = Decimal(1), Decimal(0), Decimal(unreadable)
    for state in range(profile.m, -1, -1):
        up = (profile.n - state) * Decimal(failure) * shared[state] / shared[state + 1]
        leaving = up * lost + (Decimal(rebuild) * shared[1] / shared[state] if state else 0)
        lost, time = up * lost / leaving, (1 + up * time) / leaving
        if state == profile.m:
            lost, time = hit + (1 - hit) * lost, (1 - hit) * time
    return time


def unreadable_chance(scenario: Scenario, disks: float) -> float:
    """That some of so many disks has a bad sector, at a random moment between two scrubs."""
    per_year = scenario.unreadable_rate * 8 * scenario.disk_bytes * disks
    per_scrub = per_year * scenario.scrub_seconds / YEAR_SECONDS
    if per_scrub < 1e-6:
        return per_scrub / 2
    return 1 + math.expm1(-per_scrub) / per_scrub


def mttdl_years(profile: Profile, scenario: Scenario, overlap: Overlap | None = None) -> Decimal:
    """By default for separate groups."""
    sharing = (overlap or separate(profile, scenario.disks)).sharing
    rebuild = YEAR_SECONDS * scenario.rebuild_bytes_per_second / scenario.disk_bytes
    unreadable = unreadable_chance(scenario, profile.k * sharing[profile.m - 1] / sharing[0])
    group = group_mttdl(profile, scenario.annual_failure_rate, rebuild, unreadable, sharing)
    return group * profile.n / max(scenario.disks, profile.n)


def forecast(
    scenario: Scenario, *, widen: bool = False, placed: Mapping[Profile, Overlap] | None = None
) -> Durability:
    """`widen` allows more disks to be supposed, if a profile needs them.

    `placed` has the overlap of a real cluster's groups, for the profiles that it has data in.
    """
    profiles = list(dict.fromkeys(map(Profile.parse, scenario.profiles)))
    if widen:
        scenario = replace(scenario, disks=max(scenario.disks, *(p.n for p in profiles)))
    for profile in profiles:
        if profile.n > scenario.disks:
            raise RaidpolyError(
                f"Profile {profile} needs {profile.n} disks, and the forecast is for "
                f"{scenario.disks}. Give more with --disks."
            )
    width = min(max(profiles[0].n, 4), scenario.disks, MAX_SHARDS)
    schemes = [
        (f"raidpoly {p}", p, (placed or {}).get(p) or expected(p, scenario.disks)) for p in profiles
    ]
    peers = [
        ("3× replication", Profile(1, 2)),
        ("RAID 5", Profile(width - 1, 1)),
        ("RAID 6", Profile(width - 2, 2)),
    ]
    schemes += [
        (name, p, separate(p, scenario.disks))
        for name, p in peers
        if p.valid and p.n <= scenario.disks
    ]
    forecasts = [_forecast_one(*scheme, scenario) for scheme in schemes]
    return Durability(scenario=scenario, forecasts=forecasts, assumptions=ASSUMPTIONS)


def _forecast_one(scheme: str, profile: Profile, overlap: Overlap, scenario: Scenario) -> Forecast:
    years = mttdl_years(profile, scenario, overlap)
    probability = _annual_probability(years)
    varied = (replace(scenario, annual_failure_rate=rate) for rate in CURVE_RATES)
    return Forecast(
        scheme=scheme,
        profile=str(profile),
        overhead=profile.n / profile.k,
        usable_bytes=scenario.disks * scenario.disk_bytes * profile.k // profile.n,
        annual_loss_probability=probability,
        mttdl_years=float(min(years, _LONGEST_YEARS)),
        nines=float(years.log10()) if years > _LONGEST_YEARS else abs(math.log10(probability)),
        curve=[
            (s.annual_failure_rate, _annual_probability(mttdl_years(profile, s, overlap)))
            for s in varied
        ],
        groups=overlap.groups,
    )


def _annual_probability(years: Decimal) -> float:
    return -math.expm1(-1 / float(min(years, _LONGEST_YEARS)))
