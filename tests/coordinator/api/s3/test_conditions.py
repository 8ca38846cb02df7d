"""Conditions on every kind of change, by RFC 9110 and, for an absent key, by S3's manual."""

import hashlib

import pytest

from tests.s3 import read_reply

ETAG = f'"{hashlib.md5(b"old").hexdigest()}"'
PAST, FUTURE = "Sat, 01 Jan 2000 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"
# The headers, and whether they let a change to the object go on.
CASES = [
    ({"if-match": ETAG}, True),
    ({"if-match": ETAG.strip('"')}, True),
    ({"if-match": f'"other", {ETAG}'}, True),
    ({"if-match": "*"}, True),
    ({"if-match": '"*"'}, False),
    ({"if-match": '"other"'}, False),
    ({"if-match": f"W/{ETAG}"}, False),
    ({"if-match": ""}, False),
    ({"if-none-match": "*"}, False),
    ({"if-none-match": '"*"'}, False),
    ({"if-none-match": f"W/{ETAG}"}, False),
    ({"if-none-match": '"other"'}, True),
    ({"if-match": ETAG, "if-none-match": ETAG}, False),
    ({"if-unmodified-since": PAST}, False),
    ({"if-unmodified-since": FUTURE}, True),
    ({"if-unmodified-since": PAST, "if-match": ETAG}, True),
    ({"if-modified-since": FUTURE}, True),
]


def put(served, path, headers):
    return served.request("PUT", path, headers, b"new")


def copy(served, path, headers):
    served.request("PUT", f"{path}-source", body=b"new")
    return served.request("PUT", path, {"x-amz-copy-source": f"{path}-source", **headers})


def complete(served, path, headers):
    created = served.request("POST", f"{path}?uploads").body.decode()
    upload = f"{path}?uploadId={created.split('UploadId>')[1][:-2]}"
    etag = served.request("PUT", f"{upload}&partNumber=1", body=b"new").headers["ETag"]
    part = f"<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>"
    body = f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>"
    return served.request("POST", upload, headers, body.encode())


def delete(served, path, headers):
    return served.request("DELETE", path, headers)


def copy_onto_itself(served, path, headers):
    change = {"x-amz-copy-source": path, "x-amz-tagging-directive": "REPLACE"}
    return served.request("PUT", path, change | headers)


def untag(served, path, headers):
    return served.request("DELETE", f"{path}?tagging", headers)


@pytest.mark.parametrize("change", [put, copy, complete, delete, copy_onto_itself, untag])
def test_a_change_happens_exactly_when_its_conditions_hold(served, bucket, change):
    path = f"/{bucket}/key"
    for headers, goes_on in CASES:
        served.request("PUT", path, {"x-amz-tagging": "old=yes"}, b"old")
        reply = change(served, path, headers)
        assert reply.outcome in ((200, 204) if goes_on else [(412, "PreconditionFailed")]), headers
        is_kept = "x-amz-tagging-count" in served.request("HEAD", path).headers
        assert is_kept != goes_on, headers


@pytest.mark.parametrize("change", [put, copy, complete, delete])
def test_an_absent_key_fails_if_match_and_no_other_condition(served, bucket, change):
    for number, (headers, _) in enumerate(CASES):
        path = f"/{bucket}/{number}"
        reply = change(served, path, headers)
        if "if-match" in headers:
            assert reply.outcome == served.request("GET", path).outcome == (404, "NoSuchKey")
        else:
            assert reply.status in (200, 204), headers


def test_a_batch_delete_judges_each_etag_as_if_match(s3, bucket):
    etags = {"same": ETAG, "any": "*", "weak": f"W/{ETAG}", "empty": "", "other": "other"}
    for key in etags:
        s3.put_object(Bucket=bucket, Key=key, Body=b"old")
    entries = [{"Key": key, "ETag": etag} for key, etag in (etags | {"absent": "*"}).items()]
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": entries})
    assert [entry["Key"] for entry in result["Deleted"]] == ["same", "any"]
    refused = dict.fromkeys(["empty", "other", "weak"], "PreconditionFailed")
    assert {e["Key"]: e["Code"] for e in result["Errors"]} == refused | {"absent": "NoSuchKey"}
    assert [entry["Key"] for entry in s3.list_objects(Bucket=bucket)["Contents"]] == list(refused)


def test_no_write_ignores_a_condition(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=b"old")
    upload = s3.create_multipart_upload(Bucket=bucket, Key="key")["UploadId"]
    batch = b"<Delete><Object><Key>key</Key></Object></Delete>"
    for method, target, body, status in [
        ("POST", "?delete", batch, 501),
        ("DELETE", "", b"", 501),
        ("DELETE", f"/key?uploadId={upload}", b"", 501),
        ("POST", "/key?uploads", b"", 412),
        ("PUT", f"/key?uploadId={upload}&partNumber=1", b"new", 412),
    ]:
        reply = served.request(method, f"/{bucket}{target}", {"if-match": "other"}, body)
        assert reply.status == status, target
    assert served.request("GET", f"/{bucket}/key").body == b"old"


def test_a_client_that_waits_is_refused_before_it_sends_the_body(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key")
    headers = {"if-none-match": "*", "expect": "100-continue", "content-length": str(1 << 30)}
    with served.begin("PUT", f"/{bucket}/key", headers) as connection:
        assert read_reply(connection).outcome == (412, "PreconditionFailed")
