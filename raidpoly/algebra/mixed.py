"""Univariate mixed data: Theorems 1 and 2 of Ar, Lipton, Rubinfeld and Sudan."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from raidpoly.algebra.bivariate import Quotient, divide_out, y_roots
from raidpoly.algebra.curves import (
    Curve,
    Points,
    candidates,
    describe,
    points_on,
    require_affordable,
    search_cost,
)
from raidpoly.algebra.errors import ConditionError, require_count
from raidpoly.algebra.field import Arithmetic, FieldLike
from raidpoly.algebra.polynomial import Polynomial
from raidpoly.algebra.randomness import DEFAULT_ERROR_BOUND, Randomness, natural_log, probability
from raidpoly.algebra.univariate import lagrange, with_roots
from raidpoly.algebra.values import Number


@dataclass(frozen=True)
class Separation:
    """Points sorted into curves and noise, both given as indices into `points`.

    A point where curves cross belongs to each of them. No curve through `complete_from` or more
    distinct points is missing from `curves`.
    """

    curves: tuple[Curve, ...]
    noise: tuple[int, ...]
    points: tuple[tuple[Number, Number], ...]
    complete_from: int


def separate_unordered(
    black_box: Callable[[int], Iterable[Number]],
    *,
    degree: int,
    curves: int,
    field: FieldLike = "Q",
) -> list[Polynomial]:
    """Theorem 1: the polynomials behind a box that returns all their values, in any order.

    Asks at x = 0, 1, …, curves·degree. The coefficients of ∏(y − value) do not depend on the
    order, so they can be interpolated in x, and the polynomials are the y-roots of the result.
    A polynomial that the box holds twice is returned twice.
    """
    arithmetic = Arithmetic(field)
    require_count("degree", degree)
    require_count("curves", curves, 1)
    queries = curves * degree + 1
    if arithmetic.order and arithmetic.order < queries:
        raise ConditionError(
            f"Theorem 1 needs curves·degree + 1 = {queries} inputs, but {arithmetic.field} has "
            f"{arithmetic.order} elements; use a larger field"
        )
    products = []
    for x in range(queries):
        values = [arithmetic.element(value) for value in black_box(x)]
        if len(values) != curves:
            raise ConditionError(
                f"Theorem 1 needs all {curves} values at each input, but x = {x} gave "
                f"{len(values)}; repeat a value where curves cross, or use separate_curves"
            )
        products.append(arithmetic.numbers(with_roots(arithmetic, values)))
    q = [
        lagrange(arithmetic, [(x, product[j]) for x, product in enumerate(products)])
        for j in range(curves + 1)
    ]
    found = []
    for root, one in y_roots(arithmetic, q, degree):
        _, count = divide_out(q, [arithmetic.polynomial([]) - root, one])
        found += [Polynomial(arithmetic.numbers(root), arithmetic.field)] * count
    if len(found) != curves:
        raise ConditionError(
            f"Theorem 1 needs {curves} polynomials of degree at most {degree} and no noise, but "
            f"the values hold {len(found)}; raise the degree, or use separate_curves"
        )
    return found


def separate_curves(
    points: Iterable[Sequence[Number]],
    *,
    degree: int,
    curves: int,
    field: FieldLike = "Q",
    denominator_degree: int = 0,
) -> Separation:
    """Theorem 2: sort unlabelled points into at most `curves` curves, and noise.

    Finds every curve through more than curves·(degree + denominator_degree) + noise distinct
    points, whatever the amount of noise. Smaller curves are returned too when they turn up, if
    they have more points than any such curve could be drawn through. With a denominator degree
    the curves are rational functions. Costs O(curves·points²) field operations.

    Raises ConditionError when no curve is found.
    """
    arithmetic = Arithmetic(field)
    freedom = _freedom(degree, denominator_degree, curves)
    pairs = arithmetic.points(points)
    inputs = len({x for x, _ in pairs})
    label = "(degree + denominator degree)" if denominator_degree else "degree"
    condition = f"Theorem 2 needs a curve through more than curves·{label} + noise points"
    if inputs <= curves * freedom:
        raise ConditionError(
            f"{condition}: at least {curves}·{freedom} + 1 = {curves * freedom + 1}, but there are "
            f"{inputs} distinct x; add points, or lower the degree or the number of curves"
        )
    require_affordable(
        search_cost(arithmetic, len(set(pairs)), curves), "use fewer points or fewer curves"
    )
    found, complete_from = peel_curves(arithmetic, pairs, degree, denominator_degree, curves)
    if not found:
        raise ConditionError(
            f"{condition} ({curves}·{freedom} + noise), but no curve of degree at most {degree} "
            f"passes through {complete_from} or more of these {len(pairs)} points; check the "
            "field, or raise the degree or the number of curves"
        )
    described = describe(arithmetic, found, pairs, rational=denominator_degree > 0)
    explained = {index for curve in described for index in curve.points}
    noise = tuple(index for index in range(len(pairs)) if index not in explained)
    return Separation(described, noise, tuple(pairs), complete_from)


def _freedom(degree: int, denominator_degree: int, curves: int) -> int:
    require_count("degree", degree)
    require_count("denominator_degree", denominator_degree)
    require_count("curves", curves, 1)
    return degree + denominator_degree


def peel_curves(
    arithmetic: Arithmetic, points: Points, degree: int, denominator_degree: int, curves: int
) -> tuple[list[Quotient], int]:
    """Search, set aside the points of what was found, and search the rest for smaller curves."""
    found: list[Quotient] = []
    remaining = list(dict.fromkeys(points))
    complete_from = 0
    while len(found) < curves and remaining:
        roots, certain = candidates(
            arithmetic,
            remaining,
            degree,
            curves - len(found),
            denominator_degree=denominator_degree,
        )
        complete_from = complete_from or certain
        # Some curve passes through any degree + 1 points, so that many are no evidence.
        least = min(complete_from, degree + denominator_degree + 2)
        explained: set[int] = set()
        for root in roots:
            on_curve = points_on(arithmetic, root, remaining)
            if len(on_curve) >= least:
                found.append(root)
                explained.update(on_curve)
        if not explained:
            break
        remaining = [point for index, point in enumerate(remaining) if index not in explained]
    return found, complete_from


def separate_black_box(
    black_box: Callable[[int], Number],
    *,
    degree: int,
    curves: int,
    field: FieldLike = "Q",
    denominator_degree: int = 0,
    margin: float | Fraction = 0.2,
    error_bound: float | Fraction = DEFAULT_ERROR_BOUND,
    seed: int | None = None,
) -> Separation:
    """Theorem 2 for a box that answers each x from one of several curves, or with noise.

    Except with probability `error_bound`, finds every curve whose share of the inputs exceeds the
    noise's share by `margin`. Asks at O(curves·degree/margin + log(1/error_bound)/margin²) random
    inputs, or at all of a smaller field. Over ℚ the inputs are the integers below 2^32.
    """
    arithmetic = Arithmetic(field)
    needed = curves * _freedom(degree, denominator_degree, curves)
    gap = probability("margin", margin)
    # Hoeffding: over t inputs, the curve's lead over the noise falls s short of its mean with
    # probability at most exp(−s²/2t).
    spread = -2 * natural_log(probability("error_bound", error_bound) / curves)
    population = arithmetic.order or 2**32
    queries = min(samples_for_lead(needed, gap, spread), population)
    if queries * gap <= needed:
        raise ConditionError(
            f"Theorem 2 needs more than curves·degree/margin = {math.floor(needed / gap)} inputs, "
            f"but {arithmetic.field} offers {population}; use a larger field or margin"
        )
    require_affordable(
        search_cost(arithmetic, queries, curves), "raise the margin or the error bound"
    )
    randomness = Randomness(seed)
    inputs = set(range(population)) if queries == population else set()
    while len(inputs) < queries:
        inputs.add(randomness.below(population))
    return separate_curves(
        [(x, black_box(x)) for x in sorted(inputs)],
        degree=degree,
        curves=curves,
        field=arithmetic.field,
        denominator_degree=denominator_degree,
    )


def samples_for_lead(lead: int, margin: Fraction, spread: float) -> int:
    """A number of samples t for which t·margin − √(spread·t) exceeds `lead`."""
    root = math.sqrt(spread) + math.sqrt(spread + 4 * margin * lead)
    return math.ceil((Fraction(root) / (2 * margin)) ** 2) + 1
