"""A request's body, and the check that it is what the client said it would be."""

import asyncio
import base64
import hashlib
import re
from collections.abc import AsyncIterable, AsyncIterator
from xml.etree.ElementTree import Element

from coordinator.api import pacing
from coordinator.api.auth.claim import same_signature
from coordinator.api.s3 import checksums, documents
from coordinator.api.s3.call import Call, number_in
from coordinator.api.s3.chunked import ChunkedDecoder
from coordinator.api.s3.errors import S3Error, invalid_argument, not_implemented
from coordinator.api.s3.quota import within_quota
from raidpoly.codec import Buffer
from raidpoly.protocol.signing import UNSIGNED_PAYLOAD
from raidpoly.shards.records import Checksum

MAX_UPLOAD_BYTES = 5 << 30
SMALL_DOCUMENT_BYTES = 64 << 10
LARGE_DOCUMENT_BYTES = 4 << 20

# Whether the chunks are signed.
_STREAMING = {
    "STREAMING-UNSIGNED-PAYLOAD-TRAILER": False,
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD": True,
    "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER": True,
}
_SHA256 = re.compile("[0-9a-fA-F]{64}")
# The body, the parser's copy of it, and the tree.
_DOCUMENT_EXPANSION = 4


class Digests:
    """The ETag and, given an algorithm, the checksum of the bytes it observes."""

    def __init__(self, algorithm: str | None) -> None:
        self.algorithm = algorithm
        self._md5 = hashlib.md5(usedforsecurity=False)
        self._hasher = checksums.new_hasher(algorithm) if algorithm else None

    def observe(self, data: Buffer) -> None:
        self._md5.update(data)
        if self._hasher:
            self._hasher.update(data)

    @property
    def etag(self) -> str:
        return self._md5.hexdigest()

    @property
    def checksum(self) -> Checksum | None:
        if self.algorithm and self._hasher:
            return Checksum(self.algorithm, checksums.value_of(self._hasher))
        return None


class Body(Digests):
    """Pull `chunks`, pass them all to `observe`, and `verify` before acting on any."""

    def __init__(self, call: Call, algorithm: str | None = None, checksummed: bool = True) -> None:
        """`algorithm` is required of the body. Unless `checksummed`, checksums are not of it."""
        self._call = call
        self._decoder = _decoder_for(call)
        self._stated = checksums.stated(call.headers) if checksummed else None
        self._trailer = call.headers.get("x-amz-trailer", "").strip().lower()
        self._stated_md5 = _parse_md5(call.headers.get("content-md5"))
        is_hashed = not self._decoder and call.caller.payload_hash != UNSIGNED_PAYLOAD
        self._sha256 = hashlib.sha256() if is_hashed else None
        self.size = None if call.form else call.request.content_length
        if self._decoder:
            self.size = number_in(call.headers, "x-amz-decoded-content-length")
        super().__init__(self._choose_algorithm(algorithm))

    def as_upload(self) -> AsyncIterable[Buffer]:
        """`chunks`, under the limits on uploads."""
        call = self._call
        if self.size is None and "transfer-encoding" not in call.headers and not call.form:
            raise S3Error("MissingContentLength", "An upload must state its length.")
        require_uploadable(self.size or 0)
        return call.ticket.admit_upload(within_quota(call, self.chunks(), self.size), self.size)

    async def chunks(self) -> AsyncIterator[Buffer]:
        call, decoder, size = self._call, self._decoder, 0
        patience_seconds = call.cluster.settings.client_timeout_seconds
        source = call.form.file() if call.form else pacing.receive(call.request, patience_seconds)
        async for data in source:
            for chunk in decoder.feed(data) if decoder else (data,):
                size += len(chunk)
                if self.size is None:
                    require_uploadable(size)
                elif size > self.size:
                    raise self._wrong_length(size)
                yield chunk
        call.body_read = True
        if decoder:
            self._take_trailers(decoder.finish())
        if self.size not in (None, size):
            raise self._wrong_length(size)
        await call.confirm_permit()

    def observe(self, data: Buffer) -> None:
        super().observe(data)
        if self._sha256:
            self._sha256.update(data)

    def verify(self) -> None:
        signed = self._call.caller.payload_hash
        if self._sha256 and not same_signature(self._sha256.hexdigest(), signed.lower()):
            raise S3Error(
                "XAmzContentSHA256Mismatch",
                "The body is not the one that was signed. Try again.",
                {
                    "ClientComputedContentSHA256": signed,
                    "S3ComputedContentSHA256": self._sha256.hexdigest(),
                },
            )
        if self._stated_md5 not in (None, self.etag):
            # S3 gives the one in hexadecimal and the other in base64.
            digests = {
                "ExpectedDigest": self._stated_md5,
                "CalculatedDigest": checksums.value_of(self._md5),
            }
            raise checksums.mismatch("Content-MD5", digests)
        if self._stated and (checksum := self.checksum) and checksum.value != self._stated[1]:
            raise checksums.mismatch(f"{checksum.algorithm} checksum")

    def _wrong_length(self, size: int) -> S3Error:
        fields = {"NumberBytesExpected": self.size, "NumberBytesProvided": size}
        return S3Error("IncompleteBody", str(pacing.IncompleteBodyError()), fields)

    def _choose_algorithm(self, required: str | None) -> str | None:
        sent = self._stated[0] if self._stated else None
        if self._trailer:
            if sent or not self._decoder:
                raise S3Error(
                    "InvalidRequest", "x-amz-trailer needs a chunked body and no other checksum."
                )
            sent = checksums.parse_algorithm(self._trailer.removeprefix("x-amz-checksum-"))
        if required and sent and sent != required:
            raise S3Error("InvalidRequest", f"The checksum must be {required}, and is {sent}.")
        return required or sent

    def _take_trailers(self, trailers: dict[str, str]) -> None:
        if list(trailers) != ([self._trailer] if self._trailer else []):
            raise S3Error("MalformedTrailerError", "The trailer is not what x-amz-trailer names.")
        if self._trailer and self.algorithm:
            self._stated = self.algorithm, trailers[self._trailer]


