import json

import pytest

from raidpoly.protocol.signing import Credentials
from tests.policies import policy, put_policy, statement
from tests.rig import BUCKET, Rig
from tests.s3 import Served, refusal

DENIED = (403, "AccessDenied")


@pytest.fixture(scope="module")
def writer(served):
    return served.new_key("read-write")


@pytest.fixture(scope="module")
def outsider(served):
    return served.new_key("read-write", buckets=[BUCKET])


def test_an_application_gets_its_own_corner(served, s3, bucket, outsider):
    own = {"StringLike": {"s3:prefix": "${aws:username}/*"}}
    put_policy(
        s3,
        bucket,
        ("Allow", "*Object", "/${aws:username}/*", outsider.access_key),
        ("Allow", "ListBucket", "", outsider.access_key, own),
    )
    app, mine = served.client(outsider), f"{outsider.access_key}/file"
    s3.put_object(Bucket=bucket, Key="theirs")
    app.put_object(Bucket=bucket, Key=mine, Body=b"data")
    assert app.list_objects_v2(Bucket=bucket, Prefix=mine)["KeyCount"] == 1
    assert refusal(app.list_objects_v2, Bucket=bucket) == DENIED
    assert refusal(app.get_object, Bucket=bucket, Key=f"{mine}-not") == (404, "NoSuchKey")
    assert (
        refusal(app.copy_object, Bucket=bucket, Key=mine, CopySource=f"{bucket}/theirs") == DENIED
    )
    for more in {"ACL": "public-read"}, {"Tagging": "a=b"}:
        assert refusal(app.put_object, Bucket=bucket, Key=mine, **more) == DENIED
    done = app.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": mine}, {"Key": "theirs"}]})
    assert [entry["Key"] for entry in done["Deleted"]] == [mine]
    assert [(e["Key"], e["Code"]) for e in done["Errors"]] == [("theirs", "AccessDenied")]
    assert [o["Key"] for o in s3.list_objects(Bucket=bucket)["Contents"]] == ["theirs"]


def test_a_deny_holds_at_once_for_urls_copies_sign_ins_and_the_admin_api(
    served, s3, bucket, writer
):
    at, client = {"Bucket": bucket, "Key": "secret"}, served.client(writer)
    s3.put_object(**at, Body=b"data")
    url = client.generate_presigned_url("get_object", at)
    made = json.loads(served.admin("console/sign-in", writer).body)
    signed_in = Credentials(made["access_key"], made["secret_key"])
    locate = f"/_admin/object?bucket={bucket}&key=secret"

    def outcomes():
        copy = {"x-amz-copy-source": f"{bucket}/secret"}
        return {
            served.follow("GET", url).status,
            served.request("PUT", f"/{BUCKET}/copy", copy, credentials=writer).status,
            served.request("GET", f"/{bucket}/secret?versionId=null", credentials=writer).status,
            served.request("GET", f"/{bucket}/%73ecret", credentials=signed_in).status,
            served.request("GET", locate, credentials=signed_in).status,
        }

    assert outcomes() == {200}
    put_policy(s3, bucket, ("Deny", "GetObject", "/secret", writer.access_key))
    assert outcomes() == {403}
    assert s3.get_object(**at)["Body"].read() == b"data"
    s3.delete_bucket_policy(Bucket=bucket)
    assert outcomes() == {200}


def test_a_key_cannot_shed_a_policy_by_deleting_the_bucket(served, s3, bucket, writer):
    put_policy(s3, bucket, ("Deny", "PutObject"))
    assert served.request("DELETE", f"/{bucket}", credentials=writer).outcome == DENIED
    assert served.admin("bucket/remove", writer, bucket=bucket).status == 403
    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    assert served.request("PUT", f"/{bucket}/key", credentials=writer).status == 200
    probe = served.request("GET", f"/{bucket}?policy", credentials=writer)
    assert probe.outcome == (404, "NoSuchBucketPolicy")


def test_tags_are_judged_wherever_a_request_carries_them(s3, bucket):
    untagged = {"StringNotEquals": {"s3:RequestObjectTag/team": "a b"}}
    put_policy(s3, bucket, ("Deny", "PutObject*", untagged))
    at = {"Bucket": bucket, "Key": "key"}
    assert refusal(s3.create_multipart_upload, **at) == DENIED
    upload = at | {"UploadId": s3.create_multipart_upload(**at, Tagging="team=a%20b")["UploadId"]}
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    s3.put_object_tagging(**at, Tagging={"TagSet": [{"Key": "team", "Value": "a b"}]})
    other = {"TagSet": [{"Key": "team", "Value": "c"}]}
    assert refusal(s3.put_object_tagging, **at, Tagging=other) == DENIED
    ignored = {"Bucket": bucket, "Key": "copy", "CopySource": at, "Tagging": "team=a+b"}
    assert refusal(s3.copy_object, **ignored) == DENIED
    s3.copy_object(**ignored, TaggingDirective="REPLACE")


def test_a_refused_policy_leaves_the_old_one_and_a_windows_file_is_read(served, s3, bucket):
    text = policy(statement(bucket, "Allow", "GetObject", "/é*"))
    for encoding in "utf-16", "utf-8-sig":
        assert served.request("PUT", f"/{bucket}?policy", body=text.encode(encoding)).status == 204
    for body in text.replace("Get", "Got").encode(), b"", b"\xe9{}":
        reply = served.request("PUT", f"/{bucket}?policy", body=body)
        assert reply.outcome == (400, "MalformedPolicy")
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == text


def test_forwarded_headers_count_only_from_a_named_proxy(serve):
    served = serve(3, profile="2+1")
    office = {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}, "Bool": {"aws:SecureTransport": True}}
    put_policy(served.client(), BUCKET, ("Allow", "ListBucket", "", office))

    def status(hops, scheme="https"):
        headers = {"x-forwarded-for": hops, "x-forwarded-proto": scheme}
        return served.send("GET", f"/{BUCKET}", headers).status

    assert status("192.0.2.1") == 403
    served.run(served.rig.stop_coordinator())
    served.run(served.rig.start_coordinator(trusted_proxies=["127.0.0.1", "10.0.0.0/8"]))
    for hops in "192.0.2.1", "9.9.9.9, 192.0.2.1:4711, 10.0.0.1", "[::ffff:192.0.2.1]:80":
        assert status(hops) == 200
    for hops in "192.0.2.1, 9.9.9.9", "192.0.2.1, unknown", "":
        assert status(hops) == 403
    assert status("192.0.2.1", "https, http") == 403


def test_a_change_that_is_acknowledged_holds_on_every_coordinator(serve, postgres_url, tmp_path):
    first = serve(3, profile="2+1", catalog=postgres_url)
    s3, path = first.client(), f"/{BUCKET}/key"
    s3.put_object(Bucket=BUCKET, Key="key")
    second = Served(Rig(tmp_path, profile="2+1", catalog=postgres_url), first.loop)
    second.run(second.rig.start_coordinator())
    try:
        assert second.request("GET", path).status == 200
        for public, status in ("read", 200), ("off", 403):
            assert first.admin("bucket/configure", bucket=BUCKET, public=public).status == 200
            assert second.send("GET", path, {}).status == status
        put_policy(s3, BUCKET, ("Deny", "GetObject"))
        assert second.request("GET", path).status == 403
        s3.delete_bucket_policy(Bucket=BUCKET)
        assert second.request("GET", path).status == 200
    finally:
        second.run(second.rig.close())
