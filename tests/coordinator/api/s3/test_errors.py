"""The fields of error bodies, which clients read, have S3's names."""

import base64
import hashlib
import time
from unittest.mock import ANY
from xml.etree import ElementTree

import pytest

from raidpoly.protocol import signing
from tests.rig import ACCESS_KEY, SECRET_KEY

MD5 = hashlib.md5(b"data")
WRONG_MD5 = base64.b64encode(bytes(16)).decode()
SOURCE = "x-amz-copy-source"


def described(reply):
    """The status, the code, and the fields that not every error has."""
    fields = {child.tag: child.text or "" for child in ElementTree.fromstring(reply.body)}
    assert fields.pop("RequestId") == reply.headers["x-amz-request-id"]
    assert fields.pop("Message") and fields.pop("HostId")
    return reply.status, fields.pop("Code"), fields


def argument(name, value):
    return 400, "InvalidArgument", {"ArgumentName": name, "ArgumentValue": value}


@pytest.fixture(scope="module")
def filled(s3):
    s3.create_bucket(Bucket="full")
    s3.put_object(Bucket="full", Key="key", Body=b"data")
    s3.put_object(Bucket="full", Key="empty")


# fmt: off
CASES = [
    ("GET /absent/key", {}, (404, "NoSuchBucket", {"BucketName": "absent"})),
    ("GET /full/a%26%3C%00", {}, (404, "NoSuchKey", {"Key": "a&<\ufffd"})),
    ("PUT /full/copy", {SOURCE: "full/absent"}, (404, "NoSuchKey", {"Key": "absent"})),
    ("GET /full/key?uploadId=00", {}, (404, "NoSuchUpload", {"UploadId": "00"})),
    ("DELETE /full/key?uploadId=", {}, (404, "NoSuchUpload", {"UploadId": ""})),
    ("GET /full?policy", {}, (404, "NoSuchBucketPolicy", {"BucketName": "full"})),
    ("DELETE /full", {}, (409, "BucketNotEmpty", {"BucketName": "full"})),
    ("PUT /Upper", {}, (400, "InvalidBucketName", {"BucketName": "Upper"})),
    ("GET /full/%FF", {}, (400, "InvalidURI", {"URI": "%FF"})),
    ("PATCH /full/key", {},
     (405, "MethodNotAllowed", {"Method": "PATCH", "ResourceType": "OBJECT"})),
    ("GET /full/empty", {"range": "bytes=0-7"},
     (416, "InvalidRange", {"RangeRequested": "bytes=0-7", "ActualObjectSize": "0"})),
    ("GET /full/key?partNumber=2", {},
     (400, "InvalidPart", {"PartNumberRequested": "2", "ActualPartCount": "1"})),
    ("GET /full/key", {"if-match": "other"},
     (412, "PreconditionFailed", {"Condition": "If-Match"})),
    ("PUT /full/key", {"if-none-match": "*"},
     (412, "PreconditionFailed", {"Condition": "If-None-Match"})),
    ("PUT /full/copy", {SOURCE: "full/key", f"{SOURCE}-if-none-match": MD5.hexdigest()},
     (412, "PreconditionFailed", {"Condition": f"{SOURCE}-If-None-Match"})),
    ("PUT /full/copy", {SOURCE: "full/key", f"{SOURCE}-if-match": "other"},
     (412, "PreconditionFailed", {"Condition": f"{SOURCE}-If-Match"})),
    (f"GET /full/{'k' * 1025}", {},
     (400, "KeyTooLongError", {"Size": "1025", "MaxSizeAllowed": "1024"})),
    ("PUT /full/new", {"x-amz-meta-a": "v" * 2048},
     (400, "MetadataTooLarge", {"Size": "2049", "MaxSizeAllowed": "2048"})),
    ("PUT /full/new", {"content-length": str(6 << 30)},
     (400, "EntityTooLarge", {"ProposedSize": str(6 << 30), "MaxSizeAllowed": str(5 << 30)})),
    ("PUT /full/key?tagging", {"content-length": "65537"},
     (400, "MaxMessageLengthExceeded", {"MaxMessageLengthBytes": "65536"})),
    ("PUT /full/new", {"content-md5": "?"}, (400, "InvalidDigest", {"Content-MD5": "?"})),
    ("PUT /full/new", {"content-md5": WRONG_MD5},
     (400, "BadDigest",
      {"ExpectedDigest": "0" * 32, "CalculatedDigest": "1B2M2Y8AsgTpgAmY7PhCfg=="})),
    ("PUT /full/new", {"x-amz-tagging": "=v"},
     (400, "InvalidTag", {"TagKey": "", "TagValue": "v"})),
    ("DELETE /full/key", {"x-amz-if-match-size": "4"},
     (501, "NotImplemented", {"Header": "x-amz-if-match-size"})),
    ("PUT /full/new", {"x-amz-tagging": "a=1&a=2"}, argument("x-amz-tagging", "a=1&a=2")),
    ("PUT /full/copy", {SOURCE: "full"}, argument(SOURCE, "full")),
    ("PUT /full/copy", {SOURCE: "full/key", "x-amz-metadata-directive": "keep"},
     argument("x-amz-metadata-directive", "keep")),
    ("GET /full?max-keys=many", {}, argument("max-keys", "many")),
    ("GET /full?encoding-type=", {}, argument("encoding-type", "")),
    ("GET /full?list-type=2&continuation-token=%21", {}, argument("continuation-token", "!")),
    ("GET /full/key?versionId=", {}, argument("versionId", "")),
    ("GET /full/key?partNumber=", {}, argument("partNumber", "")),
    ("GET /full/key?partNumber=10001", {}, argument("partNumber", "10001")),
]
# fmt: on


