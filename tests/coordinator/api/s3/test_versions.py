import contextlib
import datetime

import pytest
from botocore.exceptions import ClientError

from tests.rig import MIB, noise
from tests.s3 import refusal

SOON = datetime.datetime.now(datetime.UTC).replace(microsecond=0) + datetime.timedelta(days=2)
DENIED = 403, "AccessDenied"


@pytest.fixture
def versioned(s3, bucket):
    set_versioning(s3, bucket, "Enabled")
    return bucket


@pytest.fixture
def locked(s3, versioned):
    s3.put_object_lock_configuration(
        Bucket=versioned, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"}
    )
    return versioned


@pytest.fixture(scope="module")
def writer(served):
    with contextlib.closing(served.client(served.new_key("read-write"))) as client:
        yield client


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def put(s3, bucket, body, key="key", **options):
    """The arguments that name the new version."""
    answer = s3.put_object(Bucket=bucket, Key=key, Body=body, **options)
    return {"Bucket": bucket, "Key": key, "VersionId": answer.get("VersionId", "null")}


def history(s3, bucket, **options):
    """Key, id and whether it is the latest: the versions, and then the markers."""
    pages = list(s3.get_paginator("list_object_versions").paginate(Bucket=bucket, **options))
    return [
        [(v["Key"], v["VersionId"], v["IsLatest"]) for page in pages for v in page.get(kind, [])]
        for kind in ("Versions", "DeleteMarkers")
    ]


def test_a_delete_hides_a_key_until_its_marker_is_removed(s3, bucket):
    null = put(s3, bucket, b"before")
    set_versioning(s3, bucket, "Enabled")
    second = put(s3, bucket, b"after")
    marker = second | {"VersionId": s3.delete_object(Bucket=bucket, Key="key")["VersionId"]}
    with pytest.raises(ClientError) as caught:
        s3.head_object(Bucket=bucket, Key="key")
    assert caught.value.response["ResponseMetadata"]["HTTPHeaders"]["x-amz-delete-marker"] == "true"
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)
    assert refusal(s3.get_object, **marker) == (405, "MethodNotAllowed")
    assert (
        refusal(s3.copy_object, Bucket=bucket, Key="to", CopySource=marker)[1] == "InvalidRequest"
    )
    assert refusal(s3.get_object, **second | {"VersionId": "0" * 32}) == (404, "NoSuchVersion")
    assert refusal(s3.get_object, **second | {"VersionId": "f" * 32})[1] == "InvalidArgument"
    assert refusal(s3.delete_bucket, Bucket=bucket) == (409, "BucketNotEmpty")
    assert s3.get_object(**null)["Body"].read() == b"before"
    assert s3.delete_object(**marker)["DeleteMarker"]
    assert s3.get_object(Bucket=bucket, Key="key")["VersionId"] == second["VersionId"]


def test_a_suspended_bucket_replaces_only_the_null_version(s3, bucket):
    put(s3, bucket, b"first null")
    set_versioning(s3, bucket, "Enabled")
    kept = put(s3, bucket, b"kept")["VersionId"]
    set_versioning(s3, bucket, "Suspended")
    put(s3, bucket, b"second null")
    assert history(s3, bucket) == [[("key", "null", True), ("key", kept, False)], []]
    s3.delete_object(Bucket=bucket, Key="key")
    assert history(s3, bucket) == [[("key", kept, False)], [("key", "null", True)]]


