"""Multipart uploads, from creation to completion."""

from aiohttp import web

from coordinator.api.s3 import checksums, conditions, ranges
from coordinator.api.s3.address import parse_upload_id
from coordinator.api.s3.assembly import Completion
from coordinator.api.s3.attributes import parse_attributes
from coordinator.api.s3.body import LARGE_DOCUMENT_BYTES, Body, read_document
from coordinator.api.s3.call import Call, page_size, paging_number
from coordinator.api.s3.documents import document, element, legible, respond, timestamp
from coordinator.api.s3.errors import S3Error, invalid_argument
from coordinator.api.s3.history import locks
from coordinator.api.s3.writes import describe_new
from coordinator.catalog.namespace import objects, uploads
from coordinator.catalog.namespace.uploads import Upload, UploadDetails, UploadedPart
from coordinator.catalog.transactions.database import Sql
from coordinator.errors import NoSuchUploadError
from raidpoly.shards.records import ObjectRecord


async def create_multipart_upload(call: Call) -> web.StreamResponse:
    algorithm, kind = None, call.headers.get("x-amz-checksum-type", "").upper() or None
    headers = {}
    if asked := call.headers.get("x-amz-checksum-algorithm"):
        algorithm = checksums.parse_algorithm(asked)
        kind = kind or checksums.TYPES[algorithm][0]
        headers = {"x-amz-checksum-algorithm": algorithm, "x-amz-checksum-type": kind}
    if kind and kind not in checksums.TYPES.get(algorithm or "", ()):
        raise S3Error(
            "InvalidRequest", f"x-amz-checksum-algorithm must name one that can be {kind!a}."
        )
    details = UploadDetails(parse_attributes(call.headers), algorithm, kind, locks.asked_lock(call))
    await conditions.check_early(call)
    call.cluster.catalog.require_room()
    upload = await call.cluster.catalog.write(uploads.create, call.bucket, call.key, details)
    result = document(
        "InitiateMultipartUploadResult",
        Bucket=call.bucket,
        Key=legible(call.key),
        UploadId=upload.hex(),
    )
    return respond(result, headers)


async def upload_part(call: Call) -> web.StreamResponse:
    store, number = call.cluster.store, required_part_number(call)
    upload = await find_upload(call)
    body = Body(call, upload.details.checksum_algorithm)
    async with store.receive(call.bucket, call.key, body.as_upload(), body.observe) as content:
        body.verify()
        checksum = body.checksum
        kept = checksum.value if checksum and upload.details.checksum_algorithm else None
        await store.put_part(content, upload.id, number, body.etag, kept)
    headers = {"ETag": conditions.quoted(body.etag)}
    if checksum:
        headers[checksums.HEADERS[checksum.algorithm]] = checksum.value
    return web.Response(headers=headers)


async def complete_multipart_upload(call: Call) -> web.StreamResponse:
    condition = conditions.for_write(call.headers, call.bucket, call.key)
    # A checksum among these headers is the object's, not the document's.
    root = await read_document(
        call, "CompleteMultipartUpload", LARGE_DOCUMENT_BYTES, checksummed=False
    )
    completion = Completion.parse(root, call.headers)
    store, upload = call.cluster.store, parse_upload_id(call.query["uploadId"])

    def if_made_by_this(record: ObjectRecord) -> ObjectRecord:
        if not (upload and record.upload == upload and completion.describes(record)):
            raise NoSuchUploadError
        return record

    try:
        record = await store.complete_upload(
            call.bucket, call.key, upload, completion.assemble, condition
        )
    except NoSuchUploadError:
        # A client that missed the answer asks again. The first attempt may have committed and
        # then failed to reach the disks, so the record is written anew before it is acknowledged.
        stored = await call.cluster.catalog.read(objects.find, call.bucket, call.key)
        if not stored:
            raise
        if_made_by_this(stored.record)
        record = await store.amend(call.bucket, call.key, if_made_by_this)
    return respond(
        document(
            "CompleteMultipartUploadResult",
            Location=call.object_url(),
            Bucket=call.bucket,
            Key=legible(call.key),
            ETag=conditions.quoted(record.etag),
            **checksums.as_fields(record.checksum),
        ),
        describe_new(call, record),
    )


async def abort_multipart_upload(call: Call) -> web.StreamResponse:
    upload = parse_upload_id(call.query["uploadId"])
    await call.cluster.store.abort_upload(call.bucket, call.key, upload)
    return web.Response(status=204)


async def list_parts(call: Call) -> web.StreamResponse:
    limit = page_size(call.query, "max-parts")
    marker = paging_number(call.query, "part-number-marker") or 0
    upload_id = parse_upload_id(call.query["uploadId"])

    def look_up(sql: Sql) -> tuple[Upload, list[UploadedPart]]:
        upload = uploads.get(sql, call.bucket, call.key, upload_id)
        return upload, uploads.parts(sql, upload_id, marker, limit + 1)

    upload, found = await call.cluster.catalog.read(look_up)
    page, algorithm = found[:limit], upload.details.checksum_algorithm
    parts = (
        element(
            "Part",
            PartNumber=part.number,
            LastModified=timestamp(part.modified_ns),
            ETag=conditions.quoted(part.etag),
            Size=part.size,
            **{f"Checksum{algorithm}": part.checksum},
        )
        for part in page
    )
    return respond(
        document(
            "ListPartsResult",
            call.owner("Initiator"),
            call.owner(),
            *parts,
            Bucket=call.bucket,
            Key=legible(call.key),
            UploadId=upload.id.hex(),
            StorageClass="STANDARD",
            PartNumberMarker=marker,
            NextPartNumberMarker=page[-1].number if page else marker,
            MaxParts=limit,
            IsTruncated=0 < limit < len(found),
            ChecksumAlgorithm=algorithm,
            ChecksumType=upload.details.checksum_type,
        )
    )


async def find_upload(call: Call) -> Upload:
    upload = parse_upload_id(call.query["uploadId"])
    found = await call.cluster.catalog.read(uploads.get, call.bucket, call.key, upload)
    await conditions.check_early(call)
    return found


def required_part_number(call: Call) -> int:
    number = ranges.part_number(call.query)
    if number is None:
        raise invalid_argument("partNumber", None, "A part needs its partNumber.")
    return number
