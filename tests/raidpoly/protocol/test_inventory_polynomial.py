import math
import random

import flint

from raidpoly.protocol.audit_messages import NAME_BITS, TakeInventory
from raidpoly.protocol.inventory_polynomial import PRIME, InventoryPolynomial, name_of, to_bytes
from raidpoly.shards.names import NAME_BYTES


def test_the_modulus_is_a_prime_with_room_for_every_name():
    assert flint.fmpz(PRIME).is_prime()
    assert name_of(1) == bytes(NAME_BYTES)
    assert name_of(256**NAME_BYTES) == b"\xff" * NAME_BYTES
    assert name_of(0) is name_of(PRIME - 1) is None


def test_the_values_are_those_of_the_definition_in_any_order():
    chance = random.Random(1)
    point = [chance.randrange(1, 1000) for _ in range(NAME_BITS)]
    names = [chance.randbytes(NAME_BYTES) for _ in range(20)]
    names += [name[:15] + chance.randbytes(1) + name[16:] for name in names * 3]
    request = TakeInventory(bytes(32), 5, list(map(to_bytes, point)))
    whole, pieces = InventoryPolynomial(request), InventoryPolynomial(request)
    whole.add(names)
    for name in reversed(names):
        pieces.add([name])
    assert whole.sums() == pieces.sums()
    assert whole.power_sums == [
        sum((int.from_bytes(name) + 1) ** power for name in names) % PRIME for power in range(5)
    ]
    assert whole.at_point == sum(
        math.prod(x for bit, x in enumerate(point) if name[bit // 8] >> bit % 8 & 1)
        for name in names
    )
