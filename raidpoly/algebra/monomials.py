"""Points at which every monomial has its own value, and the way back from value to exponents."""

import math
from itertools import accumulate, count, islice

import flint

from raidpoly.algebra.errors import ConditionError
from raidpoly.algebra.field import Arithmetic
from raidpoly.algebra.values import show

_MAX_LOGARITHM_FACTOR_BITS = 40


class _PrimeEncoding:
    """Variable i is the i-th prime, so a monomial's value factors into its exponents."""

    def __init__(self, variables: int, limits: list[int] | None) -> None:
        self.ratios = list(islice((n for n in count(2) if flint.fmpz(n).is_prime()), variables))
        self._limits = limits

    def exponents(self, value: int) -> tuple[int, ...] | None:
        if value < 1:
            return None
        rest, exponents = flint.fmpz(value), []
        for prime in self.ratios:
            part = rest.gcd(flint.fmpz(prime) ** rest.bit_length())
            exponents.append(round(math.log(int(part), prime)))
            rest //= part
        if rest != 1 or any(map(int.__gt__, exponents, self._limits or [])):
            return None
        return tuple(exponents)


class _LogarithmEncoding:
    """The variables are powers of a generator, so a monomial's logarithm spells its exponents."""

    def __init__(self, prime: int, group_factors: list[tuple[int, int]], limits: list[int]) -> None:
        self._prime = prime
        self._radices = [limit + 1 for limit in limits]
        self._generator = next(
            candidate
            for candidate in count(1)
            if all(pow(candidate, (prime - 1) // f, prime) != 1 for f, _ in group_factors)
        )
        self.ratios = [
            pow(self._generator, math.prod(self._radices[:index]), prime)
            for index in range(len(limits))
        ]
        # A logarithm is below the number of monomials, so the smallest factors of p − 1 whose
        # product reaches that number settle it.
        self._steps: list[int] = []
        for factor, power in sorted(group_factors):
            for _ in range(power):
                if math.prod(self._steps) < math.prod(self._radices):
                    self._steps.append(factor)
        self._tables: dict[int, dict[int, int]] = {}

    def exponents(self, value: int) -> tuple[int, ...] | None:
        if value == 0:
            return None
        # Pohlig–Hellman. flint's own takes time linear in the largest factor of p − 1.
        prime, logarithm, known = self._prime, 0, 1
        for factor in self._steps:
            rest = value * pow(self._generator, -logarithm, prime)
            digit = self._digit(pow(rest, (prime - 1) // (known * factor), prime), factor)
            logarithm, known = logarithm + digit * known, known * factor
        if pow(self._generator, logarithm, prime) != value:
            return None
        exponents = []
        for radix in self._radices:
            logarithm, exponent = divmod(logarithm, radix)
            exponents.append(exponent)
        return None if logarithm else tuple(exponents)

    def _digit(self, value: int, factor: int) -> int:
        """The logarithm within the subgroup of this order, by baby steps and giant steps."""
        prime, stride = self._prime, math.isqrt(factor) + 1
        base = pow(self._generator, (prime - 1) // factor, prime)
        if factor not in self._tables:
            powers = accumulate(range(1, stride), lambda power, _: power * base % prime, initial=1)
            self._tables[factor] = {power: index for index, power in enumerate(powers)}
        table, giant_step, skipped = self._tables[factor], pow(base, -stride, prime), 0
        while value not in table:
            value, skipped = value * giant_step % prime, skipped + stride
        return skipped + table[value]


Encoding = _PrimeEncoding | _LogarithmEncoding


def modular_encoding(limits: list[int], least_bits: int) -> tuple[int, Encoding]:
    """A prime k·2^s + 1 with 2^s past the number of monomials, which makes logarithms cheap."""
    power = math.prod(limit + 1 for limit in limits).bit_length()
    multipliers = count(1 << max(least_bits - power, 0))
    prime = next(p for k in multipliers if flint.fmpz(p := (k << power) + 1).is_probable_prime())
    return prime, _LogarithmEncoding(prime, [(2, power)], limits)


def choose_encoding(arithmetic: Arithmetic, variables: int, limits: list[int] | None) -> Encoding:
    primes, order = _PrimeEncoding(variables, limits), arithmetic.order
    if not order:
        return primes
    if limits is None:
        raise ConditionError(
            f"over {arithmetic.field}, x^{show(order)} and x take the same values, so "
            "Ben-Or–Tiwari needs a bound on the degrees; give one"
        )
    least_bits = sum(
        limit * (prime.bit_length() - 1) for prime, limit in zip(primes.ratios, limits, strict=True)
    )
    if least_bits < order.bit_length() and math.prod(map(pow, primes.ratios, limits)) < order:
        return primes
    monomials = math.prod(limit + 1 for limit in limits)
    if monomials >= order:
        raise ConditionError(
            f"Ben-Or–Tiwari needs a different nonzero value for each of the {show(monomials)} "
            f"possible monomials, but {arithmetic.field} has {show(order - 1)}; use a larger prime"
        )
    smooth = flint.fmpz(order - 1).factor_smooth(_MAX_LOGARITHM_FACTOR_BITS)
    factors = [(int(factor), int(power)) for factor, power in smooth]
    if any(factor.bit_length() > _MAX_LOGARITHM_FACTOR_BITS for factor, _ in factors):
        largest = "·".join(f"{p}^{d}" for p, d in zip(primes.ratios, limits, strict=True))
        raise ConditionError(
            f"Ben-Or–Tiwari needs a prime p above {largest}, or one where p − 1 has no prime "
            f"factor above 2^{_MAX_LOGARITHM_FACTOR_BITS}, and {show(order)} is neither; "
            "use a larger prime, or 2^61 − 1 or 2^127 − 1"
        )
    return _LogarithmEncoding(order, factors, limits)
