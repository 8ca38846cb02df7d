"""Each parser gives a true answer or one of our own errors, whatever it is fed."""

import calendar
import contextlib
import random

import msgpack
import pytest
from blake3 import blake3
from multidict import CIMultiDict

from coordinator.api.auth.authenticator import read_claim
from coordinator.api.auth.claim import Message
from coordinator.api.s3 import address, documents, ranges
from coordinator.api.s3.assembly import Completion
from coordinator.api.s3.chunked import ChunkedDecoder
from raidpoly.errors import FormatError, RaidpolyError
from raidpoly.protocol import signing
from raidpoly.shards import records
from raidpoly.shards.encoder import encode_segment
from raidpoly.shards.footer import FORMAT, MAGIC, TRAILER, Footer
from raidpoly.shards.packing import unpack
from raidpoly.shards.profile import Profile
from tests.fuzz.mutation import mutants, mutate_value

ROUNDS = 4000


def outcomes(parse, inputs):
    """What was accepted. Some input must be refused, or the damage did not bite."""
    inputs, accepted = list(inputs), []
    for data in inputs:
        with contextlib.suppress(RaidpolyError):
            accepted.append(parse(data))
    assert len(accepted) < len(inputs)
    return accepted


def as_text(data):
    return data.decode(errors="surrogateescape")


def test_chunked_bodies_decode_the_same_whole_and_byte_by_byte():
    def decode(pieces):
        decoder = ChunkedDecoder(None)
        try:
            return b"".join(
                out for piece in pieces for out in decoder.feed(piece)
            ), decoder.finish()
        except RaidpolyError:
            return None

    seed = b"5\r\nhello\r\n3;chunk-signature=%s\r\n\r\n0\r\n0\r\nname:value\r\n\r\n" % (b"a" * 64)
    assert decode([seed]) == (b"hello\r\n0", {"name": "value"})
    for body in mutants([seed], ROUNDS):
        assert decode([body]) == decode(body[at : at + 1] for at in range(len(body)))


def test_no_damaged_signature_speaks_for_another_key_or_request():
    now = calendar.timegm((2026, 1, 1, 0, 0, 0))
    signed = signing.sign(signing.Credentials("KEY", "secret"), "GET", "http://host/b", now=now)
    scope = "KEY%2F20260101%2Fregion%2Fs3%2Faws4_request"
    presigned = [
        f"X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={scope}&X-Amz-Date=20260101T000000Z"
        "&X-Amz-Expires=60&X-Amz-SignedHeaders=host&X-Amz-Signature=00",
        f"AWSAccessKeyId=KEY&Signature=AAAA&Expires={now + 60}",
    ]

    def check(headers, query=""):
        message = Message("GET", "/b", query, address.parse_query(query), CIMultiDict(headers))
        claim = read_claim(message, now)
        return claim.verify("secret").seed, claim.payload_hash

    truth = check(signed)
    for name, value in signed.items():
        damaged = (
            signed | {name: as_text(data)} for data in mutants([value.encode()], ROUNDS // 4)
        )
        assert set(outcomes(check, damaged)) <= {truth}
    dates = mutants([b"Thu, 01 Jan 2026 00:00:00 +0000"], ROUNDS // 4)
    for date in map(as_text, dates):
        forms = "AWS KEY:AAAA", signed["authorization"]
        assert not outcomes(check, ({"authorization": form, "date": date} for form in forms))
    queries = map(as_text, mutants([query.encode() for query in presigned], ROUNDS))
    assert not outcomes(lambda query: check({"host": "host"}, query), queries)


def test_a_range_is_always_inside_the_object():
    headers = list(map(as_text, mutants([b"bytes=10-20", b"bytes=-5", b"bytes=99-"], ROUNDS)))
    for parse in ranges.parse_range, ranges.parse_copy_range:
        for size in 0, 100:
            spans = outcomes(lambda header: parse(header, size), headers)  # noqa: B023
            assert all(0 <= start < end <= size for start, end in filter(None, spans))


def test_addresses_are_always_storable_text():
    texts = list(map(as_text, mutants([b"/bucket/a%2Fb/%C3%A9?versionId=null"], ROUNDS)))
    for parse in address.parse_path, address.parse_copy_source:
        assert all(len(found.key.encode()) <= 1024 for found in outcomes(parse, texts))


def test_xml_documents():
    seed = (
        b'<?xml version="1.0" encoding="UTF-8"?><CompleteMultipartUpload xmlns="urn:s3"><Part>'
        b"<PartNumber>1</PartNumber><ETag>&quot;a&#34;</ETag></Part></CompleteMultipartUpload>"
    )

    def parse(body):
        return Completion.parse(documents.parse(body, "CompleteMultipartUpload"), {})

    assert parse(seed).parts[0].etag == "a"
    assert all(found.parts for found in outcomes(parse, mutants([seed], ROUNDS)))


def test_a_damaged_footer_is_refused_and_a_forged_one_is_at_least_well_formed():
    shard = encode_segment(bytes(16), Profile(2, 1), b"content")[1][0]
    footer = Footer.decode(shard)
    assert set(outcomes(Footer.decode, mutants([shard], ROUNDS))) <= {footer}

    def forge(body):
        found = Footer.decode(
            body + TRAILER.pack(blake3(body).digest(16), len(body), FORMAT, MAGIC)
        )
        return len(found.root), len(found.table) == found.geometry.table_bytes

    body, chance = footer.encode()[: -TRAILER.size], random.Random(0)
    reshaped = (msgpack.packb(mutate_value(msgpack.unpackb(body), chance)) for _ in range(500))
    assert set(outcomes(forge, [*mutants([body], ROUNDS), *reshaped])) == {(32, True)}


def test_a_record_that_decodes_can_be_encoded_again():
    extent, attributes = records.Extent(bytes(16), 1, bytes(32)), records.Attributes({"a": "b"})
    seeds = [
        records.encode_record(7, record)
        for record in (
            records.ObjectRecord("b", "k", 1, "e", 1, [extent], attributes),
            records.BucketRecord("b", "4+2", 1),
            records.Tombstone("b", "k"),
            records.ClusterRecord("4+2", [records.Member("d", "n", "z", "/p", "active")]),
        )
    ]
    chance = random.Random(0)
    reshaped = (msgpack.packb(mutate_value(msgpack.unpackb(seed), chance)) for seed in seeds * 200)
    for found in outcomes(records.decode_record, [*mutants(seeds, ROUNDS), *reshaped]):
        assert records.decode_record(records.encode_record(*found)) == found


@pytest.mark.parametrize(
    "data", [b"\xdd\xff\xff\xff\xff", b"\xdf\xff\xff\xff\xff", b"\x81\xa1a" + b"\x91" * 10**6]
)
@pytest.mark.parametrize("kind", [list[int], dict[str, int], records.Attributes])
def test_msgpack_that_announces_billions_of_items_or_nests_without_end_is_refused(data, kind):
    with pytest.raises(FormatError):
        unpack(data, kind)
