from fractions import Fraction
from random import Random

import pytest

from raidpoly.algebra import recover_terms
from tests.raidpoly.algebra.planted import WIDE_PRIME, WORD_PRIME


@pytest.mark.parametrize("prime", [WORD_PRIME, WIDE_PRIME])
@pytest.mark.parametrize("count", [0, 1, 2, 5, 12])
@pytest.mark.parametrize("first_power", [0, 1])
def test_terms_appear_exactly_when_there_are_enough_values(prime, count, first_power):
    rng = Random(count)
    terms = sorted((rng.randrange(1, prime), (-1) ** index % prime) for index in range(count))
    powers = range(first_power, first_power + 2 * count + 4)
    values = [sum(c * pow(m, power, prime) for m, c in terms) for power in powers]
    for length in range(len(values) + 1):
        found = recover_terms(values[:length], field=prime, first_power=first_power)
        assert found == (terms if length >= 2 * count + 2 else None)
    exact = values[: 2 * count]
    assert recover_terms(exact, field=prime, first_power=first_power, spare_values=0) == terms


def test_over_the_rationals_long_and_negative_terms_are_exact():
    terms = [(-(3**200), Fraction(-2, 7)), (0, 4), (1, 10**50), (5**300, 1)]
    assert recover_terms(sum(c * m**j for m, c in terms) for j in range(10)) == terms


@pytest.mark.parametrize("field", ["Q", WORD_PRIME])
@pytest.mark.parametrize(
    "values", [[1, 2, 4, 8, 16, 33], [0, 0, 0, 0, 0, 1], list(range(8)), [1, 0, -1, 0, 1, 0, -1]]
)
def test_values_that_are_no_short_sum_of_powers_give_nothing(field, values):
    assert recover_terms(values, field=field) is None


def test_an_irrational_root_is_never_rounded():
    fibonacci = [0, 1, 1, 2, 3, 5, 8, 13]
    assert all(recover_terms(fibonacci) is None for _ in range(10))
