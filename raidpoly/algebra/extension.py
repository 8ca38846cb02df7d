"""GF(p^m) through galois, under the method names that python-flint gives its polynomials.

Importing this module imports galois, which takes seconds. Only `Field` does, on first need.
"""

from functools import cache
from typing import Any

import flint
import numpy

from raidpoly.algebra.errors import AlgebraError
from raidpoly.algebra.galois_loader import load_galois
from raidpoly.algebra.values import Element, Number, show

galois = load_galois()


class ExtensionArithmetic:
    number = int

    def __init__(self, array_class: Any) -> None:
        self._array_class = array_class
        self.modulus = int(array_class.irreducible_poly)

    def element(self, number: Number) -> Element:
        field = self._array_class
        if not isinstance(number, int) or not 0 <= number < field.order:
            raise AlgebraError(
                f"{show(number)} is not an element of {field.name}; "
                f"use whole numbers from 0 to {field.order - 1}"
            )
        return field(number)

    def polynomial(self, elements: list[Element]) -> "ExtensionPolynomial":
        return ExtensionPolynomial(self._array_class([int(element) for element in elements] or [0]))


@cache
def extension_arithmetic(prime: int, exponent: int, modulus: int | None) -> ExtensionArithmetic:
    if modulus is not None and not prime**exponent <= modulus < 2 * prime**exponent:
        raise AlgebraError(f"modulus {modulus} is not a monic polynomial of degree {exponent}")
    try:
        field = galois.GF(prime, exponent, irreducible_poly=modulus)
    except LookupError:
        raise AlgebraError(
            f"no Conway polynomial is known for GF({prime}^{exponent}); give Field a modulus"
        ) from None
    except ValueError:
        raise AlgebraError(f"modulus {modulus} is reducible; give an irreducible one") from None
    return ExtensionArithmetic(field)


class ExtensionPolynomial:
    """Coefficients in a galois array, constant first.

    Arithmetic uses galois's elementwise operations alone. Its own polynomial routines each
    compile for about a second on first use.
    """

    # Makes `element * polynomial` reach this class instead of numpy's broadcasting.
    __array_ufunc__ = None

    def __init__(self, array: Any) -> None:
        nonzero = numpy.flatnonzero(array.view(numpy.ndarray))
        length = int(nonzero[-1]) + 1 if len(nonzero) else 0
        self._array = array if length == len(array) else array[:length]
        self._field = type(array)

    def degree(self) -> int:
        return len(self._array) - 1

    def is_zero(self) -> bool:
        return not len(self._array)

    def coeffs(self) -> list[Element]:
        return list(self._array)

    def leading_coefficient(self) -> Element:
        return self[self.degree()]

    def __getitem__(self, power: int) -> Element:
        return self._array[power] if 0 <= power < len(self._array) else self._field(0)

    def _padded(self, before: int, length: int) -> Any:
        padded = numpy.zeros(length, self._array.dtype)
        padded[before : before + len(self._array)] = self._array.view(numpy.ndarray)
        return padded.view(self._field)

    def left_shift(self, places: int) -> "ExtensionPolynomial":
        return ExtensionPolynomial(self._padded(places, places + len(self._array)))

    def right_shift(self, places: int) -> "ExtensionPolynomial":
        return ExtensionPolynomial(self._array[places:])

    def truncate(self, length: int) -> "ExtensionPolynomial":
        return ExtensionPolynomial(self._array[:length])

    def __add__(self, other: "ExtensionPolynomial") -> "ExtensionPolynomial":
        length = max(len(self._array), len(other._array), 1)
        return ExtensionPolynomial(self._padded(0, length) + other._padded(0, length))

    def __sub__(self, other: "ExtensionPolynomial") -> "ExtensionPolynomial":
        length = max(len(self._array), len(other._array), 1)
        return ExtensionPolynomial(self._padded(0, length) - other._padded(0, length))

    def __mul__(self, other: Any) -> "ExtensionPolynomial":
        if not isinstance(other, ExtensionPolynomial):
            return self if self.is_zero() else ExtensionPolynomial(self._array * other)
        short, long = sorted((self, other), key=ExtensionPolynomial.degree)
        product = short.truncate(0)
        for power in numpy.flatnonzero(short._array.view(numpy.ndarray)).tolist():
            product += (long * short[power]).left_shift(power)
        return product

    def __divmod__(
        self, divisor: "ExtensionPolynomial"
    ) -> tuple["ExtensionPolynomial", "ExtensionPolynomial"]:
        width = divisor.degree()
        if width and divisor[width] == 1 and divisor.truncate(width).degree() < 1:
            folded = self._fold(width, -divisor[0])
            return folded.right_shift(width), folded.truncate(width)
        quotient, remainder = self.truncate(0), self
        inverse = numpy.reciprocal(divisor.leading_coefficient())
        while remainder.degree() >= divisor.degree():
            scale = remainder.leading_coefficient() * inverse
            shift = remainder.degree() - divisor.degree()
            quotient += ExtensionPolynomial(scale.reshape(1)).left_shift(shift)
            remainder -= (divisor * scale).left_shift(shift)
        return quotient, remainder

    def _fold(self, width: int, constant: Element) -> "ExtensionPolynomial":
        """Synthetic division by x^width − constant, in logarithmically many array operations."""
        array = self._array.copy()
        while width < len(array):
            array[:-width] = array[:-width] + array[width:] * constant
            width, constant = 2 * width, constant * constant
        return ExtensionPolynomial(array)

    def __call__(self, x: Element) -> Element:
        return self._fold(1, x)[0]

    def compose(self, inner: "ExtensionPolynomial") -> "ExtensionPolynomial":
        """Only for inner = x + constant, which is all that the algorithms substitute."""
        constant, array = inner[0], self._array.copy()
        for start in range(len(array) - 2, -1, -1):
            array[start:-1] = array[start:-1] + array[start + 1 :] * constant
        return ExtensionPolynomial(array)

    def factor(self) -> tuple[Element, list[tuple["ExtensionPolynomial", int]]]:
        """By flint, in the same field: galois compiles for several seconds before it factors."""
        field = self._field
        ring = _flint_ring(field.characteristic, int(field.irreducible_poly))
        digits = [_digits(int(value), field.characteristic) for value in self._array.tolist()]
        factors = []
        for factor, count in ring([ring.base_field()(each) for each in digits]).factor()[1]:
            numbers = [
                sum(int(digit) * field.characteristic**i for i, digit in enumerate(c.to_list()))
                for c in factor.coeffs()
            ]
            factors.append((ExtensionPolynomial(field(numbers)), count))
        return self.leading_coefficient(), factors

    def roots(self) -> list[tuple[Element, int]]:
        return [(-part[0], count) for part, count in self.factor()[1] if part.degree() == 1]


def _digits(number: int, base: int) -> list[int]:
    return [number % base, *_digits(number // base, base)] if number >= base else [number]


@cache
def _flint_ring(prime: int, modulus: int) -> Any:
    field = flint.fq_default_ctx(modulus=flint.fmpz_mod_poly_ctx(prime)([*_digits(modulus, prime)]))
    return flint.fq_default_poly_ctx(field)
