import base64
import zlib

import pytest

from coordinator.api.auth.claim import Chain
from coordinator.api.auth.errors import AuthenticationError
from coordinator.api.s3.chunked import ChunkedDecoder
from raidpoly.protocol.signing import Signer, hash_payload, signing_key
from tests.rig import MIB, SECRET_KEY, noise
from tests.s3 import refusal

SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
UNSIGNED = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
CRC32 = "x-amz-checksum-crc32"

# The worked example of a signed trailer in the S3 API Reference.
SCOPE = "20130524/us-east-1/s3/aws4_request"
EXAMPLE_CHAIN = Chain(
    Signer(
        signing_key("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", SCOPE), "20130524T000000Z", SCOPE
    ),
    "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
)
EXAMPLE = (
    b"10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2\r\n"
    b"%s\r\n"
    b"400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7\r\n"
    b"%s\r\n"
    b"0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992\r\n"
    b"x-amz-checksum-crc32c:sOO8/Q==\r\n"
    b"x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n"
    b"\r\n"
) % (b"a" * 65536, b"a" * 1024)


def decode(body, step):
    decoder = ChunkedDecoder(EXAMPLE_CHAIN)
    pieces = [
        piece for at in range(0, len(body), step) for piece in decoder.feed(body[at : at + step])
    ]
    return b"".join(pieces), decoder.finish()


def frame(data, trailer=""):
    chunks = (data[at : at + 70_000] for at in range(0, len(data), 70_000))
    framed = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
    return framed + f"0\r\n{trailer}\r\n".encode()


def crc_trailer(data):
    return f"{CRC32}:{base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()}\r\n"


@pytest.mark.parametrize("step", [1, 7, len(EXAMPLE)])
def test_the_published_example_decodes_however_it_is_cut(step):
    assert decode(EXAMPLE, step) == (b"a" * 66560, {"x-amz-checksum-crc32c": "sOO8/Q=="})


@pytest.mark.parametrize("old, new", [(b"aaaa\r\n400", b"aaab\r\n400"), (b"sOO8", b"sOO9")])
def test_a_changed_chunk_or_trailer_fails_its_signature(old, new):
    with pytest.raises(AuthenticationError):
        decode(EXAMPLE.replace(old, new), 4096)


def test_framing_reaches_neither_the_bytes_nor_the_content_encoding(served, s3, bucket):
    data = noise(MIB + 5)
    headers = {
        "content-encoding": "aws-chunked,br",
        "x-amz-trailer": CRC32,
        "x-amz-decoded-content-length": str(len(data)),
    }
    body = frame(data, crc_trailer(data))
    assert served.request("PUT", f"/{bucket}/key", headers, body, payload=UNSIGNED).status == 200
    got = s3.get_object(Bucket=bucket, Key="key")
    assert (got["Body"].read(), got["ContentEncoding"]) == (data, "br")


@pytest.mark.parametrize(
    "body, code",
    [
        (frame(b"data", crc_trailer(b"date")), "BadDigest"),
        (frame(b"data"), "MalformedTrailerError"),
        (frame(b"dat", crc_trailer(b"dat")), "IncompleteBody"),
        (frame(b"data!", crc_trailer(b"data!")), "IncompleteBody"),
        (b"4\r\ndata\r\n", "IncompleteBody"),
        (b"3\r\ndata\r\n0\r\n\r\n", "InvalidRequest"),
        (b"-4\r\ndata\r\n0\r\n\r\n", "InvalidRequest"),
    ],
)
def test_a_bad_chunked_body_stores_nothing(served, s3, bucket, body, code):
    headers = {"x-amz-trailer": CRC32, "x-amz-decoded-content-length": "4"}
    reply = served.request("PUT", f"/{bucket}/key", headers, body, payload=UNSIGNED)
    assert reply.outcome == (400, code)
    assert refusal(s3.get_object, Bucket=bucket, Key="key") == (404, "NoSuchKey")


def test_signed_chunks_need_no_content_encoding_nor_a_signed_content_type(served, s3, bucket):
    path = f"/{bucket}/key"
    headers = served.sign("PUT", path, {"x-amz-decoded-content-length": "6"}, SIGNED)
    timestamp, previous, body = headers["x-amz-date"], headers["authorization"][-64:], b""
    scope = f"{timestamp[:8]}/us-east-1/s3/aws4_request"
    signer = Signer(signing_key(SECRET_KEY, scope), timestamp, scope)
    for chunk in b"one", b"two", b"":
        previous = signer.chunk(previous, hash_payload(chunk))
        body += b"%x;chunk-signature=%s\r\n%s\r\n" % (len(chunk), previous.encode(), chunk)
    headers["content-type"] = "text/plain"
    assert served.send("PUT", path, headers, body).status == 200
    tampered = served.send("PUT", path, headers, body.replace(b"two", b"owt"))
    assert tampered.outcome == (403, "SignatureDoesNotMatch")
    got = s3.get_object(Bucket=bucket, Key="key")
    assert (got["Body"].read(), got["ContentType"]) == (b"onetwo", "text/plain")


@pytest.mark.parametrize("size", [0, 2 * MIB + 1])
def test_boto3s_own_trailers_are_understood(served, bucket, size):
    """It frames bodies so over TLS; here it is told to without."""
    client, sent, data = served.client(), [], noise(size)

    def use_trailer(params, **_):
        params["context"]["checksum"]["request_algorithm"]["in"] = "trailer"

    client.meta.events.register("before-call.s3.PutObject", use_trailer)
    client.meta.events.register("before-send", lambda request, **_: sent.append(request.headers))
    client.put_object(Bucket=bucket, Key="key", Body=data)
    assert sent[0]["X-Amz-Content-SHA256"] == UNSIGNED.encode()
    got = client.get_object(Bucket=bucket, Key="key")
    assert got["Body"].read() == data and "ChecksumCRC32" in got and "ContentEncoding" not in got


def test_a_crc64nvme_trailer_is_checked(served, bucket):
    name, path = "x-amz-checksum-crc64nvme", f"/{bucket}/key"
    headers = {"x-amz-trailer": name, "x-amz-decoded-content-length": "9"}
    for data, outcome in (b"123456789", 200), (b"123456780", (400, "BadDigest")):
        body = frame(data, f"{name}:rosUhgp5mIg=\r\n")
        assert served.request("PUT", path, headers, body, payload=UNSIGNED).outcome == outcome
