"""A drill's clients. They check every byte they get, and note what they saw for the checker.

No request is tried twice: a write that was sent twice could take effect twice.
"""

import asyncio
import contextlib
import hashlib
import math
import random
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

import aiohttp
from blake3 import blake3

from raidpoly.client.errors import NotFoundError, RequestError, UnreachableError
from raidpoly.client.transport import Transport, text_of
from raidpoly.protocol.reports.simulate import DrillReport, Violation, ViolationKind
from raidpoly.simulation.history import Operation, Value

BUCKET = "drill"
# Hot keys make requests collide. Cold ones keep their bytes through many faults.
HOT_KEYS = [f"hot/{number}" for number in range(6)]
COLD_KEYS = [f"cold/{number:02}" for number in range(40)]
MIN_PART_BYTES = 5 << 20
MAX_OBJECT_BYTES = 3 << 20
REQUEST_SECONDS = 60.0
FAILURES = (RequestError, UnreachableError, aiohttp.ClientError, TimeoutError)

Act = Callable[[str, random.Random], Awaitable[None]]


class Version(NamedTuple):
    number: int
    size: int

    def content(self, start: int = 0, end: int | None = None) -> bytes:
        length = (self.size if end is None else end) - start
        return blake3(self.number.to_bytes(8)).digest(length, seek=start)


