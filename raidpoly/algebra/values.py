"""The kinds of value that the algorithms pass around, in every field."""

import numbers
import operator
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias, cast

import flint

from raidpoly.algebra.errors import AlgebraError

# Callers see plain numbers. Algorithms see the backing library's elements and polynomials, which
# have python-flint's operators and methods in every field.
Number: TypeAlias = int | Fraction
Element: TypeAlias = Any
Univariate: TypeAlias = Any


@numbers.Rational.register
class _LowestTerms(NamedTuple):
    """`Fraction` takes a Rational as it is, and so skips a gcd that takes quadratic time."""

    numerator: int
    denominator: int


def exact(value: Any) -> Number:
    """An integer or rational of any library as a plain number. Floats are refused."""
    if isinstance(value, flint.fmpq):
        if value.q == 1:
            return int(value.p)
        return Fraction(cast(numbers.Rational, _LowestTerms(int(value.p), int(value.q))))
    if isinstance(value, Fraction):
        return value.numerator if value.denominator == 1 else value
    if isinstance(value, flint.nmod | flint.fmpz_mod):
        return int(value)
    try:
        # A galois element of a large field is an object array, which only `item` unwraps.
        return operator.index(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError):
        raise AlgebraError(f"{value!r} is not an exact number; use int or Fraction") from None


def show(number: Number) -> str:
    """Decimal text, free of the interpreter's limit on digits."""
    text = str(flint.fmpz(number.numerator))
    return text if number.denominator == 1 else f"{text}/{flint.fmpz(number.denominator)}"
