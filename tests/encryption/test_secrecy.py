import hashlib
import itertools

import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from hypothesis import given, settings
from hypothesis import strategies as st

from raidpoly.shards.keys import sharing
from raidpoly.shards.keys.cluster_key import ClusterKey, NotAuthenticError
from raidpoly.shards.keys.key_file import KeyUnavailableError
from raidpoly.shards.records import Attributes
from tests.disasters import live_a_little
from tests.encryption.looking import directories, files_with, rescued
from tests.rig import BUCKET, MIB, chunked, noise

WORDS = b"attack at dawn, "


@pytest.mark.parametrize("encrypt", [True, False])
async def test_no_file_shows_or_confirms_contents_names_or_tags(make_rig, encrypt):
    rig = await make_rig(encrypt=encrypt)
    await rig.store.create_bucket("secret-bucket")
    attributes = Attributes({"x-amz-meta-a": "secret-header"}, {"secret-tag": "b"})
    needles = [WORDS, b"secret-bucket", b"secret-name", b"secret-header", b"secret-tag"]
    for data in WORDS * 10, WORDS * 100_000:
        etag = hashlib.md5(data).hexdigest()
        async with rig.store.receive("secret-bucket", "secret-name", chunked(data)) as content:
            await rig.store.put(content, etag, attributes)
        needles += [etag.encode(), blake3(data).digest()]
    await rig.store.delete("secret-bucket", ["secret-name"])
    found = [bool(files_with([needle], *directories(rig))) for needle in needles]
    assert found == [not encrypt] * len(needles)


async def test_equal_files_differ_on_the_disks_and_any_range_reads_back(rig):
    data = noise(5 * MIB + 3)
    for key in "ab":
        await rig.put(key, data)
    digests = [segment.seal.digest for key in "ab" for segment in await rig.segments(key)]
    assert len(set(digests)) == 4
    for span in (0, 1), (15, 17), (MIB - 7, MIB + 9), (4 * MIB - 1, 5 * MIB + 3), (333, 333):
        assert await rig.get("a", span) == data[slice(*span)]


async def test_any_four_disks_give_everything_and_three_say_why_not(rig):
    await rig.cluster.members_recorder.record()
    await rig.put("file", data := noise(100_000))
    await rig.close()
    for numbers in itertools.combinations(range(6), 4):
        assert await rescued(directories(rig, numbers)) == {(BUCKET, "file"): data}
    with pytest.raises(KeyUnavailableError, match=r"shares of 4 disks.*only 3 of these have one"):
        await rescued(directories(rig, [0, 3, 5]))


async def test_repair_writes_the_same_ciphertext_again(rig):
    expected = await live_a_little(rig)
    await rig.collect()
    await rig.stop_nodes(0)
    for log in rig.directory(0).glob("log/*.log"):
        log.unlink()
    await rig.start_node(0)
    await rig.cluster.sweeper.check_disks_that_fell_behind()
    assert (await rig.repair()).mended_segments
    await rig.close()
    found = await rescued(directories(rig, [0, 1, 2, 3]))
    assert {place: found[place] for place in expected} == expected


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.integers(1, 6), st.integers(0, 2**256 - 1), st.randoms(use_true_random=False))
def test_a_threshold_of_shares_fixes_the_secret_and_one_fewer_fits_any(threshold, secret, chance):
    polynomial = [(0, secret), *sharing.random_points(threshold)]
    places = [sharing.point_of(f"{disk:012x}") for disk in chance.sample(range(2**20), 9)]
    shares = [(x, sharing.value_at(x, polynomial)) for x in places]
    assert sharing.value_at(0, shares[:threshold]) == secret
    other = [(0, secret ^ 1), *shares[: threshold - 1]]
    assert all(sharing.value_at(x, other) == y for x, y in shares[: threshold - 1])
    shares[:3] = [(x, y ^ 1 + n) for n, (x, y) in enumerate(shares[:3])]
    assert sharing.value_at(0, sharing.agreeing(shares, threshold, secret.__eq__)) == secret


def test_good_shares_are_found_among_more_than_255():
    polynomial = [(0, 7), *sharing.random_points(8)]
    shares = [(x, sharing.value_at(x, polynomial) + (x < 290)) for x in range(256, 600)]
    assert sharing.value_at(0, sharing.agreeing(shares, 8, (7).__eq__)) == 7


def test_a_record_opens_under_its_own_id_and_key_alone():
    key, stored = (key := ClusterKey.new()), key.encrypt_record(b"id", b"content")
    assert key.decrypt_record(b"id", stored) == b"content"
    altered = stored[:-1] + bytes([stored[-1] ^ 1])
    for opener, id_, given_ in [
        (key, b"ID", stored),
        (ClusterKey.new(), b"id", stored),
        (key, b"id", altered),
        (key, b"id", stored[:1] + b"\1" + stored[2:]),
    ]:
        with pytest.raises(NotAuthenticError):
            opener.decrypt_record(id_, given_)


@pytest.mark.parametrize("size", [1, 100, 32 << 10, (32 << 10) + 1, 200_000])
def test_any_part_of_a_segment_is_that_of_the_librarys_gcm_under_its_hkdf(size):
    key, segment, data = ClusterKey.new(), bytes(range(16)), noise(size)
    derived = HKDFExpand(SHA256(), 32, b"raidpoly data " + segment).derive(key.secret)
    expected = AESGCM(derived).encrypt(bytes(12), data, None)[:size]
    for start in {0, min(7, size - 1), size // 2}:
        middle = (start + size) // 2
        for pieces in [data[start:]], [data[start:middle], data[middle:]]:
            assert key.crypt(segment, start, pieces) == expected[start:]
