"""(ε, Δ) fitting: §4.1 of Ar, Lipton, Rubinfeld and Sudan."""

from collections.abc import Iterable, Sequence

from raidpoly.algebra.curves import Curve, candidates, require_affordable, search_cost
from raidpoly.algebra.errors import ConditionError, require_count
from raidpoly.algebra.field import Arithmetic, FieldLike
from raidpoly.algebra.polynomial import Polynomial
from raidpoly.algebra.values import Number, show


def fit_curves(
    points: Iterable[Sequence[Number]],
    *,
    degree: int,
    tolerance: int,
    outliers: int | None = None,
    field: FieldLike = "Q",
) -> tuple[Curve, ...]:
    """Every polynomial within `tolerance` of all but `outliers` points, the closest first.

    Within Δ means that y − f(x) is a whole number from −Δ to Δ. Claim 5 needs more than
    (4Δ + 1)·degree + 2·outliers distinct x, and `outliers` defaults to the most that allows. Each
    curve lists the points within Δ of it. Costs O(Δ³·points²) field operations.
    """
    arithmetic = Arithmetic(field)
    require_count("degree", degree)
    require_count("tolerance", tolerance)
    if arithmetic.field.modulus:
        raise ConditionError(
            f"fitting measures distance in whole numbers, which {arithmetic.field} does not hold; "
            "use Q or a prime field"
        )
    if arithmetic.order and arithmetic.order <= 2 * tolerance + 1:
        raise ConditionError(
            f"all {arithmetic.order} elements of {arithmetic.field} are within {tolerance} of each "
            "other; lower the tolerance or use a larger field"
        )
    pairs = arithmetic.points(points)
    for index, (_, y) in enumerate(pairs):
        if y.denominator != 1 and tolerance:
            raise ConditionError(
                f"fitting needs whole numbers for y, but point {index} has {show(y)}; "
                "scale the values and the tolerance"
            )
    inputs, shifts = len({x for x, _ in pairs}), 4 * tolerance + 1
    if outliers is None:
        outliers = max((inputs - shifts * degree - 1) // 2, 0)
    require_count("outliers", outliers)
    if inputs <= shifts * degree + 2 * outliers:
        raise ConditionError(
            "fitting needs more than (4·tolerance + 1)·degree + 2·outliers = "
            f"{shifts}·{degree} + 2·{outliers} = {shifts * degree + 2 * outliers} distinct x, but "
            f"there are {inputs}; add points, or lower the tolerance, degree or outliers"
        )
    require_affordable(
        search_cost(arithmetic, len(pairs) * (2 * tolerance + 1), shifts),
        "lower the tolerance or use fewer points",
    )
    offsets = range(-tolerance, tolerance + 1)
    distance = {arithmetic.reduce(offset): abs(offset) for offset in offsets}
    # Each good point, widened, meets the fit, while an outlier still costs Q only one factor in x.
    widened = {(x, arithmetic.reduce(y + offset)): None for x, y in pairs for offset in offsets}
    ranked = []
    for root, _ in candidates(arithmetic, list(widened), degree, shifts)[0]:
        gaps = [
            arithmetic.number(arithmetic.element(y) - root(arithmetic.element(x))) for x, y in pairs
        ]
        near = tuple(index for index, gap in enumerate(gaps) if gap in distance)
        if len(pairs) - len(near) <= outliers:
            polynomial = Polynomial(arithmetic.numbers(root), arithmetic.field)
            rank = -len(near), sum(distance[gaps[i]] for i in near), polynomial.coefficients
            ranked.append((rank, Curve(polynomial, near)))
    return tuple(curve for _, curve in sorted(ranked, key=lambda entry: entry[0]))
