from fractions import Fraction
from random import Random

import pytest

from raidpoly.algebra import ConditionError, sparse_interpolate
from tests.raidpoly.algebra.planted import WIDE_PRIME, WORD_PRIME, evaluate

EXAMPLE = {(0, 0, 0): 1, (10, 0, 0): 2, (0, 100, 0): 3, (0, 0, 1000): 4}


@pytest.mark.parametrize("terms", [4, None])
def test_the_worked_example_takes_at_most_nine_evaluations(terms):
    asked = []

    def box(x, y, z):
        asked.append(x)
        return 1 + 2 * x**10 + 3 * y**100 + 4 * z**1000

    result = sparse_interpolate(box, variables=3, terms=terms)
    assert result.terms == EXAMPLE
    assert result.queries == len(asked) <= 9


@pytest.mark.parametrize(
    ("field", "degree"),
    [("Q", 30), (10007, 2), (10007, 20), (WORD_PRIME, 5), (WORD_PRIME, 10**5), (WIDE_PRIME, 10**7)],
)
@pytest.mark.parametrize("count", [0, 1, 9])
def test_planted_terms_are_found_with_or_without_their_number(field, degree, count):
    rng = Random(count)
    terms = {(degree,) * 3: 1} if count else {}
    while len(terms) < count:
        terms[tuple(rng.randint(0, degree) for _ in range(3))] = rng.randrange(1, 10007)
    for bound in (count, count + 3, None):
        result = sparse_interpolate(
            lambda *point: evaluate(terms, point, field),
            variables=3,
            terms=bound,
            degrees=degree,
            field=field,
            seed=1,
        )
        assert result.terms == terms
        assert result.queries <= 2 * count + 13
        assert (result.error_bound == 0) == (bound is not None)


@pytest.mark.parametrize("bound", [40, None])
@pytest.mark.parametrize(
    ("coefficient", "rounds"), [(-(2**100), 1), (Fraction(-22, 7), 1), (3**200, 2)]
)
def test_stated_degrees_keep_the_inputs_short_and_any_coefficient_exact(bound, coefficient, rounds):
    terms = {(i, j): i - 7 * j - 1 or 5 for i in range(5) for j in range(8)} | {(4, 7): coefficient}
    asked = []

    def box(*point):
        asked.append(point)
        return evaluate(terms, [int(x) for x in point], "Q")

    result = sparse_interpolate(box, variables=2, terms=bound, degrees=[4, 7], seed=1)
    assert result.terms == terms
    assert result.queries == len(asked) == rounds * 81
    assert max(map(max, asked[:81])) < 2**130


def test_a_degree_past_the_stated_one_is_not_mistaken_for_another_variable():
    with pytest.raises(ConditionError, match="within the degrees"):
        sparse_interpolate(lambda x, y: x**3, variables=2, degrees=2, seed=1)


def test_roots_at_the_first_points_do_not_stop_it_early():
    result = sparse_interpolate(lambda x: (x - 1) * (x - 2) * (x - 4), variables=1, seed=1)
    assert result.terms == {(0,): -8, (1,): 14, (2,): -7, (3,): 1}


def test_a_small_field_does_not_stop_it_early():
    terms = {(power,): power + 1 for power in range(8)}
    for seed in range(60):
        result = sparse_interpolate(
            lambda x: evaluate(terms, [x], 17), variables=1, degrees=7, field=17, seed=seed
        )
        assert result.terms == terms


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"terms": 3}, "at most 3 terms"),
        ({"degrees": 999}, "within the degrees"),
        ({"field": 10007}, "bound on the degrees"),
        ({"field": 10007, "degrees": 1000}, "1003003001 possible monomials"),
        ({"field": 2**255 - 19, "degrees": 1000}, r"above 2\^1000·3\^1000·5\^1000"),
        ({"field": "2^8"}, "large prime field"),
    ],
)
def test_a_failed_condition_is_stated_with_its_numbers(options, cause):
    with pytest.raises(ConditionError, match=cause):
        sparse_interpolate(lambda *point: evaluate(EXAMPLE, point, "Q"), variables=3, **options)
