from random import Random

import flint
import pytest

from raidpoly.algebra import ConditionError, monic_factors
from tests.raidpoly.algebra.planted import WIDE_PRIME, WORD_PRIME


def as_terms(polynomial, field):
    terms = {tuple(map(int, exponents)): int(c) for exponents, c in polynomial.to_dict().items()}
    prime = {"Q": None, 2**8: 2, 3**4: 3}.get(field, field)
    return {e: c % prime for e, c in terms.items() if c % prime} if prime else terms


def listed(factors):
    return sorted((sorted(terms.items()), count) for terms, count in factors)


@pytest.mark.parametrize("field", ["Q", 101, WORD_PRIME, WIDE_PRIME])
def test_planted_factors_come_back_with_their_multiplicities(field):
    x, y = flint.fmpz_mpoly_ctx.get(["x", "y"]).gens()
    planted = [(y - x**2 - 1, 2), (y, 1), (y**2 + x, 1), (y**2 + y + x, 2), (y**3 + x + 1, 1)]
    cofactor = x * (x * y + 1)
    product = cofactor
    for factor, count in planted:
        product *= factor**count
    for y_degree in (1, 2, 3):
        result = monic_factors(as_terms(product, field), y_degree=y_degree, field=field)
        expected = [(as_terms(f, field), n) for f, n in planted if f.degrees()[1] <= y_degree]
        assert listed(result.factors) == listed(expected)
    assert result.cofactor == as_terms(cofactor, field)


@pytest.mark.parametrize("field", [2**8, 3**4])
def test_linear_and_quadratic_factors_are_found_in_extension_fields(field):
    x, y = flint.fmpz_mpoly_ctx.get(["x", "y"]).gens()
    planted = [(y - x**2 - 1, 2), (y**2 + x, 1), (y**2 + y + x, 1)]
    product = planted[0][0] ** 2 * planted[1][0] * planted[2][0]
    result = monic_factors(as_terms(product, field), y_degree=2, field=field)
    assert listed(result.factors) == listed((as_terms(f, field), n) for f, n in planted)
    assert result.cofactor == {(0, 0): 1}


@pytest.mark.parametrize(("prime", "y_degree"), [(2, 1), (3, 1), (10007, 3)])
def test_random_products_factor_as_flint_factors_them(prime, y_degree):
    rng = Random(prime)
    ring = flint.nmod_mpoly_ctx.get(["y", "x"], modulus=prime)

    def swapped(polynomial):
        return {(int(i), int(j)): int(c) for (j, i), c in polynomial.to_dict().items()}

    for _ in range(25):
        product = ring.constant(1)
        for _ in range(rng.randint(1, 4)):
            top = rng.randint(1, 3)
            terms = {
                (j, i): rng.randrange(prime) for j in range(top) for i in range(rng.randint(0, 3))
            }
            product *= ring.from_dict({**terms, (top, rng.choice([0, 0, 0, 1])): 1})
        expected = [
            (swapped(factor), count)
            for factor, count in product.factor()[1]
            if factor.monoms()[0][1] == 0 and factor.degrees()[0] <= y_degree
        ]
        result = monic_factors(swapped(product), y_degree=y_degree, field=prime)
        assert listed(result.factors) == listed(expected)


def test_a_polynomial_without_y_is_all_cofactor():
    result = monic_factors({(2, 0): 3})
    assert (result.factors, result.cofactor) == ((), {(2, 0): 3})


def test_zero_and_a_field_too_small_to_sample_are_refused():
    with pytest.raises(ConditionError, match="zero over GF"):
        monic_factors({(1, 1): 7}, field=7)
    with pytest.raises(ConditionError, match="offers 2"):
        monic_factors({(0, 4): 1, (10, 0): 1}, y_degree=2, field=2)
