"""`raidpoly.Client`."""

import asyncio
import builtins
import contextlib
import os
import re
from collections.abc import AsyncIterator, Callable, Mapping
from datetime import datetime
from typing import Self
from urllib.parse import unquote_plus

from raidpoly.client import history
from raidpoly.client.admin import Admin, report_of
from raidpoly.client.connection import Connection, discover
from raidpoly.client.download import Download
from raidpoly.client.errors import NotFoundError, RequestError
from raidpoly.client.info import METADATA_PREFIX, Entry, ObjectInfo, Version, parse_info
from raidpoly.client.moments import nanoseconds_of, parse_moment
from raidpoly.client.parts import Source
from raidpoly.client.transport import Transport, text_of
from raidpoly.client.upload import Upload
from raidpoly.filesystem.object_files import MTIME_NAME, format_mtime
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.history import RestoreReport
from raidpoly.protocol.reports.jobs import Job


class Client:
    """An asynchronous client of a cluster, for use in `async with`.

    With no endpoint it uses AWS_ENDPOINT_URL, or else the local cluster. Keys default to
    AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or to the local cluster's own. Broken connections
    and SlowDown answers are retried for about ten seconds.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        access_key: str | None = None,
        secret_key: str | None = None,
        ca_bundle: str | os.PathLike[str] | None = None,
    ) -> None:
        bundle = None if ca_bundle is None else os.fspath(ca_bundle)
        self._connection = discover(endpoint, access_key, secret_key, bundle)
        self._opened: Transport | None = None

    async def __aenter__(self) -> Self:
        self._opened = Transport(self._connection)
        return self

    async def __aexit__(self, *_: object) -> None:
        transport, self._opened = self._transport, None
        await transport.close()

    async def put(
        self,
        bucket: str,
        key: str,
        content: Source,
        *,
        content_type: str | None = None,
        metadata: Mapping[str, str] | None = None,
        progress: Callable[[int], None] | None = None,
        resume: bool = False,
    ) -> Entry:
        """Store bytes, the file at a `Path`, a binary file or an async iterable of bytes.

        The object is replaced whole or not at all. A missing bucket is created. A path's
        modification time is kept as the metadata `mtime`. `progress` gets counts of bytes sent.
        With `resume`, the parts of a large path stay if it fails, and the next try skips them.
        """
        headers = {METADATA_PREFIX + name.lower(): v for name, v in (metadata or {}).items()}
        if isinstance(content, os.PathLike):
            mtime = format_mtime(os.stat(content).st_mtime_ns)
            headers.setdefault(METADATA_PREFIX + MTIME_NAME, mtime)
        if content_type:
            headers["content-type"] = content_type
        for name, value in headers.items():
            if not re.fullmatch(r"[\w.-]+", name, re.ASCII) or not value.isprintable():
                raise RequestError(
                    f"{name!r} cannot travel as a header. Use letters, digits and hyphens in "
                    "the name, and printable text in the value.",
                    code="InvalidArgument",
                )
        upload = Upload(self._transport, bucket, key, progress)
        etag = await upload.run(content, headers, resume=resume)
        return Entry(key=key, size_bytes=upload.size, etag=etag.strip('"'))

    async def get(
        self,
        bucket: str,
        key: str,
        *,
        start: int = 0,
        end: int | None = None,
        version: str | None = None,
        at: datetime | str | None = None,
    ) -> bytes:
        """The object, or its bytes [start, end), in memory. `open` streams them instead."""
        async with self.open(bucket, key, start=start, end=end, version=version, at=at) as download:
            return b"".join([chunk async for chunk in download])

    @contextlib.asynccontextmanager
    async def open(
        self,
        bucket: str,
        key: str,
        *,
        start: int = 0,
        end: int | None = None,
        version: str | None = None,
        at: datetime | str | None = None,
    ) -> AsyncIterator[Download]:
        """Yields an async iterable of the object's bytes, whose `info` describes the object.

        It is the current version, the one with the id `version`, or the one that was current `at`
        some moment. A moment may be text, such as "2 hours ago".
        """
        if start < 0 or (end is not None and end <= start):
            raise RequestError(
                f"[{start}, {end}) is not a range. Give 0 <= start < end.", code="InvalidRange"
            )
        headers = {"x-amz-checksum-mode": "ENABLED"}
        if start or end:
            headers = {"range": f"bytes={start}-{end - 1 if end else ''}"}
        response = await self._transport.request(
            "GET",
            bucket,
            key,
            query=await self._naming(bucket, key, version, at),
            headers=headers,
            stream=True,
        )
        async with response:
            download = Download(self._transport, bucket, key, response)
            try:
                yield download
            finally:
                download._close()

    async def stat(
        self, bucket: str, key: str, *, version: str | None = None, at: datetime | str | None = None
    ) -> ObjectInfo:
        query = await self._naming(bucket, key, version, at)
        try:
            response = await self._transport.request("HEAD", bucket, key, query=query)
        except RequestError as error:
            if isinstance(error, NotFoundError) and not query:
                raise NotFoundError(
                    f"There is no object {key!r} in {bucket}. Look with: raidpoly ls {bucket}", 404
                ) from None
            # The answer to HEAD has no body to give the reason, and the answer to GET has.
            if error.status:
                await self.get(bucket, key, end=1, version=query.get("versionId"))
            raise
        return parse_info(key, response.headers)

    async def list(
        self, bucket: str, prefix: str = "", *, recursive: bool = True
    ) -> AsyncIterator[Entry]:
        """The objects whose keys begin with the prefix, in order.

        Unless `recursive`, keys with a slash after the prefix come as one entry for each folder.
        """
        query = {"list-type": "2", "encoding-type": "url", "prefix": prefix}
        query |= {} if recursive else {"delimiter": "/"}
        while True:
            response = await self._transport.request("GET", bucket, query=query)
            page = await self._transport.document(response)
            entries = [
                Entry(
                    key=unquote_plus(text_of(item, "Key")),
                    size_bytes=int(text_of(item, "Size")),
                    etag=text_of(item, "ETag").strip('"'),
                    modified=datetime.fromisoformat(text_of(item, "LastModified")),
                )
                for item in page.iterfind("{*}Contents")
            ]
            for item in page.iterfind("{*}CommonPrefixes"):
                entries.append(Entry(key=unquote_plus(text_of(item, "Prefix")), is_folder=True))
            for entry in sorted(entries, key=lambda entry: entry.key):
                yield entry
            if not (token := text_of(page, "NextContinuationToken")):
                return
            query["continuation-token"] = token

    def versions(
        self, bucket: str, prefix: str = "", *, recursive: bool = True
    ) -> AsyncIterator[Version]:
        """Like `list`, with each key's versions and delete markers, the newest first."""
        return history.list_versions(self._transport, bucket, prefix, recursive=recursive)

    async def delete(self, bucket: str, key: str, *, version: str | None = None) -> None:
        """Deleting an object that does not exist is no error.

        In a versioned bucket this adds a delete marker. With an admin key, a `version` can be
        deleted for good instead.
        """
        query = await self._naming(bucket, key, version, None)
        await self._transport.request("DELETE", bucket, key, query=query)

    async def restore(
        self, bucket: str, path: str = "", *, at: datetime | str, dry_run: bool = False
    ) -> RestoreReport:
        """Make an object, a folder or the bucket look as it did then, by adding versions."""
        at_ns = nanoseconds_of(parse_moment(at))
        job = await self._job("restore", bucket=bucket, path=path, at_ns=at_ns, dry_run=dry_run)
        return report_of(job, RestoreReport)

    async def buckets(self) -> builtins.list[str]:
        names: builtins.list[str] = []
        query: dict[str, str] = {}
        while True:
            response = await self._transport.request("GET", query=query)
            page = await self._transport.document(response)
            names += [text_of(item, "Name") for item in page.iterfind("{*}Buckets/{*}Bucket")]
            if not (token := text_of(page, "ContinuationToken")):
                return names
            query["continuation-token"] = token

    async def audit(
        self,
        bucket: str | None = None,
        prefix: str = "",
        *,
        deep: bool = False,
        repair: bool = False,
    ) -> AuditReport:
        """Audit the cluster, a bucket or a prefix, and return the report. Needs an admin key."""
        job = await self._job("audit", bucket=bucket, prefix=prefix, deep=deep, repair=repair)
        return report_of(job, AuditReport)

    async def _job(self, route: str, **arguments: object) -> Job:
        """Start it, and wait for its end."""
        admin = Admin(self._transport.connection)
        job = await asyncio.to_thread(admin.post, route, Job, **arguments)
        while job.state == "running":
            job = await asyncio.to_thread(admin.poll, job)
        return job

    async def _naming(
        self, bucket: str, key: str, version: str | None, at: datetime | str | None
    ) -> dict[str, str]:
        """The query that names the version."""
        if at is not None:
            if version is not None:
                raise RequestError("Give a version or a moment, not both.", code="InvalidArgument")
            view = history.PastView(
                Admin(self._transport.connection), bucket, key, parse_moment(at)
            )
            version = await view.own_version(required=True)
        return {} if version is None else {"versionId": version}

    @property
    def _transport(self) -> Transport:
        if self._opened is None:
            raise RuntimeError("Open the client first: async with raidpoly.Client() as store: ...")
        return self._opened


def transport_of(client: Client) -> Transport:
    """For requests that the public client has no method for."""
    return client._transport


def client_for(connection: Connection) -> Client:
    """A client on a connection that has been discovered already."""
    client = Client.__new__(Client)
    client._connection, client._opened = connection, None
    return client
