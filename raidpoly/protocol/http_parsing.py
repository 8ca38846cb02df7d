"""The HTTP/1.1 between coordinators and nodes, parsed by httptools.

httptools would hand over each body as a copy, so it is not asked for any. It reads heads and
checks framing, while callers receive the bytes of a body straight into their own buffers.
"""

import functools

import httptools

from raidpoly.codec import Buffer

MAX_HEAD_BYTES = 8 << 10
END_OF_HEAD = b"\r\n\r\n"


class MalformedHttpError(Exception):
    pass


class _Fields:
    """What httptools calls back. Kept apart from the parser, so that the two form no cycle."""

    def __init__(self) -> None:
        self.target = b""
        self.headers: dict[bytes, bytes] = {}
        self.is_complete = False

    def on_url(self, piece: bytes) -> None:
        self.target += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.lower()] = value

    def on_headers_complete(self) -> None:
        self.is_complete = True


class RequestParser:
    """One request, of which the constructor takes the whole head."""

    def __init__(self, head: Buffer) -> None:
        fields = _Fields()
        self._parser = httptools.HttpRequestParser(fields)
        _feed(self._parser, head)
        coding = fields.headers.get(b"transfer-encoding")
        if not fields.is_complete or coding not in (None, b"chunked"):
            raise MalformedHttpError
        self.method = self._parser.get_method().decode()
        self.path = fields.target.decode("latin-1")
        self.authorization = fields.headers.get(b"authorization", b"").decode("latin-1")
        self.length = None if coding else int(fields.headers.get(b"content-length", 0))
        """None if the body follows in chunks."""

    def begin_chunk(self, line: bytes) -> int:
        """Returns the size that the chunk's first line announces."""
        _feed(self._parser, line)
        try:
            return int(line, 16)
        except ValueError:  # An extension, which no coordinator sends.
            raise MalformedHttpError from None

    def end_chunk(self, data: bytes, line: bytes) -> None:
        """The parser steps over the data without reading it."""
        _feed(self._parser, data)
        _feed(self._parser, line)


@functools.lru_cache(maxsize=128)
def parse_reply(head: bytes) -> tuple[int, int]:
    """The status, and the length of the body, which our servers always state."""
    fields = _Fields()
    parser = httptools.HttpResponseParser(fields)
    _feed(parser, head)
    if not fields.is_complete or b"content-length" not in fields.headers:
        raise MalformedHttpError
    return parser.get_status_code(), int(fields.headers[b"content-length"])


def _feed(parser: httptools.HttpRequestParser | httptools.HttpResponseParser, data: Buffer) -> None:
    try:
        parser.feed_data(data)
    except (httptools.HttpParserError, httptools.HttpParserUpgrade):
        raise MalformedHttpError from None
