"""How a placement's groups of disks overlap, which is all that the durability model needs of it."""

import math
import random
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from raidpoly.shards.profile import GROUPS_PER_DISK, Profile

SAMPLES = 2000


class Overlap(NamedTuple):
    groups: int
    sharing: list[float]
    """Entry j is for j+1 disks that are in a group together: how many such groups there are.

    It is the mean over the different sets of j+1 disks, and goes up to m+1 of them.
    """


def separate(profile: Profile, disks: int) -> Overlap:
    """As in RAID, where each disk is in one group."""
    return Overlap(max(1, disks // profile.n), [1.0] * (profile.m + 1))


def expected(profile: Profile, disks: int) -> Overlap:
    """For a cluster that does not exist yet: as many groups as placement makes, drawn at random."""
    possible = math.comb(disks, profile.n)
    groups = min(possible, math.ceil(disks * GROUPS_PER_DISK / profile.n))
    sharing = []
    for size in range(1, profile.m + 2):
        containing = math.comb(disks - size, profile.n - size)
        if groups > possible - containing:
            covered = 1.0
        else:
            # The groups all differ, so on average half of them are out of each draw.
            covered = -math.expm1(groups * math.log1p(-containing / (possible - groups // 2)))
        mean = groups * containing / possible
        sharing.append(max(1.0, mean / covered) if covered else 1.0)
    return Overlap(groups, sharing)


def measured(profile: Profile, placed: Iterable[Collection[str]]) -> Overlap:
    """Of real groups, of which there must be one. Beyond single disks, it is from a sample."""
    groups = sorted({tuple(sorted(group)) for group in placed})
    groups_of: defaultdict[str, set[int]] = defaultdict(set)
    for number, group in enumerate(groups):
        for disk in group:
            groups_of[disk].add(number)
    # A set that is in c groups is drawn c times as often, so it counts for 1/c.
    chance, weights = random.Random(0), [0.0] * (profile.m + 1)
    for _ in range(SAMPLES):
        drawn = chance.sample(chance.choice(groups), profile.m + 1)
        common = groups_of[drawn[0]]
        for size, disk in enumerate(drawn):
            common = common & groups_of[disk]
            weights[size] += 1 / len(common)
    per_disk = len(groups) * profile.n / len(groups_of)
    return Overlap(len(groups), [per_disk, *(min(per_disk, SAMPLES / w) for w in weights[1:])])
