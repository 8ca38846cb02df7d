"""Guruswami and Sudan's list decoding, all the way to the bound √(degree·points)."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from raidpoly.algebra.curves import (
    MAX_SEARCH_COST,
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
from raidpoly.algebra.values import Number, Univariate

_MAX_GUESSES = 8
_UNAFFORDABLE = 10 * MAX_SEARCH_COST


def list_decode(
    points: Iterable[Sequence[Number]],
    *,
    degree: int,
    agreement: int | None = None,
    field: FieldLike = "Q",
) -> tuple[Curve, ...]:
    """Every polynomial of at most this degree through at least `agreement` distinct points.

    `agreement` must exceed √(degree·points), and defaults to the least that does. The other
    points may be anything. The cost climbs steeply as `agreement` nears the bound, and a search
    that would take more than minutes is refused with an agreement that would not.
    """
    arithmetic = Arithmetic(field)
    require_count("degree", degree)
    pairs = arithmetic.points(points)
    distinct = list(dict.fromkeys(pairs))
    count = len(distinct)
    least = math.isqrt(degree * count) + 1
    agreement = least if agreement is None else agreement
    require_count("agreement", agreement, 1)
    if count <= degree:
        raise ConditionError(
            f"list decoding needs at least degree + 1 = {degree + 1} distinct points, but there "
            f"are {count}; add points or lower the degree"
        )
    if agreement < least:
        raise ConditionError(
            f"Guruswami–Sudan needs agreement > √(degree·points) = √({degree}·{count}), which "
            f"means at least {least}, not {agreement}; raise the agreement or lower the degree"
        )
    planner = _Planner(arithmetic, count, degree, agreement)
    if planner.cost(count, 0) > MAX_SEARCH_COST:
        require_affordable(planner.cost(count, 0), _advice(arithmetic, count, degree, agreement))
    found = {
        arithmetic.numbers(curve): (curve, arithmetic.from_numbers([1]))
        for curve in _search(arithmetic, distinct, 0, planner)
    }
    kept = [c for c in found.values() if len(points_on(arithmetic, c, distinct)) >= agreement]
    return describe(arithmetic, kept, pairs)


def _advice(arithmetic: Arithmetic, count: int, degree: int, agreement: int) -> str:
    for higher in range(agreement + 1, count + 1):
        if plan_search(arithmetic, count, degree, higher).cost <= MAX_SEARCH_COST:
            return f"ask for an agreement of {higher} or more"
    return "use fewer points"


@dataclass(frozen=True)
class Plan:
    cost: int
    multiplicity: int
    y_degree: int


def plan_search(arithmetic: Arithmetic, points: int, degree: int, agreement: int) -> Plan:
    """The least multiplicity and y-degree that give Q more coefficients than equations."""
    multiplicity = 1
    while search_cost(arithmetic, points, multiplicity, multiplicity) <= _UNAFFORDABLE:
        equations = points * multiplicity * (multiplicity + 1) // 2
        coefficients, y_degree = 0, 0
        while (row := agreement * multiplicity - y_degree * degree) > 0:
            coefficients += row
            if coefficients > equations:
                return Plan(
                    search_cost(arithmetic, points, y_degree, multiplicity), multiplicity, y_degree
                )
            y_degree += 1
        multiplicity += 1
    return Plan(_UNAFFORDABLE, 0, 0)


class _Planner:
    """Chooses between one large search and guessing a point of the curve.

    Right at the bound the multiplicity can reach degree·points. But a curve either avoids the
    first point, leaving fewer points, or passes through it, leaving a problem of lower degree.
    Both are further from their bound.
    """

    def __init__(self, arithmetic: Arithmetic, count: int, degree: int, agreement: int) -> None:
        self.degree, self.agreement = degree, agreement
        self._arithmetic, self._count = arithmetic, count
        self._costs = cache(self._tabulate)

    def direct(self, count: int, guesses: int) -> Plan:
        if guesses == self.degree:
            return Plan(search_cost(self._arithmetic, count, 0), 0, 0)
        return plan_search(self._arithmetic, count, self.degree - guesses, self.agreement - guesses)

    def cost(self, count: int, guesses: int) -> int:
        direct = self.direct(count, guesses)
        return direct.cost if direct.multiplicity == 1 else self._costs(guesses)[count]

    def _tabulate(self, guesses: int) -> list[int]:
        may_guess = guesses < min(self.degree, _MAX_GUESSES)
        costs = [0] * min(self.agreement - guesses, self._count + 1)
        for count in range(len(costs), self._count + 1):
            cost = self.direct(count, guesses).cost
            if may_guess and costs[-1] < cost:
                through = self.cost(count - 1, guesses + 1) + search_cost(
                    self._arithmetic, count, 0
                )
                cost = min(cost, costs[-1] + through)
            costs.append(cost)
        return costs


def _search(
    arithmetic: Arithmetic, points: Points, guesses: int, planner: _Planner
) -> Iterator[Univariate]:
    degree, agreement = planner.degree - guesses, planner.agreement - guesses
    if degree == 0:
        tally = Counter(y for _, y in points)
        yield from (arithmetic.from_numbers([y]) for y in tally if tally[y] >= agreement)
        return
    while len(points) >= agreement:
        plan = planner.direct(len(points), guesses)
        if plan.cost <= planner.cost(len(points), guesses):
            roots, _ = candidates(
                arithmetic, points, degree, plan.y_degree, multiplicity=plan.multiplicity
            )
            yield from (numerator for numerator, _ in roots)
            return
        # A curve through (a, b) is b + (x − a)·g, for a g through the slopes to the other points.
        first, *points = points
        a, b = map(arithmetic.element, first)
        slopes = [
            (x, arithmetic.number((arithmetic.element(y) - b) / (arithmetic.element(x) - a)))
            for x, y in points
            if x != first[0]
        ]
        for rest in _search(arithmetic, slopes, guesses + 1, planner):
            yield rest * arithmetic.linear(a) + arithmetic.polynomial([b])