async def read_document(
    call: Call, root: str, limit_bytes: int = SMALL_DOCUMENT_BYTES, checksummed: bool = True
) -> Element:
    """An empty body reads as an empty root."""
    body = Body(call, checksummed=checksummed)
    text = await _gather(call, body, limit_bytes)

    def parse() -> Element:
        body.observe(text)
        body.verify()
        return documents.parse(text, root) if text else Element(root)

    return parse() if len(text) <= SMALL_DOCUMENT_BYTES else await asyncio.to_thread(parse)


async def read_bytes(call: Call) -> bytes:
    """A small body that is not XML."""
    body = Body(call)
    text = await _gather(call, body, SMALL_DOCUMENT_BYTES)
    body.observe(text)
    body.verify()
    return text


async def _gather(call: Call, body: Body, limit_bytes: int) -> bytes:
    expected = limit_bytes if body.size is None else min(body.size, limit_bytes)
    call.ticket.reserve(_DOCUMENT_EXPANSION * expected)
    try:
        return await pacing.gather(body.chunks(), body.size, limit_bytes)
    except pacing.BodyTooLargeError as error:
        fields = {"MaxMessageLengthBytes": limit_bytes}
        raise S3Error("MaxMessageLengthExceeded", str(error), fields) from None


def require_uploadable(size: int) -> None:
    if size > MAX_UPLOAD_BYTES:
        raise S3Error(
            "EntityTooLarge",
            "One request may write 5 GiB. Use a multipart upload.",
            {"ProposedSize": size, "MaxSizeAllowed": MAX_UPLOAD_BYTES},
        )


def _decoder_for(call: Call) -> ChunkedDecoder | None:
    """Content-Encoding is no guide: minio-go leaves it out, and others set it on plain bodies."""
    mode, chain = call.caller.payload_hash, call.caller.chain
    if mode in _STREAMING:
        if _STREAMING[mode] and chain is None:
            raise S3Error("InvalidRequest", "Signed chunks need Signature Version 4.")
        return ChunkedDecoder(chain if _STREAMING[mode] else None)
    if mode.startswith("STREAMING-"):
        raise not_implemented(f"the payload signature {mode!a}", "x-amz-content-sha256")
    if mode != UNSIGNED_PAYLOAD and not _SHA256.fullmatch(mode):
        raise invalid_argument(
            "x-amz-content-sha256",
            mode,
            "x-amz-content-sha256 must be a SHA-256 or UNSIGNED-PAYLOAD.",
        )
    return None


def _parse_md5(header: str | None) -> str | None:
    if header is None:
        return None
    if not re.fullmatch("[A-Za-z0-9+/]{22}==", header):
        raise S3Error(
            "InvalidDigest", "Content-MD5 must be 16 bytes in base64.", {"Content-MD5": header}
        )
    return base64.b64decode(header).hex()
