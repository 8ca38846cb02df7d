"""Shamir's secret sharing. The secret is a polynomial's value at 0, and a share is another value.

The field is that of a large prime, so that every disk's id can be its own point.
"""

import itertools
import math
import random
import secrets
from collections.abc import Callable, Iterator, Sequence

PRIME = 2**521 - 1
# Bounds the search for good shares to a few seconds, whatever the threshold.
MAX_PRODUCTS = 4_000_000

Point = tuple[int, int]


def point_of(disk: str) -> int:
    """Never 0, nor one of the points that `random_points` fixes."""
    return 256 + int(disk, 16)


def random_points(threshold: int) -> list[Point]:
    """With the secret at 0, they fix a random polynomial that `threshold` values give back."""
    return [(x, secrets.randbelow(PRIME)) for x in range(1, threshold)]


def value_at(x: int, points: Sequence[Point]) -> int:
    """By Lagrange's formula."""
    total = 0
    for own_x, y in points:
        others = [other for other, _ in points if other != own_x]
        above = math.prod(x - other for other in others)
        below = math.prod(own_x - other for other in others)
        total += y * above * pow(below, -1, PRIME)
    return total % PRIME


def agreeing(
    shares: Sequence[Point], threshold: int, is_secret: Callable[[int], bool]
) -> Sequence[Point] | None:
    """`threshold` of the shares that give the secret. Wrong ones are passed over."""
    for chosen in _choices(sorted(set(shares)), threshold):
        if len({x for x, _ in chosen}) == threshold and is_secret(value_at(0, chosen)):
            return chosen
    return None


def _choices(shares: list[Point], count: int) -> Iterator[Sequence[Point]]:
    most = MAX_PRODUCTS // (count * (count + 40))
    if math.comb(len(shares), count) <= most:
        return itertools.combinations(shares, count)
    # In order, the first thousands of choices would all hold the same wrong share.
    chance = random.SystemRandom()
    return (chance.sample(shares, count) for _ in range(most))
