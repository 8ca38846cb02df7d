"""Reads multipart/form-data: the fields within a limit, and then the file as a stream.

aiohttp's reader is not used. It has no bound on what precedes the file, takes a file whose type is
multipart/* for more parts, and cannot read from a paced stream.
"""

import re
from collections.abc import AsyncIterator

from coordinator.api.s3.errors import S3Error, invalid_argument

MAX_BYTES_BEFORE_FILE = 20 << 10
MAX_BYTES_AFTER_FILE = 1 << 20
FILE_FIELD = "file"

_CRLF = b"\r\n"
_PARAMETER = re.compile(r';\s*([\w*-]+)\s*=\s*(?:"((?:[^"\\]|\\"(?!;|$)|\\)*+)"|([^;\s]*))')


class Form:
    """Call `read_fields`, and then pull `file` to its end."""

    def __init__(self, content_type: str, chunks: AsyncIterator[bytes]) -> None:
        if content_type.partition(";")[0].strip().lower() != "multipart/form-data":
            raise S3Error(
                "PreconditionFailed",
                "A POST to a bucket must be a form, of the type multipart/form-data.",
            )
        boundary = _parameters(content_type[:1024]).get("boundary", "")
        if not re.fullmatch("[ -~]{1,70}", boundary):
            raise _malformed("its Content-Type names no boundary")
        self.fields: dict[str, str] = {}
        """By lower-case name."""
        self.filename = ""
        self.min_bytes = 0
        self.max_bytes: int | None = None
        self._chunks = chunks
        self._delimiter = _CRLF + b"--" + boundary.encode()
        self._buffer = bytearray(_CRLF)
        self._limit_bytes = self._left_bytes = MAX_BYTES_BEFORE_FILE

    async def read_fields(self) -> None:
        await self._gather(self._delimiter)
        while (part := await self._next_part()) is not None:
            name = part["name"].lower()
            if name == FILE_FIELD:
                self.filename = re.split(r"[/\\]", part.get("filename", ""))[-1]
                return
            if name in self.fields:
                raise invalid_argument(name, None, "The form has this field twice.")
            self.fields[name] = _text(await self._gather(self._delimiter))
        raise _not_one_file()

    async def file(self) -> AsyncIterator[bytes]:
        """It ends only once the whole form has. As in S3, the fields after it are ignored."""
        size = 0
        async for chunk in self._until(self._delimiter):
            size += len(chunk)
            if self.max_bytes is not None and size > self.max_bytes:
                raise S3Error(
                    "EntityTooLarge",
                    f"This form takes a file of at most {self.max_bytes} bytes.",
                    {"MaxSizeAllowed": self.max_bytes},
                )
            yield chunk
        if size < self.min_bytes:
            raise S3Error(
                "EntityTooSmall",
                f"This form takes a file of at least {self.min_bytes} bytes.",
                {"ProposedSize": size, "MinSizeAllowed": self.min_bytes},
            )
        self._limit_bytes = self._left_bytes = MAX_BYTES_AFTER_FILE
        while (part := await self._next_part()) is not None:
            if part["name"].lower() == FILE_FIELD:
                raise _not_one_file()
            await self._gather(self._delimiter)
        async for chunk in self._chunks:
            self._spend(len(chunk))

    async def _next_part(self) -> dict[str, str] | None:
        """After a delimiter: the parameters of the next part's disposition, or None at the end."""
        while len(self._buffer) < 2:
            await self._pull()
        if self._buffer.startswith(b"--"):
            return None
        if (await self._gather(_CRLF)).strip(b" \t"):
            raise _malformed("a part holds the boundary")
        parameters: dict[str, str] = {}
        while line := await self._gather(_CRLF):
            name, _, value = line.partition(b":")
            if name.lower() == b"content-disposition":
                parameters = _parameters(_text(value[:MAX_BYTES_BEFORE_FILE]))
        if "name" not in parameters:
            raise _malformed("a part has no name")
        return parameters

    async def _gather(self, marker: bytes) -> bytes:
        gathered = bytearray()
        async for chunk in self._until(marker):
            self._spend(len(chunk))
            gathered += chunk
        self._spend(len(marker))
        return bytes(gathered)

    async def _until(self, marker: bytes) -> AsyncIterator[bytes]:
        """What precedes the marker. The marker itself is dropped."""
        while (at := self._buffer.find(marker)) < 0:
            if (certain := len(self._buffer) - len(marker) + 1) > 0:
                yield self._take(certain)
            await self._pull()
        if at:
            yield self._take(at)
        del self._buffer[: len(marker)]

    def _take(self, size: int) -> bytes:
        with memoryview(self._buffer) as view:
            taken = bytes(view[:size])
        del self._buffer[:size]
        return taken

    async def _pull(self) -> None:
        if (chunk := await anext(self._chunks, None)) is None:
            raise _malformed("it ends before its last boundary")
        self._buffer += chunk

    def _spend(self, size: int) -> None:
        self._left_bytes -= size
        if self._left_bytes < 0:
            raise S3Error(
                "MaxPostPreDataLengthExceeded",
                f"A form may have {MAX_BYTES_BEFORE_FILE} bytes before its part named "
                f"{FILE_FIELD!a}, and {MAX_BYTES_AFTER_FILE} after it.",
                {"MaxPostPreDataLengthBytes": self._limit_bytes},
            )


def _parameters(header: str) -> dict[str, str]:
    """Browsers leave a backslash as it is, and other clients put one before a quote."""
    return {
        name.lower(): quoted.replace('\\"', '"') or plain
        for name, quoted, plain in _PARAMETER.findall(header)
    }


def _text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeError:
        raise _malformed("its fields must be UTF-8") from None


def _not_one_file() -> S3Error:
    return invalid_argument(FILE_FIELD, None, f"A form needs one part named {FILE_FIELD!a}.")


def _malformed(reason: str) -> S3Error:
    return S3Error("MalformedPOSTRequest", f"The form is not valid: {reason}.")
