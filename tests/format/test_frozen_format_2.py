"""format-2.tar.xz holds two clusters as release 1.1 left them. It must never be made anew.

One has its key in shares, and the other is under a key file.
"""

import json
import shutil

import pytest

from tests.format.frozen import client, objects, pattern, unpack
from tests.format.independent_reader import read_cluster
from tests.s3 import refusal

OBJECTS = {
    ("files", "empty"): b"",
    ("files", "small"): pattern(1000, 1),
    ("files", "größe/名前 +?"): pattern(5001, 2),
    ("files", "in files"): pattern(262_500, 3),
    ("files", "multipart"): pattern(9, 4),
    ("files", "degraded"): pattern(3000, 5),
    ("files", "narrow"): pattern(3000, 6),
    ("history", "changed"): pattern(20, 8),
    ("history", "copy"): pattern(1000, 1),
    ("history", "held"): pattern(30, 9),
}
OLD_VERSIONS = {"changed": pattern(10, 7), "deleted": pattern(40, 10)}
LAST_PART = pattern(100, 11)
UNDER_KEY_FILE = {("files", "small"): pattern(1000, 12)}
POLICY = {
    "Version": "2012-10-17",
    "Statement": [
        {
            "Effect": "Allow",
            "Principal": "*",
            "Action": "s3:GetObject",
            "Resource": "arn:aws:s3:::files/small",
        }
    ],
}
CORS = [{"AllowedOrigins": ["https://example.com"], "AllowedMethods": ["GET"]}]
LIFECYCLE = [
    {"ID": "logs", "Filter": {"Prefix": "logs/"}, "Status": "Enabled", "Expiration": {"Days": 9}}
]
QUOTA_BYTES = 1 << 30


@pytest.fixture
def frozen(tmp_path):
    unpack("format-2.tar.xz", tmp_path / "frozen")
    return tmp_path / "frozen"


def assert_whole(cli, frozen):
    s3 = client(cli)
    assert objects(s3) == OBJECTS
    small = {"Bucket": "files", "Key": "small"}
    head = s3.head_object(**small, ChecksumMode="ENABLED")
    assert (head["ContentType"], head["Metadata"]) == ("text/plain", {"mtime": "1500000000"})
    assert head["ChecksumSHA256"] and head["ServerSideEncryption"] == "AES256"
    assert s3.get_object_tagging(**small)["TagSet"] == [{"Key": "colour", "Value": "blue"}]
    assert json.loads(s3.get_bucket_policy(Bucket="files")["Policy"]) == POLICY
    assert s3.get_bucket_cors(Bucket="files")["CORSRules"] == CORS
    assert s3.get_bucket_lifecycle_configuration(Bucket="history")["Rules"] == LIFECYCLE
    assert [b["quota_bytes"] for b in cli.json("bucket", "list")] == [QUOTA_BYTES, None]

    history = s3.list_object_versions(Bucket="history")
    versions = {(v["Key"], v["IsLatest"]): v["VersionId"] for v in history["Versions"]}
    assert [marker["Key"] for marker in history["DeleteMarkers"]] == ["deleted"]
    assert {
        key: s3.get_object(Bucket="history", Key=key, VersionId=version)["Body"].read()
        for (key, is_latest), version in versions.items()
        if not is_latest
    } == OLD_VERSIONS
    held = {"Bucket": "history", "Key": "held", "VersionId": versions["held", True]}
    assert s3.get_object_retention(**held)["Retention"]["Mode"] == "COMPLIANCE"
    assert s3.get_object_legal_hold(**held)["LegalHold"] == {"Status": "ON"}

    keys = json.loads((frozen / "keys.json").read_text())
    assert [b["Name"] for b in client(cli, **keys["reader"]).list_buckets()["Buckets"]] == ["files"]
    assert "InvalidAccessKeyId" in refusal(client(cli, **keys["revoked"]).list_buckets)


def test_it_opens_whole_and_goes_on_working(cli, frozen):
    shutil.copytree(frozen / "shares/home", cli.home.path, dirs_exist_ok=True)
    cli("up", *sorted(frozen.glob("shares/disk?")), "--detach")
    assert_whole(cli, frozen)
    s3 = client(cli)
    (upload,) = s3.list_multipart_uploads(Bucket="files")["Uploads"]
    unfinished = {"Bucket": "files", "Key": "unfinished", "UploadId": upload["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.list_parts(**unfinished)["Parts"][0]["ETag"]}]
    s3.complete_multipart_upload(**unfinished, MultipartUpload={"Parts": parts})
    assert s3.get_object(Bucket="files", Key="unfinished")["Body"].read() == LAST_PART
    cli("repair")
    cli("audit", "--deep")


def test_its_disks_are_enough(cli, frozen):
    disks = sorted(frozen.glob("shares/disk?"))
    assert read_cluster(disks) == OBJECTS
    cli("rescue", *disks[:4], "--to", frozen / "out")
    assert {place: frozen.joinpath("out", *place).read_bytes() for place in OBJECTS} == OBJECTS
    cli("recover", *disks)
    cli("up", "--detach")
    assert_whole(cli, frozen)


def test_the_key_file_opens_the_other(cli, frozen):
    disks, key_file = sorted(frozen.glob("key-file/disk?")), frozen / "key-file/raidpoly.key"
    assert read_cluster(disks, key_file) == UNDER_KEY_FILE
    shutil.copytree(frozen / "key-file/home", cli.home.path, dirs_exist_ok=True)
    cli("up", *disks, "--key-file", key_file, "--detach")
    assert objects(client(cli)) == UNDER_KEY_FILE
