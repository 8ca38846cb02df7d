"""The same request, as different clients write it."""

import pytest

from raidpoly.protocol import signing


def test_a_plus_in_a_copy_source_is_a_space(served, s3, bucket):
    for key in "my file", "my+file":
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    upload = s3.create_multipart_upload(Bucket=bucket, Key="copy")["UploadId"]
    for written, key in {
        "my+file": "my file",
        "my%20file": "my file",
        "my%2Bfile": "my+file",
    }.items():
        etag = s3.head_object(Bucket=bucket, Key=key)["ETag"].strip('"')
        for query in "", f"?uploadId={upload}&partNumber=1":
            source = {"x-amz-copy-source": f"{bucket}/{written}"}
            assert etag in served.request("PUT", f"/{bucket}/copy{query}", source).body.decode()


def test_a_request_line_may_hold_a_full_url(served, bucket):
    url, path = served.rig.url, f"/{bucket}/a//../b%2B"
    assert served.send("PUT", url + path, served.sign("PUT", path), b"data").status == 200
    assert served.request("GET", path).body == b"data"
    for line, target in [
        (url, "/"),
        (f"{url}?prefix=b", "/?prefix=b"),
        (url.upper() + path, path),
        (f"{url}/_ready", "/_ready"),
    ]:
        assert served.send("GET", line, served.sign("GET", target)).status == 200, line
    status = served.sign("GET", "/_admin/status", payload=signing.EMPTY_PAYLOAD)
    assert served.send("GET", f"{url}/_admin/status", status).status == 200


def test_the_host_of_a_full_url_replaces_the_host_header(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=b"data")
    host = f"{bucket}.localhost"
    signed = served.sign("GET", "/key", {"host": host})
    assert served.send("GET", f"http://{host}/key", signed | {"host": "other"}).body == b"data"
    assert served.send("GET", f"http://{host}:80/key", signed).body == b"data"
    elsewhere = served.send("GET", "http://other.localhost/key", signed)
    assert elsewhere.outcome == (403, "SignatureDoesNotMatch")


@pytest.mark.parametrize("host", ["xn--", "xn--a", "a:b", "a:99999", "[", "a..b", "other"])
def test_a_full_url_with_an_odd_host_or_header_is_refused_without_a_traceback(served, caplog, host):
    for headers in {"host": "x"}, {"host": "x", "x-amz-meta-a": "\udcff"}:
        assert served.send("GET", f"http://{host}/bucket/key", headers).status in (400, 403)
    assert not [entry for entry in caplog.records if entry.exc_info]


@pytest.mark.parametrize(
    ("target", "names"),
    [
        ("/?", "max-buckets prefix continuation-token bucket-region"),
        ("/{bucket}?", "max-keys prefix delimiter marker start-after list-type"),
        ("/{bucket}?list-type=2&", "max-keys prefix delimiter marker fetch-owner"),
        ("/{bucket}?versions&", "max-keys prefix delimiter key-marker version-id-marker"),
        ("/{bucket}?uploads&", "max-uploads prefix delimiter key-marker upload-id-marker"),
        ("/{bucket}/key?uploadId={upload}&", "max-parts part-number-marker"),
        ("/{bucket}/key?", "response-content-type response-expires"),
    ],
)
def test_an_empty_parameter_is_as_good_as_none(served, s3, bucket, target, names):
    at = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**at, Body=b"data")
    upload = s3.create_multipart_upload(**at)["UploadId"]
    s3.upload_part(**at, UploadId=upload, PartNumber=1)

    def answer(query):
        reply = served.request("GET", target.format(bucket=bucket, upload=upload) + query)
        body = reply.body.replace(b"<Prefix></Prefix>", b"")
        return reply.outcome, reply.headers["Content-Type"], reply.headers["Expires"], body

    plain = answer("")
    assert plain[0] == 200
    for name in names.split():
        assert answer(name) == answer(f"{name}=") == plain, name
