"""Random problems with known answers. Prime fields and Q are computed without the library."""

import math
from fractions import Fraction

import pytest

from raidpoly.algebra import Polynomial

WORD_PRIME = 2**61 - 1
WIDE_PRIME = 2**127 - 1
every_field = pytest.mark.parametrize("field", ["Q", 101, WORD_PRIME, WIDE_PRIME, 2**8, 3**4])


def _galois_field(field):
    if field not in (2**8, 3**4):
        return None
    import galois

    return galois.GF(field)


def element(rng, field):
    if field == "Q":
        return Fraction(rng.randrange(-999, 1000), rng.randrange(1, 4))
    return rng.randrange(field)


def inputs(rng, field, count):
    return rng.sample(range(-500, 500) if field == "Q" else range(min(field, 2**62)), count)


def polynomials(rng, field, degree, count):
    found = {}
    while len(found) < count:
        polynomial = Polynomial([element(rng, field) for _ in range(degree + 1)], field)
        if polynomial.degree == degree:
            found[polynomial] = None
    return list(found)


def value(polynomial, x, field):
    terms = {(power,): c for power, c in enumerate(polynomial.coefficients)}
    return evaluate(terms, [x], field)


def evaluate(terms, point, field):
    if array := _galois_field(field):
        total = array(0)
        for exponents, coefficient in terms.items():
            powers = (array(x) ** e for x, e in zip(point, exponents, strict=True))
            total += math.prod(powers, start=array(coefficient))
        return int(total)
    modulus = None if field == "Q" else field
    total = sum(
        c * math.prod(pow(x, e, modulus) for x, e in zip(point, exponents, strict=True))
        for exponents, c in terms.items()
    )
    return total % modulus if modulus else total


def mixture(rng, field, curves, sizes, noise):
    """Shuffled points with distinct x: exactly sizes[i] on curve i, and `noise` on none."""
    pool = iter(inputs(rng, field, min(sum(sizes) + noise + 40, 1000 if field == "Q" else field)))
    points = []
    for index, size in enumerate(sizes):
        while len(points) < sum(sizes[: index + 1]) and size:
            x = next(pool)
            values = [value(curve, x, field) for curve in curves]
            if values.count(values[index]) == 1:
                points.append((x, values[index]))
    while len(points) < sum(sizes) + noise:
        x, y = next(pool), element(rng, field)
        if all(value(curve, x, field) != y for curve in curves):
            points.append((x, y))
    rng.shuffle(points)
    return points


def rows_on(curve, points, field):
    return tuple(row for row, (x, y) in enumerate(points) if value(curve, x, field) == y)
