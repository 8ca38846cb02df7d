"""Deciding whether a polynomial that can only be queried is zero."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

from raidpoly.algebra.errors import AlgebraError, ConditionError, require_count
from raidpoly.algebra.field import Arithmetic, FieldLike
from raidpoly.algebra.hitting_sets import (
    BinaryTransformation,
    DescartesGenerator,
    GridGenerator,
    PowerTransformation,
)
from raidpoly.algebra.randomness import (
    DEFAULT_ERROR_BOUND,
    Randomness,
    power_of_two_from,
    probability,
    repetitions,
)
from raidpoly.algebra.values import Number, show

MAX_TRIALS = 10**6


@dataclass(frozen=True)
class ZeroTest:
    """A verdict with its evidence.

    "Not zero" is certain, and `witness` is a point that shows it. A nonzero polynomial is called
    zero with probability at most `error_bound`.
    """

    is_zero: bool
    witness: tuple[int, ...] | None
    error_bound: float
    queries: int
    random_bits: int


def schwartz_zippel(
    black_box: Callable[..., Number],
    *,
    variables: int,
    degree: int,
    field: FieldLike = "Q",
    error_bound: float | Fraction = DEFAULT_ERROR_BOUND,
    seed: int | None = None,
) -> ZeroTest:
    """Is `black_box(x1, …, xn)`, of at most this total degree, the zero polynomial?

    A nonzero polynomial vanishes at a random point of S^n with probability at most degree/|S|
    (Schwartz, Zippel). Over ℚ, S is made large enough for one query. A finite field must have
    more than `degree` elements, and is sampled until the bound is met.
    """
    arithmetic = Arithmetic(field)
    require_count("variables", variables)
    require_count("degree", degree)
    bound = probability("error_bound", error_bound)
    size = arithmetic.order or power_of_two_from(degree / bound)
    if size <= degree:
        raise ConditionError(
            f"Schwartz–Zippel needs more field elements than the degree, but {arithmetic.field} "
            f"has {show(size)} and the degree is {show(degree)}; use a larger field"
        )
    failure = Fraction(degree, size)
    trials = repetitions(failure, bound)
    if trials > MAX_TRIALS:
        raise ConditionError(
            f"degree {show(degree)} is so near the size of {arithmetic.field} that the error bound "
            f"needs more than {MAX_TRIALS} queries; use a larger field or error bound"
        )
    randomness = Randomness(seed)
    return _search(
        lambda *point: arithmetic.reduce(black_box(*point)) == 0,
        (tuple(randomness.below(size) for _ in range(variables)) for _ in range(trials)),
        min(float(failure) ** trials, float(bound)),
        randomness,
    )


def sparse_zero_test(
    is_zero: Callable[..., bool],
    *,
    variables: int,
    terms: int,
    deterministic: bool = False,
    field: FieldLike = "Q",
    error_bound: float | Fraction = DEFAULT_ERROR_BOUND,
    seed: int | None = None,
) -> ZeroTest:
    """Is a real polynomial with at most `terms` terms zero? Its degree does not matter.

    `is_zero(x1, …, xn)` says whether it vanishes at a point of positive integers. The randomised
    test (Bläser and Engels, Theorem 4.6) asks once, using O(log²(terms·variables/error_bound))
    random bits. The deterministic one (Theorem 3.5) asks at most terms²·variables times, or
    `terms` times for one variable, and is never wrong.
    """
    require_count("variables", variables, 1)
    require_count("terms", terms, 1)
    bound = probability("error_bound", error_bound)
    chosen = Arithmetic(field).field
    if chosen.order:
        raise ConditionError(
            "the sparse tests rest on Descartes' rule of signs, which needs the real numbers: "
            f"x^{show(chosen.order)} - x has 2 terms and vanishes on all of {chosen}; "
            "use Schwartz–Zippel, or the field Q"
        )
    randomness = Randomness(seed)
    if deterministic:
        return _search(is_zero, _hitting_set(variables, terms), 0.0, randomness)
    point = _hitting_point(variables, terms, bound, randomness)
    return _search(is_zero, [point], float(bound), randomness)


def _hitting_set(variables: int, terms: int) -> Iterable[tuple[int, ...]]:
    # Running through every seed needs only one of them to hit, which `miss` = 1 ensures.
    generator = DescartesGenerator(terms, 1)
    if variables == 1:
        return map(generator, range(generator.seeds))
    transformation = PowerTransformation(variables, terms, 1)
    return (
        transformation(outer, generator(inner))
        for inner in range(generator.seeds)
        # Every power of the first input, 1, is the same point.
        for outer in range(transformation.seeds if inner else 1)
    )


def _hitting_point(
    variables: int, terms: int, bound: Fraction, randomness: Randomness
) -> tuple[int, ...]:
    if variables == 1:
        line = DescartesGenerator(terms, _whole_bits(terms, bound))
        return line(randomness.below(line.seeds))
    transformation = BinaryTransformation(
        variables, terms, _whole_bits(variables * terms, bound / 2)
    )
    inputs = transformation.inputs
    grid = GridGenerator(inputs, terms, _whole_bits(inputs * terms, bound / 2))
    return transformation(
        randomness.below(transformation.seeds), grid(randomness.below(grid.seeds))
    )


def _whole_bits(size: int, miss: Fraction) -> Fraction:
    """`miss`, lowered until size/miss is a power of two, so that no drawn seed is thrown away."""
    return Fraction(size, power_of_two_from(size / miss))


def _search(
    is_zero: Callable[..., bool],
    points: Iterable[tuple[int, ...]],
    error_bound: float,
    randomness: Randomness,
) -> ZeroTest:
    queries = 0
    for point in points:
        queries += 1
        answer = is_zero(*point)
        # A box that returns the value instead would invert every verdict. The name also admits
        # numpy's bool without importing numpy.
        if type(answer).__name__ not in ("bool", "bool_"):
            raise AlgebraError(
                f"is_zero must return True or False, not {type(answer).__name__}; "
                "compare the value with 0"
            )
        if not answer:
            return ZeroTest(False, point, 0.0, queries, randomness.bits_used)
    return ZeroTest(True, None, error_bound, queries, randomness.bits_used)
