"""Finding the curves that pass through many of a set of points."""

from collections.abc import Sequence
from dataclasses import dataclass

from raidpoly.algebra.bivariate import Quotient, least_vanishing, y_roots
from raidpoly.algebra.errors import AlgebraError
from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.growth import require_short_interpolant
from raidpoly.algebra.polynomial import Polynomial, RationalFunction
from raidpoly.algebra.randomness import Randomness
from raidpoly.algebra.univariate import lagrange, rational_reconstruction, with_roots
from raidpoly.algebra.values import Number

# In the units of `search_cost`: a few minutes over a word-sized prime.
MAX_SEARCH_COST = 10**10

Points = Sequence[tuple[Number, Number]]


@dataclass(frozen=True)
class Curve:
    """A function, and the indices of the points that lie on it."""

    function: Polynomial | RationalFunction
    points: tuple[int, ...]


def search_cost(arithmetic: Arithmetic, points: int, y_degree: int, multiplicity: int = 1) -> int:
    """Roughly how long `candidates` takes, in operations on a word-sized prime."""
    equations = points * multiplicity * (multiplicity + 1) // 2
    words = 1 + (arithmetic.order or 0).bit_length() // 64
    # A call into galois takes several hundred times as long as a call into flint.
    overhead = 100_000 if arithmetic.field.modulus else 300
    return equations * (y_degree + 1) * ((equations + y_degree) * words + overhead * multiplicity)


def require_affordable(cost: int, advice: str) -> None:
    if cost > MAX_SEARCH_COST:
        raise AlgebraError(
            f"this search needs over 10^{len(str(cost)) - 1} steps, which is past the "
            f"limit of 10^{len(str(MAX_SEARCH_COST)) - 1}; {advice}"
        )


def candidates(
    arithmetic: Arithmetic,
    points: Points,
    degree: int,
    y_degree: int,
    *,
    denominator_degree: int = 0,
    multiplicity: int = 1,
) -> tuple[list[Quotient], int]:
    """At most `y_degree` curves, and a count: every curve through that many points is among them.

    The points must be distinct. Putting a curve into the lightest Q that vanishes on them gives a
    polynomial of degree at most Q's weight. With more zeros than that it is zero, so the curve is
    a root of Q (Ar, Lipton, Rubinfeld and Sudan, Lemma 1).
    """
    # Over ℚ the coefficients of Q grow with the number of points. So the points are grouped
    # modulo a prime, and each group's curve is then interpolated exactly.
    working, images = (arithmetic, points) if arithmetic.order else _modular_image(points)
    weights = [j * degree + (y_degree - j) * denominator_degree for j in range(y_degree + 1)]
    q, weight = least_vanishing(working, images, weights, multiplicity)
    roots = y_roots(working, q, degree, denominator_degree)
    if working is not arithmetic:
        groups = [(root, points_on(working, root, images)) for root in roots]
        roots = [
            _through(arithmetic, [points[index] for index in group[:needed]], max(a.degree(), 0))
            for (a, b), group in groups
            if len(group) >= (needed := max(a.degree(), 0) + b.degree() + 1)
        ]
    return roots, weight // multiplicity + 1


def require_affordable_interpolation(arithmetic: Arithmetic, points: Points) -> None:
    distinct = list(dict(points).items())
    require_affordable(search_cost(arithmetic, len(distinct), 1), "use fewer points")
    if not arithmetic.order:
        degree = lagrange(*_modular_image(distinct)).degree()
        require_short_interpolant(distinct[: degree + 1])


def _modular_image(points: Points) -> tuple[Arithmetic, Points]:
    """The points modulo a random prime that keeps different coordinates different."""
    coordinates = {coordinate for point in points for coordinate in point}
    randomness = Randomness(None)
    while True:
        prime = randomness.prime(62)
        if all(coordinate.denominator % prime for coordinate in coordinates):
            working = Arithmetic(prime)
            images = {coordinate: working.reduce(coordinate) for coordinate in coordinates}
            if len(set(images.values())) == len(images):
                return working, [(images[x], images[y]) for x, y in points]


def _through(arithmetic: Arithmetic, points: Points, degree: int) -> Quotient:
    require_short_interpolant(points)
    modulus = with_roots(arithmetic, [arithmetic.element(x) for x, _ in points])
    return rational_reconstruction(arithmetic, lagrange(arithmetic, points), modulus, degree)


def points_on(arithmetic: Arithmetic, curve: Quotient, points: Points) -> tuple[int, ...]:
    numerator, denominator = curve
    elements = ((arithmetic.element(x), arithmetic.element(y)) for x, y in points)
    # In lowest terms the two never vanish together, so a pole matches no point.
    return tuple(i for i, (x, y) in enumerate(elements) if numerator(x) == y * denominator(x))


def describe(
    arithmetic: Arithmetic, found: Sequence[Quotient], points: Points, *, rational: bool = False
) -> tuple[Curve, ...]:
    """Curves for the caller: those with the most points first, then by their first points."""
    curves = []
    for curve in found:
        a, b = (Polynomial(arithmetic.numbers(part), arithmetic.field) for part in curve)
        function = RationalFunction(a, b) if rational else a
        curves.append(Curve(function, points_on(arithmetic, curve, points)))
    return tuple(sorted(curves, key=lambda curve: (-len(curve.points), curve.points)))
