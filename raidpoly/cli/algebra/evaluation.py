"""An expression's value at a point of a field, and its expansion in x and y."""

from collections.abc import Sequence

from raidpoly.algebra import AlgebraError
from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.values import Element, Number, Univariate
from raidpoly.cli.algebra.expression import Expression, Ring


def _inverse(arithmetic: Arithmetic, element: Element) -> Element:
    if element == 0:
        raise AlgebraError(
            "the expression divides by a number that is zero in the field; correct it"
        )
    return arithmetic.element(1) / element


def value_at(expression: Expression, arithmetic: Arithmetic, point: Sequence[int]) -> Number:
    """Over Q, the caller must have checked that the value is small enough to compute."""

    def power(base: Element, exponent: int) -> Element:
        # The libraries want exponents that fit a word, and powers repeat.
        if arithmetic.order:
            return base ** ((exponent - 1) % (arithmetic.order - 1) + 1)
        return base ** (2 - exponent % 2 if base in (-1, 0, 1) else exponent)

    ring = Ring(arithmetic.element, power, lambda a, b: a * _inverse(arithmetic, b))
    values = dict(zip(expression.variables, map(arithmetic.element, point), strict=True))
    return arithmetic.number(ring.evaluate(expression.tree, values))


def expand_bivariate(
    expression: Expression, arithmetic: Arithmetic, x_degree: int
) -> dict[tuple[int, int], Number]:
    """Expands with y = x^(x_degree + 1), which keeps all monomials apart."""
    one = arithmetic.from_numbers([1])

    def power(base: Univariate, exponent: int) -> Univariate:
        result = one
        for bit in f"{exponent:b}":
            result = result * result * (base if bit == "1" else one)
        return result

    ring = Ring(
        lambda number: arithmetic.from_numbers([number]),
        power,
        lambda a, b: a * _inverse(arithmetic, b[0]),
    )
    values = {"x": one.left_shift(1), "y": one.left_shift(x_degree + 1)}
    coefficients = arithmetic.numbers(ring.evaluate(expression.tree, values))
    return {divmod(i, x_degree + 1)[::-1]: c for i, c in enumerate(coefficients) if c}
