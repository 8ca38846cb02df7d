"""Listings of versions, and of what was there at some moment."""

import asyncio
from collections.abc import AsyncIterator
from datetime import datetime
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

from raidpoly.client.admin import Admin
from raidpoly.client.errors import NotFoundError, RequestError
from raidpoly.client.info import Version
from raidpoly.client.moments import describe_moment, nanoseconds_of
from raidpoly.client.transport import Transport, text_of
from raidpoly.protocol.reports.history import PastObject, PastPage


async def list_versions(
    transport: Transport, bucket: str, prefix: str, *, recursive: bool
) -> AsyncIterator[Version]:
    query = {"versions": "", "encoding-type": "url", "prefix": prefix, "precise-times": "true"}
    query |= {} if recursive else {"delimiter": "/"}
    while True:
        page = await transport.document(await transport.request("GET", bucket, query=query))
        for entry in sorted(filter(None, map(_parse, page)), key=lambda entry: entry.key):
            yield entry
        if text_of(page, "IsTruncated") != "true":
            return
        query["key-marker"] = unquote_plus(text_of(page, "NextKeyMarker"))
        query["version-id-marker"] = text_of(page, "NextVersionIdMarker")


class PastView:
    """The object and the folder of one name, as they were at some moment."""

    def __init__(self, admin: Admin, bucket: str, path: str, at: datetime) -> None:
        self.incomplete: str | None = None
        """After `below`, why it may have left some out."""
        self._admin = admin
        self._bucket = bucket
        self._path = path
        self._at = at

    async def own_version(self, *, required: bool) -> str | None:
        """Of the object. Unless it is `required`, a folder's empty marker does not count."""
        page = await self._page("")
        own = next((found for found in page.objects[:1] if found.key == self._path), None)
        if own and (required or own.size_bytes or not own.key.endswith("/")):
            return certain_version(own, self._at)
        if required:
            raise self._absence(page.incomplete)
        return None

    async def below(self) -> AsyncIterator[PastObject]:
        after: str | None = ""
        is_empty = True
        while after is not None:
            page = await self._page(after)
            self.incomplete, after = self.incomplete or page.incomplete, page.after
            for found in page.objects:
                is_empty = False
                yield found
        if is_empty and self._path:
            raise self._absence(self.incomplete)

    async def _page(self, after: str) -> PastPage:
        then = {"bucket": self._bucket, "path": self._path, "at_ns": nanoseconds_of(self._at)}
        return await asyncio.to_thread(self._admin.get, "past", PastPage, **then, after=after)

    def _absence(self, incomplete: str | None) -> NotFoundError:
        place, moment = f"{self._path!r} in {self._bucket}", describe_moment(self._at)
        finding = f"There was no {place} at {moment}"
        if incomplete:
            finding = f"Nothing is left of {place} from {moment}: {incomplete}"
        return NotFoundError(f"{finding}. Look with: raidpoly ls {self._bucket} --versions", 404)


def certain_version(found: PastObject, at: datetime) -> str:
    if found.doubt:
        raise RequestError(
            f"It is not known what {found.key!r} held at {describe_moment(at)}: {found.doubt}. "
            "Choose one of its versions by id; raidpoly ls --versions lists them.",
            code="IncompleteHistory",
        )
    return found.version


def _parse(item: Element) -> Version | None:
    kind = item.tag.rpartition("}")[2]
    if kind == "CommonPrefixes":
        return Version(key=unquote_plus(text_of(item, "Prefix")), is_folder=True)
    if kind not in ("Version", "DeleteMarker"):
        return None
    return Version(
        key=unquote_plus(text_of(item, "Key")),
        size_bytes=int(text_of(item, "Size") or 0),
        etag=text_of(item, "ETag").strip('"'),
        modified=datetime.fromisoformat(text_of(item, "LastModified")),
        version=text_of(item, "VersionId"),
        is_latest=text_of(item, "IsLatest") == "true",
        is_delete_marker=kind == "DeleteMarker",
    )
