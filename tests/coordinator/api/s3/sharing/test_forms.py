import hashlib

import pytest

from tests.forms import CONTENT_TYPE, encode, post, signed_fields
from tests.policies import put_policy
from tests.rig import BUCKET, MIB, noise
from tests.s3 import read_reply

DENIED = (403, "AccessDenied")


@pytest.fixture(scope="module", params=["s3v4", "s3"])
def presign(served, request):
    client = served.client(served.new_key("read-write"), signature_version=request.param)

    def fields(bucket, key, *conditions, **stated):
        conditions = [*conditions, *({name: value} for name, value in stated.items())]
        return client.generate_presigned_post(bucket, key, stated, conditions)["fields"]

    return fields


def keys_in(s3, bucket):
    return [entry["Key"] for entry in s3.list_objects(Bucket=bucket).get("Contents", [])]


def test_a_form_stores_its_file_with_what_its_fields_say(served, s3, bucket, presign):
    data = noise(5 * MIB)
    stated = {"Content-Type": "image/png", "x-amz-meta-name": "é", "acl": "public-read"}
    fields = presign(bucket, "in/${filename}", success_action_status="201", **stated)
    reply = post(served, bucket, fields, data, r"C:\pictures\é; 1.png", after={"submit": "Go"})
    assert (reply.status, reply.headers["ETag"]) == (201, f'"{hashlib.md5(data).hexdigest()}"')
    assert "<Key>in/é; 1.png</Key>" in reply.body.decode()
    found = served.follow("GET", reply.headers["Location"])
    assert (found.body, found.headers["Content-Type"]) == (data, "image/png")
    assert found.headers["x-amz-meta-name"].encode("latin-1").decode() == "é"


def test_a_form_that_breaks_its_policy_stores_nothing(served, s3, bucket, presign):
    pictures = ["starts-with", "$Content-Type", "image/"]
    fields = presign(bucket, "key", pictures, ["content-length-range", 2, 4])
    fields["content-type"] = "image/png"
    signature = "signature" if "signature" in fields else "x-amz-signature"
    for change, outcome in [
        ({"key": "other"}, DENIED),
        ({"content-type": "image/png, text/html"}, DENIED),
        ({"acl": "public-read"}, DENIED),
        ({"bucket": BUCKET}, DENIED),
        ({"KEY": "other"}, (400, "InvalidArgument")),
        ({"policy": presign(bucket, "key")["policy"]}, (403, "SignatureDoesNotMatch")),
        ({signature: ""}, (400, "InvalidArgument")),
        ({"x-amz-checksum-crc32": "AAAAAA=="}, (400, "BadDigest")),
        ({"x-ignore-this": "x" * (20 << 10)}, (400, "MaxPostPreDataLengthExceeded")),
    ]:
        assert post(served, bucket, fields | change).outcome == outcome, change
    assert post(served, BUCKET, fields).outcome == DENIED
    assert post(served, bucket, fields, b"1").outcome == (400, "EntityTooSmall")
    assert post(served, bucket, fields, b"12345").outcome == (400, "EntityTooLarge")
    assert post(served, bucket, fields, after={"file": "two"}).outcome == (400, "InvalidArgument")
    cut = served.send("POST", f"/{bucket}", {"content-type": CONTENT_TYPE}, encode(fields)[:-5])
    assert cut.outcome == (400, "MalformedPOSTRequest")
    assert keys_in(s3, bucket) == []
    assert post(served, bucket, fields).status == 204


def test_a_file_that_is_too_large_is_refused_before_it_has_all_been_sent(served, bucket, presign):
    body = encode(presign(bucket, "key", ["content-length-range", 0, 10]), bytes(1000))
    headers = {"host": "x", "content-type": CONTENT_TYPE, "content-length": 1 << 40}
    with served.connect() as connection:
        connection.sendall(served.head("POST", f"/{bucket}", headers) + body[:-100])
        assert read_reply(connection).outcome == (400, "EntityTooLarge")


def test_a_form_can_do_no_more_than_its_key_and_its_own_fields(served, s3, bucket):
    assert post(served, bucket, {"key": "key"}).outcome == DENIED
    expired = signed_fields(bucket, "key", expiration="2001-01-01T00:00:00.000Z")
    assert post(served, bucket, expired).outcome == DENIED
    put_policy(s3, bucket, ("Deny", "PutObject", "/denied"))
    assert post(served, bucket, signed_fields(bucket, "denied")).outcome == DENIED
    headers = {"content-type": CONTENT_TYPE, "x-amz-acl": "public-read"}
    body = encode(signed_fields(bucket, "key"))
    assert served.send("POST", f"/{bucket}?x-amz-meta-a=b", headers, body).status == 204
    assert s3.head_object(Bucket=bucket, Key="key")["Metadata"] == {}
    assert served.send("GET", f"/{bucket}/key", {}).outcome == DENIED


def test_a_redirect_keeps_the_pages_query_and_is_only_ever_a_web_address(served, s3, bucket):
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read-write")
    fields = {"key": "a&b", "success_action_redirect": "https://example.com/é?id=1#top"}
    reply, etag = post(served, bucket, fields), hashlib.md5(b"data").hexdigest()
    assert (reply.status, reply.headers["Location"]) == (
        303,
        f"https://example.com/%C3%A9?id=1&bucket={bucket}&key=a%26b&etag=%22{etag}%22#top",
    )
    for target in "javascript:alert(1)", "https://example.com/\r\nSet-Cookie: a=b":
        assert post(served, bucket, fields | {"success_action_redirect": target}).status == 204
    kms = post(served, bucket, {"key": "key", "x-amz-server-side-encryption": "aws:kms"})
    assert kms.outcome == (501, "NotImplemented")
