"""Every operation against every kind of caller. An operation that is missing here fails."""

import json

import pytest

from coordinator.api.s3.operations import OPERATIONS
from raidpoly.shards.bucket_settings import BucketSettings, PublicAccessBlock
from tests.forms import post, signed_fields
from tests.rig import BUCKET

READ, WRITE, ADMIN = "read-only", "read-write", "admin"
ROLES = READ, WRITE, ADMIN

# The least role that each takes, in a versioned bucket that has a policy and a public access block.
NEEDS = {
    READ: """
        ListBuckets HeadBucket ListObjects ListObjectsV2 ListObjectVersions ListMultipartUploads
        GetBucketLocation GetBucketAcl GetBucketCors GetBucketTagging GetBucketPolicyStatus
        GetBucketOwnershipControls GetAccelerateConfiguration GetBucketLogging GetBucketWebsite
        GetBucketNotification GetReplicationConfiguration GetBucketRequestPayment
        GetBucketEncryption
        GetBucketVersioning GetBucketLifecycleConfiguration GetObjectLockConfiguration
        GetObjectRetention GetObjectLegalHold
        GetObject HeadObject GetObjectAttributes GetObjectTagging GetObjectAcl ListParts
        GetObject+version HeadObject+version GetObjectAttributes+version
        GetObjectTagging+version GetObjectAcl+version
    """,
    WRITE: """
        CreateBucket PutBucketAcl PutBucketCors DeleteBucketCors
        PutBucketTagging DeleteBucketTagging PutBucketEncryption DeleteBucketEncryption
        PutObject PostObject CopyObject DeleteObject DeleteObjects
        PutObjectTagging DeleteObjectTagging PutObjectAcl PutObjectRetention PutObjectLegalHold
        PutObjectTagging+version DeleteObjectTagging+version PutObjectAcl+version
        CreateMultipartUpload UploadPart UploadPartCopy CompleteMultipartUpload AbortMultipartUpload
    """,
    ADMIN: """
        DeleteBucket GetBucketPolicy PutBucketPolicy DeleteBucketPolicy
        GetPublicAccessBlock PutPublicAccessBlock DeletePublicAccessBlock
        PutBucketOwnershipControls DeleteBucketOwnershipControls
        DeleteObject+version PutBucketVersioning PutObjectLockConfiguration
        PutBucketLifecycleConfiguration DeleteBucketLifecycle
    """,
}
ROLE_FOR = {name: role for role, names in NEEDS.items() for name in names.split()}
NEVER_FOR_STRANGERS = {"ListBuckets", "CreateBucket", "CopyObject", "UploadPartCopy"}
ABOVE_A_DENY = {
    "ListBuckets",
    "GetBucketPolicy",
    "PutBucketPolicy",
    "DeleteBucketPolicy",
    "PutPublicAccessBlock",
    "DeletePublicAccessBlock",
}
# They are refused key by key, in the answer's body.
BODIES = {"DeleteObjects": b"<Delete><Object><Key>key</Key></Object></Delete>"}


def all_requests():
    for (method, subject), choices in OPERATIONS.items():
        path = {"service": "/", "bucket": "/{}", "object": "/{}/key"}[subject]
        for sub_resource, operation in choices.items():
            query = {"list-type": "list-type=2", "uploadId": "uploadId=00"}.get(sub_resource)
            target = f"{path}?{query or sub_resource}"
            yield operation.name, (method, target, {})
            if operation.copying:
                yield operation.copying.name, (method, target, {"x-amz-copy-source": "{}/key"})
            if operation.action.on_version and subject == "object":
                yield f"{operation.name}+version", (method, f"{target}&versionId=null", {})


REQUESTS = dict(all_requests())


def test_every_operation_is_listed_with_its_role():
    assert sorted(ROLE_FOR) == sorted(REQUESTS)


@pytest.fixture(scope="module")
def keys(served):
    made = {(role, None): served.new_key(role) for role in ROLES}
    return made | {(role, BUCKET): served.new_key(role, buckets=[BUCKET]) for role in ROLES}


def policy(bucket, effect, principal="*"):
    resources = [f"arn:aws:s3:::{bucket}", f"arn:aws:s3:::{bucket}/*"]
    statement = {"Effect": effect, "Principal": principal, "Action": "s3:*", "Resource": resources}
    return json.dumps({"Statement": statement})


def allowed(served, bucket, text, key):
    """The operations that get past the guard. Whatever one of them changes is put back."""
    block = PublicAccessBlock()
    settings = BucketSettings(policy=text, public_access_block=block, versioning="Suspended")
    store, passed, has_changed = served.rig.store, set(), True
    for name, (method, target, headers) in REQUESTS.items():
        if has_changed:
            served.run(store.change_settings(bucket, lambda _: settings))
            served.run(served.rig.put("key", b"", bucket))
            served.request("GET", f"/{bucket}?location")  # This reads the settings afresh.
        headers = {header: value.format(bucket) for header, value in headers.items()}
        request = method, target.format(bucket), headers, BODIES.get(name, b"")
        if name == "PostObject":
            reply = post(
                served, bucket, signed_fields(bucket, "key", key) if key else {"key": "key"}
            )
        else:
            reply = served.request(*request, credentials=key) if key else served.send(*request)
        assert reply.status < 500 or reply.status == 501, name
        is_refused = reply.status == 403 or b"AccessDenied" in reply.body
        has_changed = method not in ("GET", "HEAD") and reply.status < 300
        if not is_refused:
            passed.add(name)
    return passed


def up_to(role):
    return {name for name, needs in ROLE_FOR.items() if ROLES.index(needs) <= ROLES.index(role)}


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("limit", [None, BUCKET])
def test_a_key_may_do_what_its_role_allows_and_no_more(served, keys, role, limit):
    for_nobody = policy(BUCKET, "Allow", {"AWS": "arn:aws:iam::123456789012:root"})
    assert allowed(served, BUCKET, for_nobody, keys[role, limit]) == up_to(role)


def test_no_key_and_a_key_for_another_bucket_may_do_nothing(served, keys, bucket):
    text = policy(bucket, "Allow", {"AWS": "SOMEONEELSE"})
    assert allowed(served, bucket, text, None) == set()
    assert allowed(served, bucket, text, keys[ADMIN, BUCKET]) == {"ListBuckets"}


def test_no_policy_grants_what_takes_an_admin_key(served, keys, bucket):
    key = keys[READ, BUCKET]
    assert allowed(served, bucket, policy(bucket, "Allow"), None) == (
        up_to(WRITE) - NEVER_FOR_STRANGERS
    )
    by_name = policy(bucket, "Allow", {"AWS": key.access_key})
    assert allowed(served, bucket, by_name, key) == up_to(WRITE) - {"CreateBucket"}


def test_a_deny_stops_everything_but_the_way_to_remove_it(served, keys, bucket):
    assert allowed(served, bucket, policy(bucket, "Deny"), keys[ADMIN, None]) == ABOVE_A_DENY
