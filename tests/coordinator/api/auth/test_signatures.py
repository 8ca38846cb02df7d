import json
import time

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials as BotoCredentials

from raidpoly.protocol import signing
from raidpoly.protocol.signing import Credentials
from tests.s3 import ADMINISTRATOR, refusal

MISMATCH = (403, "SignatureDoesNotMatch")


@pytest.mark.parametrize("added", ["publicAccessBlock", "ownershipControls", "retention"])
def test_a_version_2_url_cannot_be_turned_on_another_subject(served, bucket, added):
    client = served.client(signature_version="s3")
    at = {"Bucket": bucket} | ({"Key": "key"} if added == "retention" else {})
    url = client.generate_presigned_url("put_object" if "Key" in at else "create_bucket", at)
    assert served.follow("PUT", f"{url}&{added}").outcome == MISMATCH
    assert served.follow("PUT", url).status == 200


def test_our_signature_is_botocores():
    query = signing.encode_query({"b": "1 +/é", "a": "", "a-b": "~"})
    url = f"http://127.0.0.1:9/b{signing.encode_path('/a//../é +')}?{query}"
    ours = signing.sign(ADMINISTRATOR, "PUT", url, {"X-Amz-Meta-A": " b   c "}, region="moon")
    request = AWSRequest("PUT", url, {n: v for n, v in ours.items() if n != "authorization"})
    request.context["timestamp"] = ours["x-amz-date"]
    auth = S3SigV4Auth(BotoCredentials(*ADMINISTRATOR), "s3", "moon")
    text = auth.string_to_sign(request, auth.canonical_request(request))
    assert ours["authorization"].endswith(f"Signature={auth.signature(text, request)}")


def test_strangers_are_refused(served, bucket):
    path = f"/{bucket}"
    assert served.send("GET", path, {}).outcome == (403, "AccessDenied")
    unknown, wrong = Credentials("NOBODY", "x"), ADMINISTRATOR._replace(secret_key="x")
    assert served.request("GET", path, credentials=unknown).outcome == (403, "InvalidAccessKeyId")
    assert served.request("GET", path, credentials=wrong).outcome == MISMATCH


@pytest.mark.parametrize("offset, status", [(-960, 403), (-840, 200), (840, 200), (960, 403)])
def test_a_date_must_be_within_fifteen_minutes(served, offset, status):
    reply = served.request("GET", "/", now=time.time() + offset)
    assert reply.outcome == (200 if status == 200 else (403, "RequestTimeTooSkewed"))


def test_nothing_that_was_signed_can_be_changed(served, bucket):
    path = f"/{bucket}/key"
    signed = served.sign("PUT", path, {"x-amz-meta-a": "b"}, signing.hash_payload(b"body"))
    assert served.send("PUT", path, signed, b"bodY").outcome == (400, "XAmzContentSHA256Mismatch")
    for method, target, changes in [
        ("DELETE", path, {}),
        ("PUT", f"{path}2", {}),
        ("PUT", f"{path}?tagging", {}),
        ("PUT", path, {"x-amz-meta-a": "c"}),
        ("PUT", path, {"host": "elsewhere"}),
        ("PUT", path, {"x-amz-content-sha256": signing.UNSIGNED_PAYLOAD}),
    ]:
        assert served.send(method, target, signed | changes, b"body").outcome == MISMATCH
    added = signed | {"x-amz-copy-source": f"{bucket}/secret"}
    assert served.send("PUT", path, added, b"body").outcome == (403, "AccessDenied")
    assert served.request("GET", path).status == 404
    assert served.send("PUT", path, signed, b"body").status == 200


def test_boto3_presigns_with_version_2_by_default(served, s3, bucket):
    at = {"Bucket": bucket, "Key": "a b+é"}
    url = s3.generate_presigned_url("put_object", at | {"Metadata": {"a": "b"}})
    assert "AWSAccessKeyId=" in url
    assert served.follow("PUT", url, body=b"data").status == 200
    for addition in "&x-amz-meta-c=d", f"&x-amz-copy-source={bucket}/secret", "&tagging":
        assert served.follow("PUT", url + addition).outcome == MISMATCH
    got = s3.get_object(**at)
    assert (got["Body"].read(), got["Metadata"]) == (b"data", {"a": "b"})


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_presigned_url_does_one_thing_until_it_expires(served, bucket, version):
    client, at = served.client(signature_version=version), {"Bucket": bucket, "Key": "a b+é"}
    client.put_object(**at, Body=b"data")
    url = client.generate_presigned_url("get_object", at | {"ResponseContentType": "a/b; c=d"})
    reply = served.follow("GET", url)
    assert (reply.body, reply.headers["Content-Type"]) == (b"data", "a/b; c=d")
    assert served.follow("DELETE", url).outcome == MISMATCH
    assert served.follow("GET", url.replace("Expires=", "Expires=1")).outcome == MISMATCH
    assert served.follow("GET", url, {"x-amz-meta-a": "b"}).status == 403
    expired = served.follow("GET", client.generate_presigned_url("get_object", at, ExpiresIn=-2))
    assert expired.outcome == (403, "AccessDenied") and b"expired" in expired.body


def test_a_version_4_url_lasts_at_most_a_week(served):
    url = served.client(signature_version="s3v4").generate_presigned_url("list_buckets", {}, 604801)
    assert served.follow("GET", url).outcome == (400, "AuthorizationQueryParametersError")


def test_a_version_2_header_is_checked_too(served, bucket):
    wrong = served.client(ADMINISTRATOR._replace(secret_key="x"), signature_version="s3")
    assert refusal(wrong.list_objects, Bucket=bucket) == MISMATCH
    assert served.client(signature_version="s3").list_objects(Bucket=bucket)["Name"] == bucket


def test_the_admin_api_wants_its_body_signed_and_refuses_in_json(served):
    path, body = "/_admin/key/create", b'{"role": "read-only"}'
    signed = served.sign("POST", path, {}, signing.hash_payload(body))
    for reply in (
        served.send("POST", path, {}, body),
        served.send("POST", path, signed, b'{"role": "admin"}'),
        served.request("POST", path, body=body, payload=signing.UNSIGNED_PAYLOAD),
    ):
        assert reply.status == 403 and json.loads(reply.body)["error"]
    assert served.send("POST", path, signed, body).status == 200
