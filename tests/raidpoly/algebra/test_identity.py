import math
from fractions import Fraction
from random import Random

import pytest

from raidpoly.algebra import (
    AlgebraError,
    ConditionError,
    hitting_sets,
    schwartz_zippel,
    sparse_zero_test,
)
from tests.raidpoly.algebra.planted import evaluate, every_field

both_tests = pytest.mark.parametrize("deterministic", [True, False])


@every_field
def test_a_verdict_carries_its_witness_or_its_bound(field):
    def box(*point):
        return evaluate({(2, 1): 1, (0, 0): 5}, point, field)

    found = schwartz_zippel(box, variables=2, degree=3, field=field, seed=1)
    assert not found.is_zero and box(*found.witness) != 0 and found.error_bound == 0
    assert found == schwartz_zippel(box, variables=2, degree=3, field=field, seed=1)
    zero = schwartz_zippel(lambda x, y: 0, variables=2, degree=3, field=field, error_bound=1e-9)
    assert zero.is_zero and zero.witness is None and 0 < zero.error_bound <= 1e-9
    assert zero.random_bits >= 2 * zero.queries > 0


def test_a_polynomial_with_one_non_root_is_caught_and_a_higher_degree_refused():
    result = schwartz_zippel(lambda x: x**30 - 1, variables=1, degree=30, field=31, seed=1)
    assert result.witness == (0,)
    with pytest.raises(ConditionError, match="has 31 and the degree is 31"):
        schwartz_zippel(lambda x: x**31 - x, variables=1, degree=31, field=31)


def test_wrong_verdicts_are_no_more_frequent_than_the_bound():
    def box(x):
        return math.prod(x - root for root in range(5))

    results = [
        schwartz_zippel(box, variables=1, degree=5, field=11, error_bound=0.25, seed=seed)
        for seed in range(500)
    ]
    assert 0 < sum(result.is_zero for result in results) <= 0.25 * 500


@both_tests
def test_degree_ten_to_the_hundred_is_decided(deterministic):
    # x^N = y^N has the same positive solutions as x = y, so this oracle is exact for N = 10^100.
    options = {"variables": 2, "terms": 2, "deterministic": deterministic, "seed": 1}
    result = sparse_zero_test(lambda x, y: x == y, **options)
    x, y = result.witness
    assert pow(x, 10**100, 2**127 - 1) != pow(y, 10**100, 2**127 - 1)
    zero = sparse_zero_test(lambda x, y: True, **options)
    assert zero.is_zero and (zero.error_bound == 0) == (zero.random_bits == 0) == deterministic


@pytest.mark.parametrize("terms", [1, 2, 7])
def test_the_deterministic_test_outlasts_the_most_roots_that_descartes_allows(terms):
    result = sparse_zero_test(
        lambda x: math.prod(x - root for root in range(1, terms)) == 0,
        variables=1,
        terms=terms,
        deterministic=True,
    )
    assert (result.witness, result.queries) == ((terms,), terms)


@both_tests
def test_no_planted_polynomial_is_called_zero(deterministic):
    rng = Random(2)
    for seed in range(60):
        variables, count = rng.randint(2, 4), rng.choice([2, 4, 6])
        monomials = {tuple(rng.randrange(3) for _ in range(variables)) for _ in range(count)}
        terms = {monomial: (-1) ** index for index, monomial in enumerate(monomials)}
        result = sparse_zero_test(
            lambda *point, terms=terms: evaluate(terms, point, "Q") == 0,
            variables=variables,
            terms=len(terms),
            deterministic=deterministic,
            seed=seed,
        )
        assert evaluate(terms, result.witness, "Q") != 0
        assert result.queries <= len(terms) ** 2 * variables


def test_random_bits_grow_with_the_logarithm_of_the_variables():
    few, many = (
        sparse_zero_test(lambda *_: True, variables=count, terms=100, error_bound=0.01)
        for count in (10, 10_000)
    )
    assert few.queries == many.queries == 1
    assert few.random_bits < many.random_bits < 2 * few.random_bits < 10_000


def test_the_four_algorithms_miss_no_more_than_they_promise():
    miss = Fraction(1, 4)
    line = hitting_sets.DescartesGenerator(3, miss)
    assert [line(seed) for seed in range(line.seeds)] == [(y,) for y in range(1, 13)]
    grid = hitting_sets.GridGenerator(2, 2, miss)
    points = {grid(seed) for seed in range(grid.seeds)}
    assert len(points) == 16**2 and min(map(min, points)) == 1
    power = hitting_sets.PowerTransformation(3, 2, miss)
    binary = hitting_sets.BinaryTransformation(3, 2, miss)
    images = [power(seed, (2,)) for seed in range(power.seeds)]
    assert 0 < sum(x * z == y**2 for x, y, z in images) <= miss * power.seeds
    squares = [2**2**bit for bit in range(binary.inputs)]
    assert [binary(seed, squares) for seed in range(binary.seeds)] == images


@both_tests
def test_finite_fields_are_refused_with_the_reason(deterministic):
    with pytest.raises(ConditionError, match=r"Descartes.*x\^256 - x"):
        sparse_zero_test(bool, variables=1, terms=2, field=256, deterministic=deterministic)


def test_an_oracle_that_returns_values_is_refused():
    with pytest.raises(AlgebraError, match="True or False"):
        sparse_zero_test(lambda x: x - x, variables=1, terms=2)


@pytest.mark.parametrize("bound", [0, 1, -0.5, float("nan"), "small"])
def test_an_error_bound_must_be_a_probability(bound):
    with pytest.raises(AlgebraError, match="between 0 and 1"):
        schwartz_zippel(abs, variables=1, degree=1, error_bound=bound)