@pytest.mark.parametrize(("line", "headers", "expected"), CASES, ids=[c[0][:50] for c in CASES])
def test_an_error_says_what_it_is_about(served, filled, line, headers, expected):
    assert described(served.request(*line.split(), headers)) == expected


def test_a_refused_completion_names_the_upload_and_the_part(served, s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    upload, etag = s3.create_multipart_upload(**at)["UploadId"], MD5.hexdigest()
    for number in 1, 2:
        s3.upload_part(**at, UploadId=upload, PartNumber=number, Body=b"data")

    def complete(*numbers):
        parts = (f"<Part><PartNumber>{n}</PartNumber><ETag>{etag}</ETag></Part>" for n in numbers)
        body = f"<CompleteMultipartUpload>{''.join(parts)}</CompleteMultipartUpload>".encode()
        return described(served.request("POST", f"/{bucket}/key?uploadId={upload}", body=body))[1:]

    assert complete(2, 1) == ("InvalidPartOrder", {"UploadId": upload})
    assert complete(3) == ("InvalidPart", {"UploadId": upload, "PartNumber": "3", "ETag": etag})
    sizes = {"ProposedSize": "4", "MinSizeAllowed": "5242880"}
    assert complete(1, 2) == ("EntityTooSmall", {"PartNumber": "1", "ETag": etag, **sizes})


def test_a_repeated_tag_is_named(served, filled):
    body = b"<Tagging><TagSet>%s</TagSet></Tagging>" % (2 * b"<Tag><Key>k</Key></Tag>")
    reply = served.request("PUT", "/full/key?tagging", body=body)
    assert described(reply) == (400, "InvalidTag", {"TagKey": "k"})


def test_a_wrong_signature_shows_what_was_checked_and_never_the_right_one(served):
    signed = served.sign("GET", "/", {"host": "public.example.com"})
    reply = served.send("GET", "/", signed | {"host": "inner:9440"})
    status, code, fields = described(reply)
    assert (status, code, fields["AWSAccessKeyId"]) == (403, "SignatureDoesNotMatch", ACCESS_KEY)
    assert b"changed the Host header, which arrived as 'inner:9440'" in reply.body
    assert signed["authorization"].endswith(f"={fields['SignatureProvided']}")
    assert fields["CanonicalRequest"].startswith("GET\n/\n\nhost:inner:9440\n")
    _, timestamp, scope, digest = fields["StringToSign"].split("\n")
    canonical = bytes.fromhex(fields["CanonicalRequestBytes"])
    assert digest == signing.hash_payload(canonical)
    right = signing.Signer(signing.signing_key(SECRET_KEY, scope), timestamp, scope)
    assert right.request(canonical) not in reply.body.decode()


def test_other_faults_of_a_signature_name_their_facts(served):
    unknown = served.request("GET", "/", credentials=signing.Credentials("nobody", "secret"))
    assert described(unknown) == (403, "InvalidAccessKeyId", {"AWSAccessKeyId": "nobody"})
    late = {"RequestTime": "19700101T000001Z", "MaxAllowedSkewMilliseconds": "900000"}
    assert described(served.request("GET", "/", now=1))[2] == late | {"ServerTime": ANY}
    unsigned = served.send("GET", "/", served.sign("GET", "/") | {"x-amz-b": 1, "x-amz-a": 1})
    assert described(unsigned)[2] == {"HeadersNotSigned": "x-amz-a, x-amz-b"}
    basic = served.send("GET", "/", {"authorization": "Novel"})
    assert described(basic) == argument("Authorization", "Novel")

    presigned = f"/?AWSAccessKeyId={ACCESS_KEY}&Signature=wrong&Expires="
    expired = described(served.send("GET", f"{presigned}60", {}))
    assert expired[2] == {"Expires": "1970-01-01T00:01:00Z", "ServerTime": ANY}
    soon = int(time.time()) + 600
    fields = described(served.send("GET", f"{presigned}{soon}", {}))[2]
    assert (fields["StringToSign"], fields["SignatureProvided"]) == (f"GET\n\n\n{soon}\n/", "wrong")


def test_a_body_that_was_not_signed_is_told_both_hashes(served, bucket):
    reply = served.request("PUT", f"/{bucket}/key", body=b"data", payload=signing.EMPTY_PAYLOAD)
    assert described(reply)[2] == {
        "ClientComputedContentSHA256": signing.EMPTY_PAYLOAD,
        "S3ComputedContentSHA256": signing.hash_payload(b"data"),
    }


def test_an_error_repeats_only_so_much_of_a_request(served):
    headers = {f"x-amz-meta-{number}": "v" * 8000 for number in range(30)}
    reply = served.request("GET", "/", headers, credentials=signing.Credentials(ACCESS_KEY, "no"))
    assert reply.status == 403 and len(reply.body) < 20_000
