"""A bucket's policy and its public access block."""

import json

from aiohttp import web
from msgspec.structs import replace

from coordinator.api.auth.rules import public_access
from coordinator.api.auth.rules.patterns import MalformedPolicyError
from coordinator.api.auth.rules.policy import parse_policy
from coordinator.api.s3.body import read_bytes, read_document
from coordinator.api.s3.call import Call
from coordinator.api.s3.documents import document, malformed, respond
from coordinator.api.s3.errors import not_configured
from raidpoly.shards.bucket_settings import PublicAccessBlock

_SWITCHES = {
    "BlockPublicAcls": "refuse_acls",
    "IgnorePublicAcls": "ignore_acls",
    "BlockPublicPolicy": "refuse_policy",
    "RestrictPublicBuckets": "restrict_policy",
}


async def get_policy(call: Call) -> web.StreamResponse:
    if not (text := call.settings().policy):
        raise not_configured("NoSuchBucketPolicy", "policy", call.bucket)
    return web.Response(text=text, content_type="application/json")


async def put_policy(call: Call) -> web.StreamResponse:
    body = await read_bytes(call)
    try:
        # An editor on Windows may have saved it with a byte order mark, or as UTF-16.
        text = body.decode(json.detect_encoding(body))
    except UnicodeError:
        raise MalformedPolicyError("it is not UTF-8") from None
    parse_policy(text, call.bucket)
    await call.gate.change_settings(
        call.bucket,
        lambda old: public_access.with_policy(
            call.bucket, old, text, cluster_allows=call.permit.allow_public
        ),
    )
    return web.Response(status=204)


async def delete_policy(call: Call) -> web.StreamResponse:
    await call.gate.change_settings(call.bucket, lambda old: replace(old, policy=""))
    return web.Response(status=204)


async def get_policy_status(call: Call) -> web.StreamResponse:
    settings = call.settings()
    by_policy = bool(settings.policy) and parse_policy(settings.policy, call.bucket).is_public
    return respond(document("PolicyStatus", IsPublic=by_policy or bool(settings.acl)))


async def get_public_access_block(call: Call) -> web.StreamResponse:
    if not (block := call.settings().public_access_block):
        code = "NoSuchPublicAccessBlockConfiguration"
        raise not_configured(code, "public access block", call.bucket)
    switches = {name: getattr(block, field) for name, field in _SWITCHES.items()}
    return respond(document("PublicAccessBlockConfiguration", **switches))


async def put_public_access_block(call: Call) -> web.StreamResponse:
    switches = {}
    for switch in await read_document(call, "PublicAccessBlockConfiguration"):
        value, field = (switch.text or "").strip().lower(), _SWITCHES.get(switch.tag)
        if not field or field in switches or value not in ("true", "false"):
            raise malformed(f"it may set each of {', '.join(_SWITCHES)} to true or false")
        switches[field] = value == "true"
    if not switches:
        raise malformed(f"it must set one of {', '.join(_SWITCHES)}")
    block = PublicAccessBlock(**switches)
    await call.gate.change_settings(call.bucket, lambda s: replace(s, public_access_block=block))
    return web.Response()


async def delete_public_access_block(call: Call) -> web.StreamResponse:
    await call.gate.change_settings(call.bucket, lambda s: replace(s, public_access_block=None))
    return web.Response(status=204)
