"""CopyObject and UploadPartCopy. A whole object's copy shares its segments where it can."""

import asyncio
import contextlib
import logging
from collections.abc import Coroutine, Iterator
from functools import partial
from typing import Any, NamedTuple

from aiohttp import web
from msgspec.structs import replace

from coordinator.api.auth.gate import Permit
from coordinator.api.s3 import authorization, checksums, conditions, documents, multipart, ranges
from coordinator.api.s3.address import SOURCE_HEADER, parse_copy_source
from coordinator.api.s3.attributes import parse_acl, parse_headers, parse_tag_header
from coordinator.api.s3.body import Digests, require_uploadable
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import Markup
from coordinator.api.s3.errors import S3Error, invalid_argument, translate
from coordinator.api.s3.history import locks
from coordinator.api.s3.quota import within_quota
from coordinator.api.s3.writes import describe_new
from coordinator.catalog.namespace import edits
from coordinator.errors import DeleteMarkerError
from coordinator.objects.store import Source
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.files import STORED_ELEMENT, STORED_HEADER
from raidpoly.shards.records import Attributes, ObjectRecord, version_text

log = logging.getLogger(__name__)

# Clients give up on a silent connection after about a minute.
HEARTBEAT_SECONDS = 5.0
# S3 lets an object be copied onto itself for these alone.
_CHANGES = "x-amz-storage-class", "x-amz-server-side-encryption"


class _Answer(NamedTuple):
    body: Markup
    headers: dict[str, str]
    """Lost if the answer has had to begin early."""


async def copy_object(call: Call) -> web.StreamResponse:
    (source, permit), store, headers = await _source(call), call.cluster.store, call.headers
    new_headers = parse_headers(headers) if _replaces(call, "x-amz-metadata-directive") else None
    new_tags = parse_tag_header(headers) if _replaces(call, "x-amz-tagging-directive") else None
    asked = headers.get("x-amz-checksum-algorithm")
    algorithm = checksums.parse_algorithm(asked) if asked else None
    condition = conditions.for_write(headers, call.bucket, call.key)

    lock = locks.asked_lock(call)

    def attributes(old: ObjectRecord) -> Attributes:
        return Attributes(
            old.attributes.headers if new_headers is None else new_headers,
            old.attributes.tags if new_tags is None else new_tags,
            parse_acl(headers),
        )

    def as_shared(old: ObjectRecord) -> ObjectRecord | None:
        permit.require_of(old)
        conditions.require_of_source(headers, old)
        if algorithm and not _has_whole_checksum(old, algorithm):
            return None
        new = edits.as_copy(old, call.bucket, call.key)
        return replace(new, attributes=attributes(old), lock=lock)

    async def copy() -> _Answer:
        choose = partial(_span, call, permit, None)
        async with store.open(source.bucket, source.key, choose, source.version) as opened:
            old = opened.record
            await conditions.check_early(call)
            chunks = call.ticket.admit_upload(within_quota(call, opened.chunks, old.size), old.size)
            digests = Digests(algorithm or (old.checksum.algorithm if old.checksum else None))
            async with store.receive(call.bucket, call.key, chunks, digests.observe) as content:
                new = await store.put(
                    content, digests.etag, attributes(old), digests.checksum, condition, lock
                )
        return _result(call, permit, old, new)

    is_changed = new_headers is not None or new_tags is not None or algorithm or lock
    if (
        source == (call.bucket, call.key, None)
        and not is_changed
        and headers.keys().isdisjoint(_CHANGES)
    ):
        raise S3Error(
            "InvalidRequest",
            "A copy of an object onto itself must change something. "
            "Set x-amz-metadata-directive to REPLACE.",
        )
    with _refusing_markers():
        if shared := await store.share(source, as_shared, condition):
            return documents.respond(*_result(call, permit, *shared))
        return await _with_heartbeat(call, copy())


