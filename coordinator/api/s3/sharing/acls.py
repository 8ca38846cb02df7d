"""The canned ACLs of buckets and objects, and the ownership setting that turns them off."""

from xml.etree.ElementTree import Element

from aiohttp import web
from msgspec.structs import replace

from coordinator.api.auth.rules import public_access
from coordinator.api.auth.rules.public_access import ACLS_DISABLED
from coordinator.api.s3 import authorization
from coordinator.api.s3.attributes import parse_acl
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import Markup, document, element, leaves, malformed, respond
from coordinator.api.s3.errors import S3Error, not_configured, not_implemented
from coordinator.api.s3.history.versioning import asked_version, subject_of
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.records import ObjectRecord

OWNERSHIPS = ACLS_DISABLED, "BucketOwnerPreferred", "ObjectWriter"

_EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers"
_EVERY_KEY = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"
# What each adds to the owner's full control.
_GRANTS: dict[str, list[tuple[str, str]]] = {
    "": [],
    public_access.PUBLIC_READ: [(_EVERYONE, "READ")],
    public_access.PUBLIC_READ_WRITE: [(_EVERYONE, "READ"), (_EVERYONE, "WRITE")],
    public_access.AUTHENTICATED_READ: [(_EVERY_KEY, "READ")],
}


async def get_bucket_acl(call: Call) -> web.StreamResponse:
    settings = call.settings()
    return _describe(call, settings.acl, settings)


async def get_object_acl(call: Call) -> web.StreamResponse:
    record = await call.cluster.store.head(*subject_of(call))
    call.permit.require_of(record)
    return _describe(call, record.attributes.acl, call.settings())


async def put_bucket_acl(call: Call) -> web.StreamResponse:
    acl = await _wanted_acl(call)

    def edit(old: BucketSettings) -> BucketSettings:
        if acl:
            public_access.require_shared_acl_allowed(old, cluster_allows=call.permit.allow_public)
        return replace(old, acl=acl)

    await call.gate.change_settings(call.bucket, edit)
    return web.Response()


async def put_object_acl(call: Call) -> web.StreamResponse:
    acl, store = await _wanted_acl(call), call.cluster.store

    def edit(old: ObjectRecord) -> ObjectRecord:
        call.permit.require_of(old)
        return replace(old, attributes=replace(old.attributes, acl=acl))

    # Nothing is marked or written for an object that is missing, or is private and stays so.
    if (await store.head(*subject_of(call))).attributes.acl or acl:
        if acl:
            await prepare_for_public_object(call)
        await store.amend(call.bucket, call.key, edit, asked_version(call))
    return web.Response()


async def prepare_for_public_object(call: Call) -> None:
    """The bucket is marked first, so that no crash leaves a public object in one that is not."""

    def edit(old: BucketSettings) -> BucketSettings:
        public_access.require_shared_acl_allowed(old, cluster_allows=call.permit.allow_public)
        return replace(old, has_had_public_objects=True)

    if edit(call.permit.settings) != call.permit.settings:
        await call.gate.change_settings(call.bucket, edit)


async def get_ownership_controls(call: Call) -> web.StreamResponse:
    if not (ownership := call.settings().ownership):
        raise not_configured("OwnershipControlsNotFoundError", "ownership controls", call.bucket)
    return respond(document("OwnershipControls", element("Rule", ObjectOwnership=ownership)))


async def put_ownership_controls(call: Call) -> web.StreamResponse:
    stated = (await read_document(call, "OwnershipControls")).findall("Rule/ObjectOwnership")
    if len(stated) != 1 or (ownership := (stated[0].text or "").strip()) not in OWNERSHIPS:
        raise malformed(f"it needs one Rule, whose ObjectOwnership is {' or '.join(OWNERSHIPS)}")
    await call.gate.change_settings(call.bucket, lambda old: with_ownership(old, ownership))
    return web.Response()


async def delete_ownership_controls(call: Call) -> web.StreamResponse:
    await call.gate.change_settings(call.bucket, lambda old: with_ownership(old, ""))
    return web.Response(status=204)


def with_ownership(settings: BucketSettings, ownership: str) -> BucketSettings:
    if ownership == ACLS_DISABLED and settings.acl:
        raise S3Error(
            "InvalidBucketAclWithObjectOwnership",
            f"{ACLS_DISABLED} needs a bucket whose ACL is private.",
        )
    return replace(settings, ownership=ownership)


async def _wanted_acl(call: Call) -> str:
    root = await read_document(call, "AccessControlPolicy")
    if bool(len(root)) == bool(call.headers.get("x-amz-acl")):
        raise S3Error("InvalidRequest", "Give the ACL either in x-amz-acl or in the body.")
    if not len(root):
        acl = parse_acl(call.headers)
    else:
        acl = _as_canned(root, call.cluster.settings.cluster_id)
    authorization.require_with_acl(call, call.headers.get("x-amz-acl", acl).lower())
    return acl


def _as_canned(root: Element, owner: str) -> str:
    """Some clients read an ACL, add a grant to it, and send it back."""
    grants = {
        (
            grant.findtext("Grantee/ID") or grant.findtext("Grantee/URI"),
            grant.findtext("Permission"),
        )
        for grant in root.iter("Grant")
    }
    for acl, added in _GRANTS.items():
        if grants == {(owner, "FULL_CONTROL"), *added}:
            return acl
    raise not_implemented("grants between accounts, or any ACL that is not a canned one")


def _describe(call: Call, acl: str, settings: BucketSettings) -> web.StreamResponse:
    """As in S3, an ACL that is ignored is not shown."""
    is_heeded = call.permit.allow_public and public_access.heeds_acls(settings)
    added = _GRANTS[acl if is_heeded else ""]
    grants = [_grant("Group", leaves(URI=group), permission) for group, permission in added]
    owner = leaves(ID=call.cluster.settings.cluster_id, DisplayName="raidpoly")
    grants.append(_grant("CanonicalUser", owner, "FULL_CONTROL"))
    return respond(
        document("AccessControlPolicy", call.owner(), element("AccessControlList", *grants))
    )


def _grant(kind: str, names: Markup, permission: str) -> Markup:
    grantee = Markup(
        f'<Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="{kind}">'
        f"{names}</Grantee>"
    )
    return element("Grant", grantee, leaves(Permission=permission))
