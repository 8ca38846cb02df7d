"""Bivariate factors that are monic and of low degree in y (Ar, Lipton, Rubinfeld, Sudan, §4.2)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import count, product
from typing import TypeAlias

from raidpoly.algebra.bivariate import Bivariate, divide_out, trimmed, y_roots
from raidpoly.algebra.curves import candidates, require_affordable
from raidpoly.algebra.errors import AlgebraError, ConditionError, require_count
from raidpoly.algebra.field import Arithmetic, FieldLike
from raidpoly.algebra.list_decoding import plan_search
from raidpoly.algebra.values import Number, Univariate

MAX_DIVISORS = 2000

Terms: TypeAlias = dict[tuple[int, int], Number]
# For one x: the coefficients below the leading 1 of each monic divisor of Q(x, ·).
_Divisors: TypeAlias = list[tuple[Number, ...]]


@dataclass(frozen=True)
class Factorization:
    """Irreducible factors with their multiplicities, and the cofactor that is left.

    A polynomial maps (i, j) to the coefficient of x^i·y^j.
    """

    factors: tuple[tuple[Terms, int], ...]
    cofactor: Terms


def monic_factors(
    polynomial: Mapping[tuple[int, int], Number], *, y_degree: int = 1, field: FieldLike = "Q"
) -> Factorization:
    """Every irreducible factor y^c + a(x)·y^(c−1) + … with c ≤ `y_degree`.

    `polynomial` maps (i, j) to the coefficient of x^i·y^j. Only univariate polynomials are ever
    factored. Linear factors are found in every field. For c > 1 a finite field must have enough
    elements to sample, and the cost is exponential in c.
    """
    arithmetic = Arithmetic(field)
    require_count("y_degree", y_degree, 1)
    q = _from_terms(arithmetic, polynomial)
    if not q:
        raise ConditionError(
            f"the polynomial is zero over {arithmetic.field}, so everything divides it; "
            "give a nonzero one"
        )
    factors = []
    # Smaller factors are divided out first, so whatever divides the rest is irreducible.
    for degree in range(1, min(y_degree, len(q) - 1) + 1):
        for candidate in _possible_factors(arithmetic, q, degree):
            q, multiplicity = divide_out(q, candidate)
            if multiplicity:
                factors.append((_to_terms(arithmetic, candidate), multiplicity))
    return Factorization(tuple(factors), _to_terms(arithmetic, q))


def _from_terms(arithmetic: Arithmetic, terms: Mapping[tuple[int, int], Number]) -> Bivariate:
    rows: dict[int, dict[int, Number]] = {}
    for exponents, coefficient in terms.items():
        if not isinstance(exponents, tuple) or len(exponents) != 2:
            raise AlgebraError(f"{exponents!r} is not a pair of exponents (of x, of y)")
        for exponent in exponents:
            require_count("an exponent", exponent)
        rows.setdefault(exponents[1], {})[exponents[0]] = coefficient
    dense = [rows.get(j, {0: 0}) for j in range(max(rows, default=0) + 1)]
    return trimmed(
        [arithmetic.from_numbers(row.get(i, 0) for i in range(max(row) + 1)) for row in dense]
    )


def _to_terms(arithmetic: Arithmetic, q: Bivariate) -> Terms:
    return {
        (i, j): coefficient
        for j, part in reversed(list(enumerate(q)))
        for i, coefficient in reversed(list(enumerate(arithmetic.numbers(part))))
        if coefficient
    }


def _possible_factors(arithmetic: Arithmetic, q: Bivariate, degree: int) -> list[Bivariate]:
    top = len(q) - 1
    if top < degree:
        return []
    quotients = [divmod(part, q[-1]) for part in q]
    if top < 2 * degree and all(remainder.is_zero() for _, remainder in quotients):
        # Q is monic but for its content, and any split of it would hold a smaller factor.
        return [[quotient for quotient, _ in quotients]] if top == degree else []
    if top == degree:
        return []
    # No y-root grows faster than x^slope (the Newton polygon), and the coefficient of y^j in a
    # factor is a sum of products of degree − j roots.
    slope = max(Fraction(part.degree() - q[-1].degree(), top - j) for j, part in enumerate(q[:-1]))
    most = max(part.degree() for part in q)
    bounds = [min(max(math.floor(slope * (degree - j)), 0), most) for j in range(degree)]
    if degree == 1:
        zero = arithmetic.polynomial([])
        return [[zero - root, one] for root, one in y_roots(arithmetic, q, bounds[0])]
    return list(_from_divisors(arithmetic, q, bounds))


def _from_divisors(
    arithmetic: Arithmetic, q: Bivariate, bounds: Sequence[int]
) -> Iterator[Bivariate]:
    """A factor divides Q at every x, so each of its coefficients is a curve in mixed data."""
    samples = _sample(arithmetic, q, len(bounds), max(bounds))
    if not samples:
        return
    choices = []
    for j, bound in enumerate(bounds):
        points = _coefficient_points(samples, j)
        plan = plan_search(arithmetic, len(points), bound, len(samples))
        require_affordable(plan.cost, "lower the y-degree")
        roots, _ = candidates(
            arithmetic, points, bound, plan.y_degree, multiplicity=plan.multiplicity
        )
        choices.append([root for root, _ in roots])
    x, divisors = list(samples.items())[-1]
    values = [[arithmetic.number(a(arithmetic.element(x))) for a in choice] for choice in choices]
    for divisor in divisors:
        matching = [
            [a for a, value in zip(choice, at_x, strict=True) if value == wanted]
            for choice, at_x, wanted in zip(choices, values, divisor, strict=True)
        ]
        for coefficients in product(*matching):
            yield [*coefficients, arithmetic.from_numbers([1])]


def _coefficient_points(samples: dict[int, _Divisors], j: int) -> list[tuple[Number, Number]]:
    return sorted({(x, divisor[j]) for x, divisors in samples.items() for divisor in divisors})


def _sample(arithmetic: Arithmetic, q: Bivariate, degree: int, bound: int) -> dict[int, _Divisors]:
    """Divisors at enough inputs for list decoding; nothing if an input rules every factor out."""
    samples: dict[int, _Divisors] = {}
    points = 0
    for x in range(arithmetic.order) if arithmetic.order else count():
        section = arithmetic.polynomial([part(arithmetic.element(x)) for part in q])
        if section.is_zero():
            continue
        samples[x] = _divisors(arithmetic, section, degree)
        if not samples[x]:
            return {}
        points += len(samples[x])
        if len(samples) ** 2 > 2 * bound * points:
            return samples
    points = max(len(_coefficient_points(samples, j)) for j in range(degree))
    if len(samples) ** 2 <= bound * points:
        raise ConditionError(
            f"factors of degree {degree} in y need more than √(degree in x·candidate values) = "
            f"√({bound}·{points}) inputs, but {arithmetic.field} offers {len(samples)}; "
            "use a larger field or a lower y-degree"
        )
    return samples


def _divisors(arithmetic: Arithmetic, section: Univariate, degree: int) -> _Divisors:
    products = [arithmetic.from_numbers([1])]
    for factor, multiplicity in section.factor()[1]:
        monic = factor * (arithmetic.element(1) / factor.leading_coefficient())
        latest = products
        for _ in range(multiplicity):
            latest = [p * monic for p in latest if p.degree() + monic.degree() <= degree]
            products = products + latest
        if len(products) > MAX_DIVISORS:
            raise AlgebraError(
                f"at one x the polynomial has more than {MAX_DIVISORS} divisors of degree up to "
                f"{degree} in y, which is the limit; lower the y-degree"
            )
    return sorted(arithmetic.numbers(p)[:-1] for p in products if p.degree() == degree)
