"""The operations on buckets themselves."""

import re

from aiohttp import web
from msgspec.structs import replace

from coordinator.api.auth.rules import actions, public_access
from coordinator.api.s3.attributes import describe_tags, parse_acl, parse_tag_set
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call, page_size
from coordinator.api.s3.documents import Markup, document, element, escape, respond, timestamp
from coordinator.api.s3.errors import S3Error, invalid_argument, not_configured, not_implemented
from coordinator.api.s3.history.locks import BUCKET_HEADER
from coordinator.api.s3.history.versioning import authority_of
from coordinator.api.s3.listings import decode_token, encode_token
from coordinator.api.s3.sharing import acls
from coordinator.catalog.namespace import buckets, versioning
from coordinator.errors import BucketExistsError
from raidpoly.protocol.signing import DEFAULT_REGION
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.retention import BucketLock

MAX_LISTED_BUCKETS = 10_000
MAX_BUCKET_TAGS = 50


async def list_buckets(call: Call) -> web.StreamResponse:
    limit = page_size(call.query, "max-buckets", MAX_LISTED_BUCKETS)
    if not limit:
        raise invalid_argument(
            "max-buckets", "0", f"max-buckets must be from 1 to {MAX_LISTED_BUCKETS}."
        )
    prefix, after = call.query.get("prefix"), decode_token(call.query.get("continuation-token", ""))
    identity = call.caller.identity
    assert identity
    found = [
        bucket
        for bucket in await call.cluster.catalog.read(buckets.list_all)
        if bucket.name > after
        and bucket.name.startswith(prefix or "")
        and identity.sees(bucket.name)
    ]
    page = (
        element("Bucket", Name=b.name, CreationDate=timestamp(b.created_ns)) for b in found[:limit]
    )
    return respond(
        document(
            "ListAllMyBucketsResult",
            call.owner(),
            element("Buckets", *page),
            Prefix=prefix,
            ContinuationToken=encode_token(found[limit - 1].name if len(found) > limit else None),
        )
    )


async def create_bucket(call: Call) -> web.StreamResponse:
    location, settings = "", _first_settings(call)
    for setting in await read_document(call, "CreateBucketConfiguration"):
        if setting.tag == "LocationConstraint":
            location = (setting.text or "").strip()
        elif setting.tag == "Tags":
            settings = replace(settings, tags=parse_tag_set(setting, MAX_BUCKET_TAGS))
        elif len(setting) or setting.text:
            raise not_implemented(f"the bucket setting {setting.tag[:40]!a}")
    if not re.fullmatch("[!-~]{0,64}", location):
        raise S3Error(
            "InvalidLocationConstraint",
            "A region's name is up to 64 ASCII characters.",
            {"LocationConstraint": location},
        )
    try:
        await call.cluster.store.create_bucket(call.bucket, location=location, settings=settings)
    except BucketExistsError:
        # As in S3's default region, creating one's own bucket again succeeds. It changes nothing,
        # so it must not pass for having made the bucket public, private or locked.
        found = (await call.cluster.catalog.read(buckets.get, call.bucket)).settings
        if settings.lock and not found.lock:
            raise S3Error(
                "BucketAlreadyExists",
                "The bucket exists already, without object lock. Use PutObjectLockConfiguration.",
                {"BucketName": call.bucket},
            ) from None
        if found.acl != settings.acl:
            raise S3Error(
                "BucketAlreadyExists",
                "The bucket exists already, with another ACL. To change that, use PutBucketAcl.",
                {"BucketName": call.bucket},
            ) from None
    return web.Response(headers={"Location": f"/{call.bucket}"})


def _first_settings(call: Call) -> BucketSettings:
    settings = BucketSettings(acl=parse_acl(call.headers))
    if settings.acl:
        public_access.require_shared_acl_allowed(settings, cluster_allows=call.permit.allow_public)
    if call.headers.get(BUCKET_HEADER, "").lower() == "true":
        call.require(actions.PUT_LOCK_CONFIGURATION)
        now_ns = call.cluster.catalog.clock.now().wall_ns
        settings = versioning.locked(versioning.enabled(settings, now_ns), BucketLock())
    asked = call.headers.get("x-amz-object-ownership", "").lower()
    ownership = next((name for name in acls.OWNERSHIPS if name.lower() == asked), "")
    return acls.with_ownership(settings, ownership)


async def head_bucket(call: Call) -> web.StreamResponse:
    location = await call.cluster.catalog.read(buckets.location, call.bucket)
    return web.Response(headers={"x-amz-bucket-region": location or DEFAULT_REGION})


async def get_bucket_location(call: Call) -> web.StreamResponse:
    location = await call.cluster.catalog.read(buckets.location, call.bucket)
    text = "" if location == DEFAULT_REGION else location
    return respond(document("LocationConstraint", Markup(escape(text))))


async def get_bucket_tagging(call: Call) -> web.StreamResponse:
    if not (tags := call.settings().tags):
        raise not_configured("NoSuchTagSet", "tags", call.bucket)
    return respond(describe_tags(tags))


async def put_bucket_tagging(call: Call) -> web.StreamResponse:
    # Fifty tags of the greatest length, each character of which may be escaped.
    root = await read_document(call, "Tagging", limit_bytes=256 << 10)
    return await _set_tags(call, parse_tag_set(root.find("TagSet"), MAX_BUCKET_TAGS))


async def delete_bucket_tagging(call: Call) -> web.StreamResponse:
    return await _set_tags(call, {})


async def _set_tags(call: Call, tags: dict[str, str]) -> web.StreamResponse:
    await call.gate.change_settings(call.bucket, lambda old: replace(old, tags=tags))
    return web.Response(status=204)


async def delete_bucket(call: Call) -> web.StreamResponse:
    await call.cluster.store.delete_bucket(call.bucket, authority_of(call))
    return web.Response(status=204)
