import pytest

from coordinator.catalog.namespace import buckets
from raidpoly.shards.profile import Profile
from tests.s3 import boto_client, refusal


def test_a_bucket_is_created_once_and_deleted_only_when_empty(s3):
    s3.create_bucket(Bucket="cycle")
    s3.put_object(Bucket="cycle", Key="key")
    s3.create_bucket(Bucket="cycle")
    assert refusal(s3.delete_bucket, Bucket="cycle") == (409, "BucketNotEmpty")
    s3.delete_object(Bucket="cycle", Key="key")
    s3.delete_bucket(Bucket="cycle")
    assert refusal(s3.head_bucket, Bucket="cycle")[0] == 404
    assert refusal(s3.put_object, Bucket="cycle", Key="key") == (404, "NoSuchBucket")


@pytest.mark.parametrize(
    "name", ["ab", "a" * 64, "Abc", "_abc", "a..b", "abc-", "10.0.0.1", "a%00b"]
)
def test_a_bad_bucket_name_is_refused(served, name):
    assert served.request("PUT", f"/{name}").outcome == (400, "InvalidBucketName")
    assert served.request("GET", f"/{name}").outcome == (404, "NoSuchBucket")


def test_any_region_signs_and_a_bucket_keeps_the_one_it_was_given(served, s3, bucket):
    far = served.client(region="moon-north-1")
    far.create_bucket(
        Bucket="far", CreateBucketConfiguration={"LocationConstraint": "moon-north-1"}
    )
    served.run(
        served.rig.store.recorder.commit(
            lambda tx, outbox: buckets.set_profile(tx, outbox, "far", Profile(1, 2))
        )
    )
    assert s3.get_bucket_location(Bucket="far")["LocationConstraint"] == "moon-north-1"
    assert s3.head_bucket(Bucket="far")["BucketRegion"] == "moon-north-1"
    assert far.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None


def test_buckets_are_listed_in_pages(s3):
    names = [f"paged-{number}" for number in range(5)]
    for name in reversed(names):
        s3.create_bucket(Bucket=name)
    pages = s3.get_paginator("list_buckets").paginate(
        Prefix="paged-", PaginationConfig={"PageSize": 2}
    )
    assert [[b["Name"] for b in page["Buckets"]] for page in pages] == [
        names[:2],
        names[2:4],
        names[4:],
    ]


@pytest.mark.parametrize("version, key", [("s3v4", "_admin/status"), ("s3", "_live")])
def test_a_host_name_gives_the_bucket_and_frees_every_path(served, s3, bucket, version, key):
    endpoint = served.rig.url.replace("127.0.0.1", "localhost")
    client = boto_client(endpoint, s3={"addressing_style": "virtual"}, signature_version=version)
    at = {"Bucket": bucket, "Key": key}
    url = client.generate_presigned_url("put_object", at)
    assert url.startswith(f"http://{bucket}.localhost:")
    assert served.follow("PUT", url, body=b"an object").status == 200
    assert s3.get_object(**at)["Body"].read() == b"an object"
    listing = served.follow(
        "GET", client.generate_presigned_url("list_objects", {"Bucket": bucket})
    )
    assert f"<Key>{key}</Key>".encode() in listing.body
