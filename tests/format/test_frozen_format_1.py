"""format-1.tar.xz is a home and its disks as release 1.0 left them. It must never be made anew."""

import pytest

from tests.format.frozen import client, objects, pattern, unpack
from tests.format.independent_reader import read_cluster

MIB = 1 << 20
OBJECTS = {
    ("files", "empty"): b"",
    ("files", "small"): pattern(1000, 1),
    ("files", "größe/名前 +?"): pattern(70_001, 2),
    ("files", "two segments"): pattern(3 * MIB + 5, 3),
    ("files", "overwritten"): pattern(10, 4),
    ("files", "multipart"): pattern(5 * MIB, 5) + pattern(9, 6),
    ("files", "degraded"): pattern(300_000, 7),
    ("mirrored", "small"): pattern(1000, 8),
}
LAST_PART = pattern(100, 9)
READER = {
    "aws_access_key_id": "RPYHI6MEB7VDJ2YMCOKI",
    "aws_secret_access_key": "a34bddba61342362164b7b86042658749499fb61",
}


@pytest.fixture
def disks(cli, tmp_path):
    unpack("format-1.tar.xz", tmp_path)
    return [tmp_path / f"disk{number}" for number in range(1, 7)]


def assert_whole(s3):
    assert objects(s3) == OBJECTS
    small = {"Bucket": "files", "Key": "small"}
    head = s3.head_object(**small, ChecksumMode="ENABLED")
    assert (head["ContentType"], head["Metadata"]) == ("text/plain", {"mtime": "1500000000"})
    assert head["ChecksumSHA256"]
    assert s3.get_object_tagging(**small)["TagSet"] == [{"Key": "colour", "Value": "blue"}]
    assert s3.head_object(Bucket="files", Key="multipart", PartNumber=2)["ContentLength"] == 9


def test_it_opens_whole_and_goes_on_working(cli, disks):
    cli("up", *disks, "--detach")
    s3 = client(cli)
    assert_whole(s3)
    assert [b["Name"] for b in client(cli, **READER).list_buckets()["Buckets"]] == ["files"]
    assert {b["name"]: b["profile"] for b in cli.json("bucket", "list")} == {
        "files": "4+2",
        "mirrored": "1+2",
    }
    (upload,) = s3.list_multipart_uploads(Bucket="files")["Uploads"]
    unfinished = {"Bucket": "files", "Key": "unfinished", "UploadId": upload["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.list_parts(**unfinished)["Parts"][0]["ETag"]}]
    s3.complete_multipart_upload(**unfinished, MultipartUpload={"Parts": parts})
    assert s3.get_object(Bucket="files", Key="unfinished")["Body"].read() == LAST_PART
    cli("repair")
    cli("audit", "--deep")


def test_its_disks_are_enough(cli, disks, tmp_path):
    assert read_cluster(disks) == OBJECTS
    cli("rescue", *disks[:4], "--to", tmp_path / "out")
    assert {place: tmp_path.joinpath("out", *place).read_bytes() for place in OBJECTS} == OBJECTS
    for file in cli.home.config_file, cli.home.catalog_file:
        file.unlink()
    cli("recover", *disks)
    cli("up", "--detach")
    assert_whole(client(cli))
