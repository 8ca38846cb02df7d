"""An object's tags."""

from aiohttp import web

from coordinator.api.s3 import conditions
from coordinator.api.s3.attributes import check_tags
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import document, element, malformed, respond


async def get_object_tagging(call: Call) -> web.StreamResponse:
    record = await call.cluster.store.head(call.bucket, call.key)
    tags = (element("Tag", Key=name, Value=value) for name, value in record.attributes.tags.items())
    return respond(document("Tagging", element("TagSet", *tags)))


async def put_object_tagging(call: Call) -> web.StreamResponse:
    tag_set = (await read_document(call, "Tagging")).find("TagSet")
    if tag_set is None:
        raise malformed("it has no TagSet")
    pairs = [(tag.findtext("Key", ""), tag.findtext("Value", "")) for tag in tag_set]
    await _set_tags(call, check_tags(pairs))
    return web.Response()


async def delete_object_tagging(call: Call) -> web.StreamResponse:
    await _set_tags(call, {})
    return web.Response(status=204)


async def _set_tags(call: Call, tags: dict[str, str]) -> None:
    condition = conditions.for_write(call.headers, call.bucket, call.key)
    await call.cluster.store.set_tags(call.bucket, call.key, tags, condition)
