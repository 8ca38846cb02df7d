"""Takes the `aws-chunked` framing off a body and checks its signatures. No I/O."""

import hashlib
import re
from collections.abc import Iterator

from coordinator.api.auth.claim import Chain, evidence, mismatch, same_signature
from coordinator.api.pacing import IncompleteBodyError
from coordinator.api.s3.errors import S3Error
from raidpoly.protocol.signing import hash_payload

MAX_LINE_BYTES = 256
MAX_TRAILER_BYTES = 4096

_CHUNK_LINE = re.compile(rb"([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-f]{64}))?\r\n")
_TRAILER_SIGNATURE = "x-amz-trailer-signature"


class ChunkedDecoder:
    """Content comes out before its chunk's signature is checked: commit only after `finish`."""

    def __init__(self, chain: Chain | None) -> None:
        """With no chain, the chunks are unsigned."""
        self._signer = chain.signer if chain else None
        self._previous = chain.seed if chain else ""
        self._signature = ""
        self._hash = hashlib.sha256()
        self._line = b""
        self._left_bytes = 0
        self._after_content = False
        self._trailer: bytes | None = None

    def feed(self, data: bytes) -> Iterator[memoryview]:
        view, at = memoryview(data), 0
        while at < len(data):
            if self._left_bytes:
                content = view[at : at + self._left_bytes]
                at += len(content)
                self._left_bytes -= len(content)
                if self._signer:
                    self._hash.update(content)
                yield content
            elif self._trailer is not None:
                if len(self._trailer) + len(data) - at > MAX_TRAILER_BYTES:
                    raise _malformed("its trailer is too long")
                self._trailer += data[at:]
                return
            else:
                end = data.find(b"\n", at) + 1 or len(data)
                if len(self._line) + end - at > MAX_LINE_BYTES:
                    raise _malformed("a chunk does not begin with its size")
                self._line += data[at:end]
                at = end
                if self._line.endswith(b"\n"):
                    self._take_line()

    def finish(self) -> dict[str, str]:
        """Call at the end of the body. Returns the trailing headers."""
        if self._trailer is None:
            raise IncompleteBodyError
        trailers = {}
        # Clients differ on line ends and blank lines here.
        for line in filter(None, self._trailer.splitlines()):
            name, colon, value = line.decode("latin-1").partition(":")
            if not colon:
                raise _malformed("its trailer is not a list of headers")
            trailers[name.strip().lower()] = value.strip()
        signature = trailers.pop(_TRAILER_SIGNATURE, "")
        if self._signer and trailers:
            text = "".join(f"{name}:{value}\n" for name, value in sorted(trailers.items()))
            expected = self._signer.trailer(self._previous, hash_payload(text.encode()))
            if not same_signature(expected, signature):
                raise mismatch("The body's trailer was altered.", evidence(signature))
        return trailers

    def _take_line(self) -> None:
        line, self._line = self._line, b""
        if self._after_content:
            if line != b"\r\n":
                raise _malformed("a chunk is longer than it says")
            self._after_content = False
            self._check_chunk()
            return
        fields = _CHUNK_LINE.fullmatch(line)
        if not fields:
            raise _malformed("a chunk does not begin with its size")
        self._left_bytes, self._signature = int(fields[1], 16), (fields[2] or b"").decode()
        if self._left_bytes:
            self._after_content = True
        else:
            self._check_chunk()
            self._trailer = b""

    def _check_chunk(self) -> None:
        if self._signer:
            expected = self._signer.chunk(self._previous, self._hash.hexdigest())
            if not same_signature(expected, self._signature):
                raise mismatch("A chunk of the body was altered.", evidence(self._signature))
            self._previous, self._hash = expected, hashlib.sha256()


def _malformed(reason: str) -> S3Error:
    return S3Error("InvalidRequest", f"The aws-chunked body is malformed: {reason}.")
