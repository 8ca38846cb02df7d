"""PutObject, DeleteObject and DeleteObjects."""

from xml.etree.ElementTree import Element

from aiohttp import web

from coordinator.api.auth.rules import actions
from coordinator.api.s3 import checksums, conditions
from coordinator.api.s3.address import check_key, require_null_version
from coordinator.api.s3.attributes import parse_attributes
from coordinator.api.s3.body import LARGE_DOCUMENT_BYTES, Body, read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import document, element, malformed, respond
from coordinator.api.s3.errors import S3Error, not_implemented, translate
from coordinator.catalog.namespace import buckets
from coordinator.errors import ForbiddenError, NoSuchKeyError

MAX_DELETES = 1000


async def put_object(call: Call) -> web.StreamResponse:
    store = call.cluster.store
    attributes = parse_attributes(call.headers)
    condition = conditions.for_write(call.headers, call.bucket, call.key)
    asked = call.headers.get("x-amz-checksum-algorithm")
    body = Body(call, checksums.parse_algorithm(asked) if asked else None)
    if "expect" in call.headers:  # Otherwise the body is on its way already.
        await conditions.check_early(call)
    async with store.receive(call.bucket, call.key, body.as_upload(), body.observe) as content:
        body.verify()
        record = await store.put(content, body.etag, attributes, body.checksum, condition)
    headers = {"ETag": conditions.quoted(record.etag), **checksums.as_headers(record.checksum)}
    return web.Response(headers=headers)


async def delete_object(call: Call) -> web.StreamResponse:
    condition = conditions.for_write(call.headers, call.bucket, call.key)
    await call.cluster.store.delete(call.bucket, [call.key], condition)
    return web.Response(status=204)


async def delete_objects(call: Call) -> web.StreamResponse:
    await call.cluster.catalog.read(buckets.get, call.bucket)
    root = await read_document(call, "Delete", LARGE_DOCUMENT_BYTES)
    entries = root.findall("Object")
    if not 0 < len(entries) <= MAX_DELETES or not all(e.findtext("Key") for e in entries):
        raise malformed(f"it must name 1 to {MAX_DELETES} objects, each by its Key")
    quiet = root.findtext("Quiet", "").strip().lower() == "true"
    store, together, results = call.cluster.store, [], []
    for entry in entries:
        key, version = entry.findtext("Key", ""), entry.findtext("VersionId")
        try:
            _check_entry(entry)
            call.require(actions.DELETE_OBJECT, key, version or None)
            if (etag := entry.findtext("ETag")) is not None:
                condition = conditions.for_write({"if-match": etag}, call.bucket, key)
                await store.delete(call.bucket, [key], condition)
            else:
                together.append(key)
        except (S3Error, NoSuchKeyError, ForbiddenError) as error:
            fields = {"Code": translate(error, call.query).code, "Message": str(error)}
            results.append(element("Error", Key=key, VersionId=version, **fields))
        else:
            if not quiet:
                results.append(element("Deleted", Key=key, VersionId=version))
    if together:
        await store.delete(call.bucket, together)
    return respond(document("DeleteResult", *results))


def _check_entry(entry: Element) -> None:
    check_key(entry.findtext("Key", ""))
    require_null_version(entry.findtext("VersionId") or "null")
    for child in entry:
        if child.tag not in ("Key", "VersionId", "ETag"):
            raise not_implemented(f"the condition {child.tag[:40]!a} on a delete")
