"""ListObjects in both versions, ListObjectVersions and ListMultipartUploads."""

import base64
import re
from collections.abc import Iterator
from urllib.parse import quote

from aiohttp import web

from coordinator.api.s3.address import parse_upload_id, parse_version
from coordinator.api.s3.call import Call, page_size
from coordinator.api.s3.documents import (
    Markup,
    Value,
    document,
    element,
    escape,
    precise_timestamp,
    respond,
    timestamp,
)
from coordinator.api.s3.errors import invalid_argument
from coordinator.catalog.namespace import listing
from coordinator.catalog.namespace.listing import E, Page, Scope
from coordinator.catalog.namespace.objects import Entry
from coordinator.catalog.namespace.uploads import Upload
from coordinator.catalog.namespace.versions import Entry as VersionEntry
from raidpoly.shards.records import version_text

# What a page of the longest keys can come to, as rows, as text and as bytes.
_ITEM_BYTES = 2 << 10
_AMBIGUOUS = re.compile("[%+\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class _Listing:
    def __init__(self, call: Call, after: str, limit_name: str = "max-keys") -> None:
        query = call.query
        self._call = call
        self._encoding = query.get("encoding-type")
        if self._encoding not in (None, "url"):
            raise invalid_argument(
                "encoding-type", self._encoding, "encoding-type must be url, or left out."
            )
        limit = page_size(query, limit_name)
        call.ticket.reserve(limit * _ITEM_BYTES)
        prefix, delimiter = query.get("prefix", ""), query.get("delimiter", "")
        self.scope = Scope(call.bucket, prefix, delimiter, after, limit)

    def name(self, text: str | None) -> str | None:
        """A key or a part of one, as the client asked to have it."""
        return quote(text) if text and self._encoding else text

    async def objects(self) -> Page[Entry]:
        catalog = self._call.cluster.catalog
        run = catalog.scan if self.scope.delimiter else catalog.read
        return await run(listing.list_objects, self.scope)

    def fields(self, page: Page[E]) -> dict[str, Value]:
        return {
            "Prefix": self.name(self.scope.prefix),
            "Delimiter": self.name(self.scope.delimiter or None),
            "EncodingType": self._encoding,
            "IsTruncated": page.truncated,
        }

    def entries(self, page: Page[Entry], extra: str) -> Markup:
        """Written out by hand: a page has a thousand of these."""
        name = quote if self._encoding else escape
        return Markup(
            "".join(
                f"<Contents><Key>{name(entry.key)}</Key>"
                f"<LastModified>{timestamp(entry.modified_ns)}</LastModified>"
                f"<ETag>&quot;{entry.etag}&quot;</ETag><Size>{entry.size}</Size>"
                f"{extra}<StorageClass>STANDARD</StorageClass></Contents>"
                for entry in page.items
                if not isinstance(entry, str)
            )
        )

    def versions(self, page: Page[VersionEntry], latest: set[bytes]) -> Markup:
        name, owner = quote if self._encoding else escape, self._call.owner()
        # This is raidpoly's own. A restore tells apart versions of one second.
        time_text = precise_timestamp if self._call.query.get("precise-times") else timestamp

        def describe(entry: VersionEntry) -> str:
            common = (
                f"<Key>{name(entry.key)}</Key><VersionId>{version_text(entry.version)}</VersionId>"
                f"<IsLatest>{'true' if entry.record_id in latest else 'false'}</IsLatest>"
                f"<LastModified>{time_text(entry.modified_ns)}</LastModified>{owner}"
            )
            if entry.etag is None:
                return f"<DeleteMarker>{common}</DeleteMarker>"
            return (
                f"<Version>{common}<ETag>&quot;{entry.etag}&quot;</ETag><Size>{entry.size}</Size>"
                "<StorageClass>STANDARD</StorageClass></Version>"
            )

        return Markup("".join(describe(e) for e in page.items if not isinstance(e, str)))

    def prefixes(self, page: Page[E]) -> Iterator[Markup]:
        for item in page.items:
            if isinstance(item, str):
                yield element("CommonPrefixes", Prefix=self.name(item))


async def list_objects(call: Call) -> web.StreamResponse:
    request = _Listing(call, call.query.get("marker", ""))
    page, scope = await request.objects(), request.scope
    fields = request.fields(page)
    if fields["EncodingType"]:
        # boto3 does not decode this one field and other clients do: encode as little as can be.
        fields["Prefix"] = _AMBIGUOUS.sub(lambda found: quote(found[0]), scope.prefix)
    return respond(
        document(
            "ListBucketResult",
            request.entries(page, call.owner()),
            *request.prefixes(page),
            Name=call.bucket,
            Marker=request.name(scope.after),
            NextMarker=request.name(page.last),
            MaxKeys=scope.limit,
            **fields,
        )
    )


async def list_objects_v2(call: Call) -> web.StreamResponse:
    version = call.query["list-type"]
    if not version:
        return await list_objects(call)
    if version != "2":
        raise invalid_argument("list-type", version, "list-type must be 2, or left out.")
    token, start_after = call.query.get("continuation-token"), call.query.get("start-after")
    request = _Listing(call, decode_token(token) if token else start_after or "")
    page = await request.objects()
    owner = call.owner() if call.query.get("fetch-owner", "").lower() == "true" else ""
    return respond(
        document(
            "ListBucketResult",
            request.entries(page, owner),
            *request.prefixes(page),
            Name=call.bucket,
            StartAfter=request.name(start_after),
            ContinuationToken=token,
            NextContinuationToken=encode_token(page.last),
            KeyCount=len(page.items),
            MaxKeys=request.scope.limit,
            **request.fields(page),
        )
    )


async def list_object_versions(call: Call) -> web.StreamResponse:
    request = _Listing(call, call.query.get("key-marker", ""))
    marker = call.query.get("version-id-marker", "")
    if marker and not request.scope.after:
        raise invalid_argument("version-id-marker", marker, "It needs a key-marker beside it.")
    after = parse_version(marker, "version-id-marker") if marker else None
    page, latest = await call.cluster.catalog.scan(listing.list_versions, request.scope, after)
    last = page.items[-1] if page.truncated else None
    return respond(
        document(
            "ListVersionsResult",
            request.versions(page, latest),
            *request.prefixes(page),
            Name=call.bucket,
            KeyMarker=request.name(request.scope.after),
            VersionIdMarker=marker,
            NextKeyMarker=request.name(page.last),
            NextVersionIdMarker=last
            and version_text("" if isinstance(last, str) else last.version),
            MaxKeys=request.scope.limit,
            **request.fields(page),
        )
    )


async def list_multipart_uploads(call: Call) -> web.StreamResponse:
    request = _Listing(call, call.query.get("key-marker", ""), "max-uploads")
    marker = call.query.get("upload-id-marker", "")
    page = await call.cluster.catalog.scan(
        listing.list_uploads, request.scope, parse_upload_id(marker)
    )
    uploads = (
        element(
            "Upload",
            call.owner("Initiator"),
            call.owner(),
            Key=request.name(upload.key),
            UploadId=upload.id.hex(),
            StorageClass="STANDARD",
            Initiated=timestamp(upload.created_ns),
            ChecksumAlgorithm=upload.details.checksum_algorithm,
            ChecksumType=upload.details.checksum_type,
        )
        for upload in page.items
        if isinstance(upload, Upload)
    )
    last = page.items[-1] if page.truncated else None
    return respond(
        document(
            "ListMultipartUploadsResult",
            *uploads,
            *request.prefixes(page),
            Bucket=call.bucket,
            KeyMarker=request.name(request.scope.after),
            UploadIdMarker=marker,
            NextKeyMarker=request.name(page.last),
            NextUploadIdMarker=last.id.hex() if isinstance(last, Upload) else None,
            MaxUploads=request.scope.limit,
            **request.fields(page),
        )
    )


def encode_token(after: str | None) -> str | None:
    return None if after is None else base64.urlsafe_b64encode(after.encode()).decode()


def decode_token(token: str) -> str:
    try:
        return base64.b64decode(token, b"-_", validate=True).decode()
    except ValueError:
        raise invalid_argument(
            "continuation-token", token, "The continuation token is not one of ours."
        ) from None
