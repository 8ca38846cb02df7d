"""S3's XML, in and out. Text is escaped unless it is `Markup`."""

import re
import time
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from aiohttp import web
from defusedxml.ElementTree import DefusedXMLParser

from coordinator.api.s3.errors import S3Error

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
CONTENT_TYPE = "application/xml"
MAX_DEPTH = 8
MAX_ELEMENTS = 100_000
# An error repeats parts of the request, whose headers may come to megabytes.
MAX_ERROR_FIELD_LENGTH = 8192

_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
# A parser would turn a bare carriage return into a line feed.
_SPECIAL = re.compile('[&<>"\x00-\x08\x0b-\x1f\ufffe\uffff]')
_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}


class Markup(str):
    __slots__ = ()


Value = str | int | bool | None


def escape(text: str) -> str:
    return _SPECIAL.sub(lambda found: _ENTITIES.get(found[0]) or f"&#x{ord(found[0]):X};", text)


def legible(text: str) -> str:
    """Text that XML 1.0 can carry. For what is only said back to a client, never for a listing."""
    return _ILLEGAL.sub("\ufffd", text)


def element(name: str, /, *children: Markup, **fields: Value) -> Markup:
    """The fields that are not None, as elements of text, and then the children."""
    return Markup(f"<{name}>{leaves(**fields)}{''.join(children)}</{name}>")


def leaves(**fields: Value) -> Markup:
    return Markup(
        "".join(
            f"<{name}>{_text(value)}</{name}>"
            for name, value in fields.items()
            if value is not None
        )
    )


def document(name: str, /, *children: Markup, **fields: Value) -> Markup:
    return Markup(f'<{name} xmlns="{_NAMESPACE}">{leaves(**fields)}{"".join(children)}</{name}>')


def error_document(error: S3Error, request_id: str) -> Markup:
    fields = {
        name: legible(str(value)[:MAX_ERROR_FIELD_LENGTH])
        for name, value in {"Code": error.code, "Message": str(error), **error.fields}.items()
        if value is not None
    }
    return element("Error", **fields, RequestId=request_id, HostId="raidpoly")


def encode(root: Markup) -> bytes:
    return root.encode("utf-8", "replace")


def respond(root: Markup, headers: dict[str, str] | None = None, status: int = 200) -> web.Response:
    body = DECLARATION + encode(root)
    return web.Response(status=status, body=body, headers=headers, content_type=CONTENT_TYPE)


def timestamp(nanoseconds: int) -> str:
    """In whole seconds, so that a listing agrees with Last-Modified."""
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(nanoseconds // 10**9))


def precise_timestamp(nanoseconds: int) -> str:
    """Rounded up to a microsecond, so that what happened then has happened by it."""
    seconds, microseconds = divmod(-(-nanoseconds // 1000), 10**6)
    return time.strftime(f"%Y-%m-%dT%H:%M:%S.{microseconds:06}Z", time.gmtime(seconds))


def parse(body: bytes, root: str) -> Element:
    """Names lose their namespace. A DTD, and so any entity, is refused."""
    parser = DefusedXMLParser(target=_BoundedBuilder(), forbid_dtd=True)
    try:
        parser.feed(body)
        found: Element = parser.close()
    except (ParseError, ValueError, LookupError) as error:
        raise malformed(f"{str(error)[:100]!a}") from None
    if found.tag != root:
        raise malformed(f"its root must be {root}")
    return found


def malformed(reason: str) -> S3Error:
    return S3Error("MalformedXML", f"The XML in the request is not valid: {reason}.")


def _text(value: str | int | bool) -> str:
    if isinstance(value, str):
        return value if isinstance(value, Markup) else escape(value)
    return str(value).lower()


class _BoundedBuilder:
    def __init__(self) -> None:
        self._builder = TreeBuilder()
        self._depth = 0
        self._elements = 0
        self.data = self._builder.data
        self.close = self._builder.close

    def start(self, tag: str, _: dict[str, str]) -> None:
        self._depth += 1
        self._elements += 1
        if self._depth > MAX_DEPTH or self._elements > MAX_ELEMENTS:
            raise malformed(f"it may have {MAX_DEPTH} levels and {MAX_ELEMENTS} elements")
        self._builder.start(tag.rpartition("}")[2], {})

    def end(self, tag: str) -> None:
        self._depth -= 1
        self._builder.end(tag.rpartition("}")[2])
