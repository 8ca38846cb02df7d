"""An object's tags."""

from aiohttp import web

from coordinator.api.s3 import authorization, conditions
from coordinator.api.s3.attributes import describe_tags, parse_tag_set
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import respond
from raidpoly.shards.records import ObjectRecord


async def get_object_tagging(call: Call) -> web.StreamResponse:
    record = await call.cluster.store.head(call.bucket, call.key)
    call.permit.require_of(record)
    return respond(describe_tags(record.attributes.tags))


async def put_object_tagging(call: Call) -> web.StreamResponse:
    await _set_tags(call, parse_tag_set((await read_document(call, "Tagging")).find("TagSet")))
    return web.Response()


async def delete_object_tagging(call: Call) -> web.StreamResponse:
    await _set_tags(call, {})
    return web.Response(status=204)


async def _set_tags(call: Call, tags: dict[str, str]) -> None:
    authorization.require_with_tags(call, tags)
    stated = conditions.for_write(call.headers, call.bucket, call.key)

    def condition(old: ObjectRecord | None) -> None:
        if old:
            call.permit.require_of(old)
        if stated:
            stated(old)

    await call.cluster.store.set_tags(call.bucket, call.key, tags, condition)
