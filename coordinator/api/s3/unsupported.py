"""The features of S3 that raidpoly lacks: asking for one fails, and probing gets the truth."""

from collections.abc import Awaitable, Callable, Mapping

from aiohttp import web

from coordinator.api.auth.rules.public_access import PRIVATE_ACLS, SHARED_ACLS
from coordinator.api.s3 import checksums, encryption
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import Markup, document, respond
from coordinator.api.s3.errors import not_configured, not_implemented
from coordinator.api.s3.history import locks
from coordinator.errors import ForbiddenError

# By sub-resource: the action that reads it, and S3's answer for a bucket that has none.
NOT_CONFIGURED: dict[str, tuple[str, str | Markup]] = {
    "accelerate": ("GetAccelerateConfiguration", document("AccelerateConfiguration")),
    "logging": ("GetBucketLogging", document("BucketLoggingStatus")),
    "notification": ("GetBucketNotification", document("NotificationConfiguration")),
    "replication": ("GetReplicationConfiguration", "ReplicationConfigurationNotFoundError"),
    "requestPayment": (
        "GetBucketRequestPayment",
        document("RequestPaymentConfiguration", Payer="BucketOwner"),
    ),
    "website": ("GetBucketWebsite", "NoSuchWebsiteConfiguration"),
}

_REFUSED_PREFIXES = (
    "x-amz-server-side-encryption",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-object-lock-",
    "x-amz-grant-",
    "x-amz-mfa",
    "x-amz-if-match-",
    "x-amz-rename-",
    "x-amz-website-redirect-location",
    "x-amz-write-offset-bytes",
    "x-amz-checksum-",
)
_UNDERSTOOD = frozenset(
    {
        "x-amz-checksum-algorithm",
        "x-amz-checksum-mode",
        "x-amz-checksum-type",
        encryption.HEADER,
        *checksums.ALGORITHMS,
        locks.MODE_HEADER,
        locks.UNTIL_HEADER,
        locks.HOLD_HEADER,
    }
)
_ACCEPTED_VALUES = {
    "x-amz-acl": (*PRIVATE_ACLS, *SHARED_ACLS),
    locks.BUCKET_HEADER: ("false", "true"),
    "x-amz-object-ownership": ("bucketownerenforced", "bucketownerpreferred", "objectwriter"),
    "x-amz-storage-class": ("standard",),
}
_OWNER_HEADERS = ("x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner")


def refuse_unsupported_headers(headers: Mapping[str, str], owner: str) -> None:
    for name, value in headers.items():
        if name.startswith(_REFUSED_PREFIXES):
            if name not in _UNDERSTOOD:
                raise not_implemented(f"the header {name!a}", name)
        elif name in _ACCEPTED_VALUES:
            if value and value.lower() not in _ACCEPTED_VALUES[name]:
                raise not_implemented(f"{name}: {value!a}", name)
        elif name in _OWNER_HEADERS and value != owner:
            raise ForbiddenError(f"The bucket's owner is not the one in {name}.")


def probe(sub_resource: str) -> Callable[[Call], Awaitable[web.StreamResponse]]:
    async def answer(call: Call) -> web.StreamResponse:
        call.settings()
        found = NOT_CONFIGURED[sub_resource][1]
        if isinstance(found, Markup):
            return respond(found)
        raise not_configured(found, f"{sub_resource} configuration", call.bucket)

    return answer
