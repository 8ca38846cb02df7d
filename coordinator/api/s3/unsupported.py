"""The features of S3 that raidpoly lacks: asking for one fails, and probing gets the truth."""

from collections.abc import Awaitable, Callable, Mapping

from aiohttp import web

from coordinator.api.s3 import checksums
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import Markup, document, element, leaves, respond
from coordinator.api.s3.errors import S3Error, not_implemented
from coordinator.catalog.namespace import buckets
from coordinator.errors import ForbiddenError

# By sub-resource: S3's answer for a bucket that has no such configuration.
NOT_CONFIGURED: dict[str, str | Markup] = {
    "accelerate": document("AccelerateConfiguration"),
    "cors": "NoSuchCORSConfiguration",
    "encryption": "ServerSideEncryptionConfigurationNotFoundError",
    "lifecycle": "NoSuchLifecycleConfiguration",
    "logging": document("BucketLoggingStatus"),
    "notification": document("NotificationConfiguration"),
    "object-lock": "ObjectLockConfigurationNotFoundError",
    "ownershipControls": "OwnershipControlsNotFoundError",
    "policy": "NoSuchBucketPolicy",
    "policyStatus": "NoSuchBucketPolicy",
    "publicAccessBlock": "NoSuchPublicAccessBlockConfiguration",
    "replication": "ReplicationConfigurationNotFoundError",
    "requestPayment": document("RequestPaymentConfiguration", Payer="BucketOwner"),
    "tagging": "NoSuchTagSet",
    "versioning": document("VersioningConfiguration"),
    "website": "NoSuchWebsiteConfiguration",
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
        *checksums.ALGORITHMS,
    }
)
# With one owner, each of these ACLs is private.
_ACCEPTED_VALUES = {
    "x-amz-acl": ("private", "bucket-owner-full-control", "bucket-owner-read"),
    "x-amz-bucket-object-lock-enabled": ("false",),
    "x-amz-object-ownership": ("bucketownerenforced", "bucketownerpreferred"),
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
        await _require_subject(call)
        found = NOT_CONFIGURED[sub_resource]
        if isinstance(found, Markup):
            return respond(found)
        raise S3Error(
            found,
            f"The bucket has no {sub_resource} configuration.",
            {"BucketName": call.bucket},
            status=404,
        )

    return answer


async def get_acl(call: Call) -> web.StreamResponse:
    await _require_subject(call)
    grantee = Markup(
        '<Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser">'
        f"{leaves(ID=call.cluster.settings.cluster_id, DisplayName='raidpoly')}</Grantee>"
    )
    grant = element("Grant", grantee, leaves(Permission="FULL_CONTROL"))
    return respond(
        document("AccessControlPolicy", call.owner(), element("AccessControlList", grant))
    )


async def put_acl(call: Call) -> web.StreamResponse:
    """Succeeds when it asks for what holds already: the owner has full control, and no one else."""
    await _require_subject(call)
    root = await read_document(call, "AccessControlPolicy")
    grants = {(g.findtext("Grantee/ID"), g.findtext("Permission")) for g in root.iter("Grant")}
    is_canned = not len(root) and "x-amz-acl" in call.headers
    if not is_canned and grants != {(call.cluster.settings.cluster_id, "FULL_CONTROL")}:
        raise not_implemented("ACLs other than private")
    return web.Response()


async def _require_subject(call: Call) -> None:
    if call.key:
        await call.cluster.store.head(call.bucket, call.key)
    else:
        await call.cluster.catalog.read(buckets.get, call.bucket)
