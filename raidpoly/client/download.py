"""Reads one version of an object, picking up where it was when a connection breaks."""

import hashlib
import re
from collections.abc import AsyncIterator

import aiohttp

from raidpoly.client.errors import IntegrityError, RequestError
from raidpoly.client.info import ObjectInfo, parse_info
from raidpoly.client.parts import CRC32, encode_crc32
from raidpoly.client.transport import CONNECTION_ERRORS, RETRIES, Transport, pause
from raidpoly.client.upload import CHECKSUM_HEADER


class _Check:
    """Compares a whole object with the CRC-32 sent at its upload, or else with an MD5 ETag."""

    def __init__(self, response: aiohttp.ClientResponse, info: ObjectInfo) -> None:
        whole = response.status == 200
        crc = response.headers.get(CHECKSUM_HEADER, "")
        # A checksum of the parts' checksums ends in -N, and so does the ETag of parts.
        self._wanted_crc = crc if whole and "-" not in crc else ""
        by_md5 = whole and not self._wanted_crc and re.fullmatch("[0-9a-f]{32}", info.etag)
        self._md5 = hashlib.md5(usedforsecurity=False) if by_md5 else None
        self._etag, self._crc = info.etag, 0

    def update(self, chunk: bytes) -> None:
        if self._md5:
            self._md5.update(chunk)
        elif self._wanted_crc:
            self._crc = CRC32.calc(chunk, self._crc)

    def passed(self) -> bool:
        if self._md5:
            return self._md5.hexdigest() == self._etag
        return self._wanted_crc in ("", encode_crc32(self._crc))


class Download:
    """Iterate once for the bytes. A whole object's last chunk comes only after its check."""

    info: ObjectInfo

    def __init__(
        self, transport: Transport, bucket: str, key: str, response: aiohttp.ClientResponse
    ) -> None:
        self.info = parse_info(key, response.headers)
        self._transport, self._bucket, self._response = transport, bucket, response
        self._check = _Check(response, self.info)
        self._at, self._end = 0, self.info.size_bytes
        if span := re.match(r"bytes (\d+)-(\d+)/", response.headers.get("Content-Range", "")):
            self._at, self._end = int(span[1]), int(span[2]) + 1

    async def __aiter__(self) -> AsyncIterator[bytes]:
        attempt = 0
        while self._at < self._end:
            try:
                if not (chunk := await self._response.content.readany()):
                    raise aiohttp.ClientPayloadError("the answer was cut short")
            except CONNECTION_ERRORS as error:
                if attempt == RETRIES:
                    raise self._transport.connection.unreachable(error) from error
                await pause(attempt)
                attempt += 1
                await self._resume()
                continue
            attempt = 0
            self._at += len(chunk)
            self._check.update(chunk)
            if self._at >= self._end and not self._check.passed():
                raise IntegrityError(
                    f"{self.info.key!r} arrived with the wrong checksum. Get it again; if that "
                    "fails too, check the network and run: raidpoly audit --deep"
                )
            yield chunk

    def _close(self) -> None:
        self._response.release()

    async def _resume(self) -> None:
        """A coordinator that fails midway can only hang up. Asked for the rest, it says why."""
        self._response.close()
        headers = {"range": f"bytes={self._at}-{self._end - 1}", "if-match": f'"{self.info.etag}"'}
        query = {
            name: value for name, value in self._response.url.query.items() if name == "versionId"
        }
        try:
            self._response = await self._transport.request(
                "GET", self._bucket, self.info.key, query=query, headers=headers, stream=True
            )
        except RequestError as error:
            if error.status != 412:
                raise
            raise RequestError(
                f"{self.info.key!r} was replaced while it was being read. Get it again.",
                error.status,
                error.code,
            ) from None
        if not self._response.headers.get("Content-Range", "").startswith(f"bytes {self._at}-"):
            raise IntegrityError("The server ignored a request for a range. Get the object again.")
