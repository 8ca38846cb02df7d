import base64
import datetime
import gzip
import hashlib
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rig import KIB, MIB, noise
from tests.s3 import refusal

# The published check values: of the nine bytes "123456789".
CHECKS = {
    "CRC32": "cbf43926",
    "CRC32C": "e3069283",
    "CRC64NVME": "ae8b14860a799888",
    "SHA1": hashlib.sha1(b"123456789").hexdigest(),
    "SHA256": hashlib.sha256(b"123456789").hexdigest(),
}


def b64(digest):
    return base64.b64encode(digest).decode()


def content(s3, bucket, key, **arguments):
    return s3.get_object(Bucket=bucket, Key=key, **arguments)["Body"].read()


@pytest.mark.parametrize("edge", [1, 64 * KIB, 256 * KIB, 512 * KIB, 4 * MIB])
def test_sizes_around_every_edge_round_trip_with_the_md5_as_etag(s3, bucket, edge):
    for size in edge - 1, edge, edge + 1:
        data = noise(size)
        stored = s3.put_object(Bucket=bucket, Key="key", Body=data)
        assert stored["ETag"] == f'"{hashlib.md5(data).hexdigest()}"'
        assert content(s3, bucket, "key") == data
        assert s3.head_object(Bucket=bucket, Key="key")["ContentLength"] == size


def test_keys_are_decoded_once_and_never_normalised(s3, bucket):
    keys = ["a//b", "a/../b", "a/./b", "b", "/b", "a/", "{braces}", "new\nline", "cr\rlf", "a+b c"]
    keys += ["%2F", "%252F", "?#&=;", "<&>\"'", "é", "e\u0301", "日本語/😀", "\x01\x7f", "k" * 1024]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    assert [content(s3, bucket, key).decode() for key in keys] == keys
    listed = [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]]
    assert listed == sorted(keys, key=str.encode)


def test_headers_and_metadata_come_back_and_can_be_overridden(s3, bucket):
    stored = {
        "ContentType": "text/plain; charset=latin-1",
        "CacheControl": "max-age=5",
        "ContentDisposition": 'attachment; filename="a b"',
        "ContentLanguage": "nl",
        "Metadata": {"colour": "dark  red", "empty": ""},
    }
    s3.put_object(Bucket=bucket, Key="key", Body=b"x", **stored)
    assert stored.items() <= s3.head_object(Bucket=bucket, Key="key").items()
    got = s3.get_object(Bucket=bucket, Key="key", ResponseContentType="image/png")
    assert (stored | {"ContentType": "image/png"}).items() <= got.items()


def test_metadata_in_utf8_comes_back_byte_for_byte(served, bucket):
    assert (
        served.request("PUT", f"/{bucket}/key", {"x-amz-meta-name": "Zoë\u3000日本"}).status == 200
    )
    value = served.request("HEAD", f"/{bucket}/key").headers["x-amz-meta-name"]
    assert value.encode("latin-1").decode() == "Zoë\u3000日本"


