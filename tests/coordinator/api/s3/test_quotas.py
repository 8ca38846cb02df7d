import asyncio
import json

import pytest
from msgspec.structs import replace

from coordinator.catalog.namespace import buckets, uploads
from coordinator.catalog.namespace.uploads import UploadDetails
from coordinator.errors import QuotaExceededError
from raidpoly.shards.records import Attributes
from tests.forms import post, signed_fields
from tests.rig import BUCKET
from tests.s3 import read_reply, refusal

FULL = (403, "QuotaExceeded")


def set_quota(served, bucket, quota_bytes):
    """Returns what is charged against it."""
    reply = served.admin("bucket/configure", bucket=bucket, quota_bytes=quota_bytes)
    return json.loads(reply.body)["quota_used_bytes"]


def put(served, bucket, key, size):
    return served.request("PUT", f"/{bucket}/{key}", body=bytes(size)).outcome


def test_an_overwrite_is_charged_its_growth_and_a_full_bucket_can_shrink(served, s3, bucket):
    set_quota(served, bucket, 100)
    sizes = [("a", 60), ("b", 41), ("a", 100), ("a", 101), ("empty", 0)]
    assert [put(served, bucket, *one) for one in sizes] == [200, FULL, 200, FULL, 200]
    assert post(served, bucket, signed_fields(bucket, "b")).outcome == FULL
    assert refusal(s3.copy_object, Bucket=bucket, Key="b", CopySource=f"{bucket}/a") == FULL
    assert set_quota(served, bucket, 0) == 100
    assert [put(served, bucket, "a", size) for size in (101, 100, 50)] == [FULL, 200, 200]
    s3.put_object_tagging(Bucket=bucket, Key="a", Tagging={"TagSet": []})
    s3.delete_object(Bucket=bucket, Key="a")
    assert set_quota(served, bucket, 0) == 0
    set_quota(served, bucket, "off")
    assert put(served, bucket, "a", 101) == 200


def test_versions_count_and_a_delete_is_never_refused(served, s3, bucket):
    set_quota(served, bucket, 100)
    assert put(served, bucket, "a", 40) == 200
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    assert [put(served, bucket, "a", 40) for _ in range(2)] == [200, FULL]
    assert set_quota(served, bucket, 10) == 80
    assert s3.delete_object(Bucket=bucket, Key="a")["DeleteMarker"]
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    assert [put(served, bucket, "a", size) for size in (41, 30)] == [FULL, 200]
    s3.delete_object(Bucket=bucket, Key="a", VersionId="null")
    assert set_quota(served, bucket, 10) == 40


def test_parts_count_until_they_end_and_a_completion_is_never_refused(served, s3, bucket):
    set_quota(served, bucket, 100)
    at = {"Bucket": bucket, "Key": "key"}
    kept, dropped = (at | {"UploadId": s3.create_multipart_upload(**at)["UploadId"]} for _ in "12")
    s3.upload_part(**dropped, PartNumber=1, Body=bytes(30))
    for size in 60, 70:
        etag = s3.upload_part(**kept, PartNumber=2, Body=bytes(size))["ETag"]
    assert refusal(s3.upload_part, **kept, PartNumber=1, Body=b"x") == FULL
    assert put(served, bucket, "other", 1) == FULL
    assert set_quota(served, bucket, 10) == 100
    s3.complete_multipart_upload(
        **kept, MultipartUpload={"Parts": [{"PartNumber": 2, "ETag": etag}]}
    )
    assert refusal(s3.upload_part_copy, **dropped, PartNumber=2, CopySource=at) == FULL
    s3.abort_multipart_upload(**dropped)
    assert set_quota(served, bucket, 10) == 70
    served.run(served.rig.catalog.verify())


def test_what_cannot_fit_is_refused_before_it_is_sent(served, bucket):
    set_quota(served, bucket, 100)
    announced = {"content-length": "101", "expect": "100-continue"}
    with served.begin("PUT", f"/{bucket}/key", announced) as connection:
        assert connection.recv(12) == b"HTTP/1.1 403"
    with served.begin("PUT", f"/{bucket}/key", {"transfer-encoding": "chunked"}) as connection:
        connection.sendall(b"65\r\n" + bytes(101) + b"\r\n")
        assert read_reply(connection).outcome == FULL


@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
async def test_of_writers_at_once_exactly_those_that_fit_succeed(make_rig, request, engine):
    catalog = {"catalog": request.getfixturevalue("postgres_url")} if engine == "postgres" else {}
    rig = await make_rig(3, profile="2+1", **catalog)
    await rig.store.change_settings(BUCKET, lambda old: replace(old, quota_bytes=105))
    upload = await rig.catalog.write(uploads.create, BUCKET, "key", UploadDetails(Attributes()))
    writes = [rig.put(str(number), bytes(10)) for number in range(12)]
    writes += [rig.put_part("key", upload, number + 1, bytes(10)) for number in range(12)]
    outcomes = await asyncio.gather(*writes[::2], *writes[1::2], return_exceptions=True)
    assert sum(isinstance(outcome, QuotaExceededError) for outcome in outcomes) == 14
    assert (await rig.catalog.read(buckets.get, BUCKET)).charged_size == 100
    await rig.collect()
    await rig.catalog.verify()
