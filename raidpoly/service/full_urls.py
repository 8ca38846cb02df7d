"""A request line may hold a full URL, whose host then replaces Host: RFC 9112, 3.2.2.

This is the one place that goes past aiohttp's documentation, and the tests of such lines hold it
to each new version. `request.clone` would come too late: for a host such as `xn--`, aiohttp fails
before it calls any handler, and leaves the connection open and unanswered.
"""

import re

from aiohttp import web
from aiohttp.http import RawRequestMessage
from multidict import CIMultiDict, CIMultiDictProxy

_FULL_URL = re.compile(r"(https?)://([^/?#@]+)([/?].*)?", re.IGNORECASE | re.DOTALL)


def accept_full_urls(server: web.Server) -> None:
    make_request = server.request_factory
    server.request_factory = lambda message, *rest: make_request(_with_bare_path(message), *rest)


def _with_bare_path(message: RawRequestMessage) -> RawRequestMessage:
    url = _FULL_URL.fullmatch(message.path)
    if not url:
        return message
    scheme, host, path = url.groups("")
    headers = CIMultiDict(message.headers)
    default_port = ":443" if scheme.lower() == "https" else ":80"
    named, sent = (
        text.lower().removesuffix(default_port) for text in (host, headers.get("Host", ""))
    )
    # Another spelling of the same host stays, since it is the one that was signed.
    if named != sent:
        headers["Host"] = host
    return message._replace(
        path=path if path.startswith("/") else f"/{path}",
        url=message.url.relative(),
        headers=CIMultiDictProxy(headers),
    )
