"""The table of operations, and which of them a request is."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import KW_ONLY, dataclass

from aiohttp import web

from coordinator.api.auth.rules import actions
from coordinator.api.auth.rules.actions import Action
from coordinator.api.s3 import (
    buckets,
    conditions,
    copies,
    encryption,
    listings,
    multipart,
    reads,
    tagging,
    unsupported,
    writes,
)
from coordinator.api.s3.address import SOURCE_HEADER, Address
from coordinator.api.s3.attributes import CONTENT_HEADERS
from coordinator.api.s3.authorization import (
    ACL_KEY,
    COMPLETION_KEYS,
    LOCK_KEYS,
    TAG_KEYS,
    UPLOAD_KEYS,
)
from coordinator.api.s3.call import Call
from coordinator.api.s3.errors import S3Error, not_implemented
from coordinator.api.s3.history import lifecycle, locks, versioning
from coordinator.api.s3.sharing import acls, cors, forms, policies
from coordinator.catalog.access.identity import Role

Handler = Callable[[Call], Awaitable[web.StreamResponse]]


@dataclass(frozen=True)
class Operation:
    name: str
    run: Handler
    action: Action
    """Judged before `run`, or its `on_version` is. A handler asks for more by `call.require`."""
    _: KW_ONLY
    also: Action | None = None
    """A second action that it always takes."""
    parameters: tuple[str, ...] = ()
    """What the query of a write may hold besides the sub-resource."""
    copying: "Operation | None" = None
    """What the same request is when it names a source."""
    conditional: bool = False
    """Whether this write heeds If-Match and its kin."""
    creates_object: bool = False
    """Whether it takes an ACL and tags in its headers."""
    keys_in_body: bool = False
    """Whether the handler asks about each key. First it is judged whether any could pass."""
    judged_elsewhere: tuple[str, ...] = ()
    """Condition keys that the request cannot state, or that the handler finds in its body."""


_VERSION = ("versionId",)
_PART = ("partNumber",)
_OF_UPLOAD = (*UPLOAD_KEYS, *COMPLETION_KEYS)

POST_OBJECT = Operation("PostObject", forms.post_object, actions.PUT_OBJECT, creates_object=True)

# By method and subject, then by sub-resource; "" is for none.
OPERATIONS: dict[tuple[str, str], dict[str, Operation]] = {
    ("GET", "service"): {
        "": Operation("ListBuckets", buckets.list_buckets, actions.LIST_ALL_BUCKETS),
    },
    ("GET", "bucket"): {
        **{
            name: Operation(action, unsupported.probe(name), Action(action, Role.READ_ONLY))
            for name, (action, _) in unsupported.NOT_CONFIGURED.items()
        },
        "": Operation("ListObjects", listings.list_objects, actions.LIST_BUCKET),
        "list-type": Operation("ListObjectsV2", listings.list_objects_v2, actions.LIST_BUCKET),
        "versions": Operation(
            "ListObjectVersions", listings.list_object_versions, actions.LIST_VERSIONS
        ),
        "uploads": Operation(
            "ListMultipartUploads", listings.list_multipart_uploads, actions.LIST_UPLOADS
        ),
        "location": Operation(
            "GetBucketLocation", buckets.get_bucket_location, actions.GET_BUCKET_LOCATION
        ),
        "tagging": Operation(
            "GetBucketTagging", buckets.get_bucket_tagging, actions.GET_BUCKET_TAGGING
        ),
        "versioning": Operation(
            "GetBucketVersioning", versioning.get_versioning, actions.GET_VERSIONING
        ),
        "object-lock": Operation(
            "GetObjectLockConfiguration", locks.get_configuration, actions.GET_LOCK_CONFIGURATION
        ),
        "lifecycle": Operation(
            "GetBucketLifecycleConfiguration", lifecycle.get_lifecycle, actions.GET_LIFECYCLE
        ),
        "acl": Operation("GetBucketAcl", acls.get_bucket_acl, actions.GET_BUCKET_ACL),
        "cors": Operation("GetBucketCors", cors.get_cors, actions.GET_CORS),
        "policy": Operation("GetBucketPolicy", policies.get_policy, actions.GET_POLICY),
        "policyStatus": Operation(
            "GetBucketPolicyStatus", policies.get_policy_status, actions.GET_POLICY_STATUS
        ),
        "publicAccessBlock": Operation(
            "GetPublicAccessBlock",
            policies.get_public_access_block,
            actions.GET_PUBLIC_ACCESS_BLOCK,
        ),
        "encryption": Operation(
            "GetBucketEncryption", encryption.get_bucket_encryption, actions.GET_ENCRYPTION
        ),
        "ownershipControls": Operation(
            "GetBucketOwnershipControls", acls.get_ownership_controls, actions.GET_OWNERSHIP
        ),
    },
    ("HEAD", "bucket"): {"": Operation("HeadBucket", buckets.head_bucket, actions.LIST_BUCKET)},
    ("PUT", "bucket"): {
        "": Operation("CreateBucket", buckets.create_bucket, actions.CREATE_BUCKET),
        "tagging": Operation(
            "PutBucketTagging", buckets.put_bucket_tagging, actions.PUT_BUCKET_TAGGING
        ),
        "acl": Operation(
            "PutBucketAcl", acls.put_bucket_acl, actions.PUT_BUCKET_ACL, judged_elsewhere=(ACL_KEY,)
        ),
        "versioning": Operation(
            "PutBucketVersioning", versioning.put_versioning, actions.PUT_VERSIONING
        ),
        "object-lock": Operation(
            "PutObjectLockConfiguration", locks.put_configuration, actions.PUT_LOCK_CONFIGURATION
        ),
        "lifecycle": Operation(
            "PutBucketLifecycleConfiguration", lifecycle.put_lifecycle, actions.PUT_LIFECYCLE
        ),
        "cors": Operation("PutBucketCors", cors.put_cors, actions.PUT_CORS),
        "policy": Operation("PutBucketPolicy", policies.put_policy, actions.PUT_POLICY),
        "publicAccessBlock": Operation(
            "PutPublicAccessBlock",
            policies.put_public_access_block,
            actions.PUT_PUBLIC_ACCESS_BLOCK,
        ),
        "encryption": Operation(
            "PutBucketEncryption", encryption.put_bucket_encryption, actions.PUT_ENCRYPTION
        ),
        "ownershipControls": Operation(
            "PutBucketOwnershipControls", acls.put_ownership_controls, actions.PUT_OWNERSHIP
        ),
    },
    ("POST", "bucket"): {
        "": POST_OBJECT,
        "delete": Operation(
            "DeleteObjects", writes.delete_objects, actions.DELETE_OBJECT, keys_in_body=True
        ),
    },
    ("DELETE", "bucket"): {
        "": Operation("DeleteBucket", buckets.delete_bucket, actions.DELETE_BUCKET),
        "tagging": Operation(
            "DeleteBucketTagging", buckets.delete_bucket_tagging, actions.PUT_BUCKET_TAGGING
        ),
        "lifecycle": Operation(
            "DeleteBucketLifecycle", lifecycle.delete_lifecycle, actions.PUT_LIFECYCLE
        ),
        "cors": Operation("DeleteBucketCors", cors.delete_cors, actions.PUT_CORS),
        "policy": Operation("DeleteBucketPolicy", policies.delete_policy, actions.DELETE_POLICY),
        "publicAccessBlock": Operation(
            "DeletePublicAccessBlock",
            policies.delete_public_access_block,
            actions.PUT_PUBLIC_ACCESS_BLOCK,
        ),
        "encryption": Operation(
            "DeleteBucketEncryption", encryption.delete_bucket_encryption, actions.PUT_ENCRYPTION
        ),
        "ownershipControls": Operation(
            "DeleteBucketOwnershipControls", acls.delete_ownership_controls, actions.PUT_OWNERSHIP
        ),
    },
    ("GET", "object"): {
        "": Operation("GetObject", reads.get_object, actions.GET_OBJECT),
        "attributes": Operation(
            "GetObjectAttributes",
            reads.get_object_attributes,
            actions.GET_OBJECT,
            also=actions.GET_OBJECT_ATTRIBUTES,
        ),
        "tagging": Operation(
            "GetObjectTagging", tagging.get_object_tagging, actions.GET_OBJECT_TAGGING
        ),
        "uploadId": Operation("ListParts", multipart.list_parts, actions.LIST_PARTS),
        "retention": Operation("GetObjectRetention", locks.get_retention, actions.GET_RETENTION),
        "legal-hold": Operation("GetObjectLegalHold", locks.get_legal_hold, actions.GET_LEGAL_HOLD),
        "acl": Operation("GetObjectAcl", acls.get_object_acl, actions.GET_OBJECT_ACL),
    },
    ("HEAD", "object"): {"": Operation("HeadObject", reads.head_object, actions.GET_OBJECT)},
    ("PUT", "object"): {
        "": Operation(
            "PutObject",
            writes.put_object,
            actions.PUT_OBJECT,
            copying=Operation(
                "CopyObject", copies.copy_object, actions.PUT_OBJECT, creates_object=True
            ),
            conditional=True,
            creates_object=True,
        ),
        "uploadId": Operation(
            "UploadPart",
            multipart.upload_part,
            actions.PUT_OBJECT,
            parameters=_PART,
            copying=Operation(
                "UploadPartCopy",
                copies.upload_part_copy,
                actions.PUT_OBJECT,
                judged_elsewhere=_OF_UPLOAD,
            ),
            conditional=True,
            judged_elsewhere=_OF_UPLOAD,
        ),
        "tagging": Operation(
            "PutObjectTagging",
            tagging.put_object_tagging,
            actions.PUT_OBJECT_TAGGING,
            parameters=_VERSION,
            conditional=True,
            judged_elsewhere=TAG_KEYS,
        ),
        "retention": Operation(
            "PutObjectRetention",
            locks.put_retention,
            actions.PUT_RETENTION,
            parameters=_VERSION,
            judged_elsewhere=LOCK_KEYS,
        ),
        "legal-hold": Operation(
            "PutObjectLegalHold",
            locks.put_legal_hold,
            actions.PUT_LEGAL_HOLD,
            parameters=_VERSION,
            judged_elsewhere=LOCK_KEYS,
        ),
        "acl": Operation(
            "PutObjectAcl",
            acls.put_object_acl,
            actions.PUT_OBJECT_ACL,
            parameters=_VERSION,
            judged_elsewhere=(ACL_KEY,),
        ),
    },
    ("POST", "object"): {
        "uploads": Operation(
            "CreateMultipartUpload",
            multipart.create_multipart_upload,
            actions.PUT_OBJECT,
            conditional=True,
            creates_object=True,
            judged_elsewhere=COMPLETION_KEYS,
        ),
        "uploadId": Operation(
            "CompleteMultipartUpload",
            multipart.complete_multipart_upload,
            actions.PUT_OBJECT,
            conditional=True,
            judged_elsewhere=UPLOAD_KEYS,
        ),
    },
    ("DELETE", "object"): {
        "": Operation(
            "DeleteObject",
            writes.delete_object,
            actions.DELETE_OBJECT,
            parameters=_VERSION,
            conditional=True,
        ),
        "uploadId": Operation(
            "AbortMultipartUpload", multipart.abort_multipart_upload, actions.ABORT_UPLOAD
        ),
        "tagging": Operation(
            "DeleteObjectTagging",
            tagging.delete_object_tagging,
            actions.DELETE_OBJECT_TAGGING,
            parameters=_VERSION,
            conditional=True,
        ),
    },
}

# None of these is a sub-resource, so a read may carry any of them, with or without a value.
_READ_PARAMETERS = frozenset(
    {
        "prefix",
        "delimiter",
        "encoding-type",
        "fetch-owner",
        "bucket-region",
        "start-after",
        "marker",
        "key-marker",
        "version-id-marker",
        "upload-id-marker",
        "part-number-marker",
        "continuation-token",
        "max-keys",
        "max-uploads",
        "max-parts",
        "max-buckets",
        "versionId",
        "partNumber",
        *(f"response-{name}" for name in CONTENT_HEADERS),
    }
)
# These belong to a signature or to an SDK, and ask for nothing.
_INERT = frozenset(
    {"x-id", "awsaccesskeyid", "signature", "expires", "content-type", "content-md5"}
)


def find_operation(
    method: str, address: Address, query: Mapping[str, str], headers: Mapping[str, str]
) -> Operation:
    """What is not understood in a request never leaves a plain PUT or DELETE behind."""
    subject = "object" if address.key else "bucket" if address.bucket else "service"
    choices = OPERATIONS.get((method, subject))
    if choices is None:
        raise S3Error(
            "MethodNotAllowed",
            f"{method} is not allowed on this {subject}.",
            {"Method": method, "ResourceType": subject.upper()},
            headers={"Allow": ", ".join(verb for verb, on in OPERATIONS if on == subject)},
        )
    is_read = method in ("GET", "HEAD")
    sub_resource = next((name for name in query if name and name in choices), "") if query else ""
    operation = choices.get(sub_resource)
    for name, value in query.items():
        if operation and ((name and name == sub_resource) or name in operation.parameters):
            continue
        if name.lower() in _INERT or name.lower().startswith("x-amz-"):
            continue
        # A sub-resource has no value. One that has is harmless on a read, as it is in S3.
        if not (is_read and (value or name in _READ_PARAMETERS)):
            raise not_implemented(f"{method} with the parameter {name[:40]!a}")
    if operation is None:
        raise not_implemented(f"a plain {method} on this {subject}")
    if not (is_read or operation.conditional):
        for name in conditions.ON_WRITES:
            if name.lower() in headers:
                raise not_implemented(f"{name} on {operation.name}", name)
    if operation.copying and SOURCE_HEADER in headers:
        return operation.copying
    return operation
