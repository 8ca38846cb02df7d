"""Interpolation, and the erasure and error-correcting codes that follow from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from raidpoly.algebra.curves import Points, candidates, points_on, require_affordable, search_cost
from raidpoly.algebra.errors import AlgebraError, ConditionError, require_count
from raidpoly.algebra.field import Arithmetic, FieldLike
from raidpoly.algebra.polynomial import Polynomial
from raidpoly.algebra.univariate import lagrange
from raidpoly.algebra.values import Number, show


@dataclass(frozen=True)
class Correction:
    """A polynomial, and the indices of the points that are not on it."""

    polynomial: Polynomial
    errors: tuple[int, ...]


def interpolate(points: Iterable[Sequence[Number]], *, field: FieldLike = "Q") -> Polynomial:
    """Lagrange's polynomial: the one of least degree through the points, in O(points²)."""
    arithmetic = Arithmetic(field)
    pairs = arithmetic.points(points)
    if not pairs:
        raise AlgebraError("there are no points to interpolate; give at least one")
    first: dict[Number, int] = {}
    for index, (x, y) in enumerate(pairs):
        other = first.setdefault(x, index)
        if pairs[other][1] != y:
            raise ConditionError(
                f"interpolation needs one y for each x, but points {other} and {index} both have "
                f"x = {show(x)} in {arithmetic.field}; remove one, or treat them as mixed data"
            )
    result = lagrange(arithmetic, [pairs[index] for index in first.values()])
    return Polynomial(arithmetic.numbers(result), arithmetic.field)


def erasure_encode(
    message: Sequence[Number], *, erasures: int, field: FieldLike = "Q"
) -> list[Number]:
    """The values at 0, 1, 2, … of the polynomial with these coefficients, highest power first.

    There are `erasures` more values than coefficients, and any `erasures` of them may be lost.
    """
    arithmetic = Arithmetic(field)
    require_count("the length of the message", len(message), 1)
    require_count("erasures", erasures)
    _require_positions(arithmetic, len(message) + erasures)
    for symbol in message:
        if arithmetic.reduce(symbol) != symbol:
            raise ConditionError(
                f"{symbol} would be decoded as {arithmetic.reduce(symbol)} in {arithmetic.field}; "
                "use a field that holds every number of the message"
            )
    polynomial = arithmetic.from_numbers(reversed(message))
    inputs = map(arithmetic.element, range(len(message) + erasures))
    return [arithmetic.number(polynomial(x)) for x in inputs]


def erasure_decode(
    received: Sequence[Number | None], *, length: int, field: FieldLike = "Q"
) -> list[Number]:
    """The message of this length behind `erasure_encode`'s values. None marks an erasure."""
    arithmetic = Arithmetic(field)
    require_count("length", length, 1)
    _require_positions(arithmetic, len(received))
    points = [(x, y) for x, y in enumerate(received) if y is not None]
    if len(points) < length:
        raise ConditionError(
            f"a message of length {length} needs {length} values, but only {len(points)} of "
            f"{len(received)} arrived; obtain {length - len(points)} more"
        )
    coefficients = interpolate(points, field=arithmetic.field).coefficients
    if len(coefficients) > length:
        raise ConditionError(
            f"the {len(points)} values fit no message of length {length}, so some were altered "
            "and not just erased; use berlekamp_welch"
        )
    return [*[0] * (length - len(coefficients)), *reversed(coefficients)]


def _require_positions(arithmetic: Arithmetic, count: int) -> None:
    if arithmetic.order and count > arithmetic.order:
        raise ConditionError(
            f"a code of {count} values needs {count} different inputs, but {arithmetic.field} has "
            f"{arithmetic.order} elements; use a larger field"
        )


def berlekamp_welch(
    points: Iterable[Sequence[Number]], *, degree: int, field: FieldLike = "Q"
) -> Correction:
    """The polynomial of at most this degree that misses at most (points − degree − 1)/2 points.

    There is at most one. The equations y·E(x) = N(x) are mixed data with one curve, and the
    polynomial is N/E. Leave erased points out. Costs O(points²) field operations.
    """
    arithmetic = Arithmetic(field)
    require_count("degree", degree)
    pairs = arithmetic.points(points)
    _require_distinct_inputs(arithmetic, pairs)
    if len(pairs) <= degree:
        raise ConditionError(
            f"Berlekamp–Welch needs at least degree + 1 = {degree + 1} points, but there are "
            f"{len(pairs)}; add points or lower the degree"
        )
    require_affordable(search_cost(arithmetic, len(pairs), 1), "use fewer points")
    most_errors = (len(pairs) - degree - 1) // 2
    for root in candidates(arithmetic, pairs, degree, 1)[0]:
        errors = set(range(len(pairs))).difference(points_on(arithmetic, root, pairs))
        if len(errors) <= most_errors:
            polynomial = Polynomial(arithmetic.numbers(root[0]), arithmetic.field)
            return Correction(polynomial, tuple(sorted(errors)))
    raise ConditionError(
        f"Berlekamp–Welch needs points ≥ degree + 2·errors + 1, which allows {most_errors} errors "
        f"in {len(pairs)} points at degree {degree}, and every such polynomial has more; "
        "check the field and degree, add points, or use list decoding"
    )


def _require_distinct_inputs(arithmetic: Arithmetic, points: Points) -> None:
    first: dict[Number, int] = {}
    for index, (x, _) in enumerate(points):
        if first.setdefault(x, index) != index:
            raise ConditionError(
                f"Berlekamp–Welch needs distinct x, but points {first[x]} and {index} both have "
                f"x = {show(x)} in {arithmetic.field}; remove one, or use list decoding"
            )