def test_an_override_cannot_add_a_header(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key")
    reply = served.request("GET", f"/{bucket}/key?response-content-type=a%0D%0ASet-Cookie:b")
    assert reply.outcome == (400, "InvalidArgument")


@pytest.mark.parametrize("size", [10, 200 * KIB])
def test_an_uploaded_page_is_always_sandboxed(served, s3, bucket, size):
    s3.put_object(Bucket=bucket, Key="page", Body=bytes(size), ContentType="image/svg+xml")
    for query, headers in ("", {}), ("?response-content-type=text/html", {"range": "bytes=1-"}):
        reply = served.request("GET", f"/{bucket}/page{query}", headers)
        assert reply.headers["Content-Security-Policy"] == "sandbox"
        assert reply.headers["X-Content-Type-Options"] == "nosniff"


def test_a_gzip_body_is_stored_as_sent(s3, bucket):
    packed = gzip.compress(b"text " * 1000)
    s3.put_object(Bucket=bucket, Key="a.gz", Body=packed, ContentEncoding="gzip")
    got = s3.get_object(Bucket=bucket, Key="a.gz")
    assert (got["ContentEncoding"], got["Body"].read()) == ("gzip", packed)


def test_ranges(served, s3, bucket):
    data = noise(5 * MIB)
    s3.put_object(Bucket=bucket, Key="key", Body=data)
    for asked, start, end in [
        ("0-0", 0, 1),
        ("4194300-4194310", 4194300, 4194311),
        ("5000000-", 5000000, len(data)),
        ("-7", len(data) - 7, len(data)),
        ("-99999999", 0, len(data)),
        ("5242879-99999999", len(data) - 1, len(data)),
    ]:
        reply = served.request("GET", f"/{bucket}/key", {"range": f"bytes={asked}"})
        assert (reply.status, reply.body) == (206, data[start:end])
        assert reply.headers["Content-Range"] == f"bytes {start}-{end - 1}/{len(data)}"
    for asked in "5242880-", "-0":
        reply = served.request("GET", f"/{bucket}/key", {"range": f"bytes={asked}"})
        assert reply.outcome == (416, "InvalidRange")
    for headers in {"range": "bytes=5-1"}, {"range": "bytes=0-1", "if-range": '"older"'}:
        assert served.request("HEAD", f"/{bucket}/key", headers).status == 200


@pytest.mark.parametrize("algorithm", CHECKS)
def test_each_checksum_is_checked_before_the_commit_and_told_back(served, bucket, algorithm):
    path, name = f"/{bucket}/key", f"x-amz-checksum-{algorithm.lower()}"
    value = b64(bytes.fromhex(CHECKS[algorithm]))
    assert served.request("PUT", path, {name: value}, b"123456789").headers[name] == value
    assert served.request("PUT", path, {name: value}, b"123456780").outcome == (400, "BadDigest")
    reply = served.request("GET", path, {"x-amz-checksum-mode": "ENABLED"})
    assert (reply.body, reply.headers[name]) == (b"123456789", value)


def test_a_ranged_get_carries_no_checksum(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=b"123456789")
    whole = s3.get_object(Bucket=bucket, Key="key", ChecksumMode="ENABLED")
    part = s3.get_object(Bucket=bucket, Key="key", ChecksumMode="ENABLED", Range="bytes=1-2")
    assert "ChecksumCRC32" in whole and "ChecksumCRC32" not in part
    assert part["Body"].read() == b"23"


def test_a_wrong_content_md5_stores_nothing(served, bucket):
    path, right = f"/{bucket}/key", {"content-md5": b64(hashlib.md5(b"data").digest())}
    assert served.request("PUT", path, right, b"date").outcome == (400, "BadDigest")
    assert served.request("PUT", path, {"content-md5": "?"}).outcome == (400, "InvalidDigest")
    assert served.request("GET", path).outcome == (404, "NoSuchKey")
    assert served.request("PUT", path, right, b"data").status == 200


def test_conditional_reads_take_etags_with_or_without_quotes(served, s3, bucket):
    etag = s3.put_object(Bucket=bucket, Key="key", Body=b"x")["ETag"]
    modified = served.request("HEAD", f"/{bucket}/key").headers["Last-Modified"]
    past = "Sat, 01 Jan 2000 00:00:00 GMT"
    for headers, status in [
        ({"if-match": etag}, 200),
        ({"if-match": etag.strip('"')}, 200),
        ({"if-match": f'"other", {etag}'}, 200),
        ({"if-match": "other"}, 412),
        ({"if-none-match": etag.strip('"')}, 304),
        ({"if-none-match": "other", "if-modified-since": modified}, 200),
        ({"if-modified-since": modified}, 304),
        ({"if-modified-since": past}, 200),
        ({"if-unmodified-since": past}, 412),
        ({"if-unmodified-since": past, "if-match": etag}, 200),
        ({"if-modified-since": "not a date"}, 200),
    ]:
        for method in "GET", "HEAD":
            assert served.request(method, f"/{bucket}/key", headers).status == status, headers


def test_of_writers_racing_for_a_lock_exactly_one_wins(served, s3, bucket):
    def take(number):
        return served.request("PUT", f"/{bucket}/lock", {"if-none-match": "*"}, b"%d" % number)

    with ThreadPoolExecutor(16) as pool:
        statuses = [reply.status for reply in pool.map(take, range(16))]
    assert sorted(statuses) == [200] + [412] * 15
    assert int(content(s3, bucket, "lock")) == statuses.index(200)


def test_if_match_guards_overwrites_and_deletes(s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    assert refusal(s3.put_object, **at, IfMatch="*") == (404, "NoSuchKey")
    first = s3.put_object(**at, Body=b"1")["ETag"]
    second = s3.put_object(**at, Body=b"2", IfMatch=first)["ETag"]
    assert refusal(s3.put_object, **at, Body=b"3", IfMatch=first) == (412, "PreconditionFailed")
    assert refusal(s3.delete_object, **at, IfMatch=first) == (412, "PreconditionFailed")
    assert content(s3, bucket, "key") == b"2"
    s3.delete_object(**at, IfMatch=second)
    assert refusal(s3.get_object, **at) == (404, "NoSuchKey")


def test_a_batch_delete_takes_a_checksum_in_place_of_content_md5(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="a&b")
    body = b"<Delete><Object><Key>a&amp;b</Key></Object></Delete>"
    wrong, right = ({"x-amz-checksum-crc32": b64(n.to_bytes(4))} for n in (1, zlib.crc32(body)))
    assert served.request("POST", f"/{bucket}?delete", wrong, body).outcome == (400, "BadDigest")
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 1
    assert served.request("POST", f"/{bucket}?delete", right, body).status == 200
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_a_batch_delete_answers_for_each_key(s3, bucket):
    for key in " a ", "changed", "versioned", "dated":
        s3.put_object(Bucket=bucket, Key=key)
    entries = [
        {"Key": " a ", "VersionId": "null"},
        {"Key": "absent"},
        {"Key": "changed", "ETag": "other"},
        {"Key": "versioned", "VersionId": "7"},
        {"Key": "dated", "LastModifiedTime": datetime.datetime(2000, 1, 1)},
    ]
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": entries})
    assert [entry["Key"] for entry in result["Deleted"]] == [" a ", "absent"]
    codes = [error["Code"] for error in result["Errors"]]
    assert codes == ["PreconditionFailed", "InvalidArgument", "NotImplemented"]
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 3


def test_tags_change_without_touching_the_object(s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    etag = s3.put_object(**at, Body=b"x", Tagging="b=1+2&a=%C3%A9")["ETag"]
    expected = [{"Key": "a", "Value": "é"}, {"Key": "b", "Value": "1 2"}]
    assert s3.get_object_tagging(**at)["TagSet"] == expected
    s3.put_object_tagging(**at, Tagging={"TagSet": [{"Key": "<c>", "Value": ""}]})
    assert s3.get_object_tagging(**at)["TagSet"] == [{"Key": "<c>", "Value": ""}]
    assert s3.get_object(**at)["TagCount"] == 1
    s3.delete_object_tagging(**at)
    assert s3.get_object_tagging(**at)["TagSet"] == []
    assert (s3.head_object(**at)["ETag"], content(s3, bucket, "key")) == (etag, b"x")
