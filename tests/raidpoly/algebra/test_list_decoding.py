import math
from itertools import product
from random import Random

import pytest

from raidpoly.algebra import AlgebraError, ConditionError, list_decode
from raidpoly.algebra.curves import candidates
from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.list_decoding import plan_search
from tests.raidpoly.algebra.planted import WORD_PRIME, every_field, mixture, polynomials


def test_the_list_is_exactly_what_trying_every_polynomial_gives():
    rng = Random(1)
    for _ in range(40):
        degree = rng.randint(0, 3)
        points = rng.sample(list(product(range(7), repeat=2)), rng.randint(degree + 1, 14))
        expected = {
            coefficients
            for coefficients in product(range(7), repeat=degree + 1)
            if sum(sum(c * x**i for i, c in enumerate(coefficients)) % 7 == y for x, y in points)
            > math.isqrt(degree * len(points))
        }
        found = [
            curve.function.coefficients for curve in list_decode(points, degree=degree, field=7)
        ]
        assert sorted(f + (0,) * (degree + 1 - len(f)) for f in found) == sorted(expected)


@every_field
def test_curves_just_past_the_square_root_are_found(field):
    rng = Random(2)
    curves = polynomials(rng, field, 2, 2)
    points = mixture(rng, field, curves, [5, 5], 2)
    assert {curve.function for curve in list_decode(points, degree=2, field=field)} >= set(curves)


@pytest.mark.parametrize(("count", "degree"), [(33, 3), (24, 5), (60, 4)])
def test_the_bound_is_met_where_it_is_tightest(count, degree):
    rng = Random(count)
    size = math.isqrt(count * degree) + 1
    curves = polynomials(rng, WORD_PRIME, degree, 2)
    points = mixture(rng, WORD_PRIME, curves, [size, size - 1], count - 2 * size + 1)
    assert [c.function for c in list_decode(points, degree=degree, field=WORD_PRIME)] == curves[:1]


@every_field
def test_multiplicity_alone_reaches_past_what_simple_zeros_can(field):
    rng = Random(3)
    [curve] = polynomials(rng, field, 3, 1)
    points = mixture(rng, field, [curve], [7], 5)
    arithmetic = Arithmetic(field)
    plan = plan_search(arithmetic, 12, 3, 7)
    roots, _ = candidates(arithmetic, points, 3, plan.y_degree, multiplicity=plan.multiplicity)
    assert plan.multiplicity > 1
    assert curve.coefficients in [arithmetic.numbers(root) for root, _ in roots]


def test_an_agreement_below_the_bound_is_refused():
    with pytest.raises(ConditionError, match="at least 7, not 6"):
        list_decode([(x, x) for x in range(18)], degree=2, agreement=6)


def test_an_unaffordable_search_names_an_agreement_that_is_not():
    with pytest.raises(AlgebraError, match=r"agreement of \d+ or more"):
        list_decode([(x, x) for x in range(1000)], degree=40, field=10007)
