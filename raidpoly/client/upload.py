"""Sends one object: in one request, or as parts in parallel."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import TypeVar
from xml.etree import ElementTree

from raidpoly.client.bookmarks import Bookmark, bookmark_for
from raidpoly.client.errors import AccessDeniedError, IntegrityError, NotFoundError, RequestError
from raidpoly.client.parallel import run_parallel
from raidpoly.client.parts import FilePart, Part, Source, cut
from raidpoly.client.transport import Transport, text_of
from raidpoly.errors import RaidpolyError

T = TypeVar("T")

CHECKSUM_HEADER = "x-amz-checksum-crc32"
PARALLEL_PARTS = 4
ABORT_SECONDS = 3.0


class Upload:
    """The coordinator checks each part against its CRC-32 before it commits anything."""

    def __init__(
        self, transport: Transport, bucket: str, key: str, progress: Callable[[int], None] | None
    ) -> None:
        self.size = 0
        self._transport, self._bucket, self._key = transport, bucket, key
        self._progress = progress

    async def run(self, source: Source, headers: Mapping[str, str], *, resume: bool = False) -> str:
        """Returns the ETag."""
        async with contextlib.aclosing(cut(source)) as parts:
            with contextlib.closing(await anext(parts)) as first:
                if first.last:
                    etag, _ = await self._in_bucket(lambda: self._send(first, {}, headers))
                    self.size = first.size
                    return etag
                if not (resume and isinstance(source, os.PathLike) and isinstance(first, FilePart)):
                    return await self._multipart(first, parts, headers, None)
                target = self._transport.connection.endpoint, self._bucket, self._key
                with bookmark_for(target, source, headers) as bookmark:
                    return await self._multipart(first, parts, headers, bookmark)

    async def _multipart(
        self,
        first: Part,
        rest: AsyncIterator[Part],
        headers: Mapping[str, str],
        bookmark: Bookmark | None,
    ) -> str:
        upload_id, stored = await self._resume(bookmark) if bookmark else ("", {})
        if not upload_id:
            kind = {"x-amz-checksum-algorithm": "CRC32", "x-amz-checksum-type": "FULL_OBJECT"}
            begun = await self._in_bucket(lambda: self._post({"uploads": ""}, {**headers, **kind}))
            upload_id = text_of(begun, "UploadId")
        if bookmark:
            bookmark.keep(upload_id)
        upload = {"uploadId": upload_id}
        sent: dict[int, tuple[str, str]] = {}

        async def numbered() -> AsyncIterator[tuple[int, Part]]:
            yield (number := 1), first
            async for part in rest:
                yield (number := number + 1), part

        async def send(item: tuple[int, Part]) -> None:
            number, part = item
            with contextlib.closing(part):
                if number in stored and stored[number].strip('"') == await part.md5():
                    sent[number] = stored[number], await part.checksum()
                    (self._progress or part.on_sent)(part.size)
                else:
                    sent[number] = await self._send(part, {**upload, "partNumber": str(number)}, {})
            self.size += part.size

        try:
            await run_parallel(numbered(), send, PARALLEL_PARTS)
            size = {"x-amz-mp-object-size": str(self.size)}
            etag = text_of(await self._post(upload, size, _completion(sent)), "ETag")
        except BaseException as error:
            # What was refused would be refused again, and its parts would only take up room.
            is_refused = isinstance(error, IntegrityError) or (
                isinstance(error, RequestError) and 400 <= error.status < 500
            )
            if bookmark and is_refused:
                bookmark.drop()
            if not bookmark or is_refused:
                await self._abort(upload_id)
            raise
        if bookmark:
            bookmark.drop()
        return etag

    async def _resume(self, bookmark: Bookmark) -> tuple[str, dict[int, str]]:
        """The id of the earlier upload, if it can go on, and the ETag of each of its parts."""
        if bookmark.upload and not bookmark.is_current:
            await self._abort(bookmark.upload)
        if not bookmark.is_current:
            return "", {}
        query, stored = {"uploadId": bookmark.upload}, {}
        while True:
            try:
                response = await self._transport.request(
                    "GET", self._bucket, self._key, query=query
                )
            except (NotFoundError, AccessDeniedError):
                return "", {}
            page = await self._transport.document(response)
            for part in page.iterfind("{*}Part"):
                stored[int(text_of(part, "PartNumber"))] = text_of(part, "ETag")
            if text_of(page, "IsTruncated") != "true":
                return bookmark.upload, stored
            query["part-number-marker"] = text_of(page, "NextPartNumberMarker")

    async def _abort(self, upload: str) -> None:
        """If this fails too, the upload stays invisible until it expires."""
        with contextlib.suppress(RaidpolyError, TimeoutError):
            async with asyncio.timeout(ABORT_SECONDS):
                query = {"uploadId": upload}
                await self._transport.request("DELETE", self._bucket, self._key, query=query)

    async def _send(
        self, part: Part, query: Mapping[str, str], headers: Mapping[str, str]
    ) -> tuple[str, str]:
        part.on_sent = self._progress or part.on_sent
        checksum = await part.checksum()
        response = await self._transport.request(
            "PUT",
            self._bucket,
            self._key,
            query=query,
            headers={**headers, CHECKSUM_HEADER: checksum},
            body=part,
        )
        return response.headers.get("ETag", ""), checksum

    async def _post(
        self, query: Mapping[str, str], headers: Mapping[str, str], body: bytes = b""
    ) -> ElementTree.Element:
        response = await self._transport.request(
            "POST", self._bucket, self._key, query=query, headers=headers, body=body
        )
        return await self._transport.document(response)

    async def _in_bucket(self, request: Callable[[], Awaitable[T]]) -> T:
        try:
            return await request()
        except NotFoundError as error:
            if error.code != "NoSuchBucket":
                raise
        await create_bucket(self._transport, self._bucket)
        return await request()


async def create_bucket(transport: Transport, bucket: str) -> None:
    try:
        await transport.request("PUT", bucket)
    except RequestError as error:
        if error.code not in ("BucketAlreadyOwnedByYou", "BucketAlreadyExists"):
            raise


def _completion(sent: Mapping[int, tuple[str, str]]) -> bytes:
    root = ElementTree.Element("CompleteMultipartUpload")
    for number, (etag, checksum) in sorted(sent.items()):
        part = ElementTree.SubElement(root, "Part")
        for name, text in ("PartNumber", str(number)), ("ETag", etag), ("ChecksumCRC32", checksum):
            ElementTree.SubElement(part, name).text = text
    document: bytes = ElementTree.tostring(root)
    return document
