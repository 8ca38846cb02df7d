"""Decides whether a segment is sure to be readable after a fault."""

from collections import Counter
from collections.abc import Collection, Mapping

from raidpoly.shards.geometry import Geometry

Spans = list[tuple[int, int]]
"""Bytes [start, end) of a shard's payload."""


def recoverable(geometry: Geometry, erased: Collection[int], wrong: Mapping[int, Spans]) -> bool:
    """`erased` shards cannot be reached, and `wrong` ones may hold anything in their spans.

    Each stripe needs k good blocks, or else 2·errors + erasures ≤ m in each of its byte columns.
    """
    spare = geometry.profile.m - len(erased)
    for stripe in range(geometry.stripes):
        low, length = geometry.span(range(stripe, stripe + 1))
        clipped = (
            [(max(start, low), min(end, low + length)) for start, end in spans]
            for index, spans in wrong.items()
            if index not in erased
        )
        blocks = [hit for spans in clipped if (hit := [(s, e) for s, e in spans if s < e])]
        if len(blocks) > spare and 2 * _deepest_column(blocks) > spare:
            return False
    return True


def _deepest_column(blocks: list[Spans]) -> int:
    """The most blocks that are wrong in any one column."""
    steps: Counter[int] = Counter()
    for spans in blocks:
        reached = 0
        for start, end in sorted(spans):
            steps[max(start, reached)] += 1
            reached = max(reached, end)
            steps[reached] -= 1
    depth = deepest = 0
    for column in sorted(steps):
        depth += steps[column]
        deepest = max(deepest, depth)
    return deepest
