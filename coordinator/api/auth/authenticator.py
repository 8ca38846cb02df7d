"""Finds out who signed a request."""

import re
import time
from collections.abc import Callable, Mapping

from aiohttp import web
from msgspec import Struct

from coordinator.api import pacing
from coordinator.api.auth import expiring, version2, version4
from coordinator.api.auth.claim import Chain, Claim, Message, same_signature
from coordinator.api.auth.errors import AuthenticationError, bad_authorization
from coordinator.catalog.access import keys, sign_ins
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.catalog import Catalog
from coordinator.settings import Settings
from raidpoly.protocol.signing import ALGORITHM, UNSIGNED_PAYLOAD, hash_payload

_ACCESS_KEY = re.compile("[!-~]{1,128}")
# The fields of a form that each version's reader takes, before the policy.
_FORM_READERS: dict[tuple[str, ...], Callable[..., Claim]] = {
    ("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"): version4.from_form,
    ("awsaccesskeyid", "signature"): version2.from_form,
}


class Requester(Struct, frozen=True):
    identity: Identity | None
    """None for a request that is not signed."""
    payload_hash: str
    """What the signature says of the body. Whoever reads the body checks it."""
    chain: Chain | None
    """None for Signature Version 2."""


def is_signed(message: Message) -> bool:
    query = message.query
    return bool(
        message.headers.get("Authorization")
        or "X-Amz-Algorithm" in query
        or "AWSAccessKeyId" in query
    )


def stranger(message: Message) -> Requester:
    return Requester(None, message.headers.get("x-amz-content-sha256", UNSIGNED_PAYLOAD), None)


def read_claim(message: Message, now: float) -> Claim:
    authorization = message.headers.get("Authorization")
    in_query = "X-Amz-Algorithm" in message.query, "AWSAccessKeyId" in message.query
    if bool(authorization) + sum(in_query) > 1:
        raise bad_authorization(authorization, "Sign a request in one way, not in two.")
    if in_query[0]:
        return version4.from_query(message, now)
    if in_query[1]:
        return version2.from_query(message, now)
    if not authorization:
        raise AuthenticationError(
            "AccessDenied", "The request is not signed. For a local cluster's key: raidpoly env"
        )
    if authorization.startswith(ALGORITHM):
        return version4.from_header(message, authorization, now)
    if authorization.startswith("AWS "):
        return version2.from_header(message, authorization, now)
    raise bad_authorization(authorization, f"Unknown authorization type. Use {ALGORITHM}.")


def read_form_claim(fields: Mapping[str, str]) -> Claim | None:
    """None for a form that has no part of a signature."""
    begun = [names for names in _FORM_READERS if any(map(fields.get, names))]
    if not (begun or fields.get("policy")):
        return None
    if len(begun) != 1 or not all(map(fields.get, (*begun[0], "policy"))):
        choices = ", or else ".join(", ".join(names) for names in _FORM_READERS)
        raise AuthenticationError(
            "InvalidArgument", f"Before its file, a signed form needs policy and {choices}."
        )
    return _FORM_READERS[begun[0]](*(fields[name] for name in begun[0]), fields["policy"])


class Authenticator:
    def __init__(self, catalog: Catalog, settings: Settings) -> None:
        self._catalog = catalog
        self._settings = settings
        self._administrator = Identity(settings.access_key, Role.ADMIN)

    async def find(self, access_key: str) -> tuple[Identity, str]:
        """The key's rights and its secret. Never cached, so a revocation holds everywhere."""
        if same_signature(self._settings.access_key, access_key):
            return self._administrator, self._settings.secret_key
        if expiring.is_expiring(access_key):
            now = self._catalog.clock.now()
            if not (grant := await self._catalog.read(sign_ins.find, access_key, now)):
                raise expiring.ended()
            parent, secret_key = await self.find(grant.parent)
            identity = Identity(
                access_key=access_key,
                role=Role.TICKET if grant.is_ticket else parent.role,
                buckets=parent.buckets,
                signed_in_with=parent.access_key,
            )
            return identity, expiring.secret_of(access_key, secret_key)
        if _ACCESS_KEY.fullmatch(access_key) and (
            key := await self._catalog.read(keys.find, access_key)
        ):
            return key.identity, key.secret_key
        raise AuthenticationError(
            "InvalidAccessKeyId",
            "The access key is unknown or revoked. See: raidpoly key list",
            {"AWSAccessKeyId": access_key},
        )

    async def authenticate(self, message: Message) -> Requester:
        return await self._verify(read_claim(message, time.time()))

    async def authenticate_form(self, fields: Mapping[str, str]) -> Requester | None:
        claim = read_form_claim(fields)
        return await self._verify(claim) if claim else None

    async def _verify(self, claim: Claim) -> Requester:
        identity, secret_key = await self.find(claim.access_key)
        return Requester(identity, claim.payload_hash, claim.verify(secret_key))

    async def authenticate_with_body(
        self, request: web.BaseRequest, limit_bytes: int
    ) -> tuple[Identity, bytes]:
        """For the admin API, where the signature must cover the whole query and the body."""
        path, _, query = request.raw_path.partition("?")
        caller = await self.authenticate(Message(request.method, path, query, {}, request.headers))
        chunks = pacing.receive(request, self._settings.client_timeout_seconds)
        body = await pacing.gather(chunks, request.content_length, limit_bytes)
        if not (caller.chain and same_signature(hash_payload(body), caller.payload_hash)):
            raise AuthenticationError(
                "XAmzContentSHA256Mismatch",
                "The signature does not cover this body. Sign with Signature Version 4, "
                "and put the body's SHA-256 in x-amz-content-sha256.",
            )
        assert caller.identity
        return caller.identity, body
