import pickle
import random
from array import array
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest

from raidpoly.codec import Codec, DecodeError
from raidpoly.errors import RaidpolyError
from tests.raidpoly.codec import reference
from tests.raidpoly.codec.damage import erase

SMALL_PROFILES = [(1, 1), (1, 3), (2, 1), (2, 2), (3, 2), (4, 2), (6, 3), (3, 7), (8, 4)]


@pytest.mark.usefixtures("every_kernel")
@pytest.mark.parametrize(("k", "m"), [*SMALL_PROFILES, (17, 3), (1, 254), (5, 250)])
def test_encoding_agrees_with_galois_and_round_trips(k, m):
    codec = Codec(k, m)
    for size in (0, 1, k - 1, k, k + 1, 2 * k + 1, 64 * k - 1, 64 * k, 1001):
        data = random.Random(size).randbytes(size)
        shards = codec.encode(data)
        assert shards == reference.encode(k, m, data)
        assert codec.decode(shards, size) == data
        assert codec.decode(erase(shards, range(m)), size) == data
        assert codec.correct(erase(shards, [0])) == (shards, [])


@pytest.mark.usefixtures("every_kernel")
@pytest.mark.parametrize(("k", "m"), SMALL_PROFILES)
def test_every_erasure_pattern_is_recovered(k, m):
    codec, data = Codec(k, m), random.Random(k).randbytes(67 * k - 1)
    shards = codec.encode(data)
    for count in range(m + 1):
        for lost in combinations(range(k + m), count):
            assert codec.decode(erase(shards, lost), len(data)) == data
            assert codec.rebuild(erase(shards, lost)) == shards


@pytest.mark.parametrize(("k", "m"), [(254, 1), (128, 127), (200, 55)])
def test_the_widest_profiles_survive_m_erasures(k, m):
    generator = random.Random(k)
    codec, data = Codec(k, m), generator.randbytes(10_007)
    shards = codec.encode(data)
    assert codec.decode(erase(shards, generator.sample(range(k + m), m)), len(data)) == data


def test_full_data_shards_are_views_of_the_data():
    data = bytes(range(10))
    shards = Codec(4, 2).encode(data)
    assert [shard.obj is data for shard in shards] == [True] * 3 + [False] * 3


def test_a_buffer_of_wider_items_counts_in_bytes():
    codec, numbers = Codec(4, 2), array("I", range(9))
    assert codec.encode(numbers) == codec.encode(numbers.tobytes())


def test_rebuild_fills_only_the_wanted_shards():
    codec = Codec(4, 2)
    shards = codec.encode(b"twelve bytes")
    given = erase(shards, [1, 5])
    rebuilt = codec.rebuild(given, iter([5, 0, 5]))
    assert rebuilt == erase(shards, [1])
    assert rebuilt[0] is given[0]
    assert given[5] is None


def test_too_few_shards_names_the_missing_ones():
    codec = Codec(4, 2)
    shards = erase(codec.encode(b"twelve bytes"), [0, 2, 5])
    for call in (lambda given: codec.decode(given, 12), codec.rebuild, codec.correct):
        with pytest.raises(DecodeError, match=r"3 present, 4 needed.*0, 2, 5"):
            call(shards)
        with pytest.raises(DecodeError, match="0 present"):
            call([None] * 6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Codec(0, 2), "not a profile"),
        (lambda: Codec(4, 0), "not a profile"),
        (lambda: Codec(200, 56), "not a profile"),
        (lambda: Codec("4", 2), "not a profile"),
        (lambda: Codec(2, 1).encode("text"), "not str"),
        (lambda: Codec(2, 1).encode(memoryview(b"abcd")[::2]), "not contiguous"),
        (lambda: Codec(2, 1).decode([b"a", b"b"], 2), "3 shards, but 2"),
        (lambda: Codec(2, 1).decode([b"a", b"b", None], 3), "0 to 2 bytes"),
        (lambda: Codec(2, 1).decode([b"a", b"b", None], -1), "0 to 2 bytes"),
        (lambda: Codec(2, 1).correct([b"a", b"b", b"cd"]), "differ in length"),
        (lambda: Codec(2, 1).rebuild([b"a", b"b", None], [3]), "no shard 3"),
        (lambda: Codec(2, 1).rebuild([b"a", b"b", None], [-1]), "no shard -1"),
    ],
)
def test_a_mistake_by_the_caller_is_explained(mistake, message):
    with pytest.raises(ValueError, match=message) as raised:
        mistake()
    assert isinstance(raised.value, RaidpolyError)


def test_threads_can_share_a_codec():
    codec = Codec(4, 2)

    def round_trips(seed):
        data = random.Random(seed).randbytes(600_001)
        shards = codec.encode(data)
        shards[seed % 6] = bytes(len(shards[0]))
        return codec.decode(codec.correct(shards).shards, len(data)) == data

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(round_trips, range(24)))


def test_a_codec_can_be_sent_to_another_process():
    codec = pickle.loads(pickle.dumps(Codec(4, 2)))
    assert (codec.k, codec.m, codec.n) == (4, 2, 6)
