"""Signed S3 requests, tried again when the connection breaks or the cluster asks for patience."""

import asyncio
import random
from collections.abc import AsyncIterator, Mapping
from typing import Protocol
from urllib.parse import quote
from xml.etree.ElementTree import Element, ParseError

import aiohttp
from defusedxml import DefusedXmlException, ElementTree
from yarl import URL

from raidpoly.client.connection import Connection
from raidpoly.client.errors import IntegrityError, RequestError, request_error
from raidpoly.protocol.signing import (
    UNSIGNED_PAYLOAD,
    encode_path,
    encode_query,
    hash_payload,
    sign,
)

CONNECTION_ERRORS = (aiohttp.ClientError, TimeoutError)
RETRIES = 8
FIRST_PAUSE_SECONDS = 0.1
LONGEST_PAUSE_SECONDS = 3.0
SILENCE_SECONDS = 300.0
_PASSING = {"SlowDown", "RequestTimeout", "InternalError", "BadDigest", "IncompleteBody"}


class Body(Protocol):
    """Content that can be sent more than once."""

    size: int

    def chunks(self) -> AsyncIterator[bytes | memoryview]: ...


async def pause(attempt: int) -> None:
    seconds = min(FIRST_PAUSE_SECONDS * 2**attempt, LONGEST_PAUSE_SECONDS)
    await asyncio.sleep(seconds * random.uniform(0.5, 1))


class Transport:
    def __init__(self, connection: Connection, retries: int = RETRIES) -> None:
        self.connection = connection
        self._retries = retries
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=connection.tls_context() or True, limit=0),
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=10, sock_read=SILENCE_SECONDS),
            # An object stored with Content-Encoding: gzip must come back as it was stored.
            auto_decompress=False,
            skip_auto_headers=("Accept-Encoding", "Content-Type"),
            read_bufsize=512 << 10,
        )
        self._answered = False

    async def close(self) -> None:
        await self._session.close()

    async def request(
        self,
        method: str,
        bucket: str | None = None,
        key: str | None = None,
        *,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes | Body = b"",
        stream: bool = False,
    ) -> aiohttp.ClientResponse:
        """A successful response. Its body has been read, unless `stream`; then close it."""
        url = f"{self.connection.endpoint}/{_path(bucket, key)}"
        url += f"?{encode_query(query)}" if query else ""
        attempt = 0
        while True:
            try:
                response = await self._send(method, url, headers or {}, body)
                self._answered = True
                if response.status >= 300:
                    raise self._failure(response.status, await response.read())
                if not stream:
                    await response.read()
                return response
            except CONNECTION_ERRORS as error:
                # An endpoint that has never answered is more likely wrong than restarting.
                unopened = aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError
                if attempt == self._retries or (isinstance(error, unopened) and not self._answered):
                    cause = getattr(error, "certificate_error", error)
                    raise self.connection.unreachable(cause) from error
            except RequestError as error:
                if attempt == self._retries and error.code == "BadDigest":
                    raise IntegrityError(f"{error} Check the network, and try again.") from None
                # The answer to HEAD has no body, and so no code.
                passing = error.code in _PASSING or (method == "HEAD" and error.status == 503)
                if attempt == self._retries or not passing:
                    raise
            await pause(attempt)
            attempt += 1

    async def document(self, response: aiohttp.ClientResponse) -> Element:
        content = await response.read()
        root = _parse(content)
        if root is None or root.tag == "Error":
            raise self._failure(response.status, content)
        return root

    async def _send(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes | Body
    ) -> aiohttp.ClientResponse:
        failures: list[Exception] = []

        async def chunks(source: Body) -> AsyncIterator[bytes | memoryview]:
            try:
                async for chunk in source.chunks():
                    yield chunk
            except Exception as error:
                failures.append(error)  # aiohttp would pass it off as the connection's.
                raise

        payload_hash = hash_payload(body) if isinstance(body, bytes) else UNSIGNED_PAYLOAD
        signed = sign(self.connection.credentials, method, url, headers, payload_hash)
        if not isinstance(body, bytes):
            signed["content-length"] = str(body.size)
        try:
            return await self._session.request(
                method,
                URL(url, encoded=True),
                headers=signed,
                data=(body or None) if isinstance(body, bytes) else chunks(body),
                allow_redirects=False,
            )
        except CONNECTION_ERRORS:
            if failures:
                raise failures[0] from None
            raise

    def _failure(self, status: int, content: bytes) -> RequestError:
        root = _parse(content)
        if root is not None and (code := text_of(root, "Code")):
            return request_error(text_of(root, "Message") or code, status, code)
        endpoint = self.connection.endpoint
        return request_error(f"{endpoint} answered HTTP {status}. Check the endpoint.", status)


def text_of(element: Element, name: str) -> str:
    return element.findtext(f"{{*}}{name}") or ""


def _parse(content: bytes) -> Element | None:
    try:
        root: Element = ElementTree.fromstring(content)
    except (ParseError, DefusedXmlException):
        return None
    return root


def _path(bucket: str | None, key: str | None) -> str:
    """An empty name must not turn a request for an object into one for its bucket."""
    if bucket is None:
        return ""
    if not bucket or "/" in bucket or bucket.startswith("_"):
        raise RequestError(f"{bucket!r} is not the name of a bucket.", code="InvalidBucketName")
    if key == "":
        raise RequestError("The key is empty. Name an object.", code="InvalidArgument")
    try:
        return quote(bucket, "") + ("" if key is None else f"/{encode_path(key)}")
    except UnicodeError:
        raise RequestError(
            f"{key!a} is not UTF-8, which keys must be. Rename it.", code="InvalidArgument"
        ) from None
