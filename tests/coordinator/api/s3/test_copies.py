from xml.etree import ElementTree

from coordinator.api.s3 import copies
from tests.rig import MIB, noise
from tests.s3 import refusal


def test_a_copy_outlives_its_source_and_keeps_what_was_said_of_it(served, s3, bucket):
    data, source = noise(5 * MIB), {"Bucket": bucket, "Key": "a b+%25?é"}
    stored = s3.put_object(**source, Body=data, Metadata={"a": "b"}, Tagging="c=d")
    result = s3.copy_object(Bucket=bucket, Key="copy", CopySource=source)["CopyObjectResult"]
    assert (result["ETag"], result["ChecksumCRC32"]) == (stored["ETag"], stored["ChecksumCRC32"])
    s3.delete_object(**source)
    served.run(served.rig.collect())
    got = s3.get_object(Bucket=bucket, Key="copy")
    assert (got["Body"].read(), got["Metadata"], got["TagCount"]) == (data, {"a": "b"}, 1)


def test_a_copy_onto_itself_changes_metadata_and_moves_no_bytes(served, s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**at, Body=b"data", Metadata={"old": "1"}, Tagging="c=d")
    before = served.run(served.rig.store.head(bucket, "key")).extents
    assert refusal(s3.copy_object, **at, CopySource=at) == (400, "InvalidRequest")
    s3.copy_object(**at, CopySource=at, MetadataDirective="REPLACE", Metadata={"new": "2"})
    got = s3.get_object(**at)
    assert (got["Body"].read(), got["Metadata"], got["TagCount"]) == (b"data", {"new": "2"}, 1)
    assert served.run(served.rig.store.head(bucket, "key")).extents == before


def test_conditions_hold_on_the_source_and_on_the_target(s3, bucket):
    etag = s3.put_object(Bucket=bucket, Key="source", Body=b"new")["ETag"]
    s3.put_object(Bucket=bucket, Key="target", Body=b"old")
    copy = {"Bucket": bucket, "Key": "target", "CopySource": f"{bucket}/source"}
    for condition in (
        {"CopySourceIfMatch": "x"},
        {"CopySourceIfNoneMatch": etag},
        {"IfNoneMatch": "*"},
    ):
        assert refusal(s3.copy_object, **copy, **condition) == (412, "PreconditionFailed")
    assert s3.get_object(Bucket=bucket, Key="target")["Body"].read() == b"old"
    assert s3.copy_object(**copy, CopySourceIfMatch=etag)["CopyObjectResult"]["ETag"] == etag


def test_a_part_is_copied_from_a_range(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=b"0123456789")
    at = {"Bucket": bucket, "Key": "key"}
    at["UploadId"] = s3.create_multipart_upload(**at)["UploadId"]
    copy = {**at, "PartNumber": 1, "CopySource": f"{bucket}/source"}
    assert refusal(s3.upload_part_copy, **copy, CopySourceRange="bytes=2-10")[1] == "InvalidRange"
    assert refusal(s3.upload_part_copy, **copy, CopySourceRange="bytes=2-")[1] == "InvalidArgument"
    etag = s3.upload_part_copy(**copy, CopySourceRange="bytes=2-4")["CopyPartResult"]["ETag"]
    s3.complete_multipart_upload(**at, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"234"


def test_a_long_copy_keeps_its_connection_alive_and_still_reports_failure(
    served, s3, bucket, monkeypatch
):
    monkeypatch.setattr(copies, "HEARTBEAT_SECONDS", 0.001)
    etag = s3.put_object(Bucket=bucket, Key="source", Body=noise(4 * MIB))["ETag"]
    # A new checksum has the bytes copied.
    headers = {"x-amz-copy-source": f"{bucket}/source", "x-amz-checksum-algorithm": "SHA1"}
    reply = served.request("PUT", f"/{bucket}/copy", headers)
    assert b"?>\n " in reply.body and ElementTree.fromstring(reply.body).findtext("{*}ETag") == etag
    copy = {"Bucket": bucket, "Key": "copy", "CopySource": f"{bucket}/source"}
    copy["ChecksumAlgorithm"] = "SHA1"
    assert s3.copy_object(**copy)["CopyObjectResult"]["ETag"] == etag
    assert refusal(s3.copy_object, **copy, IfNoneMatch="*")[1] == "PreconditionFailed"
