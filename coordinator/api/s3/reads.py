"""GetObject, HeadObject and GetObjectAttributes."""

import re

from aiohttp import web
from msgspec.structs import replace

from coordinator.api.dates import format_http_date
from coordinator.api.s3 import checksums, conditions, ranges
from coordinator.api.s3.attributes import CONTENT_HEADERS, header_value
from coordinator.api.s3.call import Call, page_size, paging_number
from coordinator.api.s3.documents import Markup, document, element, leaves, respond
from coordinator.api.s3.errors import S3Error, invalid_argument
from coordinator.api.s3.history import lifecycle, locks, versioning
from raidpoly.shards.records import ObjectRecord

# Up to this, a body is sent in one write with its headers.
SINGLE_WRITE_BYTES = 64 << 10

_DEFAULT_HEADERS = {
    "Accept-Ranges": "bytes",
    "Content-Type": "binary/octet-stream",
    # The console shares this origin, so an uploaded page must get an origin of its own.
    "Content-Security-Policy": "sandbox",
    "X-Content-Type-Options": "nosniff",
}
# Chromium's player fetches the file a second time, which an origin of its own may not. The sandbox
# still lets no script run, whatever the file turns out to be.
_MEDIA_SANDBOX = "sandbox allow-same-origin"
_MEDIA_TYPE = re.compile(r"(?i)(?:(?:audio|video)/[\w.-]+|application/ogg) *(?:;[^,]*)?")
_ATTRIBUTES = frozenset({"ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"})


class _Reply:
    """The status and headers of a GET or a HEAD, once `choose` has seen the object."""

    __slots__ = ("_call", "headers", "status")

    def __init__(self, call: Call) -> None:
        self._call = call
        self.status = 200
        self.headers = _DEFAULT_HEADERS.copy()

    def choose(self, record: ObjectRecord) -> tuple[int, int]:
        asked, headers = self._call.headers, self.headers
        self._call.permit.require_of(record)
        self._describe(record)
        if not conditions.wanted(asked, record):
            self.status = 304
            return 0, 0
        span, checksum = None, record.checksum
        if number := ranges.part_number(self._call.query):
            if "range" in asked:
                raise S3Error("InvalidRequest", "Ask for a Range or a partNumber, not both.")
            span = ranges.span_of_part(record, number)
            if record.parts:
                headers["x-amz-mp-parts-count"] = str(len(record.parts))
                value = record.parts[number - 1].checksum
                checksum = replace(checksum, value=value) if checksum and value else None
        elif "range" in asked and conditions.range_applies(asked, record):
            span = ranges.parse_range(asked["range"], record.size)
            if span:
                checksum = None  # A client would check the range against it.
        start, end = span or (0, record.size)
        if span and start < end:
            self.status = 206
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{record.size}"
        if asked.get("x-amz-checksum-mode", "").upper() == "ENABLED":
            headers.update(checksums.as_headers(checksum))
        headers["Content-Length"] = str(end - start)
        return start, end

    def _describe(self, record: ObjectRecord) -> None:
        headers = self.headers
        headers["ETag"] = conditions.quoted(record.etag)
        headers["Last-Modified"] = format_http_date(conditions.modified_seconds(record))
        for name, value in record.attributes.headers.items():
            headers[CONTENT_HEADERS.get(name, name)] = value
        if record.attributes.tags:
            headers["x-amz-tagging-count"] = str(len(record.attributes.tags))
        call = self._call
        headers |= versioning.of_stored(call, record)
        if "versionId" not in call.query:
            headers |= lifecycle.as_headers(call, record)
        if record.lock and call.permit.is_by_role:
            headers |= locks.as_headers(record.lock)
        for name, value in call.query.items():
            if value and name.startswith("response-") and (header := CONTENT_HEADERS.get(name[9:])):
                headers[header] = header_value(name, value)
        if _MEDIA_TYPE.fullmatch(headers["Content-Type"]):
            headers["Content-Security-Policy"] = _MEDIA_SANDBOX


async def head_object(call: Call) -> web.StreamResponse:
    reply = _Reply(call)
    reply.choose(await call.cluster.store.head(*versioning.subject_of(call)))
    return web.Response(status=reply.status, headers=reply.headers)


async def get_object(call: Call) -> web.StreamResponse:
    reply, version = _Reply(call), versioning.asked_version(call)
    async with call.cluster.store.open(call.bucket, call.key, reply.choose, version) as opened:
        size = opened.end - opened.start
        call.ticket.reserve_transfer(size)
        if size <= SINGLE_WRITE_BYTES:
            body = await opened.read_at_once()
            return web.Response(status=reply.status, headers=reply.headers, body=body)
        # Pulled before the headers go out, so that an unreadable object gets a proper error.
        chunk = await anext(opened.chunks)
        response = await call.begin(reply.status, reply.headers)
        await call.send(chunk)
        async for chunk in opened.chunks:
            await call.send(chunk)
        return response


async def get_object_attributes(call: Call) -> web.StreamResponse:
    asked = call.headers.get("x-amz-object-attributes", "")
    names = {name.strip() for name in asked.split(",")}
    if not names <= _ATTRIBUTES:
        raise invalid_argument(
            "x-amz-object-attributes",
            asked,
            f"x-amz-object-attributes lists some of {', '.join(sorted(_ATTRIBUTES))}.",
        )
    record = await call.cluster.store.head(*versioning.subject_of(call))
    call.permit.require_of(record)
    headers = {"Last-Modified": format_http_date(conditions.modified_seconds(record))}
    headers |= versioning.of_stored(call, record)
    if not conditions.wanted(call.headers, record):
        return web.Response(status=304, headers=headers)
    found = {
        "ETag": leaves(ETag=record.etag),
        "StorageClass": leaves(StorageClass="STANDARD"),
        "ObjectSize": leaves(ObjectSize=record.size),
    }
    if record.checksum:
        found["Checksum"] = element("Checksum", **checksums.as_fields(record.checksum))
    if record.parts:
        found["ObjectParts"] = _object_parts(call, record)
    children = (markup for name, markup in found.items() if name in names)
    return respond(document("GetObjectAttributesResponse", *children), headers)


def _object_parts(call: Call, record: ObjectRecord) -> Markup:
    limit = page_size(call.headers, "x-amz-max-parts")
    marker = paging_number(call.headers, "x-amz-part-number-marker") or 0
    later = [part for part in record.parts if part.number > marker]
    page = later[:limit]
    field = f"Checksum{record.checksum.algorithm if record.checksum else ''}"
    return element(
        "ObjectParts",
        *(element("Part", PartNumber=p.number, Size=p.size, **{field: p.checksum}) for p in page),
        PartsCount=len(record.parts),
        PartNumberMarker=marker,
        NextPartNumberMarker=page[-1].number if page else marker,
        MaxParts=limit,
        IsTruncated=len(later) > limit,
    )
