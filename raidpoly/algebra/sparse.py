"""Ben-Or and Tiwari's interpolation of a sparse polynomial from a black box."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice

import flint

from raidpoly.algebra.errors import AlgebraError, ConditionError, require_count
from raidpoly.algebra.field import Arithmetic, FieldLike
from raidpoly.algebra.monomials import Encoding, choose_encoding, modular_encoding
from raidpoly.algebra.power_sums import Recurrence, recover_terms, sparse_arithmetic
from raidpoly.algebra.randomness import (
    DEFAULT_ERROR_BOUND,
    Randomness,
    power_of_two_from,
    probability,
    repetitions,
)
from raidpoly.algebra.values import Number, exact

MAX_DISCOVERED_TERMS = 2000
# With no stated degree over ℚ: a box of higher degree could not hold its values in memory.
_ASSUMED_DEGREE = 2**32

Terms = dict[tuple[int, ...], Number]


@dataclass(frozen=True)
class SparseInterpolation:
    """`terms` maps the exponents of each monomial to its coefficient."""

    terms: Terms
    error_bound: float
    queries: int
    random_bits: int


def sparse_interpolate(
    black_box: Callable[..., Number],
    *,
    variables: int,
    terms: int | None = None,
    degrees: int | Sequence[int] | None = None,
    field: FieldLike = "Q",
    error_bound: float | Fraction = DEFAULT_ERROR_BOUND,
    seed: int | None = None,
) -> SparseInterpolation:
    """The terms of the polynomial `black_box(x1, …, xn)`, from about two queries for each.

    Given a bound on `terms`, it is deterministic and asks 2·terms + 1 times. Without one it stops
    by itself after 2T + 1 queries, plus any checks that `error_bound` calls for.

    `degrees` bounds the degree in each variable, as one number or one for each. A prime field
    needs it, and must be large enough to tell those monomials apart. Over ℚ it keeps the inputs
    short, which is much faster for many terms; a coefficient of over 100 bits can then double the
    queries. Over ℚ the box is handed `flint.fmpz` integers, because its values are long.
    """
    arithmetic = sparse_arithmetic(field)
    require_count("variables", variables, 1)
    bound = probability("error_bound", error_bound)
    limits = _degree_limits(degrees, variables)
    encoding = choose_encoding(arithmetic, variables, limits)
    if terms is not None:
        require_count("terms", terms)
    box, randomness = _Box(black_box, arithmetic), Randomness(seed)
    found = None
    if not arithmetic.order and limits and _short_points_pay(terms, limits):
        found = _at_short_points(box, terms, limits, bound / 4, randomness)
    if found is None:
        found = _interpolate(box, encoding, terms, limits, bound / 2, randomness)
    error = float(bound) if terms is None else 0.0
    return SparseInterpolation(found, error, box.queries, randomness.bits_used)


def _degree_limits(degrees: int | Sequence[int] | None, variables: int) -> list[int] | None:
    if degrees is None:
        return None
    limits = list(degrees) if isinstance(degrees, Sequence) else [degrees] * variables
    if len(limits) != variables:
        raise AlgebraError(f"degrees has {len(limits)} entries for {variables} variables")
    for limit in limits:
        require_count("each degree", limit)
    return limits


class _Box:
    def __init__(self, function: Callable[..., Number], arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic
        self.queries = 0
        self._function = function

    def __call__(self, point: Sequence[int]) -> Number:
        self.queries += 1
        arguments = point if self.arithmetic.order else map(flint.fmpz, point)
        return self.arithmetic.reduce(self._function(*arguments))

    def progression(self, point: Sequence[int], ratios: Sequence[int]) -> Iterator[Number]:
        order = self.arithmetic.order
        while True:
            yield self(point)
            point = [x * ratio for x, ratio in zip(point, ratios, strict=True)]
            point = [x % order for x in point] if order else point


def _interpolate(
    box: _Box,
    encoding: Encoding,
    terms: int | None,
    limits: list[int] | None,
    bound: Fraction,
    randomness: Randomness,
) -> Terms:
    if terms is None:
        degree = sum(limits) if limits else _ASSUMED_DEGREE
        return _discover(box, encoding, max(degree, 1), bound, randomness)
    start = [1] * len(encoding.ratios)
    values = list(islice(box.progression(start, encoding.ratios), 2 * terms + 1))
    found = _decode(box.arithmetic, values, encoding, start)
    if found is None:
        within = f" and degrees at most {limits}" if limits else ""
        raise ConditionError(
            f"Ben-Or–Tiwari needs a polynomial with at most {terms} terms{within}, but none has "
            f"these {len(values)} values; raise the bound, or leave the number of terms out"
        )
    return found


def _short_points_pay(terms: int | None, limits: list[int]) -> bool:
    prime_bits = sum(limit.bit_length() for limit in limits)
    return prime_bits <= 1000 and (terms is None or terms > max(prime_bits // 2, 32))


def _at_short_points(
    box: _Box, terms: int | None, limits: list[int], bound: Fraction, randomness: Randomness
) -> Terms | None:
    """Interpolate a box over ℚ modulo a prime, so that its inputs do not grow with every query.

    None if a coefficient is too long to be read back from its residue.
    """
    least = power_of_two_from((sum(limits) + 1) * (MAX_DISCOVERED_TERMS + 2) ** 3 / bound)
    prime, encoding = modular_encoding(limits, max(least.bit_length(), 128))
    asked = []

    def recorded(*point: int) -> Number:
        asked.append((point, value := box(point)))
        return value

    image = _Box(recorded, Arithmetic(prime))
    residues = _interpolate(image, encoding, terms, limits, bound, randomness)
    found = {exponents: _shortest(int(residue), prime) for exponents, residue in residues.items()}
    # With a bound T, agreeing exactly at 2T such points is proof. Without one, the first point
    # was random, and is a Schwartz–Zippel test.
    checks = asked[:1] if terms is None else asked
    return (
        found if all(_value(box.arithmetic, found, at) == value for at, value in checks) else None
    )


def _shortest(residue: int, prime: int) -> Number:
    """A short integer with this residue, or else the shortest fraction, by Euclid's algorithm."""
    if min(residue, prime - residue) < prime >> 20:
        return residue if 2 * residue < prime else residue - prime
    pairs = [(prime, 0), (residue, 1)]
    while remainder := pairs[-2][0] % pairs[-1][0]:
        pairs.append((remainder, pairs[-2][1] - pairs[-2][0] // pairs[-1][0] * pairs[-1][1]))
    return exact(Fraction(*min(pairs[1:], key=lambda pair: abs(pair[0] * pair[1]))))


def _value(arithmetic: Arithmetic, terms: Terms, point: Sequence[int]) -> Number:
    parts = (arithmetic.element(c) * _monomial(arithmetic, point, e) for e, c in terms.items())
    return arithmetic.number(sum(parts, arithmetic.element(0)))


def _monomial(arithmetic: Arithmetic, point: Sequence[int], exponents: Sequence[int]) -> object:
    element = arithmetic.element if arithmetic.order else flint.fmpz
    return math.prod(element(x) ** e for x, e in zip(point, exponents, strict=True))


def _decode(
    arithmetic: Arithmetic, values: list[Number], encoding: Encoding, start: Sequence[int]
) -> Terms | None:
    pairs = recover_terms(values, field=arithmetic.field, spare_values=1)
    if pairs is None:
        return None
    terms = {}
    for value, coefficient in pairs:
        exponents = encoding.exponents(value)
        if exponents is None:
            return None
        scale = _monomial(arithmetic, start, exponents)
        terms[exponents] = arithmetic.number(arithmetic.element(coefficient) / scale)
    return dict(sorted(terms.items()))


def _discover(
    box: _Box, encoding: Encoding, degree: int, bound: Fraction, randomness: Randomness
) -> Terms:
    """Stop when 2k + 1 values obey a recurrence of length k.

    That makes a Hankel determinant vanish. While terms remain unseen, the determinant is a nonzero
    polynomial of degree at most (k + 1)·degree in the starting point, which is therefore random.
    """
    arithmetic = box.arithmetic
    order = arithmetic.order
    size = (
        order - 1 if order else power_of_two_from(degree * (MAX_DISCOVERED_TERMS + 2) ** 3 / bound)
    )
    if size <= degree:
        raise ConditionError(
            f"stopping early needs more nonzero elements than the total degree {degree}, but "
            f"{arithmetic.field} has {size}; give the number of terms"
        )

    def random_point() -> list[int]:
        return [1 + randomness.below(size) for _ in encoding.ratios]

    start = random_point()
    recurrence = Recurrence(order or randomness.prime(62))
    values: list[Number] = []
    stalled = 0
    for value in islice(box.progression(start, encoding.ratios), 2 * MAX_DISCOVERED_TERMS + 1):
        values.append(value)
        recurrence.extend(value)
        half = len(values) // 2
        if len(values) % 2 == 0 or recurrence.length > half:
            continue
        terms = _decode(arithmetic, values, encoding, start)
        risk = min(Fraction((half + 1) * degree, size), Fraction(1))
        # The shares 1/((k + 1)(k + 2)) of the bound add up to 1 over all stopping places.
        while terms is not None and risk > bound / ((half + 1) * (half + 2)):
            point = random_point()
            terms = terms if _value(arithmetic, terms, point) == box(point) else None
            risk *= Fraction(degree, size)
        if terms is not None:
            return terms
        stalled = stalled + 1 if recurrence.length < half else 0
        if stalled > repetitions(Fraction(degree, size), bound) + 2:
            raise ConditionError(
                f"the values settled on {recurrence.length} terms that are not monomials within "
                "the degrees given; raise the degrees, and check that the box is a polynomial"
            )
    raise ConditionError(
        f"the box has more than {MAX_DISCOVERED_TERMS} terms, the most that are looked for "
        "without a bound; give the number of terms"
    )
