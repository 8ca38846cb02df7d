"""A bucket's CORS rules, and a browser's preflight."""

import re
from xml.etree.ElementTree import Element

from aiohttp import web
from msgspec.structs import replace

from coordinator.api.auth.rules import cors
from coordinator.api.s3.body import read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import Markup, document, element, leaves, malformed, respond
from coordinator.api.s3.errors import S3Error, not_configured
from raidpoly.shards.bucket_settings import BucketSettings, CorsRule

_ASKED_METHOD, _ASKED_HEADERS = "Access-Control-Request-Method", "Access-Control-Request-Headers"
_MAX_ASKED_HEADERS = 100
_LISTS = {
    "AllowedOrigin": "origins",
    "AllowedMethod": "methods",
    "AllowedHeader": "headers",
    "ExposeHeader": "exposed_headers",
}


async def get_cors(call: Call) -> web.StreamResponse:
    if not (rules := call.settings().cors):
        raise not_configured("NoSuchCORSConfiguration", "CORS rules", call.bucket)
    return respond(document("CORSConfiguration", *map(_describe, rules)))


async def put_cors(call: Call) -> web.StreamResponse:
    rules = parse_rules(await read_document(call, "CORSConfiguration"))
    await call.gate.change_settings(call.bucket, lambda old: replace(old, cors=rules))
    return web.Response()


async def delete_cors(call: Call) -> web.StreamResponse:
    await call.gate.change_settings(call.bucket, lambda old: replace(old, cors=[]))
    return web.Response(status=204)


def preflight(request: web.BaseRequest, settings: BucketSettings | None) -> web.Response:
    """It is never signed, and is about the rules alone: the request that follows is judged anew."""
    origin, method = request.headers.get("Origin"), request.headers.get(_ASKED_METHOD)
    asked_headers = request.headers.get(_ASKED_HEADERS, "")
    if not (origin and method) or asked_headers.count(",") >= _MAX_ASKED_HEADERS:
        raise S3Error(
            "BadRequest",
            f"A preflight needs Origin and {_ASKED_METHOD}, "
            f"and may name {_MAX_ASKED_HEADERS} headers.",
        )
    if headers := cors.answer(settings.cors if settings else [], origin, method, asked_headers):
        return web.Response(headers=headers | cors.VARY)
    raise S3Error(
        "AccessForbidden",
        "No CORS rule of this bucket allows this origin, method and headers. "
        "To add one, run: raidpoly bucket set BUCKET --cors ORIGIN",
        {"Method": method},
        status=403,
    )


def headers_for(request: web.BaseRequest, settings: BucketSettings | None) -> dict[str, str]:
    """Vary is sent without an Origin too, or a cache would give that answer to a script."""
    if not (settings and settings.cors):
        return {}
    method = request.headers.get(_ASKED_METHOD, request.method)
    return cors.answer(settings.cors, request.headers.get("Origin", ""), method) | cors.VARY


def parse_rules(root: Element) -> list[CorsRule]:
    if not len(root) or any(child.tag != "CORSRule" for child in root):
        raise malformed("it must hold one CORSRule or more, and nothing else")
    rules = [_parse_rule(child) for child in root]
    cors.check_rules(rules)
    return rules


def _parse_rule(rule: Element) -> CorsRule:
    found: dict[str, list[str]] = {name: [] for name in (*_LISTS, "ID", "MaxAgeSeconds")}
    for child in rule:
        if child.tag not in found or len(child):
            raise malformed(f"a CORSRule has no {child.tag[:40]!a}, only {', '.join(found)}")
        found[child.tag].append((child.text or "").strip())
    if not (found["AllowedOrigin"] and found["AllowedMethod"]):
        raise malformed("each CORSRule needs an AllowedOrigin and an AllowedMethod")
    ids, ages = found["ID"], found["MaxAgeSeconds"]
    if len(ids) > 1 or not re.fullmatch("[0-9]{0,10}", ",".join(ages)) or ages == [""]:
        raise malformed("a CORSRule may have one ID, and one whole number as MaxAgeSeconds")
    return CorsRule(
        id=ids[0] if ids else None,
        max_age_seconds=int(ages[0]) if ages else None,
        **{field: found[name] for name, field in _LISTS.items()},
    )


def _describe(rule: CorsRule) -> Markup:
    items = (leaves(**{name: v}) for name, field in _LISTS.items() for v in getattr(rule, field))
    return element("CORSRule", *items, ID=rule.id, MaxAgeSeconds=rule.max_age_seconds)
