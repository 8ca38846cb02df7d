"""Tells whether local bytes are those of an object, without fetching it."""

import asyncio
import contextlib
import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from raidpoly.client.info import parse_info
from raidpoly.client.parts import CHUNK_BYTES
from raidpoly.client.transport import Transport


async def holds_the_same(
    transport: Transport,
    bucket: str,
    key: str,
    etag: str,
    content: Path | bytes | BinaryIO,
    query: Mapping[str, str] | None = None,
) -> bool:
    """By the ETag, which is an MD5, or for an object in parts the MD5 of theirs."""
    digest, _, count = etag.partition("-")

    async def size_of_part(number: int) -> int:
        asked = {**(query or {}), "partNumber": str(number)}
        response = await transport.request("HEAD", bucket, key, query=asked)
        is_that_object = parse_info(key, response.headers).etag == etag
        return int(response.headers["Content-Length"]) if is_that_object else 0

    with contextlib.ExitStack() as stack:
        if isinstance(content, Path):
            content = stack.enter_context(open(content, "rb"))
        file = io.BytesIO(content) if isinstance(content, bytes) else content
        file.seek(0)
        if not count.isdigit():
            return (await asyncio.to_thread(_md5, file, 2**63)).hex() == digest
        whole = hashlib.md5(usedforsecurity=False)
        for number in range(1, int(count) + 1):
            whole.update(await asyncio.to_thread(_md5, file, await size_of_part(number)))
        return whole.hexdigest() == digest and not file.read(1)


def _md5(file: BinaryIO, length: int) -> bytes:
    digest = hashlib.md5(usedforsecurity=False)
    while chunk := file.read(min(length, CHUNK_BYTES)):
        digest.update(chunk)
        length -= len(chunk)
    return digest.digest()
