from itertools import combinations
from random import Random

import pytest

from raidpoly.algebra import (
    ConditionError,
    berlekamp_welch,
    erasure_decode,
    erasure_encode,
    interpolate,
)
from tests.raidpoly.algebra.planted import every_field, mixture, polynomials, rows_on

MESSAGE = [5, 19, 2, 3, 2]


def test_the_lectures_three_points():
    assert str(interpolate([(5, 1), (6, 2), (7, 9)])) == "3*x^2 - 32*x + 86"


@pytest.mark.parametrize(
    ("field", "code"), [("Q", [2, 31, 248, 947, 2542, 5567, 10676]), (23, [2, 8, 18, 4, 12, 1, 4])]
)
def test_the_lectures_message_survives_any_two_erasures(field, code):
    assert erasure_encode(MESSAGE, erasures=2, field=field) == code
    for lost in combinations(range(7), 2):
        received = [None if index in lost else value for index, value in enumerate(code)]
        assert erasure_decode(received, length=5, field=field) == MESSAGE


@every_field
def test_leading_zeros_of_a_message_survive(field):
    code = erasure_encode([0, 0, 7], erasures=1, field=field)
    assert erasure_decode([None, *code[1:]], length=3, field=field) == [0, 0, 7]


@every_field
def test_interpolation_finds_the_planted_polynomial(field):
    rng = Random(1)
    for degree in range(6):
        [curve] = polynomials(rng, field, degree, 1)
        assert interpolate(mixture(rng, field, [curve], [degree + 1], 0), field=field) == curve


@every_field
@pytest.mark.parametrize(("degree", "errors"), [(0, 0), (0, 2), (3, 0), (2, 3), (4, 5)])
def test_errors_are_located_at_the_exact_bound(field, degree, errors):
    rng = Random(degree + errors)
    [curve] = polynomials(rng, field, degree, 1)
    points = mixture(rng, field, [curve], [degree + errors + 1], errors)
    result = berlekamp_welch(points, degree=degree, field=field)
    assert result.polynomial == curve
    assert set(result.errors) == set(range(len(points))) - set(rows_on(curve, points, field))


def test_the_zero_polynomial_is_corrected_too():
    result = berlekamp_welch([(0, 0), (1, 5), (2, 0), (3, 0)], degree=1)
    assert (result.polynomial.coefficients, result.errors) == ((), (1,))


@pytest.mark.parametrize(
    ("call", "numbers"),
    [
        (lambda: interpolate([(1, 1), (8, 2)], field=7), "points 0 and 1 both have x = 1"),
        (lambda: erasure_encode(MESSAGE, erasures=2, field=5), "7 different inputs"),
        (lambda: erasure_encode(MESSAGE, erasures=2, field=17), "19 would be decoded as 2"),
        (lambda: erasure_decode([1, None, None], length=2), "only 1 of 3"),
        (lambda: erasure_decode([1, 2, 4], length=2), "altered"),
        (lambda: berlekamp_welch([(0, 1), (1, 1)], degree=2), "3 points, but there are 2"),
        (lambda: berlekamp_welch([(0, 1), (0, 1)], degree=0), "distinct x"),
        (lambda: berlekamp_welch([(0, 1), (1, 1), (2, 5), (3, 6)], degree=0), "allows 1 errors"),
    ],
)
def test_a_failed_condition_is_stated_with_its_numbers(call, numbers):
    with pytest.raises(ConditionError, match=numbers):
        call()
