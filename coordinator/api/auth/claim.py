"""What a request says about its signer, before the key is known."""

import hmac
import time
from collections.abc import Callable

from msgspec import Struct
from multidict import MultiMapping

from coordinator.api.auth.errors import AuthenticationError, Fields
from raidpoly.protocol.signing import Signer, wire_bytes

MAX_SKEW_SECONDS = 900


class Message(Struct, frozen=True):
    """The parts of a request that a signature can cover."""

    method: str
    raw_path: str
    raw_query: str
    query: dict[str, str]
    headers: MultiMapping[str]
    host_bucket: str = ""
    """The bucket, when the host name gives it."""


class Chain(Struct, frozen=True):
    """Where the signatures of a body's chunks start from."""

    signer: Signer
    seed: str


class Claim(Struct, frozen=True):
    access_key: str
    payload_hash: str
    """What x-amz-content-sha256 says, or UNSIGNED_PAYLOAD."""
    verify: Callable[[str], Chain | None]
    """Given the secret key, raises unless it made the signature. Version 2 has no chain."""


def same_signature(expected: str, given: str) -> bool:
    return hmac.compare_digest(expected.encode(), wire_bytes(given))


def mismatch(advice: str, fields: Fields) -> AuthenticationError:
    return AuthenticationError(
        "SignatureDoesNotMatch", f"The signature does not match. {advice}", fields
    )


def form_mismatch(signature: str, access_key: str, policy: str) -> AuthenticationError:
    return mismatch(
        "Check the secret key, and that the form's policy is the one that was signed.",
        evidence(signature, access_key, StringToSign=policy.encode()),
    )


def evidence(signature: str, access_key: str | None = None, **signed: bytes) -> Fields:
    """What was checked, to compare with what the client signed. Never the right signature."""
    fields = {"AWSAccessKeyId": access_key, "SignatureProvided": signature}
    for name, text in signed.items():
        fields[name] = text.decode(errors="replace")
        fields[f"{name}Bytes"] = text.hex(" ")
    return fields


def expired(
    expires_at: float, now: float, lifetime_seconds: int | None = None
) -> AuthenticationError:
    fields = {
        "X-Amz-Expires": lifetime_seconds,
        "Expires": _iso(expires_at),
        "ServerTime": _iso(now),
    }
    return AuthenticationError("AccessDenied", "Request has expired. Ask for a new URL.", fields)


def require_fresh(stated: str, signed_at: float, now: float) -> None:
    """`stated` is the date as the request gives it. SDKs correct their clocks by this error."""
    if abs(now - signed_at) > MAX_SKEW_SECONDS:
        raise AuthenticationError(
            "RequestTimeTooSkewed",
            "The request's date is more than 15 minutes from the server's. Check both clocks.",
            {
                "RequestTime": stated,
                "ServerTime": _iso(now),
                "MaxAllowedSkewMilliseconds": 1000 * MAX_SKEW_SECONDS,
            },
        )


def _iso(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))
