"""An object's tags."""

from aiohttp import web

from coordinator.api.s3 import authorization, conditions
from coordinator.api.s3.attributes import describe_tags, parse_tag_set
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import respond
from coordinator.api.s3.history import versioning
from raidpoly.shards.records import ObjectRecord


async def get_object_tagging(call: Call) -> web.StreamResponse:
    record = await call.cluster.store.head(*versioning.subject_of(call))
    call.permit.require_of(record)
    return respond(describe_tags(record.attributes.tags), versioning.of_stored(call, record))


async def put_object_tagging(call: Call) -> web.StreamResponse:
    tags = parse_tag_set((await read_document(call, "Tagging")).find("TagSet"))
    return web.Response(headers=await _set_tags(call, tags))


async def delete_object_tagging(call: Call) -> web.StreamResponse:
    return web.Response(status=204, headers=await _set_tags(call, {}))


async def _set_tags(call: Call, tags: dict[str, str]) -> dict[str, str]:
    """Returns the headers of the answer."""
    authorization.require_with_tags(call, tags)
    stated = conditions.for_write(call.headers, call.bucket, call.key)

    def condition(old: ObjectRecord | None) -> None:
        if old:
            call.permit.require_of(old)
        if stated:
            stated(old)

    record = await call.cluster.store.set_tags(
        call.bucket,
        call.key,
        tags,
        condition,
        version=versioning.asked_version(call),
        authority=versioning.authority_of(call),
    )
    return versioning.of_stored(call, record)
