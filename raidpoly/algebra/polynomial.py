"""The univariate functions that the algorithms return."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from raidpoly.algebra.errors import AlgebraError
from raidpoly.algebra.field import Arithmetic, Field, FieldLike
from raidpoly.algebra.values import Number, exact, show


@dataclass(frozen=True, init=False)
class Polynomial:
    """`coefficients[i]` multiplies x^i. The last is never zero, so the zero polynomial has none."""

    coefficients: tuple[Number, ...]
    field: Field

    def __init__(self, coefficients: Iterable[Number], field: FieldLike = "Q") -> None:
        arithmetic = Arithmetic(field)
        reduced = list(map(arithmetic.reduce if arithmetic.order else exact, coefficients))
        while reduced and not reduced[-1]:
            reduced.pop()
        object.__setattr__(self, "coefficients", tuple(reduced))
        object.__setattr__(self, "field", arithmetic.field)

    @property
    def degree(self) -> int:
        """-1 for the zero polynomial."""
        return len(self.coefficients) - 1

    def __call__(self, x: Number) -> Number:
        arithmetic = Arithmetic(self.field)
        return arithmetic.number(arithmetic.from_numbers(self.coefficients)(arithmetic.element(x)))

    def __str__(self) -> str:
        terms = [((power,), value) for power, value in enumerate(self.coefficients)]
        return format_terms(reversed(terms), "x")


@dataclass(frozen=True)
class RationalFunction:
    """A quotient in lowest terms, with a monic denominator."""

    numerator: Polynomial
    denominator: Polynomial

    def __call__(self, x: Number) -> Number:
        arithmetic = Arithmetic(self.numerator.field)
        divisor = arithmetic.element(self.denominator(x))
        if divisor == 0:
            raise AlgebraError(f"{self} has a pole at x = {show(x)}")
        return arithmetic.number(arithmetic.element(self.numerator(x)) / divisor)

    def __str__(self) -> str:
        if self.denominator.degree == 0:
            return str(self.numerator)
        return f"({self.numerator}) / ({self.denominator})"


def format_terms(terms: Iterable[tuple[Sequence[int], Number]], names: Sequence[str]) -> str:
    """Text such as `3*x^2 - 32*x + 86`, from (exponents, coefficient) pairs in their order."""
    text = ""
    for exponents, coefficient in terms:
        if not coefficient:
            continue
        factors = [
            name if exponent == 1 else f"{name}^{exponent}"
            for name, exponent in zip(names, exponents, strict=True)
            if exponent
        ]
        if coefficient not in (1, -1) or not factors:
            factors.insert(0, show(coefficient).removeprefix("-"))
        signs = (" + ", " - ") if text else ("", "-")
        text += signs[coefficient < 0] + "*".join(factors)
    return text or "0"