async def upload_part_copy(call: Call) -> web.StreamResponse:
    (source, permit), store = await _source(call), call.cluster.store
    number = multipart.required_part_number(call)
    upload = await multipart.find_upload(call)
    choose = partial(_span, call, permit, call.headers.get("x-amz-copy-source-range"))

    async def copy() -> _Answer:
        async with store.open(source.bucket, source.key, choose, source.version) as opened:
            size = opened.end - opened.start
            chunks = call.ticket.admit_upload(within_quota(call, opened.chunks, size), size)
            digests = Digests(upload.details.checksum_algorithm)
            async with store.receive(call.bucket, call.key, chunks, digests.observe) as content:
                value = digests.checksum.value if digests.checksum else None
                part = await store.put_part(content, upload.id, number, digests.etag, value)
        result = documents.document(
            "CopyPartResult",
            LastModified=documents.timestamp(part.modified_ns),
            ETag=conditions.quoted(part.etag),
            **{f"Checksum{digests.algorithm}": value},
        )
        return _Answer(result, _of_source(permit, opened.record))

    with _refusing_markers():
        return await _with_heartbeat(call, copy())


async def _source(call: Call) -> tuple[Source, Permit]:
    source = parse_copy_source(call.headers[SOURCE_HEADER])
    return source, await authorization.admit_source(call, source)


@contextlib.contextmanager
def _refusing_markers() -> Iterator[None]:
    try:
        yield
    except DeleteMarkerError:
        raise S3Error("InvalidRequest", "A delete marker cannot be a copy's source.") from None


def _has_whole_checksum(record: ObjectRecord, algorithm: str) -> bool:
    checksum = record.checksum
    return bool(checksum and (checksum.algorithm, checksum.type) == (algorithm, "FULL_OBJECT"))


def _replaces(call: Call, directive: str) -> bool:
    value = call.headers.get(directive, "COPY").upper()
    if value not in ("COPY", "REPLACE"):
        raise invalid_argument(
            directive, call.headers[directive], f"{directive} must be COPY or REPLACE."
        )
    return value == "REPLACE"


def _span(call: Call, permit: Permit, header: str | None, record: ObjectRecord) -> tuple[int, int]:
    permit.require_of(record)
    conditions.require_of_source(call.headers, record)
    start, end = ranges.parse_copy_range(header, record.size) if header else (0, record.size)
    require_uploadable(end - start)
    return start, end


def _result(call: Call, permit: Permit, old: ObjectRecord, new: ObjectRecord) -> _Answer:
    result = documents.document(
        "CopyObjectResult",
        LastModified=documents.timestamp(new.modified_ns),
        ETag=conditions.quoted(new.etag),
        **checksums.as_fields(new.checksum),
        **{STORED_ELEMENT: old.modified_ns if STORED_HEADER in call.headers else None},
    )
    return _Answer(result, describe_new(call, new) | _of_source(permit, old))


def _of_source(permit: Permit, record: ObjectRecord) -> dict[str, str]:
    is_versioned = record.order or permit.settings.versioning
    return {"x-amz-copy-source-version-id": version_text(record.version)} if is_versioned else {}


async def _with_heartbeat(call: Call, work: Coroutine[Any, Any, _Answer]) -> web.StreamResponse:
    """As in S3, a long copy answers 200 early, sends blanks, and ends with a result or an error."""
    task = asyncio.create_task(work)
    try:
        await asyncio.wait([task], timeout=HEARTBEAT_SECONDS)
        if task.done():
            return documents.respond(*task.result())
        response = await call.begin(200, {"Content-Type": documents.CONTENT_TYPE})
        await call.send(documents.DECLARATION)
        while not task.done():
            await call.send(b" ")
            await asyncio.wait([task], timeout=HEARTBEAT_SECONDS)
        try:
            outcome = task.result().body
        except RaidpolyError as error:
            log.warning("a copy failed: %s", error)
            outcome = documents.error_document(translate(error, call.query), call.id)
        await call.send(documents.encode(outcome))
        return response
    finally:
        if task.cancel():
            await asyncio.wait([task])
