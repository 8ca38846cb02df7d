"""Saves an object as a file. A large one goes on from where an earlier try stopped."""

import asyncio
import contextlib
import os
from collections.abc import Callable
from typing import BinaryIO, Protocol

from raidpoly.client.client import Client, transport_of
from raidpoly.client.contents import holds_the_same
from raidpoly.client.download import Download
from raidpoly.client.errors import IntegrityError
from raidpoly.client.info import ObjectInfo
from raidpoly.filesystem.object_files import MTIME_NAME, parse_mtime

RESUMABLE_BYTES = 64 << 20
# So much of a draft's end is fetched again, to see at once whether it is of another object.
OVERLAP_BYTES = 64 << 10


class OpenFile(Protocol):
    def __call__(
        self, mtime_ns: int, /, *, resumable: bool
    ) -> contextlib.AbstractContextManager[BinaryIO]:
        """A `resumable` one may hold an earlier try's bytes, and is positioned at their end."""


async def save(
    store: Client,
    bucket: str,
    key: str,
    open_file: OpenFile,
    *,
    version: str | None = None,
    progress: Callable[[int], None] = lambda _: None,
    on_start: Callable[[ObjectInfo], None] = lambda _: None,
) -> int:
    """Returns the object's size."""

    async def pour(download: Download) -> None:
        if download.info.etag != info.etag:
            raise IntegrityError(f"{key!r} was replaced while it was being read. Get it again.")
        async for chunk in download:
            file.write(chunk)
            progress(len(chunk))

    async def complete(held: int) -> bool:
        """Bytes from before a crash are believed only if the whole then matches the ETag."""
        start = max(0, held - OVERLAP_BYTES)
        overlap = await store.get(bucket, key, start=start, end=held, version=version)
        if overlap != os.pread(file.fileno(), held - start, start):
            return False
        progress(held)
        if held < info.size_bytes:
            async with store.open(bucket, key, start=held, version=version) as rest:
                await pour(rest)
        query = {"versionId": version} if version else {}
        return await holds_the_same(transport_of(store), bucket, key, info.etag, file, query)

    with contextlib.ExitStack() as stack:
        async with store.open(bucket, key, version=version) as download:
            on_start(info := download.info)
            mtime_ns = parse_mtime(info.metadata.get(MTIME_NAME))
            stored_ns = int(info.modified.timestamp()) * 10**9
            is_large = info.size_bytes > RESUMABLE_BYTES
            file = stack.enter_context(
                open_file(stored_ns if mtime_ns is None else mtime_ns, resumable=is_large)
            )
            held = file.tell() if is_large and file.readable() else 0
            if not held:
                await pour(download)
        if held and not (held <= info.size_bytes and await complete(held)):
            file.seek(0)
            file.truncate()
            async with store.open(bucket, key, version=version) as download:
                await pour(download)
        # The fsync is slow, and other files can arrive meanwhile.
        await asyncio.shield(asyncio.to_thread(stack.pop_all().close))
    return info.size_bytes
