import pytest

from raidpoly.protocol.signing import Credentials
from tests.rig import ACCESS_KEY, BUCKET
from tests.s3 import refusal

DENIED = (403, "AccessDenied")


def test_a_read_only_key_changes_nothing(served, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=b"data")
    key, path = served.new_key("read-only"), f"/{bucket}/key"
    assert served.request("GET", path, credentials=key).body == b"data"
    for target in "/new", f"/{bucket}", path, f"{path}?tagging", f"{path}?uploadId=00":
        for method in "PUT", "DELETE":
            assert served.request(method, target, credentials=key).outcome == DENIED
    for target in f"/{bucket}?delete", f"{path}?uploads", f"{path}?uploadId=00":
        assert served.request("POST", target, credentials=key).outcome == DENIED


def test_a_key_limited_to_a_bucket_sees_no_other_even_by_copying(served, s3, bucket):
    s3.put_object(Bucket=BUCKET, Key="secret", Body=b"secret")
    limited = served.client(served.new_key("read-write", buckets=[bucket]))
    assert [found["Name"] for found in limited.list_buckets()["Buckets"]] == [bucket]
    for other in BUCKET, "absent":
        assert refusal(limited.get_object, Bucket=other, Key="secret") == DENIED
        assert refusal(limited.create_bucket, Bucket=other) == DENIED
    at, source = {"Bucket": bucket, "Key": "copy"}, f"{BUCKET}/secret"
    assert refusal(limited.copy_object, **at, CopySource=source) == DENIED
    at["UploadId"] = limited.create_multipart_upload(**at)["UploadId"]
    assert refusal(limited.upload_part_copy, **at, PartNumber=1, CopySource=source) == DENIED


@pytest.mark.parametrize(
    "role, buckets, status",
    [("read-write", None, 403), ("admin", [BUCKET], 403), ("admin", None, 200)],
)
def test_only_an_unlimited_admin_key_makes_keys(served, role, buckets, status):
    key = served.new_key(role, buckets=buckets)
    assert served.admin("key/create", key, role="admin").status == status


def test_revoking_a_key_ends_it_and_its_urls_at_once(served):
    key = served.new_key("read-only")
    url = served.client(key).generate_presigned_url("list_objects", {"Bucket": BUCKET})
    assert served.follow("GET", url).status == 200
    assert served.admin("key/revoke", access_key=key.access_key).status == 200
    assert served.follow("GET", url).outcome == (403, "InvalidAccessKeyId")
    assert served.admin("key/revoke", access_key=key.access_key).status == 404


def test_bad_requests_about_keys_are_refused(served):
    assert served.admin("key/revoke", access_key=ACCESS_KEY).status == 400
    for arguments in {"buckets": []}, {"buckets": ["No Such"]}, {"name": "a\0"}, {"role": "root"}:
        assert served.admin("key/create", **({"role": "admin"} | arguments)).status == 400


def test_the_key_commands(served, cli):
    env = {"AWS_ENDPOINT_URL": served.rig.url, "AWS_ACCESS_KEY_ID": ACCESS_KEY}
    env["AWS_SECRET_ACCESS_KEY"] = served.rig.settings["secret_key"]
    lines = cli(
        "key", "create", "backups", "--role=read-only", f"--bucket={BUCKET}", env=env
    ).stdout
    key = Credentials(*(line.partition("=")[2] for line in lines.splitlines()))
    assert served.request("GET", f"/{BUCKET}", credentials=key).status == 200
    listed = cli("key", "list", env=env).stdout
    assert key.secret_key not in listed
    assert listed.splitlines()[-1].split()[:3] == [key.access_key, "read-only", BUCKET]
    assert cli.json("key", "revoke", key.access_key, env=env)["name"] == "backups"
    assert "key list" in cli("key", "revoke", key.access_key, env=env, status=1).stderr
