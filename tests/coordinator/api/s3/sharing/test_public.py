import contextlib
import json

from coordinator.catalog.namespace import buckets
from coordinator.upkeep.recovery import recover
from raidpoly.protocol.reports.recovery import RecoverReport
from tests.forms import CONTENT_TYPE, post, signed_fields
from tests.policies import put_policy
from tests.rig import ACCESS_KEY, BUCKET, SECRET_KEY
from tests.s3 import read_reply, refusal

DENIED = (403, "AccessDenied")
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"


def fetch(served, path):
    return served.send("GET", path, {}).outcome


def is_marked(served, bucket):
    listed = json.loads(served.request("GET", "/_admin/buckets").body)
    return next(found["public"] for found in listed if found["name"] == bucket)


def begin_unsigned(served, method, path, **headers):
    connection = served.connect()
    headers |= {"host": "x", "content-length": 4, "expect": "100-continue"}
    connection.sendall(served.head(method, path, headers))
    return connection


def test_an_acl_belongs_to_the_object_and_not_to_its_key_or_its_copies(served, s3, bucket):
    at, path = {"Bucket": bucket, "Key": "key"}, f"/{bucket}/key"
    s3.put_object(**at, ACL="private")
    assert (fetch(served, path), is_marked(served, bucket)) == (DENIED, False)
    upload = at | {"UploadId": s3.create_multipart_upload(**at, ACL="public-read")["UploadId"]}
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    s3.put_object_tagging(**at, Tagging={"TagSet": []})
    assert (fetch(served, path), is_marked(served, bucket)) == (200, True)
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=at)
    assert fetch(served, f"/{bucket}/copy") == DENIED
    s3.put_object(**at)
    assert fetch(served, path) == DENIED
    acl = {name: s3.get_object_acl(**at)[name] for name in ("Owner", "Grants")}
    everyone = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}
    acl["Grants"].append({"Grantee": everyone, "Permission": "READ"})
    s3.put_object_acl(**at, AccessControlPolicy=acl)
    assert fetch(served, path) == 200
    s3.put_object_acl(**at, ACL="authenticated-read")
    assert fetch(served, path) == DENIED


def test_a_stranger_cannot_tell_a_private_object_from_none(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="private")
    s3.put_object(Bucket=bucket, Key="public", ACL="public-read")
    put_policy(s3, bucket, ("Deny", "GetObject", "/denied"))
    replies = [
        served.send("GET", f"/{bucket}/{key}{query}", headers)
        for key in ("private", "absent", "denied")
        for query, headers in [("", {}), ("?acl", {}), ("", {"if-none-match": "*"})]
    ]
    assert len({(r.status, r.body.partition(b"<RequestId>")[0]) for r in replies}) == 1
    assert replies[0].outcome == DENIED
    override = f"/{bucket}/public?response-content-type=text/html"
    assert fetch(served, override) == (400, "InvalidRequest")
    assert served.send("GET", f"/{bucket}/public", {"authorization": "x"}).status == 400
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    assert fetch(served, f"/{bucket}/absent") == (404, "NoSuchKey")


def test_ownership_controls_turn_acls_off(served, s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**at, ACL="public-read")
    controls = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls=controls)
    assert (fetch(served, f"/{bucket}/key"), is_marked(served, bucket)) == (DENIED, False)
    assert refusal(s3.put_object, **at, ACL="public-read") == (400, "AccessControlListNotSupported")
    s3.delete_bucket_ownership_controls(Bucket=bucket)
    assert fetch(served, f"/{bucket}/key") == 200


def test_an_upload_that_began_in_a_public_bucket_does_not_land_in_its_successor(served, s3):
    s3.create_bucket(Bucket="again", ACL="public-read-write")
    with begin_unsigned(served, "PUT", "/again/key") as connection:
        assert connection.recv(len(CONTINUE)) == CONTINUE
        s3.delete_bucket(Bucket="again")
        s3.create_bucket(Bucket="again")
        connection.sendall(b"data")
        assert read_reply(connection).outcome == DENIED
    assert s3.list_objects_v2(Bucket="again")["KeyCount"] == 0
    assert refusal(s3.create_bucket, Bucket="again", ACL="public-read")[0] == 409