def test_pages_of_any_size_add_up_also_while_what_they_list_is_deleted(s3, versioned):
    for key in "a", "a", "a", "b/1", "b/2", "c", "c":
        put(s3, versioned, b"", key)
    s3.delete_object(Bucket=versioned, Key="c")
    whole = history(s3, versioned)
    assert [latest for *_, latest in whole[0]] == [True, False, False, True, True, False, False]
    for size in 1, 2, 3:
        paging = {"PaginationConfig": {"PageSize": size}}
        assert history(s3, versioned, **paging) == whole
        top = history(s3, versioned, Delimiter="/", **paging)
        assert top == [[v for v in whole[0] if "/" not in v[0]], whole[1]]
    for page in s3.get_paginator("list_object_versions").paginate(Bucket=versioned, MaxKeys=2):
        listed = page.get("Versions", []) + page.get("DeleteMarkers", [])
        named = [{"Key": v["Key"], "VersionId": v["VersionId"]} for v in listed]
        s3.delete_objects(Bucket=versioned, Delete={"Objects": named})
    s3.delete_bucket(Bucket=versioned)


def test_a_key_that_writes_cannot_destroy_history(served, s3, writer, versioned):
    old, at = put(s3, versioned, b"precious"), {"Bucket": versioned}
    put(writer, versioned, b"scrambled")
    writer.delete_object(**at, Key="key")
    assert refusal(writer.delete_object, **old) == DENIED
    named = {"Objects": [{"Key": "key", "VersionId": old["VersionId"]}]}
    assert writer.delete_objects(**at, Delete=named)["Errors"][0]["Code"] == "AccessDenied"
    assert refusal(writer.put_object_tagging, **old, Tagging={"TagSet": []}) == DENIED
    assert refusal(writer.create_bucket, Bucket="new", ObjectLockEnabledForBucket=True) == DENIED
    key = served.new_key("read-write")
    for wish in {"versioning": "off"}, {"keep_versions_days": 1}, {"lock": "off"}:
        assert served.admin("bucket/configure", key, bucket=versioned, **wish).status == 403
    assert s3.get_object(**old)["Body"].read() == b"precious"
    served.client(served.new_key("admin", buckets=[versioned])).delete_object(**old)
    assert refusal(s3.get_object, **old)[0] == 404


def test_governance_yields_only_to_an_admin_key_that_says_so(s3, writer, locked):
    version = put(writer, locked, b"", ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=SOON)
    bypass = {"BypassGovernanceRetention": True}
    longer = {"Mode": "GOVERNANCE", "RetainUntilDate": SOON + datetime.timedelta(days=1)}
    writer.put_object_retention(**version, Retention=longer)
    for client, options in (writer, bypass), (s3, {}):
        assert refusal(client.put_object_retention, **version, Retention={}, **options) == DENIED
        assert refusal(client.delete_object, **version, **options) == DENIED
    writer.put_object_legal_hold(**version, LegalHold={"Status": "ON"})
    assert refusal(writer.put_object_legal_hold, **version, LegalHold={"Status": "OFF"}) == DENIED
    assert refusal(s3.delete_object, **version, **bypass) == DENIED
    s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
    s3.delete_object(**version, **bypass)
    assert history(s3, locked) == [[], []]


