"""A drill's client of a versioned bucket. It sends one request at a time.

A version that was acknowledged must stay, in its place and with its bytes, until its removal is
asked for. One whose removal was acknowledged must never come back.
"""

import asyncio
import random
from collections.abc import Mapping
from datetime import datetime

from raidpoly.client.admin import Admin, JobFailedError
from raidpoly.client.errors import NotFoundError, RequestError
from raidpoly.client.history import list_versions
from raidpoly.client.info import Version as Listed
from raidpoly.client.moments import nanoseconds_of
from raidpoly.client.transport import Transport
from raidpoly.client.upload import create_bucket
from raidpoly.protocol.reports.history import RestoreReport
from raidpoly.protocol.reports.jobs import Job
from raidpoly.simulation.workload import Version, Workload, choose_size

BUCKET = "drill-versions"
KEYS = [f"versioned/{number}" for number in range(4)]
PAUSE_SECONDS = 0.05

_ENABLED = b"<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"


class VersionsClient:
    def __init__(self, transport: Transport, workload: Workload, chance: random.Random) -> None:
        self._transport = transport
        self._workload = workload
        self._chance = chance
        # By key and id, oldest first. None is a delete marker.
        self._kept: dict[tuple[str, str], Version | None] = {}
        self._removed: set[tuple[str, str]] = set()
        self._may_restore = True

    async def prepare(self) -> None:
        await create_bucket(self._transport, BUCKET)
        await self._transport.request("PUT", BUCKET, query={"versioning": ""}, body=_ENABLED)

    async def run(self, stop: asyncio.Event) -> None:
        acts = {
            "version": (self._put, 8),
            "marker": (self._delete, 2),
            "copy": (self._copy, 4),
            "removal": (self._remove, 4),
            "old read": (self._read_any, 8),
            "history": (self._check_listing, 2),
            "restore": (self._restore, 2),
        }
        while not stop.is_set():
            (kind,) = self._chance.choices(list(acts), [weight for _, weight in acts.values()])
            await self._workload.attempt(kind, acts[kind][0]())
            await asyncio.sleep(PAUSE_SECONDS)

    async def check_all(self) -> None:
        await self._check_listing()
        for name, version in self._kept.items():
            if version and not await self._workload.attempt("old read", self._read(name, version)):
                self._workload.violate("lost-write", name[0], f"version {name[1]} is unreadable")

    async def remove_all(self) -> None:
        for entry in await self._list():
            query = {"versionId": entry.version}
            await self._transport.request("DELETE", BUCKET, entry.key, query=query)
        await self._transport.request("DELETE", BUCKET)

    async def _put(self) -> None:
        version = Version(self._chance.getrandbits(64), choose_size(self._chance))
        with self._workload.uploading():
            await self._write("PUT", version, body=version.content())

    async def _delete(self) -> None:
        await self._write("DELETE", None)

    async def _copy(self) -> None:
        if found := self._any_with_content():
            (key, version_id), version = found
            source = {"x-amz-copy-source": f"{BUCKET}/{key}?versionId={version_id}"}
            with self._workload.uploading():
                await self._write("PUT", version, headers=source)

    async def _write(
        self,
        method: str,
        version: Version | None,
        headers: Mapping[str, str] | None = None,
        body: bytes = b"",
    ) -> None:
        key = self._chance.choice(KEYS)
        response = await self._transport.request(method, BUCKET, key, headers=headers, body=body)
        # A long copy answers before it has an id.
        if version_id := response.headers.get("x-amz-version-id"):
            self._kept[key, version_id] = version

    async def _remove(self) -> None:
        if self._kept:
            name = self._chance.choice(list(self._kept))
            del self._kept[name]
            await self._transport.request("DELETE", BUCKET, name[0], query={"versionId": name[1]})
            self._removed.add(name)

    async def _read_any(self) -> None:
        if found := self._any_with_content():
            await self._read(*found)

    async def _read(self, name: tuple[str, str], version: Version) -> None:
        key, version_id = name
        try:
            reply = await self._transport.request(
                "GET", BUCKET, key, query={"versionId": version_id}
            )
        except NotFoundError:
            self._workload.violate("lost-write", key, f"version {version_id} is gone")
            return
        if await reply.read() != version.content():
            self._workload.violate("wrong-bytes", key, f"in version {version_id}")

    async def _check_listing(self) -> None:
        listed = [(entry.key, entry.version) for entry in await self._list()]
        for key, version_id in self._removed.intersection(listed):
            self._workload.violate("resurrected", key, f"version {version_id} is back")
        expected = [name for key in KEYS for name in reversed(self._kept) if name[0] == key]
        if [name for name in listed if name in self._kept] != expected:
            self._workload.violate("lost-write", None, "a version is missing or out of its place")

    async def _restore(self) -> None:
        listed = await self._list()
        moments = [entry.modified for entry in listed if entry.modified]
        if not (moments and self._may_restore):
            return
        at = self._chance.choice(sorted(moments)[-6:])
        # One whose end is not seen may be taken up again at any time, and disturb the next.
        self._may_restore = False
        try:
            await asyncio.to_thread(self._run_restore, at)
        except JobFailedError as error:
            raise RequestError(str(error)) from None
        except RequestError as error:
            if error.status != 400:
                raise
        else:
            if _etags(await self._list()) != _etags(listed, at):
                self._workload.violate("stale-read", None, f"a restore to {at} gave something else")
        self._may_restore = True

    def _run_restore(self, at: datetime) -> None:
        admin = Admin(self._transport.connection, timeout_seconds=30)
        job = admin.post("restore", Job, bucket=BUCKET, at_ns=nanoseconds_of(at))
        admin.finish(job, RestoreReport)

    async def _list(self) -> list[Listed]:
        return [entry async for entry in list_versions(self._transport, BUCKET, "", recursive=True)]

    def _any_with_content(self) -> tuple[tuple[str, str], Version] | None:
        found = [(name, version) for name, version in self._kept.items() if version]
        return self._chance.choice(found) if found else None


def _etags(listed: list[Listed], at: datetime | None = None) -> dict[str, str]:
    """Of the objects that there were then, or are now."""
    known = (e for e in reversed(listed) if e.modified and (at is None or e.modified <= at))
    return {key: etag for key, etag in {e.key: e.etag for e in known}.items() if etag}
