"""Interpolation and rational reconstruction on a field's own polynomials."""

from collections.abc import Iterable, Sequence

from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.values import Element, Number, Univariate


def with_roots(arithmetic: Arithmetic, roots: Iterable[Element]) -> Univariate:
    """The monic polynomial with these roots, multiplied in pairs to keep the operands balanced."""
    factors = [arithmetic.linear(root) for root in roots] or [arithmetic.from_numbers([1])]
    while len(factors) > 1:
        paired = [a * b for a, b in zip(factors[::2], factors[1::2], strict=False)]
        factors = paired + factors[2 * len(paired) :]
    return factors[0]


def lagrange(arithmetic: Arithmetic, points: Sequence[tuple[Number, Number]]) -> Univariate:
    """The polynomial of least degree through points with distinct x.

    Each point adds a multiple of the polynomial that vanishes on those before it, so no division
    of polynomials is needed and data of low degree keeps its coefficients small.
    """
    result, vanishing = arithmetic.polynomial([]), arithmetic.from_numbers([1])
    for x_number, y_number in points:
        x = arithmetic.element(x_number)
        result += vanishing * ((arithmetic.element(y_number) - result(x)) / vanishing(x))
        vanishing *= arithmetic.linear(x)
    return result


def rational_reconstruction(
    arithmetic: Arithmetic, residue: Univariate, modulus: Univariate, degree: int
) -> tuple[Univariate, Univariate]:
    """The least (a, b) with a ≡ b·residue, deg a ≤ degree and b monic, by Euclid's algorithm."""
    before = (modulus, arithmetic.polynomial([]))
    numerator, denominator = residue, arithmetic.from_numbers([1])
    while numerator.degree() > degree:
        quotient, remainder = divmod(before[0], numerator)
        following = (remainder, before[1] - quotient * denominator)
        before = (numerator, denominator)
        scale = arithmetic.element(1) / following[1].leading_coefficient()
        numerator, denominator = following[0] * scale, following[1] * scale
    return numerator, denominator
