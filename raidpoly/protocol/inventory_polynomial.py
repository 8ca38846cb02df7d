"""The inventory polynomial: one monomial for each shard name. See docs/explanation/integrity.md.

Modulo PRIME, each possible name has a variable of its own. Setting it to a keyed hash of the name
gives a random point, for the identity test. Setting it to (name + 1)^j gives the j-th value that
Ben-Or–Tiwari needs, from which the names themselves can be read. Over ℤ the monomial is the
product of one variable for each bit that is set in the name.
"""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence

from blake3 import blake3

from raidpoly.batching import batched
from raidpoly.protocol.audit_messages import InventorySums, TakeInventory
from raidpoly.shards.names import NAME_BYTES

PRIME = 2**160 - 47
HASH_BYTES = 16
MISS_PROBABILITY = 256.0**-HASH_BYTES

_PAGE_NAMES = 4096
# A name's bytes, those that vary least first, so that Horner's rule shares the long products.
_HORNER_ORDER = (*range(9), 16, 17, *range(9, 14), 18, 14, 15)


class InventoryPolynomial:
    """The values that a request asks for. Names may be added in any order, in constant memory."""

    def __init__(self, request: TakeInventory) -> None:
        self.shards = 0
        self.at_seed = 0
        self.power_sums = [0] * request.powers
        self.at_point = 0
        self._seed = request.seed
        self._point = [int.from_bytes(coordinate) for coordinate in request.point or []]
        self._weights: dict[tuple[int, int], int] = {}

    def add(self, names: Iterable[bytes], coefficient: int = 1) -> None:
        for page in batched(names, _PAGE_NAMES):
            self._add_page(page, coefficient)

    def subtract(self, sums: InventorySums) -> None:
        self.shards -= sums.shards
        self.at_seed = (self.at_seed - int.from_bytes(sums.at_seed)) % PRIME
        for power, value in enumerate(sums.power_sums[: len(self.power_sums)]):
            self.power_sums[power] = (self.power_sums[power] - int.from_bytes(value)) % PRIME
        self.at_point -= int.from_bytes(sums.at_point)

    def sums(self) -> InventorySums:
        powers = [to_bytes(value) for value in self.power_sums]
        return InventorySums(self.shards, to_bytes(self.at_seed), powers, to_bytes(self.at_point))

    def _add_page(self, names: list[bytes], coefficient: int) -> None:
        self.shards += coefficient * len(names)
        hashes = (blake3(name, key=self._seed).digest(HASH_BYTES) for name in names)
        self.at_seed = (self.at_seed + coefficient * sum(map(int.from_bytes, hashes))) % PRIME
        if self.power_sums:
            bases = [int.from_bytes(name) + 1 for name in names]
            terms = [coefficient] * len(names)
            for power, value in enumerate(self.power_sums):
                self.power_sums[power] = (value + sum(terms)) % PRIME
                terms = [term % PRIME for term in map(operator.mul, terms, bases)]
        if self._point:
            ordered = sorted(names, key=operator.itemgetter(*_HORNER_ORDER))
            self.at_point += coefficient * self._horner(ordered, 0)

    def _horner(self, names: Sequence[bytes], depth: int) -> int:
        position = _HORNER_ORDER[depth]
        if depth == NAME_BYTES - 1:
            return sum(self._weight(position, name[position]) for name in names)
        return sum(
            self._weight(position, byte) * self._horner(list(group), depth + 1)
            for byte, group in itertools.groupby(names, operator.itemgetter(position))
        )

    def _weight(self, position: int, byte: int) -> int:
        if (position, byte) not in self._weights:
            factors = (self._point[8 * position + bit] for bit in range(8) if byte >> bit & 1)
            self._weights[position, byte] = math.prod(factors)
        return self._weights[position, byte]


def name_of(base: int) -> bytes | None:
    """The name whose variable was set to the powers of `base`, if there is one."""
    return (base - 1).to_bytes(NAME_BYTES) if 0 < base <= 256**NAME_BYTES else None


def to_bytes(number: int) -> bytes:
    return number.to_bytes(-(-number.bit_length() // 8))
