"""Fields, behind the one interface that lets each algorithm be written once."""

import re
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import flint

from raidpoly.algebra.errors import AlgebraError
from raidpoly.algebra.values import Element, Number, Univariate, exact, show

MAX_EXTENSION_BITS = 64


class Field:
    """ℚ, a prime field of any size, or GF(p^m): `Field("Q")`, `Field(10007)`, `Field("2^8")`.

    Elements go in and out as `int` (or `Fraction`, over ℚ). An element of GF(p^m) is the integer
    whose base-p digits are its coefficients, and `modulus` is written the same way. It defaults
    to the Conway polynomial, which is 0x11D for GF(2^8).
    """

    def __init__(self, order: int | str = "Q", *, modulus: int | None = None) -> None:
        self.characteristic, exponent = _prime_power(order)
        self.order: int | None = self.characteristic**exponent or None
        self.modulus: int | None = None
        self._exponent = exponent
        self._arithmetic: Any
        if exponent > 1:
            from raidpoly.algebra.extension import extension_arithmetic

            self._arithmetic = extension_arithmetic(self.characteristic, exponent, modulus)
            self.modulus = self._arithmetic.modulus
        elif modulus is not None:
            raise AlgebraError(f"only GF(p^m) with m > 1 takes a modulus; leave it out for {self}")
        elif self.order:
            self._arithmetic = _PrimeArithmetic(self.order)
        else:
            self._arithmetic = _RationalArithmetic()

    def __str__(self) -> str:
        if not self.order:
            return "Q"
        power = f"^{self._exponent}" if self._exponent > 1 else ""
        return f"GF({show(self.characteristic)}{power})"

    def __repr__(self) -> str:
        if self.modulus:
            return f"Field('{self.characteristic}^{self._exponent}', modulus={self.modulus})"
        return f"Field({show(self.order)})" if self.order else "Field('Q')"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Field) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash((self.order, self.modulus))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.order or "Q", self.modulus)


FieldLike: TypeAlias = Field | int | str


def _restore(order: int | str, modulus: int | None) -> Field:
    return Field(order, modulus=modulus)


class Arithmetic:
    """Moves values between a caller's numbers and a field's backing library."""

    def __init__(self, field: FieldLike) -> None:
        self.field = field if isinstance(field, Field) else Field(field)
        self.order = self.field.order
        self._backend = self.field._arithmetic

    def element(self, value: object) -> Element:
        return self._backend.element(value if type(value) is int else exact(value))

    def number(self, element: Element) -> Number:
        number: Number = self._backend.number(element)
        return number

    def reduce(self, value: object) -> Number:
        """The one number that stands for `value`, so that equal elements compare and hash alike."""
        return self.number(self.element(value))

    def polynomial(self, elements: Sequence[Element]) -> Univariate:
        """From coefficients that are elements already, constant first."""
        return self._backend.polynomial(list(elements))

    def from_numbers(self, numbers: Iterable[object]) -> Univariate:
        return self.polynomial([self.element(number) for number in numbers])

    def linear(self, root: Element) -> Univariate:
        return self.polynomial([-root, self.element(1)])

    def numbers(self, polynomial: Univariate) -> tuple[Number, ...]:
        return tuple(self.number(element) for element in polynomial.coeffs())

    def points(self, points: Iterable[Sequence[object]]) -> list[tuple[Number, Number]]:
        pairs = []
        for index, point in enumerate(points):
            try:
                x, y = point
            except (TypeError, ValueError):
                raise AlgebraError(f"point {index} is {point!r}; give (x, y) pairs") from None
            pairs.append((self.reduce(x), self.reduce(y)))
        return pairs


def _prime_power(order: int | str) -> tuple[int, int]:
    base, exponent = order, 1
    if isinstance(order, str):
        text = "".join(order.split()).upper()
        if text in ("Q", "ℚ"):
            return 0, 1
        match = re.fullmatch(
            r"(?:GF\()?([0-9]{1,4000})(?:(?:\^|\*\*)([0-9]{1,4})([+-][0-9]{1,99})?)?\)?", text
        )
        if not match or len(match[1]) * int(match[2] or 1) > 10_000:
            raise AlgebraError(f"{order[:40]!r} is not a field; give a prime, 2^8 or Q")
        base = int(match[1]) ** int(match[2] or 1) + int(match[3] or 0)
    if not isinstance(base, int):
        raise AlgebraError(f"{order!r} is not a field; give a prime, '2^8', 'Q' or a Field")
    size = flint.fmpz(base)
    if size > 1 and size.is_probable_prime():
        return base, 1
    if size > 1 and size.is_perfect_power():
        if size > 2**MAX_EXTENSION_BITS:
            raise AlgebraError(
                f"GF(p^m) is limited to 2^{MAX_EXTENSION_BITS} elements; use a prime field"
            )
        (prime, exponent), *others = size.factor()
        if not others:
            return int(prime), int(exponent)
    raise AlgebraError(
        f"no field has {size} elements; give a prime, a prime power such as 2^8, or Q"
    )


class _RationalArithmetic:
    polynomial = flint.fmpq_poly
    number = staticmethod(exact)

    def element(self, number: Number) -> Element:
        return flint.fmpq(number.numerator, number.denominator)


class _PrimeArithmetic:
    number = int

    def __init__(self, prime: int) -> None:
        self._prime = prime
        # flint's single-word types are several times faster than its general ones.
        self._wide = flint.fmpz_mod_ctx(prime) if prime.bit_length() > 63 else None
        self._wide_ring = flint.fmpz_mod_poly_ctx(self._wide) if self._wide else None

    def element(self, number: Number) -> Element:
        if isinstance(number, Fraction):
            if number.denominator % self._prime == 0:
                raise AlgebraError(
                    f"{show(number)} has no value modulo {self._prime}, which divides its "
                    "denominator; use another field"
                )
            number = number.numerator * pow(number.denominator, -1, self._prime)
        return self._wide(number) if self._wide else flint.nmod(number % self._prime, self._prime)

    def polynomial(self, elements: list[Element]) -> Univariate:
        if self._wide_ring:
            return self._wide_ring(elements)
        return flint.nmod_poly(elements, self._prime)