class Workload:
    def __init__(
        self, transport: Transport, report: DrillReport, note: Callable[[str], None]
    ) -> None:
        self.histories: dict[str, list[Operation]] = defaultdict(list)
        self.writing: dict[object, float] = {}
        """When each write under way began."""
        self._transport = transport
        self._report = report
        self._note = note
        self._versions: dict[str, Version] = {}
        self._sizes: dict[str, int] = {}
        self._origin = time.monotonic()

    def now(self) -> float:
        return time.monotonic() - self._origin

    async def run_client(self, chance: random.Random, stop: asyncio.Event) -> None:
        writes: dict[str, Act] = {
            "put": self.put,
            "multipart": self.put_in_parts,
            "delete": self.delete,
        }
        reads: dict[str, Act] = {"get": self.get, "range": self.get_range, "list": self.list_keys}
        weights = [24, 3, 8, 30, 25, 6]
        while not stop.is_set():
            ((kind, act),) = chance.choices([*(writes | reads).items()], weights)
            is_cold = chance.random() < (0.1 if kind in writes else 0.4)
            key = chance.choice(COLD_KEYS if is_cold else HOT_KEYS)
            if not await self.attempt(kind, act(key, random.Random(chance.getrandbits(64)))):
                await asyncio.sleep(0.05)

    async def attempt(self, kind: str, work: Awaitable[None]) -> bool:
        counts = self._report.operations
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                await work
        except FAILURES as error:
            counts = self._report.errors
            if not isinstance(error, UnreachableError):
                self._note(f"{kind} failed: {error!r}")
            if isinstance(error, RequestError) and error.code == "InternalError":
                self.violate("crash", None, f"{kind} met an internal error")
        counts[kind] = counts.get(kind, 0) + 1
        return counts is self._report.operations

    async def put(self, key: str, chance: random.Random, size: int | None = None) -> None:
        version = Version(chance.getrandbits(64), size or choose_size(chance))
        content = version.content()
        etag = _md5(content).hex()
        self._versions[etag] = version
        with self.uploading(), self._writing(key, etag):
            await self._transport.request("PUT", BUCKET, key, body=content)

    async def put_in_parts(self, key: str, chance: random.Random) -> None:
        """Some uploads are aborted instead, and some have a part sent twice."""
        sizes = [MIN_PART_BYTES] * (chance.random() < 0.3) + [1 + choose_size(chance)]
        version, request = Version(chance.getrandbits(64), sum(sizes)), self._transport.request
        begun = await request("POST", BUCKET, key, query={"uploads": ""})
        upload = {"uploadId": text_of(await self._transport.document(begun), "UploadId")}
        digests, parts = b"", ""
        for number, size in enumerate(sizes, 1):
            start = sum(sizes[: number - 1])
            content, query = version.content(start, start + size), {"partNumber": str(number)}
            for body in [b"replaced"] * (chance.random() < 0.2) + [content]:
                with self.uploading():
                    await request("PUT", BUCKET, key, query=upload | query, body=body)
            digests += _md5(content)
            etag = digests[-16:].hex()
            parts += f"<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"
        if chance.random() < 0.15:
            await request("DELETE", BUCKET, key, query=upload)
            return
        etag = f"{_md5(digests).hex()}-{len(sizes)}"
        self._versions[etag] = version
        body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
        with self._writing(key, etag):
            completed = await request("POST", BUCKET, key, query=upload, body=body)
            await self._transport.document(completed)

    async def delete(self, key: str, _: object = None) -> None:
        with self._writing(key, None):
            await self._transport.request("DELETE", BUCKET, key)

    async def get(self, key: str, _: object = None) -> None:
        await self._read(key, None)

    async def get_range(self, key: str, chance: random.Random) -> None:
        size = self._sizes.get(key) or 1
        start = chance.randrange(size)
        try:
            await self._read(key, (start, start + int(size ** chance.random())))
        except RequestError as error:
            if error.code != "InvalidRange":
                raise

    async def list_keys(self, *_: object) -> None:
        """A listing counts as a read of every key."""
        started = self.now()
        response = await self._transport.request("GET", BUCKET, query={"list-type": "2"})
        ended, listed = self.now(), {}
        for item in (await self._transport.document(response)).iterfind("{*}Contents"):
            key, etag = text_of(item, "Key"), text_of(item, "ETag").strip('"')
            listed[key] = etag
            if etag not in self._versions or str(self._versions[etag].size) != text_of(
                item, "Size"
            ):
                self.violate("wrong-bytes", key, "it is listed with a wrong ETag or size")
        for key in {*self.histories, *listed}:
            self.histories[key].append(Operation(False, listed.get(key), started, ended))

    async def abort_uploads(self) -> None:
        request = self._transport.request
        while uploads := (
            await self._transport.document(await request("GET", BUCKET, query={"uploads": ""}))
        ).findall("{*}Upload"):
            for upload in uploads:
                query = {"uploadId": text_of(upload, "UploadId")}
                await request("DELETE", BUCKET, text_of(upload, "Key"), query=query)

    async def _read(self, key: str, span: tuple[int, int] | None) -> None:
        headers = {"range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}
        started = self.now()
        try:
            reply = await self._transport.request("GET", BUCKET, key, headers=headers, stream=True)
        except NotFoundError:
            self.histories[key].append(Operation(False, None, started, self.now()))
            return
        async with reply:
            etag = reply.headers.get("ETag", "").strip('"')
            self.histories[key].append(Operation(False, etag, started, self.now()))
            if (version := self._versions.get(etag)) is None:
                self.violate("wrong-bytes", key, f"nobody wrote ETag {etag!r}")
                return
            self._sizes[key] = version.size
            at, end = (span[0], min(span[1], version.size)) if span else (0, version.size)
            # Piece by piece: a reply that breaks off must have been right as far as it went.
            async for piece in reply.content.iter_any():
                if at + len(piece) > end or piece != version.content(at, at + len(piece)):
                    self.violate("wrong-bytes", key, f"in {len(piece)} bytes from {at}")
                    return
                at += len(piece)
                self._report.verified_bytes += len(piece)
            if at != end:
                self.violate("wrong-bytes", key, f"the reply ended at byte {at}, not {end}")

    @contextlib.contextmanager
    def uploading(self) -> Iterator[None]:
        self.writing[token := object()] = self.now()
        try:
            yield
        finally:
            del self.writing[token]

    @contextlib.contextmanager
    def _writing(self, key: str, value: Value) -> Iterator[None]:
        """An error, or the coordinator's death, ends a write. One that we gave up on may go on."""
        started, history = self.now(), self.histories[key]
        try:
            yield
        except FAILURES:
            history.append(Operation(True, value, started, self.now(), certain=False))
            raise
        except asyncio.CancelledError:
            history.append(Operation(True, value, started, math.inf, certain=False))
            raise
        history.append(Operation(True, value, started, self.now()))

    def violate(self, kind: ViolationKind, key: str | None, detail: str) -> None:
        detail = f"{detail} (at {self.now():.3f} s)"
        self._report.violations.append(Violation(kind=kind, key=key, detail=detail))


def choose_size(chance: random.Random) -> int:
    """Mostly packed shards, often files, and now and then nothing at all."""
    if chance.random() < 0.25:
        return chance.randrange(MAX_OBJECT_BYTES)
    return int(300_000 ** chance.random()) - 1


def _md5(content: bytes) -> bytes:
    return hashlib.md5(content, usedforsecurity=False).digest()