def test_compliance_yields_to_nobody(s3, locked):
    default = {"DefaultRetention": {"Mode": "COMPLIANCE", "Years": 1}}
    configuration = {"ObjectLockEnabled": "Enabled", "Rule": default}
    s3.put_object_lock_configuration(Bucket=locked, ObjectLockConfiguration=configuration)
    assert (
        s3.get_object_lock_configuration(Bucket=locked)["ObjectLockConfiguration"] == configuration
    )
    version, bypass = put(s3, locked, b"x"), {"BypassGovernanceRetention": True}
    until = s3.head_object(**version)["ObjectLockRetainUntilDate"]
    assert (until - SOON).days in (363, 364)
    for weaker in (
        {},
        {"Mode": "COMPLIANCE", "RetainUntilDate": SOON},
        {"Mode": "GOVERNANCE", "RetainUntilDate": until},
    ):
        assert refusal(s3.put_object_retention, **version, Retention=weaker, **bypass) == DENIED
    s3.put_object_tagging(**version, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    assert refusal(s3.delete_object, **version, **bypass) == DENIED
    assert refusal(set_versioning, s3=s3, bucket=locked, status="Suspended")[0] == 409


def test_a_lock_that_cannot_be_set_refuses_the_write(s3, bucket):
    at = {"Bucket": bucket, "Key": "key"}
    lock = {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": SOON}
    for write in s3.put_object, s3.create_multipart_upload:
        assert refusal(write, **at, **lock) == (400, "InvalidRequest")
        assert refusal(write, **at, ObjectLockMode="COMPLIANCE")[1] == "InvalidArgument"
    assert refusal(s3.create_bucket, Bucket=bucket, ObjectLockEnabledForBucket=True)[0] == 409
    assert history(s3, bucket) == [[], []]


def test_a_copy_of_an_old_version_moves_no_data_and_leaves_its_lock_behind(served, s3, locked):
    old = put(s3, locked, noise(MIB), ObjectLockLegalHoldStatus="ON")
    put(s3, locked, b"")
    transfers = served.rig.store.transfers
    copy = s3.copy_object(Bucket=locked, Key="key", CopySource=old)
    assert (served.rig.store.transfers, copy["CopySourceVersionId"]) == (
        transfers,
        old["VersionId"],
    )
    found = s3.get_object(Bucket=locked, Key="key")
    assert (found["VersionId"], found["Body"].read()) == (copy["VersionId"], noise(MIB))
    assert "ObjectLockLegalHoldStatus" not in found


def test_lifecycle_rules_come_back_as_they_were_sent(s3, bucket):
    several = {"Prefix": "a<&", "Tags": [{"Key": "k", "Value": "v"}], "ObjectSizeGreaterThan": 0}
    rules = [
        {"ID": "a b", "Filter": {"And": several}, "Expiration": {"Days": 1}},
        {"ID": "2", "Prefix": "", "Expiration": {"ExpiredObjectDeleteMarker": True}},
        {
            "ID": "3",
            "Filter": {"Prefix": "x"},
            "NoncurrentVersionExpiration": {"NoncurrentDays": 2, "NewerNoncurrentVersions": 3},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 4},
        },
    ]
    rules = [rule | {"Status": "Enabled"} for rule in rules]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    answer = s3.put_object(Bucket=bucket, Key="a<&", Body=b"x", Tagging="k=v")
    assert answer["Expiration"].endswith('00:00:00 GMT", rule-id="a%20b"')


DAYS = "<Expiration><Days>1</Days></Expiration>"


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        (f"{DAYS}<Transition><Days>1</Days></Transition>", b"Transition"),
        (f"{DAYS}<NoncurrentVersionTransition/>", b"NoncurrentVersionTransition"),
        (f"{DAYS}<Filter><Suffix>.tmp</Suffix></Filter>", b"MalformedXML"),
        (f"{DAYS}<Filter>logs/</Filter>", b"MalformedXML"),
        (f"{DAYS}<Filter><Prefix><Name>logs/</Name></Prefix></Filter>", b"MalformedXML"),
        (f"{DAYS}<Prefix>a</Prefix><Filter/>", b"MalformedXML"),
        (f"{DAYS}<prefix>a</prefix>", b"MalformedXML"),
        ("<Expiration><Days>0</Days></Expiration>", b"InvalidArgument"),
        ("<Expiration><Date>2030-01-01T12:00:00Z</Date></Expiration>", b"InvalidArgument"),
        ("<Expiration/>", b"MalformedXML"),
        ("", b"InvalidRequest"),
    ],
)
def test_a_rule_that_is_not_understood_is_refused_and_never_widened(served, bucket, rule, said):
    rule = f"<Rule><Status>Enabled</Status>{rule}</Rule>"
    body = f"<LifecycleConfiguration>{rule}</LifecycleConfiguration>"
    reply = served.request("PUT", f"/{bucket}?lifecycle", body=body.encode())
    assert reply.status in (400, 501) and said in reply.body
    assert served.request("GET", f"/{bucket}?lifecycle").status == 404
