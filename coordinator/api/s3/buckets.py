"""The operations on buckets themselves."""

import contextlib
import re

from aiohttp import web

from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call, page_size
from coordinator.api.s3.documents import Markup, document, element, escape, respond, timestamp
from coordinator.api.s3.errors import S3Error, invalid_argument, not_implemented
from coordinator.api.s3.listings import decode_token, encode_token
from coordinator.catalog.namespace import buckets
from coordinator.errors import BucketExistsError
from raidpoly.protocol.signing import DEFAULT_REGION

MAX_LISTED_BUCKETS = 10_000


async def list_buckets(call: Call) -> web.StreamResponse:
    limit = page_size(call.query, "max-buckets", MAX_LISTED_BUCKETS)
    if not limit:
        raise invalid_argument(
            "max-buckets", "0", f"max-buckets must be from 1 to {MAX_LISTED_BUCKETS}."
        )
    prefix, after = call.query.get("prefix"), decode_token(call.query.get("continuation-token", ""))
    found = [
        bucket
        for bucket in await call.cluster.catalog.read(buckets.list_all)
        if bucket.name > after
        and bucket.name.startswith(prefix or "")
        and call.caller.identity.sees(bucket.name)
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
    location = ""
    for setting in await read_document(call, "CreateBucketConfiguration"):
        if setting.tag == "LocationConstraint":
            location = (setting.text or "").strip()
        elif len(setting) or setting.text:
            raise not_implemented(f"the bucket setting {setting.tag[:40]!a}")
    if not re.fullmatch("[!-~]{0,64}", location):
        raise S3Error(
            "InvalidLocationConstraint",
            "A region's name is up to 64 ASCII characters.",
            {"LocationConstraint": location},
        )
    # As in S3's default region, creating one's own bucket again succeeds and changes nothing.
    with contextlib.suppress(BucketExistsError):
        await call.cluster.store.create_bucket(call.bucket, location=location)
    return web.Response(headers={"Location": f"/{call.bucket}"})


async def head_bucket(call: Call) -> web.StreamResponse:
    location = await call.cluster.catalog.read(buckets.location, call.bucket)
    return web.Response(headers={"x-amz-bucket-region": location or DEFAULT_REGION})


async def get_bucket_location(call: Call) -> web.StreamResponse:
    location = await call.cluster.catalog.read(buckets.location, call.bucket)
    text = "" if location == DEFAULT_REGION else location
    return respond(document("LocationConstraint", Markup(escape(text))))


async def delete_bucket(call: Call) -> web.StreamResponse:
    await call.cluster.store.delete_bucket(call.bucket)
    return web.Response(status=204)
