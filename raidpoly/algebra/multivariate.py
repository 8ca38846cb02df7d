"""Multivariate mixed data: Theorem 3 of Ar, Lipton, Rubinfeld and Sudan."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

from raidpoly.algebra.curves import points_on, require_affordable, search_cost
from raidpoly.algebra.errors import AlgebraError, ConditionError, require_count
from raidpoly.algebra.field import Arithmetic, FieldLike
from raidpoly.algebra.mixed import peel_curves, samples_for_lead
from raidpoly.algebra.randomness import DEFAULT_ERROR_BOUND, Randomness, probability, repetitions
from raidpoly.algebra.univariate import lagrange
from raidpoly.algebra.values import Number

# One path in this many may mislead. Fewer would need longer paths, and more would need more paths.
_PATHS_PER_FAILURE = 16


def separate_multivariate(
    black_box: Callable[..., Number],
    *,
    variables: int,
    degree: int,
    curves: int,
    field: FieldLike,
    margin: float | Fraction = 0.2,
    error_bound: float | Fraction = DEFAULT_ERROR_BOUND,
    seed: int | None = None,
) -> list[Callable[..., Number]]:
    """Theorem 3: one evaluator for each polynomial behind a noisy `black_box(x1, …, xn)`.

    The box answers from one of at most `curves` polynomials of this total degree, each on a share
    of the inputs that exceeds the noise's share by `margin`. An evaluator gives its own
    polynomial's value at any point, also where the box does not. This call and each evaluation
    fail with probability at most `error_bound`, and each ask the box
    O((curves·degree/margin + 1/margin²)·log(1/error_bound)) times.
    """
    require_count("variables", variables, 1)
    require_count("degree", degree)
    require_count("curves", curves, 1)
    bound = probability("error_bound", error_bound)
    paths = _Paths(
        black_box, Arithmetic(field), variables, degree, curves, probability("margin", margin), seed
    )
    reference, labels = _find_reference(paths, bound / (2 * curves))
    return [partial(_evaluate, paths, reference, label, bound) for label in labels]


class _Paths:
    """Restricts the box to random cubic paths between two points, and separates it there.

    A path's other points are uniform and pairwise independent wherever its ends are, so by
    Chebyshev's inequality it misses a polynomial with probability at most `failure`.
    """

    def __init__(
        self,
        black_box: Callable[..., Number],
        arithmetic: Arithmetic,
        variables: int,
        degree: int,
        curves: int,
        margin: Fraction,
        seed: int | None,
    ) -> None:
        if not arithmetic.order:
            raise ConditionError("Theorem 3 samples a finite field uniformly; Q is not finite")
        self.arithmetic, self.variables = arithmetic, variables
        self._black_box, self._order = black_box, arithmetic.order
        self._degree, self._curves = 3 * degree, curves
        self._randomness = Randomness(seed)
        lead = curves * self._degree
        least = max(samples_for_lead(lead, margin, 3) + 2, 4 * curves**2 * degree + 1)
        if self._order < least:
            raise ConditionError(
                f"Theorem 3 needs at least {least} field elements for {curves} polynomials of "
                f"degree {degree} at margin {float(margin):g}, but {arithmetic.field} has "
                f"{self._order}; use a larger field or margin"
            )
        self._samples = min(samples_for_lead(lead, margin, _PATHS_PER_FAILURE), self._order - 2)
        require_affordable(search_cost(arithmetic, self._samples, curves), "raise the margin")
        self.failure = self._samples / (self._samples * margin - lead) ** 2

    def random_point(self) -> list[Number]:
        return [self._randomness.below(self._order) for _ in range(self.variables)]

    def ends(self, start: Sequence[Number], end: Sequence[Number]) -> list[tuple[Number, Number]]:
        """Each polynomial's values at the two ends of a fresh path, the best supported first."""
        arithmetic = self.arithmetic
        anchors = zip(start, end, self.random_point(), self.random_point(), strict=True)
        path = [lagrange(arithmetic, list(enumerate(anchor))) for anchor in anchors]
        points = []
        for step in range(2, self._samples + 2):
            x = arithmetic.element(step)
            value = self._black_box(*(arithmetic.number(coordinate(x)) for coordinate in path))
            points.append((step, arithmetic.reduce(value)))
        found, _ = peel_curves(arithmetic, points, self._degree, 0, self._curves)
        found.sort(key=lambda curve: -len(points_on(arithmetic, curve, points)))
        zero, one = arithmetic.element(0), arithmetic.element(1)
        return [(arithmetic.number(f(zero)), arithmetic.number(f(one))) for f, _ in found]


def _find_reference(paths: _Paths, bound: Fraction) -> tuple[list[Number], list[Number]]:
    """A point where the polynomials all differ, and their values there, which name them."""
    # Chernoff's bound on a wrong majority, which shrinks by this factor with every two paths.
    votes = 2 * repetitions(4 * paths.failure * (1 - paths.failure), bound) + 1
    # At least half of all points are reference points (Claim 3).
    for _ in range(repetitions(Fraction(1, 2), bound)):
        reference = paths.random_point()
        tally: Counter[Number] = Counter()
        for _ in range(votes):
            labels = [label for label, _ in paths.ends(reference, paths.random_point())]
            if len(set(labels)) < len(labels):
                break
            tally.update(labels)
        else:
            if winners := sorted(label for label in tally if 2 * tally[label] > votes):
                return reference, winners
            break
    raise ConditionError(
        "Theorem 3 needs polynomials that each answer more often than the noise does, by the "
        f"margin, but none turned up on most of {votes} random paths; lower the margin, or raise "
        "the degree or the number of curves"
    )


def _evaluate(
    paths: _Paths, reference: list[Number], label: Number, bound: Fraction, *point: Number
) -> Number:
    if len(point) != paths.variables:
        raise AlgebraError(f"the evaluator takes {paths.variables} values, not {len(point)}")
    end = [paths.arithmetic.reduce(coordinate) for coordinate in point]
    # Gambler's ruin: wrong answers ever get this far ahead with probability at most bound/2.
    lead = repetitions(paths.failure / (1 - paths.failure), bound / 2)
    most_paths = math.ceil(8 * lead / (1 - 2 * paths.failure))
    tally: Counter[Number] = Counter()
    for _ in range(most_paths):
        value = next((b for a, b in paths.ends(reference, end) if a == label), None)
        if value is not None:
            tally[value] += 1
            if 2 * tally[value] - tally.total() >= lead:
                return value
    raise ConditionError(
        f"no value led by {lead} after {most_paths} random paths, so this polynomial does not "
        "answer more often than the noise by the margin; lower the margin"
    )
