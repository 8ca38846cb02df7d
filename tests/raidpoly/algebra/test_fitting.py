from fractions import Fraction
from random import Random

import pytest

from raidpoly.algebra import ConditionError, Polynomial, fit_curves
from tests.raidpoly.algebra.planted import WIDE_PRIME, value


@pytest.mark.parametrize("field", ["Q", 10007, WIDE_PRIME])
@pytest.mark.parametrize(("degree", "tolerance", "outliers"), [(2, 1, 9), (1, 3, 4), (2, 0, 3)])
def test_a_fit_is_found_at_the_exact_bound(field, degree, tolerance, outliers):
    rng = Random(degree + tolerance)
    curve = Polynomial([rng.randint(-50, 50) for _ in range(degree + 1)], field)
    count = (4 * tolerance + 1) * degree + 2 * outliers + 1
    gaps = [rng.randint(100, 900) for _ in range(outliers)]
    gaps += [rng.randint(-tolerance, tolerance) for _ in range(count - outliers)]
    points = [(x, value(curve, x, field) + gap) for x, gap in enumerate(gaps)]
    fits = fit_curves(points, degree=degree, tolerance=tolerance, field=field)
    assert {fit.function: fit.points for fit in fits}[curve] == tuple(range(outliers, count))
    with pytest.raises(
        ConditionError, match=f"= {count - 1} distinct x, but there are {count - 1}"
    ):
        fit_curves(points[1:], degree=degree, tolerance=tolerance, outliers=outliers, field=field)


def test_every_fit_is_listed_with_the_closest_first():
    fits = fit_curves([(x, 2 * x) for x in range(9)], degree=1, tolerance=1)
    assert [str(fit.function) for fit in fits] == ["2*x", "2*x - 1", "2*x + 1"]


def test_data_with_no_fit_gives_none():
    assert fit_curves([(x, 5**x) for x in range(12)], degree=1, tolerance=1) == ()


@pytest.mark.parametrize(
    ("field", "y", "cause"),
    [(256, 1, "whole numbers"), (3, 1, "within 1"), ("Q", Fraction(1, 2), "1/2")],
)
def test_fitting_needs_a_notion_of_whole_distance(field, y, cause):
    with pytest.raises(ConditionError, match=cause):
        fit_curves([(0, y)], degree=0, tolerance=1, field=field)
