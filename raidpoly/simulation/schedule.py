"""A drill's faults, as a pure function of its seed."""

import random
from typing import NamedTuple

from raidpoly.shards.profile import Profile

LASTING = ["fail", "read-only", "wipe", "rollback", "corrupt", "fill", "slow", "hang", "kill"]
DAMAGING = ["rot", "scatter", "truncate", "misdirect", "lie"]
PAST_THE_LIMITS = ["outage", "ruin"]
KINDS = [*LASTING, *DAMAGING, *PAST_THE_LIMITS, "kill-coordinator"]
# Each round has every kind once, then one of these.
INTERLUDES = ["audit", "audit", "kill-everything"]
PACE_SECONDS = 0.5
# The longest lets a hang be noticed, and the grace period end.
DURATIONS_SECONDS = [0.5, 1.0, 1.5, 2.5, 7.0]


class Step(NamedTuple):
    at_seconds: float
    kind: str
    """One of KINDS or INTERLUDES, or `restore`."""
    node: int
    seed: int = 0
    """For the choices that depend on what is stored by then."""


def make_schedule(seed: int, seconds: float, profile: Profile, nodes: int) -> list[Step]:
    """Lasting faults overlap, on up to m nodes at once. Some are still active at the end."""
    chance = random.Random(f"schedule {seed}")
    steps: list[Step] = []
    ends: dict[int, float] = {}
    deck: list[str] = []
    now = 0.0
    while (now := now + chance.uniform(0.2, 1.8) * PACE_SECONDS) < seconds:
        deck = deck or [chance.choice(INTERLUDES), *chance.sample(KINDS, len(KINDS))]
        kind = deck.pop()
        for node in sorted(ends, key=ends.__getitem__):
            if ends[node] <= now or (kind in LASTING and len(ends) >= profile.m):
                steps.append(Step(min(now, ends.pop(node)), "restore", node))
        node = chance.choice([node for node in range(nodes) if node not in ends])
        if kind in LASTING:
            ends[node] = now + chance.choice(DURATIONS_SECONDS)
        steps.append(Step(now, kind, node, chance.getrandbits(62)))
    return steps