def test_strangers_leave_room_for_signed_requests_and_learn_nothing_of_an_outage(serve):
    served = serve(3, profile="2+1", max_requests=8)
    served.client().put_bucket_acl(Bucket=BUCKET, ACL="public-read-write")
    with contextlib.ExitStack() as stack:
        for _ in range(4):
            connection = stack.enter_context(begin_unsigned(served, "PUT", f"/{BUCKET}/key"))
            assert connection.recv(len(CONTINUE)) == CONTINUE
        assert fetch(served, f"/{BUCKET}") == (503, "SlowDown")
        assert post(served, BUCKET, {"key": "key"}).outcome == (503, "SlowDown")
        assert post(served, BUCKET, signed_fields(BUCKET, "key")).status == 204
        form = begin_unsigned(served, "POST", f"/{BUCKET}", **{"content-type": CONTENT_TYPE})
        assert stack.enter_context(form).recv(len(CONTINUE)) == CONTINUE
        assert post(served, BUCKET, {"key": "key"}).outcome == (503, "SlowDown")
        for _ in range(4 * 8):  # Each would like to keep its connection, as a browser does.
            visitor = stack.enter_context(served.connect())
            visitor.sendall(served.head("GET", f"/{BUCKET}", {"host": "x"}))
            assert read_reply(visitor).status == 503
        assert served.request("PUT", f"/{BUCKET}/key", body=bytes(1 << 20)).status == 200
        served.run(served.rig.stop_nodes(0, 1, 2))
        assert b"node0" in served.request("PUT", f"/{BUCKET}/key", body=b"x").body
        connection.sendall(b"data")
        reply = read_reply(connection)
        assert reply.outcome == (503, "ServiceUnavailable") and b"node0" not in reply.body


def test_recovery_keeps_what_is_open_and_what_is_closed_and_one_setting_closes_all(serve):
    served = serve(3, profile="2+1")
    s3, rig = served.client(), served.rig
    for name in "opened", "closed":
        made = served.admin("bucket/create", bucket=name, public="read", cors=["*"], quota_bytes=9)
        assert made.status == 200
        s3.put_bucket_tagging(Bucket=name, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
        s3.put_object(Bucket=name, Key="key", ACL="public-read")
    assert served.admin("bucket/configure", bucket="closed", public="off").status == 200
    for key in "key", "withdrawn":
        s3.put_object(Bucket=BUCKET, Key=key, ACL="public-read")
    s3.put_object_acl(Bucket=BUCKET, Key="withdrawn", ACL="private")
    paths = "/opened/key", "/closed/key", f"/{BUCKET}/key", f"/{BUCKET}/withdrawn"

    def settings():
        return [bucket.settings for bucket in served.run(rig.catalog.read(buckets.list_all))]

    before = settings()
    served.run(rig.lose_catalog())
    served.run(recover(rig.store, RecoverReport()))
    assert settings() == before
    assert [fetch(served, path) for path in paths] == [200, DENIED, 200, DENIED]

    served.run(rig.stop_coordinator())
    served.run(rig.start_coordinator(allow_public_access=False))
    assert {fetch(served, path) for path in (*paths, "/absent/key")} == {DENIED}
    assert not is_marked(served, "opened")
    assert served.admin("bucket/configure", bucket=BUCKET, public="read").status == 403
    for path in "/new", f"/{BUCKET}?acl", f"/{BUCKET}/key", f"/{BUCKET}/key?acl":
        assert served.request("PUT", path, {"x-amz-acl": "public-read"}).outcome == DENIED


def test_the_bucket_commands(served, s3, cli):
    env = {"AWS_ENDPOINT_URL": served.rig.url, "AWS_ACCESS_KEY_ID": ACCESS_KEY}
    cli.env |= env | {"AWS_SECRET_ACCESS_KEY": SECRET_KEY}
    origins = ["https://a.example", "http://localhost:3000"]
    cli("bucket", "create", "--cors", *origins, "site", "--public", "read", "--quota", "1.5 GiB")
    s3.put_object(Bucket="site", Key="key", Body=b"data")
    assert [fetch(served, path) for path in ("/site/key", "/site")] == [200, DENIED]
    assert s3.get_bucket_cors(Bucket="site")["CORSRules"][0]["AllowedOrigins"] == origins
    row = next(line for line in cli("bucket", "list").stdout.splitlines() if "site" in line)
    assert row.endswith("4 B of 1.5 GiB  public")
    assert any(
        line.split()[:1] == ["public"] and "site" in line
        for line in cli("status").stdout.splitlines()
    )
    mistaken = cli("bucket", "set", "site", "--public=off", "--cors=example.com", status=1)
    assert "https://" in mistaken.stderr and fetch(served, "/site/key") == 200
    closed = cli.json("bucket", "set", "site", "--public=off", "--quota=off", "--cors=off")
    assert (closed["public"], closed["quota_bytes"], closed["cors_origins"]) == (False, None, [])
    assert fetch(served, "/site/key") == DENIED
    writer = served.new_key("read-write")
    for route, name in ("bucket/configure", "site"), ("bucket/create", "other"):
        for wanted in {"public": "read"}, {"quota_bytes": "off"}:
            assert served.admin(route, writer, bucket=name, **wanted).status == 403
