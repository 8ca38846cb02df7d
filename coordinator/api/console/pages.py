"""Serves the console's files. They are public: all authority is in the requests they sign."""

import functools
import hashlib
from pathlib import Path

from aiohttp import web

CONSOLE_PATH = "/_console"

_ROOT = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # With Trusted Types required and no policy allowed, no string can ever become markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


async def handle_console(request: web.BaseRequest) -> web.StreamResponse:
    if request.method not in ("GET", "HEAD"):
        return web.Response(status=405, headers={**_HEADERS, "Allow": "GET, HEAD"})
    if request.path == CONSOLE_PATH:
        return web.Response(status=308, headers={**_HEADERS, "Location": f"{CONSOLE_PATH}/"})
    file = _files().get(request.path)
    if file is None:
        text = f"There is no such page. The console is at {CONSOLE_PATH}/\n"
        return web.Response(status=404, headers=_HEADERS, text=text)
    body = file.read_bytes()
    headers = {**_HEADERS, "ETag": f'"{hashlib.sha256(body).hexdigest()[:32]}"'}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return web.Response(status=304, headers=headers)
    return web.Response(
        body=body, headers=headers, content_type=_TYPES[file.suffix], charset="utf-8"
    )


@functools.cache
def _files() -> dict[str, Path]:
    """Requests choose from this table, so no part of one ever becomes a path."""
    found = (file for file in _ROOT.rglob("*") if file.suffix in _TYPES)
    files = {f"{CONSOLE_PATH}/{file.relative_to(_ROOT).as_posix()}": file for file in found}
    return files | {f"{CONSOLE_PATH}/": _ROOT / "index.html"}
