"""Reads a Signature Version 4 from a request's header or from its query."""

import datetime
import functools
import hmac
import re
import time
from urllib.parse import quote, unquote_to_bytes

from coordinator.api.auth import claim
from coordinator.api.auth.claim import Chain, Claim, Message
from coordinator.api.auth.errors import AuthenticationError
from coordinator.api.dates import parse_http_date
from raidpoly.protocol import signing

MAX_EXPIRY_SECONDS = 7 * 86400
QUERY_FIELDS = ("X-Amz-Credential", "X-Amz-SignedHeaders", "X-Amz-Signature", "X-Amz-Date")

_HEADER = re.compile(
    signing.ALGORITHM + r" +Credential=([^, ]+)[, ]+SignedHeaders=([^, ]+)[, ]+Signature=([^, ]+)"
)
_CREDENTIAL = re.compile(r"(.+)/([0-9]{8}/[^/]{0,64}/s3/aws4_request)")


def from_header(message: Message, authorization: str, now: float) -> Claim:
    code, headers = "AuthorizationHeaderMalformed", message.headers
    fields = _HEADER.fullmatch(authorization)
    if not fields:
        raise AuthenticationError(code, "Authorization needs Credential, SignedHeaders, Signature.")
    timestamp = headers.get("x-amz-date")
    if timestamp is None and (date := parse_http_date(headers.get("Date", ""))):
        timestamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(date))
    if timestamp is None or (signed_at := _parse_timestamp(timestamp)) is None:
        raise AuthenticationError("AccessDenied", "The request needs a valid x-amz-date header.")
    claim.require_fresh(timestamp, signed_at, now)
    payload_hash = headers.get("x-amz-content-sha256", signing.EMPTY_PAYLOAD)
    return _claim(
        message=message,
        credential=fields[1],
        signed_names=fields[2],
        signature=fields[3],
        timestamp=timestamp,
        payload_hash=payload_hash,
        presigned=False,
        malformed_code=code,
    )


def from_query(message: Message, now: float) -> Claim:
    code, query = "AuthorizationQueryParametersError", message.query
    credential, names, signature, timestamp = (query.get(field, "") for field in QUERY_FIELDS)
    signed_at, lifetime = _parse_timestamp(timestamp), query.get("X-Amz-Expires", "")
    if (
        query["X-Amz-Algorithm"] != signing.ALGORITHM
        or not (credential and names and signature and re.fullmatch("-?[0-9]{1,12}", lifetime))
        or signed_at is None
    ):
        raise AuthenticationError(
            code, f"A presigned URL needs a valid X-Amz-Expires, {', '.join(QUERY_FIELDS)}."
        )
    if int(lifetime) > MAX_EXPIRY_SECONDS:
        raise AuthenticationError(code, "X-Amz-Expires may be at most a week (604800 seconds).")
    if now > signed_at + int(lifetime):
        raise claim.expired(signed_at + int(lifetime), now, int(lifetime))
    if signed_at > now + claim.MAX_SKEW_SECONDS:
        raise AuthenticationError("AccessDenied", "The URL is not valid yet. Check the clocks.")
    payload_hash = query.get("X-Amz-Content-Sha256") or message.headers.get(
        "x-amz-content-sha256", signing.UNSIGNED_PAYLOAD
    )
    return _claim(
        message=message,
        credential=credential,
        signed_names=names,
        signature=signature,
        timestamp=timestamp,
        payload_hash=payload_hash,
        presigned=True,
        malformed_code=code,
    )


def from_form(algorithm: str, credential: str, date: str, signature: str, policy: str) -> Claim:
    parts = _CREDENTIAL.fullmatch(credential)
    if algorithm != signing.ALGORITHM or not parts or _parse_timestamp(date) is None:
        raise AuthenticationError(
            "InvalidArgument",
            f"The form needs {signing.ALGORITHM} as x-amz-algorithm, a valid x-amz-date, "
            "and KEY/DATE/REGION/s3/aws4_request as x-amz-credential.",
        )

    def verify(secret_key: str) -> Chain:
        key = signing.signing_key(secret_key, parts[2])
        if not claim.same_signature(hmac.digest(key, policy.encode(), "sha256").hex(), signature):
            raise claim.form_mismatch(signature, parts[1], policy)
        return Chain(signing.Signer(key, date, parts[2]), signature)

    return Claim(parts[1], signing.UNSIGNED_PAYLOAD, verify)


def _claim(
    message: Message,
    credential: str,
    signed_names: str,
    signature: str,
    timestamp: str,
    payload_hash: str,
    presigned: bool,
    malformed_code: str,
) -> Claim:
    parts = _CREDENTIAL.fullmatch(credential)
    if not parts or parts[2][:8] != timestamp[:8]:
        raise AuthenticationError(
            malformed_code, "The credential must be KEY/DATE/REGION/s3/aws4_request, of that day."
        )
    scope, headers = parts[2], message.headers
    names = _names_to_sign(signed_names, tuple(headers), malformed_code)

    def verify(secret_key: str) -> Chain:
        signer = signing.Signer(signing.signing_key(secret_key, scope), timestamp, scope)
        values = [(name, ",".join(headers.getall(name, ()))) for name in names]
        query = signing.canonical_query(message.raw_query, "X-Amz-Signature" if presigned else None)
        method, path = message.method, message.raw_path
        request = signing.canonical_request(method, path, query, values, payload_hash)
        if claim.same_signature(signer.request(request), signature):
            return Chain(signer, signature)
        # Some clients send a path less escaped than the one they sign. Both name the same key.
        path = quote(unquote_to_bytes(signing.wire_bytes(path)))
        escaped = signing.canonical_request(method, path, query, values, payload_hash)
        if not claim.same_signature(signer.request(escaped), signature):
            raise claim.mismatch(
                "Check the secret key. If it is right, the likely cause is a proxy that changed "
                f"the Host header, which arrived as {headers.get('Host', '')[:300]!a}. "
                "For nginx, set: proxy_set_header Host $http_host;",
                claim.evidence(
                    signature,
                    parts[1],
                    StringToSign=signer.text_for(request),
                    CanonicalRequest=request,
                ),
            )
        return Chain(signer, signature)

    return Claim(parts[1], payload_hash, verify)


@functools.lru_cache(maxsize=16)
def _names_to_sign(signed_names: str, present: tuple[str, ...], malformed_code: str) -> list[str]:
    """A client sends the same names with request after request."""
    names = signed_names.split(";")
    if len(set(names)) < len(names):  # Each repeat would cost another copy of the value.
        raise AuthenticationError(malformed_code, "SignedHeaders names a header twice.")
    required = {"host", *(name for name in map(str.lower, present) if name[:6] == "x-amz-")}
    # The payload's hash is in the canonical request whether it is listed or not.
    if unsigned := sorted(required.difference(names, ["x-amz-content-sha256"])):
        raise AuthenticationError(
            "AccessDenied",
            f"The header {unsigned[0]!a} must be signed.",
            {"HeadersNotSigned": ", ".join(unsigned)},
        )
    return names


@functools.lru_cache(maxsize=16)
def _parse_timestamp(text: str) -> float | None:
    if not re.fullmatch("[0-9]{8}T[0-9]{6}Z", text):
        return None
    try:
        return datetime.datetime.fromisoformat(text).timestamp()
    except ValueError:
        return None
