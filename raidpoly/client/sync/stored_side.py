"""Reads a folder of a bucket in the order of its keys, with a request for each 2,000."""

import asyncio
import stat
from collections.abc import AsyncIterator

from raidpoly.client.admin import Admin
from raidpoly.client.errors import UnreachableError
from raidpoly.client.sync.nodes import LINK_SUFFIX, Kind, Node
from raidpoly.client.transport import RETRIES, pause
from raidpoly.filesystem.object_files import parse_mode, parse_mtime
from raidpoly.protocol.reports.files import FilePage, StoredFile


async def pages(admin: Admin, bucket: str, prefix: str) -> AsyncIterator[list[StoredFile]]:
    """The next is fetched while one is looked at."""

    async def fetch(after: str) -> FilePage:
        for attempt in range(RETRIES if after else 0):
            try:
                return await ask(after)
            except UnreachableError:
                await pause(attempt)
        return await ask(after)

    def ask(after: str) -> asyncio.Future[FilePage]:
        return asyncio.get_running_loop().run_in_executor(
            None, lambda: admin.get("files", FilePage, bucket=bucket, prefix=prefix, after=after)
        )

    page = await fetch("")
    while not page.is_last:
        ahead = asyncio.ensure_future(fetch(page.files[-1].key))
        try:
            await asyncio.sleep(0)
            yield page.files
            page = await ahead
        finally:
            if not ahead.cancel() and not ahead.cancelled():
                ahead.exception()
    yield page.files


def as_node(file: StoredFile, prefix: str) -> Node:
    name, mode, mtime_ns = file.key[len(prefix) :], parse_mode(file.mode), parse_mtime(file.mtime)
    kind: Kind = "file"
    if name.endswith("/") and not file.size_bytes:
        kind = "folder"
    elif name.endswith(LINK_SUFFIX) and not (mode and stat.S_ISREG(mode)):
        kind = "link"
    return Node(
        name,
        kind,
        file.size_bytes,
        # In whole seconds, as `get` has it from a header.
        file.modified_ns // 10**9 * 10**9 if mtime_ns is None else mtime_ns,
        None if mode is None or kind == "link" else mode & 0o7777,
        file.etag,
        file.modified_ns,
    )
