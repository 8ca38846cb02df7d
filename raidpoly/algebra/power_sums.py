"""The core of Ben-Or and Tiwari's algorithm: from the sums Σ c·m^j back to each m and c."""

import operator
from collections.abc import Iterable, Sequence

import flint

from raidpoly.algebra.errors import ConditionError, require_count
from raidpoly.algebra.field import Arithmetic, FieldLike
from raidpoly.algebra.randomness import Randomness
from raidpoly.algebra.univariate import with_roots
from raidpoly.algebra.values import Element, Number, Univariate


def recover_terms(
    values: Iterable[Number],
    *,
    field: FieldLike = "Q",
    first_power: int = 0,
    spare_values: int = 2,
) -> list[tuple[int, Number]] | None:
    """The (m, c) pairs, sorted by m, with values[j] = Σ c·m^(first_power + j); or None.

    T terms take 2T + `spare_values` values, and None means that more are needed. An answer always
    reproduces every value given, and is the only one with at most half as many terms as values.
    The spare values guard against a longer sum that starts the same way; pass 0 when the number
    of terms is known to be at most half the number of values.

    Over a prime field p, −1 comes back as p − 1. Over ℚ each m must be an integer.
    """
    arithmetic = sparse_arithmetic(field)
    require_count("first_power", first_power)
    require_count("spare_values", spare_values)
    numbers = [arithmetic.reduce(value) for value in values]
    most_terms = (len(numbers) - spare_values) // 2
    if arithmetic.order:
        monomials = _roots_modulo(numbers, arithmetic.order, most_terms)
    else:
        monomials = _integer_roots(numbers, most_terms)
    if monomials is None or (first_power and 0 in monomials):
        return None
    roots = [arithmetic.element(monomial) for monomial in monomials]
    locator = with_roots(arithmetic, roots)
    # Σ values[j]/z^(j+1) = Σ c/(z − m) = numerator/locator, so each c is a residue. The equation
    # holds exactly when the locator's recurrence gives every value.
    product = locator * arithmetic.from_numbers(reversed(numbers))
    if not product.truncate(len(numbers)).right_shift(len(roots)).is_zero():
        return None
    numerators = _evaluate(product.right_shift(len(numbers)), roots)
    slopes = _evaluate(locator.derivative(), roots)
    return [
        (monomial, arithmetic.number(numerator / (slope * root**first_power)))
        for monomial, root, numerator, slope in zip(
            monomials, roots, numerators, slopes, strict=True
        )
    ]


def sparse_arithmetic(field: FieldLike) -> Arithmetic:
    arithmetic = Arithmetic(field)
    if arithmetic.field.modulus:
        raise ConditionError(
            f"Ben-Or–Tiwari reads exponents from integers, which {arithmetic.field} does not "
            "hold; use Q or a large prime field"
        )
    return arithmetic


def _evaluate(polynomial: Univariate, inputs: list[Element]) -> list[Element]:
    if inputs and isinstance(polynomial, flint.fmpz_mod_poly):
        return list(polynomial.multipoint_evaluate(inputs))
    return [polynomial(x) for x in inputs]


def _residue(number: Number, modulus: int) -> int:
    # Python's own division is quadratic, and these numbers can have millions of digits.
    return int(flint.fmpz(number.numerator) * pow(number.denominator, -1, modulus) % modulus)


def _roots_modulo(values: Sequence[Number], prime: int, most_terms: int) -> list[int] | None:
    if most_terms < 0:
        return None
    residues = [_residue(value, prime) for value in values]
    if not any(residues):
        return []
    locator = flint.fmpz_mod_poly_ctx(prime).minpoly(residues)
    if locator.degree() > most_terms:
        return None
    roots = sorted(int(root) for root, _ in locator.roots())
    return roots if len(roots) == locator.degree() else None


def _integer_roots(values: Sequence[Number], most_terms: int) -> list[int] | None:
    """Find the roots modulo a small prime, then lift them by Newton's method.

    The exact recurrence has coefficients as long as all the roots together. This way no number
    is much longer than the largest root.
    """
    prime = Randomness(None).prime(62)
    roots = _roots_modulo(values, prime, most_terms)
    if not roots:
        return roots
    height = max(v.numerator.bit_length() + v.denominator.bit_length() for v in values)
    modulus = prime
    while modulus.bit_length() < 2 * height + 256:
        modulus *= modulus
        recurrence = Recurrence(modulus)
        for value in values[: 2 * len(roots)]:
            recurrence.extend(value)
        locator = flint.fmpz_mod_poly_ctx(modulus)([*reversed(recurrence.coefficients)])
        slope = locator.derivative()
        roots = [int(root - locator(root) / slope(root)) for root in roots]
        signed = [root - modulus if 2 * root > modulus else root for root in roots]
        # A root that is not yet complete looks random, and so is about as long as the modulus.
        if all(abs(root) < modulus >> 60 for root in signed):
            return sorted(signed)
    return None


class Recurrence:
    """Berlekamp–Massey, a value at a time, modulo a prime or a power of a large random prime."""

    def __init__(self, modulus: int) -> None:
        self.length = 0
        self.coefficients = [1]
        self._modulus = modulus
        self._values: list[int] = []
        # The recurrence from before the last growth, scaled and shifted to cancel an error of 1.
        self._correction = [1]

    def extend(self, value: Number) -> None:
        modulus, current = self._modulus, self.coefficients
        self._values.append(_residue(value, modulus))
        self._correction.insert(0, 0)
        error = sum(map(operator.mul, current, reversed(self._values))) % modulus
        if not error:
            return
        grows = 2 * self.length < len(self._values)
        if grows:
            self.length = len(self._values) - self.length
        updated = current + [0] * (self.length + 1 - len(current))
        for index, term in enumerate(self._correction):
            if term:
                updated[index] = (updated[index] - error * term) % modulus
        self.coefficients = updated
        if grows:
            inverse = int(pow(flint.fmpz(error), -1, modulus))
            self._correction = [term * inverse % modulus for term in current]
