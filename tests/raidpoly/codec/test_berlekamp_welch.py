import random
from itertools import combinations

import numpy as np
import pytest

from raidpoly.codec import Codec, DecodeError
from raidpoly.codec.berlekamp_welch import WINDOW_BYTES
from tests.raidpoly.codec import reference
from tests.raidpoly.codec.damage import erase, scatter

pytestmark = pytest.mark.usefixtures("every_kernel")


def codeword(generator, codec, length):
    return [bytes(shard) for shard in codec.encode(generator.randbytes(codec.k * length))]


def assert_corrected(codec, given, shards):
    wrong = [index for index, shard in enumerate(given) if shard not in (None, shards[index])]
    assert codec.correct(given) == (shards, wrong)


@pytest.mark.parametrize(("k", "m"), [(1, 2), (4, 2), (3, 3), (3, 4), (2, 5)])
def test_every_mix_of_wrong_and_missing_shards_within_the_bound_is_corrected(k, m):
    generator, codec = random.Random(m), Codec(k, m)
    shards = codeword(generator, codec, 37)
    for erasures in range(m + 1):
        for lost in combinations(range(k + m), erasures):
            present = [index for index in range(k + m) if index not in lost]
            for wrong in combinations(present, (m - erasures) // 2):
                given = erase(shards, lost)
                for index in wrong:
                    given[index] = generator.randbytes(37)
                assert_corrected(codec, given, shards)


@pytest.mark.parametrize(("k", "m"), [(4, 2), (8, 4), (3, 7), (10, 9), (223, 32), (253, 2)])
def test_damage_scattered_over_every_shard_is_corrected(k, m):
    generator, codec = random.Random(k), Codec(k, m)
    shards = codeword(generator, codec, 201)
    for erasures in {0, 1, m // 2, m - 2}:
        given = erase(shards, generator.sample(range(k + m), erasures))
        bound = (m - erasures) // 2
        counts = [generator.choice([bound, generator.randint(0, bound)]) for _ in range(201)]
        assert_corrected(codec, scatter(generator, given, counts), shards)


def test_bursts_across_window_edges_are_corrected_and_the_inputs_are_left_alone():
    generator, codec = random.Random(1), Codec(4, 2)
    length = 3 * WINDOW_BYTES + 1
    shards = codeword(generator, codec, length)
    given = [bytearray(shard) for shard in shards]
    starts = [0, WINDOW_BYTES - 50, WINDOW_BYTES + 50, WINDOW_BYTES + 999, 5000, length - 100]
    for shard, start in zip(given, starts, strict=True):
        shard[start : start + 100] = bytes(byte ^ 0xFF for byte in shard[start : start + 100])
    before = [bytes(shard) for shard in given]
    assert codec.correct(given) == (shards, [0, 1, 2, 3, 4, 5])
    assert given == before


def test_culprits_in_different_columns_are_not_erased_past_the_bound():
    # Erasing shards 0 and 1 would leave no check, and the error in shard 2 would spread.
    codec = Codec(4, 2)
    given = [b"\1\0\0", b"\0\1\0", b"\0\0\1", bytes(3), bytes(3), bytes(3)]
    assert codec.correct(given) == ([bytes(3)] * 6, [0, 1, 2])


def test_one_spare_shard_detects_an_error_it_cannot_correct():
    generator, codec = random.Random(2), Codec(4, 2)
    given = scatter(generator, erase(codeword(generator, codec, 9), [3]), [0, 0, 1])
    with pytest.raises(DecodeError, match="past the bound"):
        codec.correct(given)


@pytest.mark.parametrize("m", [2, 3, 4, 5])
def test_any_column_gives_what_a_search_of_all_codewords_gives(m):
    generator, codec = random.Random(m), Codec(2, m)
    messages = bytes(byte for byte in range(256) for _ in range(256)) + bytes(range(256)) * 256
    codewords = np.stack([reference.elements(shard) for shard in reference.encode(2, m, messages)])
    outcomes = set()
    for _ in range(150):
        given = scatter(generator, codeword(generator, codec, 1), [generator.randint(0, m + 2)])
        agreements = (codewords == reference.elements(b"".join(given))[:, None]).sum(0, np.uint8)
        within_bound = codec.n - agreements.max() <= m // 2
        outcomes.add(bool(within_bound))
        if within_bound:
            nearest = [bytes([byte]) for byte in codewords[:, agreements.argmax()]]
            assert_corrected(codec, given, nearest)
        else:
            with pytest.raises(DecodeError):
                codec.correct(given)
    assert outcomes == {True, False}
