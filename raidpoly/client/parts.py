"""Cuts what is to be uploaded into parts that can each be sent again, in bounded memory."""

import asyncio
import base64
import contextlib
import hashlib
import os
import stat
import tempfile
import threading
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable
from concurrent.futures import Future
from typing import IO

import anycrc

from raidpoly.client.errors import IntegrityError
from raidpoly.shards.geometry import MAX_SEGMENT_BYTES

CHUNK_BYTES = 1 << 20
MEMORY_PART_BYTES = 16 << 20
MAX_PART_BYTES = 5 << 30
MAX_PARTS = 10_000
# A stream's parts double in size after each run of this many, so 10,000 of them pass 5 TiB.
PARTS_PER_DOUBLING = 1000
CRC32 = anycrc.Model("CRC32")  # Four times as fast as zlib's.

Bytes = bytes | bytearray | memoryview
Source = Bytes | os.PathLike[str] | IO[bytes] | AsyncIterable[bytes]


def encode_crc32(value: int) -> str:
    return base64.b64encode(value.to_bytes(4)).decode()


class Part:
    """Bytes in memory."""

    def __init__(self, content: Bytes = b"") -> None:
        self._content = memoryview(content)
        self.size = len(self._content)
        self.last = False
        self.on_sent: Callable[[int], None] = lambda _: None
        """Told of each byte once, however often it is sent."""
        self._sent = 0

    async def checksum(self) -> str:
        def compute() -> str:
            value = 0
            for offset in range(0, self.size, CHUNK_BYTES):
                value = CRC32.calc(self._read(offset), value)
            return encode_crc32(value)

        return await asyncio.to_thread(compute) if self.size > CHUNK_BYTES else compute()

    async def md5(self) -> str:
        def compute() -> str:
            digest = hashlib.md5(usedforsecurity=False)
            for offset in range(0, self.size, CHUNK_BYTES):
                digest.update(self._read(offset))
            return digest.hexdigest()

        return await asyncio.to_thread(compute)

    async def chunks(self) -> AsyncIterator[bytes | memoryview]:
        for offset in range(0, self.size, CHUNK_BYTES):
            chunk = await self._fetch(offset)
            yield chunk
            if offset >= self._sent:
                self._sent = offset + len(chunk)
                self.on_sent(len(chunk))

    def close(self) -> None:
        self._content = memoryview(b"")

    def _read(self, offset: int) -> bytes | memoryview:
        return self._content[offset : offset + CHUNK_BYTES]

    async def _fetch(self, offset: int) -> bytes | memoryview:
        return self._read(offset)


class FilePart(Part):
    """A range of a file, read once for its checksum and again as it is sent."""

    def __init__(self, file: IO[bytes], start: int, size: int, seen: os.stat_result) -> None:
        super().__init__()
        self.size = size
        self._file = open(os.dup(file.fileno()), "rb", buffering=0)  # noqa: SIM115
        self._name, self._start, self._seen = file.name, start, seen

    def close(self) -> None:
        self._file.close()

    def _read(self, offset: int) -> bytes:
        length = min(CHUNK_BYTES, self.size - offset)
        chunk = os.pread(self._file.fileno(), length, self._start + offset)
        _require_unchanged(self._name, self._file, self._seen, len(chunk) == length)
        return chunk

    async def _fetch(self, offset: int) -> bytes:
        return await asyncio.to_thread(self._read, offset)


async def cut(source: Source) -> AsyncGenerator[Part, None]:
    """At least one part. Only the last may be empty."""
    if isinstance(source, bytes | bytearray | memoryview):
        view = memoryview(source).cast("B")
        for start, size, last in _ranges(len(view)):
            yield _marked(Part(view[start : start + size]), last)
        return
    with contextlib.ExitStack() as stack:
        if isinstance(source, os.PathLike):
            source = stack.enter_context(open(source, "rb", buffering=0))
            seen = os.fstat(source.fileno())
            # Small files are read to their end: those of /proc and /sys misstate their size.
            if stat.S_ISREG(seen.st_mode) and seen.st_size > CHUNK_BYTES:
                for start, size, last in _ranges(seen.st_size):
                    yield _marked(FilePart(source, start, size, seen), last)
                return
            if stat.S_ISREG(seen.st_mode):
                content = await asyncio.to_thread(source.read)
                _require_unchanged(source.name, source, seen)
                yield _marked(Part(content), True)
                return
        if not isinstance(source, AsyncIterable):
            if not hasattr(source, "read"):
                raise TypeError(
                    "Give bytes, a pathlib.Path, a binary file or an async iterable of bytes, "
                    f"not {type(source).__name__}."
                )
            source = _read_stream(source)
        async with contextlib.aclosing(_cut_stream(source)) as parts:
            async for part in parts:
                yield part


def _require_unchanged(
    name: object, file: IO[bytes], seen: os.stat_result, whole: bool = True
) -> None:
    now = os.fstat(file.fileno())
    if not whole or (now.st_size, now.st_mtime_ns) != (seen.st_size, seen.st_mtime_ns):
        raise IntegrityError(f"{name} changed while it was being read. Put it again.")


def _ranges(total: int) -> list[tuple[int, int, bool]]:
    """Parts of whole segments, so that the object has no more segments than it needs."""
    size = MAX_SEGMENT_BYTES * max(1, -(-total // (MAX_PARTS * MAX_SEGMENT_BYTES)))
    return [(at, min(size, total - at), at + size >= total) for at in range(0, total or 1, size)]


def _marked(part: Part, last: bool) -> Part:
    part.last = last
    return part


def stream_part_bytes(number: int) -> int:
    return min(MEMORY_PART_BYTES << (number // PARTS_PER_DOUBLING), MAX_PART_BYTES)


async def _cut_stream(source: AsyncIterable[bytes]) -> AsyncGenerator[Part, None]:
    chunks, rest = aiter(source), memoryview(b"")

    async def take(size: int) -> memoryview:
        """Up to `size` bytes; none at the end."""
        nonlocal rest
        while not rest and (chunk := await anext(chunks, None)) is not None:
            rest = memoryview(chunk).cast("B")
        piece, rest = rest[:size], rest[size:]
        return piece

    number, last = 0, False
    while not last:
        size = stream_part_bytes(number)
        if number < PARTS_PER_DOUBLING:
            content = bytearray()
            while piece := await take(size - len(content)):
                content += piece
            part = Part(content)
            del content
        else:
            with tempfile.TemporaryFile() as spill:
                while piece := await take(size - spill.tell()):
                    await asyncio.to_thread(spill.write, piece)
                spill.flush()
                part = FilePart(spill, 0, spill.tell(), os.fstat(spill.fileno()))
        number, last = number + 1, not rest
        yield _marked(part, last)


async def _read_stream(file: IO[bytes]) -> AsyncIterator[bytes]:
    """On daemon threads: a read from a silent pipe must not keep the process from exiting."""

    def read(future: Future[bytes]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                content = bytearray()
                while len(content) < CHUNK_BYTES and (piece := file.read(CHUNK_BYTES)) != b"":
                    content += piece
                future.set_result(bytes(content))
            except Exception as error:
                future.set_exception(error)

    while True:
        future: Future[bytes] = Future()
        threading.Thread(target=read, args=[future], daemon=True).start()
        yield (chunk := await asyncio.wrap_future(future))
        if len(chunk) < CHUNK_BYTES:
            return
