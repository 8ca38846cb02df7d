"""CopyObject and UploadPartCopy. The bytes are copied: objects never share a segment."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from typing import Any

from aiohttp import web
from msgspec.structs import replace

from coordinator.api.auth.gate import Permit
from coordinator.api.s3 import authorization, checksums, conditions, documents, multipart, ranges
from coordinator.api.s3.address import SOURCE_HEADER, Address, parse_copy_source
from coordinator.api.s3.attributes import parse_acl, parse_headers, parse_tag_header
from coordinator.api.s3.body import Digests, require_uploadable
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import Markup
from coordinator.api.s3.errors import S3Error, invalid_argument, translate
from raidpoly.errors import RaidpolyError
from raidpoly.shards.records import Attributes, ObjectRecord

log = logging.getLogger(__name__)

# Clients give up on a silent connection after about a minute.
HEARTBEAT_SECONDS = 5.0


async def copy_object(call: Call) -> web.StreamResponse:
    (source, permit), store, headers = await _source(call), call.cluster.store, call.headers
    new_headers = parse_headers(headers) if _replaces(call, "x-amz-metadata-directive") else None
    new_tags = parse_tag_header(headers) if _replaces(call, "x-amz-tagging-directive") else None
    asked = headers.get("x-amz-checksum-algorithm")
    algorithm = checksums.parse_algorithm(asked) if asked else None
    condition = conditions.for_write(headers, call.bucket, call.key)

    def attributes(old: ObjectRecord) -> Attributes:
        return Attributes(
            old.attributes.headers if new_headers is None else new_headers,
            old.attributes.tags if new_tags is None else new_tags,
            parse_acl(headers),
        )

    def edit(old: ObjectRecord) -> ObjectRecord:
        permit.require_of(old)
        conditions.require_of_source(headers, old)
        if condition:
            condition(old)
        return replace(old, attributes=attributes(old), modified_ns=time.time_ns())

    async def copy() -> Markup:
        async with store.open(*source, lambda record: _span(call, permit, record, None)) as opened:
            old = opened.record
            await conditions.check_early(call)
            chunks = call.ticket.admit_upload(opened.chunks, old.size)
            digests = Digests(algorithm or (old.checksum.algorithm if old.checksum else None))
            async with store.receive(call.bucket, call.key, chunks, digests.observe) as content:
                return _result(
                    await store.put(
                        content, digests.etag, attributes(old), digests.checksum, condition
                    )
                )

    if source != (call.bucket, call.key) or algorithm:
        return await _with_heartbeat(call, copy())
    if new_headers is None and new_tags is None and "x-amz-storage-class" not in headers:
        raise S3Error(
            "InvalidRequest",
            "A copy of an object onto itself must change something. "
            "Set x-amz-metadata-directive to REPLACE.",
        )
    return documents.respond(_result(await store.amend(call.bucket, call.key, edit)))


async def upload_part_copy(call: Call) -> web.StreamResponse:
    (source, permit), store = await _source(call), call.cluster.store
    number = multipart.required_part_number(call)
    upload = await multipart.find_upload(call)
    wanted = call.headers.get("x-amz-copy-source-range")

    async def copy() -> Markup:
        async with store.open(
            *source, lambda record: _span(call, permit, record, wanted)
        ) as opened:
            chunks = call.ticket.admit_upload(opened.chunks, opened.end - opened.start)
            digests = Digests(upload.details.checksum_algorithm)
            async with store.receive(call.bucket, call.key, chunks, digests.observe) as content:
                value = digests.checksum.value if digests.checksum else None
                part = await store.put_part(content, upload.id, number, digests.etag, value)
        return documents.document(
            "CopyPartResult",
            LastModified=documents.timestamp(part.modified_ns),
            ETag=conditions.quoted(part.etag),
            **{f"Checksum{digests.algorithm}": value},
        )

    return await _with_heartbeat(call, copy())


async def _source(call: Call) -> tuple[Address, Permit]:
    source = parse_copy_source(call.headers[SOURCE_HEADER])
    return source, await authorization.admit_source(call, source)


def _replaces(call: Call, directive: str) -> bool:
    value = call.headers.get(directive, "COPY").upper()
    if value not in ("COPY", "REPLACE"):
        raise invalid_argument(
            directive, call.headers[directive], f"{directive} must be COPY or REPLACE."
        )
    return value == "REPLACE"


def _span(call: Call, permit: Permit, record: ObjectRecord, header: str | None) -> tuple[int, int]:
    permit.require_of(record)
    conditions.require_of_source(call.headers, record)
    start, end = ranges.parse_copy_range(header, record.size) if header else (0, record.size)
    require_uploadable(end - start)
    return start, end


def _result(record: ObjectRecord) -> Markup:
    return documents.document(
        "CopyObjectResult",
        LastModified=documents.timestamp(record.modified_ns),
        ETag=conditions.quoted(record.etag),
        **checksums.as_fields(record.checksum),
    )


async def _with_heartbeat(call: Call, work: Coroutine[Any, Any, Markup]) -> web.StreamResponse:
    """As in S3, a long copy answers 200 early, sends blanks, and ends with a result or an error."""
    task = asyncio.create_task(work)
    try:
        await asyncio.wait([task], timeout=HEARTBEAT_SECONDS)
        if task.done():
            return documents.respond(task.result())
        response = await call.begin(200, {"Content-Type": documents.CONTENT_TYPE})
        await call.send(documents.DECLARATION)
        while not task.done():
            await call.send(b" ")
            await asyncio.wait([task], timeout=HEARTBEAT_SECONDS)
        try:
            outcome = task.result()
        except RaidpolyError as error:
            log.warning("a copy failed: %s", error)
            outcome = documents.error_document(translate(error, call.query), call.id)
        await call.send(documents.encode(outcome))
        return response
    finally:
        if task.cancel():
            await asyncio.wait([task])
