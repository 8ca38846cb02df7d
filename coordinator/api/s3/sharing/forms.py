"""PostObject: an upload from a browser's form. Its fields become the headers of a PutObject."""

import re
import time
from urllib.parse import quote, urlencode

from aiohttp import web

from coordinator.api import pacing
from coordinator.api.auth.authenticator import Authenticator, Requester
from coordinator.api.auth.rules.form_policy import parse_form_policy
from coordinator.api.s3 import documents, writes
from coordinator.api.s3.address import MAX_KEY_BYTES, check_key
from coordinator.api.s3.attributes import CONTENT_HEADERS, parse_tag_set
from coordinator.api.s3.call import Call
from coordinator.api.s3.errors import S3Error, invalid_argument
from coordinator.api.s3.form_body import Form
from coordinator.errors import ForbiddenError
from raidpoly.protocol.signing import UNSIGNED_PAYLOAD

_FILENAME = "${filename}"
_HEADER_FIELDS = (
    "content-md5",
    "x-amz-acl",
    "x-amz-checksum-",
    "x-amz-expected-bucket-owner",
    "x-amz-grant-",
    "x-amz-meta-",
    "x-amz-object-lock-",
    "x-amz-server-side-encryption",
    "x-amz-storage-class",
    "x-amz-tagging",
    "x-amz-website-redirect-location",
)


async def open_form(call: Call, authenticator: Authenticator) -> None:
    """Read up to the file, and make the call into what the fields say. No one has judged it yet."""
    chunks = pacing.receive(call.request, call.cluster.settings.client_timeout_seconds)
    form = Form(call.request.headers.get("Content-Type", ""), chunks)
    if call.caller.identity:
        raise S3Error("InvalidRequest", "A form is signed in its fields, not in a header or a URL.")
    await form.read_fields()
    signer = await authenticator.authenticate_form(form.fields)
    if len(form.filename) > MAX_KEY_BYTES:
        raise invalid_argument("filename", form.filename, "The file's name is too long.")
    fields = {name: value.replace(_FILENAME, form.filename) for name, value in form.fields.items()}
    if not fields.get("key"):
        raise invalid_argument("key", "", "A form needs the field 'key', before its file.")
    if fields.setdefault("bucket", call.bucket) != call.bucket:
        raise ForbiddenError("The form was sent to another bucket than the one that it names.")
    if signer:
        policy = parse_form_policy(form.fields["policy"])
        policy.require(fields, time.time())
        form.min_bytes, form.max_bytes = policy.min_bytes, policy.max_bytes
    form.fields = fields
    call.form, call.key = form, check_key(fields["key"])
    call.caller = signer or Requester(None, UNSIGNED_PAYLOAD, None)
    # The form's signature covers neither the query nor the request's own headers.
    call.query, call.headers = {}, _as_headers(fields)


async def post_object(call: Call) -> web.StreamResponse:
    assert call.form
    headers, fields = dict((await writes.put_object(call)).headers), call.form.fields
    etag, location = headers["ETag"], call.object_url()
    target = fields.get("success_action_redirect") or fields.get("redirect", "")
    if re.fullmatch(r"(?i)https?://[^\x00-\x20\x7f]+", target):  # As in S3, any other is ignored.
        page, mark, fragment = quote(target, safe="%/:?#[]@!$&'()*+,;=").partition("#")
        result = urlencode({"bucket": call.bucket, "key": call.key, "etag": etag}, quote_via=quote)
        location = f"{page}{'&' if '?' in page else '?'}{result}{mark}{fragment}"
        return web.Response(status=303, headers=headers | {"Location": location})
    status, headers["Location"] = fields.get("success_action_status"), location
    if status != "201":
        return web.Response(status=200 if status == "200" else 204, headers=headers)
    receipt = documents.element(
        "PostResponse",
        Location=location,
        Bucket=call.bucket,
        Key=documents.legible(call.key),
        ETag=etag,
    )
    return documents.respond(receipt, headers, 201)


def _as_headers(fields: dict[str, str]) -> dict[str, str]:
    headers = {
        name: value
        for name, value in fields.items()
        if name in CONTENT_HEADERS or name.startswith(_HEADER_FIELDS)
    }
    if "acl" in fields:
        headers["x-amz-acl"] = fields["acl"]
    if tagging := fields.get("tagging"):
        tags = parse_tag_set(documents.parse(tagging.encode(), "Tagging").find("TagSet"))
        headers["x-amz-tagging"] = urlencode(tags)
    return headers
