"""PutObject, DeleteObject and DeleteObjects."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from aiohttp import web

from coordinator.api.auth.rules import actions
from coordinator.api.s3 import checksums, conditions
from coordinator.api.s3.address import check_key, parse_version
from coordinator.api.s3.attributes import parse_attributes
from coordinator.api.s3.body import LARGE_DOCUMENT_BYTES, Body, read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import Markup, document, element, malformed, respond
from coordinator.api.s3.errors import (
    VERSION_HEADER,
    S3Error,
    marker_headers,
    not_implemented,
    translate,
)
from coordinator.api.s3.history import lifecycle, locks, versioning
from coordinator.catalog.namespace import buckets
from coordinator.catalog.namespace.locks import Authority
from coordinator.catalog.namespace.versions import Entry
from coordinator.errors import ForbiddenError, NoSuchKeyError, RefusedError
from raidpoly.shards.records import NULL_VERSION, DeleteMarker, ObjectRecord, version_text

MAX_DELETES = 1000

_Outcome = DeleteMarker | Entry | RefusedError | None
"""The marker that was made, the version that went, or the refusal."""


class _Group(NamedTuple):
    authority: Authority | None
    """None for keys that name no version."""
    etag: str | None
    alone: int | None
    """A key with a condition has a commit to itself."""


async def put_object(call: Call) -> web.StreamResponse:
    store = call.cluster.store
    attributes, lock = parse_attributes(call.headers), locks.asked_lock(call)
    condition = conditions.for_write(call.headers, call.bucket, call.key)
    asked = call.headers.get("x-amz-checksum-algorithm")
    body = Body(call, checksums.parse_algorithm(asked) if asked else None)
    if "expect" in call.headers:  # Otherwise the body is on its way already.
        await conditions.check_early(call)
    async with store.receive(call.bucket, call.key, body.as_upload(), body.observe) as content:
        body.verify()
        record = await store.put(content, body.etag, attributes, body.checksum, condition, lock)
    headers = {"ETag": conditions.quoted(record.etag), **checksums.as_headers(record.checksum)}
    return web.Response(headers=headers | describe_new(call, record))


def describe_new(call: Call, record: ObjectRecord) -> dict[str, str]:
    return versioning.of_new(record) | lifecycle.as_headers(call, record)


async def delete_object(call: Call) -> web.StreamResponse:
    condition = conditions.for_write(call.headers, call.bucket, call.key)
    store, version = call.cluster.store, versioning.asked_version(call)
    if version is None:
        (marker,) = await store.delete(call.bucket, [call.key], condition)
        return web.Response(status=204, headers=marker_headers(marker.version) if marker else {})
    named = [(call.key, version)]
    (gone,) = await store.delete_versions(
        call.bucket, named, versioning.authority_of(call), condition
    )
    if isinstance(gone, RefusedError):
        raise gone
    if gone and gone.etag is None:
        return web.Response(status=204, headers=marker_headers(version))
    return web.Response(status=204, headers={VERSION_HEADER: version_text(version)})


async def delete_objects(call: Call) -> web.StreamResponse:
    await call.cluster.catalog.read(buckets.get, call.bucket)
    root = await read_document(call, "Delete", LARGE_DOCUMENT_BYTES)
    entries = root.findall("Object")
    if not 0 < len(entries) <= MAX_DELETES or not all(e.findtext("Key") for e in entries):
        raise malformed(f"it must name 1 to {MAX_DELETES} objects, each by its Key")
    quiet = root.findtext("Quiet", "").strip().lower() == "true"
    outcomes: dict[int, _Outcome] = {}
    # Those that can share a commit, each with its place in the request.
    groups: defaultdict[_Group, list[tuple[int, str, str]]] = defaultdict(list)
    for at, entry in enumerate(entries):
        key, text = entry.findtext("Key", ""), entry.findtext("VersionId") or None
        try:
            _check_entry(entry)
            version = parse_version(text) if text else NULL_VERSION
            call.require(actions.DELETE_OBJECT, key, text)
        except (S3Error, ForbiddenError) as error:
            outcomes[at] = error
            continue
        etag = entry.findtext("ETag")
        authority = versioning.authority_of(call, key) if text else None
        groups[_Group(authority, etag, None if etag is None else at)].append((at, key, version))
    for group, members in groups.items():
        done = await _delete_group(call, group, [(key, version) for _, key, version in members])
        outcomes.update(zip((at for at, _, _ in members), done, strict=True))
    results = (
        _describe(call, entry, outcomes[at])
        for at, entry in enumerate(entries)
        if not quiet or isinstance(outcomes[at], RefusedError)
    )
    return respond(document("DeleteResult", *results))


async def _delete_group(
    call: Call, group: _Group, named: list[tuple[str, str]]
) -> Sequence[_Outcome]:
    store, condition = call.cluster.store, None
    if group.etag is not None:
        condition = conditions.for_write({"if-match": group.etag}, call.bucket, named[0][0])
    if group.authority is not None:
        return await store.delete_versions(call.bucket, named, group.authority, condition)
    try:
        return await store.delete(call.bucket, [key for key, _ in named], condition)
    except (S3Error, NoSuchKeyError) as error:
        return [error] * len(named)


def _describe(call: Call, entry: Element, outcome: _Outcome) -> Markup:
    key, version = entry.findtext("Key"), entry.findtext("VersionId")
    if isinstance(outcome, RefusedError):
        code = translate(outcome, call.query).code
        return element("Error", Key=key, VersionId=version, Code=code, Message=str(outcome))
    if outcome is None or (isinstance(outcome, Entry) and outcome.etag is not None):
        return element("Deleted", Key=key, VersionId=version)
    marker = version_text(outcome.version)
    return element(
        "Deleted", Key=key, VersionId=version, DeleteMarker=True, DeleteMarkerVersionId=marker
    )


def _check_entry(entry: Element) -> None:
    check_key(entry.findtext("Key", ""))
    for child in entry:
        if child.tag not in ("Key", "VersionId", "ETag"):
            raise not_implemented(f"the condition {child.tag[:40]!a} on a delete")
