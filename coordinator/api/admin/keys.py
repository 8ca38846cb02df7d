"""Creates, lists and revokes access keys."""

import base64
import secrets
import time
from typing import Annotated, Any

from msgspec import Meta, Struct
from msgspec.structs import asdict

from coordinator.api.admin.routing import NoArguments, Route
from coordinator.api.s3.address import BUCKET_NAME_RULE, is_bucket_name
from coordinator.catalog.access import keys
from coordinator.catalog.access.identity import Identity, Role
from coordinator.cluster import Cluster
from coordinator.errors import RefusedError
from raidpoly.protocol.reports.keys import Key, NewKey, RoleName

MAX_BUCKETS = 100

Text = Annotated[str, Meta(max_length=128, pattern=r"\A[^\x00-\x1f\x7f]*\Z")]


class Create(Struct, forbid_unknown_fields=True):
    role: RoleName
    name: Text = ""
    buckets: Annotated[list[Text], Meta(min_length=1, max_length=MAX_BUCKETS)] | None = None


class Revoke(Struct, forbid_unknown_fields=True):
    access_key: Text


async def create(cluster: Cluster, _: Identity, wanted: Create) -> NewKey:
    for bucket in wanted.buckets or ():
        if not is_bucket_name(bucket):
            raise RefusedError(f"{bucket!r} cannot be a bucket. {BUCKET_NAME_RULE}")
    role = next(role for role in Role if str(role) == wanted.role)
    # Letters and digits alone, so that neither needs quoting in a shell or a URL.
    access_key = "RP" + base64.b32encode(secrets.token_bytes(15)).decode()[:18]
    identity = Identity(access_key, role, frozenset(wanted.buckets) if wanted.buckets else None)
    key = keys.AccessKey(identity, secrets.token_hex(20), wanted.name, time.time_ns())
    await cluster.catalog.write(keys.insert, key)
    await cluster.members_recorder.confirm_secrets()  # If not now, then as soon as it can be.
    return NewKey(**asdict(_describe(key)), secret_key=key.secret_key)


async def list_all(cluster: Cluster, _: Identity, __: NoArguments) -> list[Key]:
    administrator = Key(cluster.settings.access_key, "administrator", str(Role.ADMIN), None, None)
    return [administrator, *map(_describe, await cluster.catalog.read(keys.list_all))]


async def revoke(cluster: Cluster, _: Identity, wanted: Revoke) -> Key:
    if wanted.access_key == cluster.settings.access_key:
        raise RefusedError(
            "The administrator's key cannot be revoked. "
            "Replace it in the coordinator's settings, and restart the coordinator."
        )
    revoked = await cluster.catalog.write(keys.revoke, wanted.access_key)
    if problem := await cluster.members_recorder.confirm_secrets():
        raise RefusedError(
            f"The key is revoked, but the disks do not know yet, so losing the catalog now would "
            f"bring it back. They are told as soon as they can be. {problem}"
        )
    return _describe(revoked)


def _describe(key: keys.AccessKey) -> Key:
    identity = key.identity
    buckets = None if identity.buckets is None else sorted(identity.buckets)
    return Key(identity.access_key, key.name, str(identity.role), buckets, key.created_ns)


ROUTES: list[Route[Any]] = [
    Route("GET", "keys", NoArguments, list_all),
    Route("POST", "key/create", Create, create),
    Route("POST", "key/revoke", Revoke, revoke),
]
