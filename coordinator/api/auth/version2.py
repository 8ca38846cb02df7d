"""Reads a Signature Version 2, which is what boto3 puts in presigned URLs by default."""

import base64
import hmac
import re

from coordinator.api.auth import claim
from coordinator.api.auth.claim import Claim, Message
from coordinator.api.auth.errors import AuthenticationError, bad_authorization
from coordinator.api.dates import parse_http_date
from raidpoly.protocol.signing import UNSIGNED_PAYLOAD, wire_bytes

# The query parameters that the signature covers, with those that begin with "response-".
_SUB_RESOURCES = frozenset(
    {
        "accelerate",
        "acl",
        "analytics",
        "cors",
        "delete",
        "inventory",
        "lifecycle",
        "location",
        "logging",
        "metrics",
        "notification",
        "object-lock",
        "partNumber",
        "policy",
        "replication",
        "requestPayment",
        "restore",
        "select",
        "select-type",
        "tagging",
        "torrent",
        "uploadId",
        "uploads",
        "versionId",
        "versioning",
        "versions",
        "website",
    }
)
# Version 2 is older than these, so clients leave them out. A URL that writes must cover them even
# so, or whoever holds one for an upload could lock the object with it.
_LATER_SUB_RESOURCES = frozenset(
    {"encryption", "legal-hold", "ownershipControls", "publicAccessBlock", "retention"}
)


def from_header(message: Message, authorization: str, now: float) -> Claim:
    access_key, _, signature = authorization.removeprefix("AWS ").rpartition(":")
    if not (access_key and signature):
        raise bad_authorization(authorization, "Authorization must be AWS KEY:SIGNATURE.")
    date = message.headers.get("Date", "")
    stated = message.headers.get("x-amz-date", date)
    signed_at = parse_http_date(stated)
    if signed_at is None:
        raise AuthenticationError("AccessDenied", "The request needs a valid Date header.")
    claim.require_fresh(stated, signed_at, now)
    date = "" if "x-amz-date" in message.headers else date
    return _claim(message, access_key, signature, date, presigned=False)


def from_query(message: Message, now: float) -> Claim:
    signature, expires = message.query.get("Signature"), message.query.get("Expires", "")
    if not signature or not re.fullmatch("[0-9]{1,12}", expires):
        raise AuthenticationError("AccessDenied", "A presigned URL needs Signature and Expires.")
    if now > int(expires):
        raise claim.expired(int(expires), now)
    return _claim(message, message.query["AWSAccessKeyId"], signature, expires, presigned=True)


def from_form(access_key: str, signature: str, policy: str) -> Claim:
    def verify(secret_key: str) -> None:
        if not _signs(secret_key, policy.encode(), signature):
            raise claim.form_mismatch(signature, access_key, policy)

    return Claim(access_key, UNSIGNED_PAYLOAD, verify)


def _signs(secret_key: str, text: bytes, signature: str) -> bool:
    digest = hmac.digest(wire_bytes(secret_key), text, "sha1")
    return claim.same_signature(base64.b64encode(digest).decode(), signature)


def _claim(message: Message, access_key: str, signature: str, date: str, presigned: bool) -> Claim:
    def verify(secret_key: str) -> None:
        preamble = _preamble(message, date, presigned)
        texts = [wire_bytes(preamble + resource) for resource in _resources(message, presigned)]
        if any(_signs(secret_key, text, signature) for text in texts):
            return
        raise claim.mismatch(
            "Check the secret key, and that no proxy alters the request.",
            claim.evidence(signature, access_key, StringToSign=texts[0]),
        )

    payload_hash = message.headers.get("x-amz-content-sha256", UNSIGNED_PAYLOAD)
    return Claim(access_key, payload_hash, verify)


def _preamble(message: Message, date: str, presigned: bool) -> str:
    headers = message.headers
    values = {name.lower(): value for name, value in message.query.items()} if presigned else {}
    values.update((name.lower(), ",".join(headers.getall(name))) for name in headers)
    lines = [message.method, values.get("content-md5", ""), values.get("content-type", ""), date]
    lines += (f"{name}:{values[name].strip()}" for name in sorted(values) if name[:6] == "x-amz-")
    return "".join(f"{line}\n" for line in lines)


def _resources(message: Message, presigned: bool) -> list[str]:
    """A bucket is signed with or without a final slash, as the client pleases."""
    path = f"/{message.host_bucket}{message.raw_path}" if message.host_bucket else message.raw_path
    covered = _SUB_RESOURCES
    if presigned and message.method not in ("GET", "HEAD"):
        covered |= _LATER_SUB_RESOURCES
    signed = [
        f"{name}={value}" if value else name
        for name, value in sorted(message.query.items())
        if name in covered or name.startswith("response-")
    ]
    suffix = f"?{'&'.join(signed)}" if signed else ""
    is_bare_bucket = path.count("/") == 1 and path != "/"
    return [path + suffix, f"{path}/{suffix}"] if is_bare_bucket else [path + suffix]
