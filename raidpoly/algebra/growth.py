"""Foresees how long the coefficients of an interpolation over ℚ will be."""

import math
from collections.abc import Sequence

import flint

from raidpoly.algebra.errors import AlgebraError
from raidpoly.algebra.values import Number

# A few seconds of work, most of it spent on bringing fractions to lowest terms.
MAX_ANSWER_DIGITS = 10**7
# Shorter numbers cost too little to stop for, and say too little about their growth.
_TELLING_BITS = 2000


def require_short_interpolant(points: Sequence[tuple[Number, Number]]) -> None:
    """Refuses, after a small part of the work, points whose polynomial would be too long.

    The x must be distinct, and no point may be implied by the others.

    No bound from the inputs alone would do: n points give coefficients that are n² times as long
    as a coordinate if the x are unrelated, n times if they are evenly spaced, and no longer at all
    if the points were made from short coefficients. So this takes Newton's divided differences of
    the first 4, 8, 16, … points, and extends the growth of their lengths to all the points.
    """
    xs: list[flint.fmpq] = []
    differences: list[flint.fmpq] = []
    lengths = [1]
    for count, point in enumerate(sorted(points)[: len(points) // 2], start=1):
        x, difference = (flint.fmpq(number.numerator, number.denominator) for number in point)
        for order, earlier in enumerate(reversed(xs)):
            previous, differences[order] = differences[order], difference
            difference = (difference - previous) / (x - earlier)
        xs.append(x)
        differences.append(difference)
        lengths.append(difference.p.bit_length() + difference.q.bit_length())
        is_checkpoint = count.bit_count() == 1 or count == len(points) // 2
        if count < 4 or not is_checkpoint or lengths[-1] < _TELLING_BITS:
            continue
        # Symmetric data makes every other difference zero.
        before = max(lengths[count // 2 - 1 : count // 2 + 1])
        exponent = min(max(math.log2(lengths[-1] / before), 0), 2)
        digits = len(points) * lengths[-1] * (len(points) / count) ** exponent * math.log10(2)
        if digits > MAX_ANSWER_DIGITS:
            raise AlgebraError(
                f"the exact polynomial through {len(points)} of these points would have about "
                f"{digits / 1e6:.0f} million digits, past the limit of "
                f"{MAX_ANSWER_DIGITS // 10**6} million; use fewer points, a lower degree, shorter "
                "numbers or a prime field"
            )
