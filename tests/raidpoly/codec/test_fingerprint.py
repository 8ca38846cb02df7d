import random
import tracemalloc

import pytest

from raidpoly.codec import FINGERPRINT_BYTES, Codec, Fingerprint, miss_probability
from raidpoly.codec.fingerprint import fingerprint_of
from tests.raidpoly.codec import reference

SEED = bytes(range(32))
TILE_BYTES = 32 * 1024
MIB = 1 << 20


def digest(data, seed=SEED):
    fingerprint = Fingerprint(seed)
    fingerprint.update(data)
    return fingerprint.digest()


@pytest.mark.usefixtures("every_kernel")
@pytest.mark.parametrize(
    "length",
    [0, 1, 1024, 1025, TILE_BYTES - 1, TILE_BYTES, TILE_BYTES + 1, MIB - 1, MIB, MIB + 1],
)
def test_the_fingerprint_matches_its_definition(length):
    data = random.Random(length).randbytes(length)
    assert digest(data) == fingerprint_of(SEED, data) == reference.fingerprint(SEED, data)
    assert len(digest(data)) == FINGERPRINT_BYTES


def test_chunking_and_early_digests_do_not_change_the_result():
    generator = random.Random(1)
    data = generator.randbytes(5 * MIB + 3)
    fingerprint, start = Fingerprint(SEED), 0
    while start < len(data):
        end = start + generator.choice([0, 1, 127, 1024, TILE_BYTES, TILE_BYTES - 1, 300_001])
        fingerprint.update(data[start:end])
        assert fingerprint.digest() == digest(memoryview(data)[:end])
        start = end
    assert fingerprint.digest() == reference.fingerprint(SEED, data)


@pytest.mark.parametrize("length", [1, 1000, 100_003])
def test_fingerprints_form_a_codeword_that_names_a_changed_shard(length):
    generator, codec = random.Random(length), Codec(4, 2)
    shards = [bytearray(shard) for shard in codec.encode(generator.randbytes(4 * length))]
    assert codec.correct([digest(shard) for shard in shards]).damaged == []
    for index, shard in enumerate(shards):
        for position in (0, generator.randrange(length), length - 1):
            shard[position] ^= 1
            assert codec.correct([digest(shard) for shard in shards]).damaged == [index]
            shard[position] ^= 1


def test_every_position_and_every_seed_has_its_own_fingerprint():
    positions = [*range(300), *range(300, 2 * MIB, 8191), *range(TILE_BYTES, 2 * MIB, TILE_BYTES)]
    shard, seen = bytearray(2 * MIB), {bytes(FINGERPRINT_BYTES)}
    for position in positions:
        shard[position] = 1
        seen.add(digest(shard))
        shard[position] = 0
    assert len(seen) == len(set(positions)) + 1
    assert len({digest(b"shard", bytes([first]) + SEED[1:]) for first in range(256)}) == 256


def test_memory_does_not_grow_with_the_shard():
    fingerprint, shard = Fingerprint(SEED), bytes(64 * MIB + 1)
    tracemalloc.start()
    try:
        fingerprint.update(shard)
        fingerprint.update(shard)
        assert tracemalloc.get_traced_memory()[1] < MIB
    finally:
        tracemalloc.stop()


def test_the_miss_probability_counts_the_folds():
    lengths = [0, 1024, 1025, TILE_BYTES, TILE_BYTES + 1, MIB, 32 * MIB, 64 * MIB]
    assert [miss_probability(length) * 2**64 for length in lengths] == [2, 2, 3, 3, 4, 4, 5, 6]
    assert miss_probability(64 * MIB) <= 2**-60


@pytest.mark.parametrize("seed", [b"", bytes(31), bytes(33), "x" * 32, 32])
def test_a_seed_must_be_32_bytes(seed):
    with pytest.raises(ValueError, match="bytes"):
        Fingerprint(seed)
