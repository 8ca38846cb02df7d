"""Signing in to the console and out of it, share links, and what its failure lab may offer."""

import asyncio
import time
from typing import Annotated, Any
from urllib.parse import quote

from msgspec import Meta, Struct

from coordinator.api.admin.buckets import BucketName
from coordinator.api.admin.routing import NoArguments, Route
from coordinator.api.auth import expiring
from coordinator.api.auth.authenticator import Authenticator
from coordinator.api.auth.rules import actions
from coordinator.api.auth.rules.decision import Question
from coordinator.catalog.access import sign_ins
from coordinator.catalog.access.identity import Identity, Role
from coordinator.cluster import Cluster
from coordinator.errors import ForbiddenError, RefusedError
from coordinator.pool.link import NodeLink
from raidpoly.protocol.fault_messages import Conditions
from raidpoly.protocol.messages import Empty, NodeError
from raidpoly.protocol.reports.console import ShareLink, SignIn, Ticket
from raidpoly.protocol.signing import Credentials, encode_path, presign

TICKET_SECONDS = 120.0
SIGN_IN_SECONDS = 12 * 3600.0
ASK_SECONDS = 2.0
# The longest that Signature Version 4 allows.
MAX_LINK_SECONDS = 7 * 86400
_DOT_NAMES = {".", ".."}


class Share(Struct, forbid_unknown_fields=True):
    bucket: BucketName
    key: Annotated[str, Meta(min_length=1, max_length=1024)]
    origin: Annotated[
        str, Meta(max_length=300, pattern=r"(?a)\Ahttps?://(\[[0-9a-f:]+\]|[\w.-]+)(:\d+)?\Z")
    ]
    """Where the browser reaches the cluster. With a path, it would name another object."""
    lifetime_seconds: Annotated[int, Meta(ge=1, le=MAX_LINK_SECONDS)]


async def issue_ticket(cluster: Cluster, identity: Identity, _: NoArguments) -> Ticket:
    access_key, secret_key, _rights = await _grant(cluster, identity.access_key, is_ticket=True)
    return Ticket(ticket=f"{access_key}.{secret_key}", lifetime_seconds=TICKET_SECONDS)


async def sign_in(cluster: Cluster, identity: Identity, _: NoArguments) -> SignIn:
    """Signed with a lasting key, or with a ticket, which is spent."""
    parent = identity.access_key
    if identity.role is Role.TICKET:
        ticket = await cluster.catalog.write(sign_ins.take, identity.access_key)
        if ticket is None:
            raise expiring.ended()
        parent = ticket.parent
    access_key, secret_key, rights = await _grant(cluster, parent, is_ticket=False)
    return SignIn(
        access_key=access_key,
        secret_key=secret_key,
        role=str(rights.role),
        buckets=None if rights.buckets is None else sorted(rights.buckets),
        lifetime_seconds=SIGN_IN_SECONDS,
        signed_in_with=parent,
    )


async def sign_out(cluster: Cluster, identity: Identity, _: NoArguments) -> None:
    await cluster.catalog.write(sign_ins.take, identity.access_key)


async def share(cluster: Cluster, identity: Identity, wanted: Share) -> ShareLink:
    """Signed with the lasting key, so that it outlives the sign-in and is judged as that key is."""
    if wanted.key in _DOT_NAMES:
        raise RefusedError(f"No link can lead to an object named {wanted.key!r}. Rename it.")
    await cluster.store.head(wanted.bucket, wanted.key)
    _, secret_key = await Authenticator(cluster.catalog, cluster.settings).find(identity.principal)
    # A browser would resolve such names, unless the slashes around them are encoded.
    has_dots = not _DOT_NAMES.isdisjoint(wanted.key.split("/"))
    path = quote(wanted.key, safe="") if has_dots else encode_path(wanted.key)
    credentials, now = Credentials(identity.principal, secret_key), int(time.time())
    address = f"{wanted.origin}/{wanted.bucket}/{path}"
    return ShareLink(
        url=presign(credentials, address, wanted.lifetime_seconds, now),
        expires_ns=(now + wanted.lifetime_seconds) * 10**9,
    )


def _as_download(identity: Identity, wanted: Share) -> list[Question]:
    return [Question(identity, actions.GET_OBJECT, wanted.bucket, wanted.key)]


async def nodes_allowing_faults(cluster: Cluster, _: Identity, __: NoArguments) -> list[str]:
    async def allows(node: NodeLink) -> bool:
        try:
            await node.call("faults", Empty(), Conditions, ASK_SECONDS)
        except NodeError:
            return False
        return True

    nodes = list(cluster.pool.nodes.values())
    answers = await asyncio.gather(*map(allows, nodes))
    return sorted(node.name for node, yes in zip(nodes, answers, strict=True) if yes)


async def _grant(cluster: Cluster, parent: str, *, is_ticket: bool) -> tuple[str, str, Identity]:
    if expiring.is_expiring(parent):
        raise ForbiddenError("A sign-in cannot renew itself. Sign in again with an access key.")
    rights, parent_secret_key = await Authenticator(cluster.catalog, cluster.settings).find(parent)
    lifetime_seconds = TICKET_SECONDS if is_ticket else SIGN_IN_SECONDS
    grant = sign_ins.Grant(expiring.new_access_key(), parent, is_ticket)
    await cluster.catalog.write(sign_ins.insert, grant, lifetime_seconds)
    return grant.access_key, expiring.secret_of(grant.access_key, parent_secret_key), rights


ROUTES: list[Route[Any]] = [
    Route("POST", "console/ticket", NoArguments, issue_ticket, Role.READ_ONLY),
    Route("POST", "console/sign-in", NoArguments, sign_in, Role.TICKET),
    Route("POST", "console/sign-out", NoArguments, sign_out, Role.READ_ONLY),
    Route("POST", "console/share", Share, share, Role.READ_ONLY, _as_download),
    Route("GET", "console/fault-nodes", NoArguments, nodes_allowing_faults),
]
