"""The table of operations, and which of them a request is."""

from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple

from aiohttp import web

from coordinator.api.s3 import (
    buckets,
    conditions,
    copies,
    listings,
    multipart,
    reads,
    tagging,
    unsupported,
    writes,
)
from coordinator.api.s3.address import SOURCE_HEADER, Address
from coordinator.api.s3.attributes import CONTENT_HEADERS
from coordinator.api.s3.call import Call
from coordinator.api.s3.errors import S3Error, not_implemented
from coordinator.catalog.access.identity import Role

Handler = Callable[[Call], Awaitable[web.StreamResponse]]


class Operation(NamedTuple):
    name: str
    run: Handler
    parameters: tuple[str, ...] = ()
    """What the query of a write may hold besides the sub-resource."""
    copying: "Operation | None" = None
    """What the same request is when it names a source."""
    conditional: bool = False
    """Whether this write heeds If-Match and its kin."""


_VERSION = ("versionId",)
_PART = ("partNumber",)

# By method and subject, then by sub-resource; "" is for none.
_OPERATIONS: dict[tuple[str, str], dict[str, Operation]] = {
    ("GET", "service"): {
        "": Operation("ListBuckets", buckets.list_buckets),
    },
    ("GET", "bucket"): {
        "": Operation("ListObjects", listings.list_objects),
        "list-type": Operation("ListObjectsV2", listings.list_objects_v2),
        "versions": Operation("ListObjectVersions", listings.list_object_versions),
        "uploads": Operation("ListMultipartUploads", listings.list_multipart_uploads),
        "location": Operation("GetBucketLocation", buckets.get_bucket_location),
        "acl": Operation("GetBucketAcl", unsupported.get_acl),
        **{
            name: Operation("GetBucketConfiguration", unsupported.probe(name))
            for name in unsupported.NOT_CONFIGURED
        },
    },
    ("HEAD", "bucket"): {"": Operation("HeadBucket", buckets.head_bucket)},
    ("PUT", "bucket"): {
        "": Operation("CreateBucket", buckets.create_bucket),
        "acl": Operation("PutBucketAcl", unsupported.put_acl),
    },
    ("POST", "bucket"): {"delete": Operation("DeleteObjects", writes.delete_objects)},
    ("DELETE", "bucket"): {"": Operation("DeleteBucket", buckets.delete_bucket)},
    ("GET", "object"): {
        "": Operation("GetObject", reads.get_object),
        "attributes": Operation("GetObjectAttributes", reads.get_object_attributes),
        "tagging": Operation("GetObjectTagging", tagging.get_object_tagging),
        "uploadId": Operation("ListParts", multipart.list_parts),
        "acl": Operation("GetObjectAcl", unsupported.get_acl),
    },
    ("HEAD", "object"): {"": Operation("HeadObject", reads.head_object)},
    ("PUT", "object"): {
        "": Operation(
            "PutObject",
            writes.put_object,
            copying=Operation("CopyObject", copies.copy_object),
            conditional=True,
        ),
        "uploadId": Operation(
            "UploadPart",
            multipart.upload_part,
            _PART,
            Operation("UploadPartCopy", copies.upload_part_copy, _PART),
            conditional=True,
        ),
        "tagging": Operation(
            "PutObjectTagging", tagging.put_object_tagging, _VERSION, conditional=True
        ),
        "acl": Operation("PutObjectAcl", unsupported.put_acl, _VERSION),
    },
    ("POST", "object"): {
        "uploads": Operation(
            "CreateMultipartUpload", multipart.create_multipart_upload, conditional=True
        ),
        "uploadId": Operation(
            "CompleteMultipartUpload", multipart.complete_multipart_upload, conditional=True
        ),
    },
    ("DELETE", "object"): {
        "": Operation("DeleteObject", writes.delete_object, _VERSION, conditional=True),
        "uploadId": Operation("AbortMultipartUpload", multipart.abort_multipart_upload),
        "tagging": Operation(
            "DeleteObjectTagging", tagging.delete_object_tagging, _VERSION, conditional=True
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


def role_for(method: str) -> Role:
    return Role.READ_ONLY if method in ("GET", "HEAD") else Role.READ_WRITE


def find_operation(
    method: str, address: Address, query: Mapping[str, str], headers: Mapping[str, str]
) -> Operation:
    """What is not understood in a request never leaves a plain PUT or DELETE behind."""
    subject = "object" if address.key else "bucket" if address.bucket else "service"
    choices = _OPERATIONS.get((method, subject))
    if choices is None:
        raise S3Error(
            "MethodNotAllowed",
            f"{method} is not allowed on this {subject}.",
            {"Method": method, "ResourceType": subject.upper()},
            headers={"Allow": ", ".join(verb for verb, on in _OPERATIONS if on == subject)},
        )
    is_read = role_for(method) is Role.READ_ONLY
    sub_resource = next((name for name in query if name and name in choices), "")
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
