import pytest

from tests.s3 import refusal

SUB_RESOURCES = [
    "website",
    "logging",
    "novel",
]


@pytest.mark.parametrize("method", ["PUT", "DELETE", "POST"])
def test_an_unknown_sub_resource_never_falls_through(served, s3, bucket, method):
    s3.put_object(Bucket=bucket, Key="key", Body=b"kept")
    s3.create_bucket(Bucket="empty")
    for query in *SUB_RESOURCES, "novel=1", "partNumber=1", "Tagging", "tagging&novel", "=x":
        for path in f"/{bucket}/key", "/empty", "/absent":
            reply = served.request(method, f"{path}?{query}", body=b"<Configuration/>")
            assert reply.outcome == (501, "NotImplemented"), (path, query)
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"kept"
    assert [served.request("HEAD", path).status for path in ("/empty", "/absent")] == [200, 404]


@pytest.mark.parametrize(
    "header",
    [
        "x-amz-server-side-encryption: aws:kms",
        "x-amz-server-side-encryption-customer-algorithm: AES256",
        "x-amz-object-lock-novel: ON",
        "x-amz-acl: log-delivery-write",
        "x-amz-grant-read: id=someone",
        "x-amz-storage-class: GLACIER",
        "x-amz-checksum-novel: AAAAAAAAAAA=",
        "x-amz-write-offset-bytes: 4",
    ],
)
def test_a_request_for_what_is_lacking_is_never_accepted_and_ignored(served, bucket, header):
    name, value = header.split(": ")
    for method, target, headers in [
        ("PUT", f"/{bucket}/key", {name: value}),
        ("PUT", f"/{bucket}/key?{name}={value}", {}),
        ("POST", f"/{bucket}/key?uploads", {name: value}),
        ("PUT", "/locked", {name: value}),
    ]:
        assert served.request(method, target, headers).outcome == (501, "NotImplemented")
    assert served.request("HEAD", f"/{bucket}/key").status == 404


def test_probes_are_told_that_nothing_is_configured(s3, bucket):
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    for probe, code in [
        (s3.get_bucket_policy, "NoSuchBucketPolicy"),
        (s3.get_bucket_cors, "NoSuchCORSConfiguration"),
        (s3.get_bucket_lifecycle_configuration, "NoSuchLifecycleConfiguration"),
        (s3.get_object_lock_configuration, "ObjectLockConfigurationNotFoundError"),
        (s3.get_bucket_tagging, "NoSuchTagSet"),
    ]:
        assert refusal(probe, Bucket=bucket) == (404, code)
        assert refusal(probe, Bucket="absent") == (404, "NoSuchBucket")


def test_an_acl_can_be_sent_back_but_not_with_a_grant_that_no_canned_one_has(s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**at, ACL="private")
    s3.put_object_acl(**at, ACL="private")
    policy = {name: s3.get_object_acl(**at)[name] for name in ("Owner", "Grants")}
    s3.put_object_acl(**at, AccessControlPolicy=policy)
    everyone = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}
    policy["Grants"].append({"Grantee": everyone, "Permission": "WRITE_ACP"})
    assert refusal(s3.put_object_acl, **at, AccessControlPolicy=policy) == (501, "NotImplemented")


def test_another_version_or_owner_is_not_taken_for_this_one(s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**at, Body=b"kept")
    assert refusal(s3.delete_object, **at, VersionId="7") == (400, "InvalidArgument")
    assert refusal(s3.delete_object, **at, ExpectedBucketOwner="1") == (403, "AccessDenied")
    assert s3.get_object(**at, VersionId="null")["Body"].read() == b"kept"
