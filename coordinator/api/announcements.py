"""The route at which nodes make themselves known."""

import asyncio
import contextlib

from aiohttp import web
from msgspec.structs import replace

from coordinator.catalog.storage import members, node_tokens
from coordinator.cluster import Cluster
from coordinator.errors import NodeRefusedError, UnavailableError
from coordinator.pool.pool import Pool
from raidpoly.errors import FormatError, RaidpolyError
from raidpoly.protocol.messages import (
    ANNOUNCE_PATH,
    Announcement,
    Empty,
    Failure,
    NodeError,
    NodeStatus,
    Problem,
    SignatureError,
    Signer,
    Welcome,
)
from raidpoly.protocol.node_secret import is_issued, node_signer
from raidpoly.shards.packing import pack, unpack

MAX_BYTES = 16 << 10
PROBE_SECONDS = 5.0


async def handle_announcement(cluster: Cluster, request: web.BaseRequest) -> web.StreamResponse:
    header = request.headers.get("Authorization", "")
    try:
        Signer.moment_of(header)
        if request.content_length is None or request.content_length > MAX_BYTES:
            raise NodeError(Problem.REFUSED, "the announcement is too long")
        async with asyncio.timeout(10):
            body = await request.content.read()
    except (NodeError, TimeoutError, ConnectionError) as error:
        return web.Response(status=401, body=pack(Failure(Problem.REFUSED, str(error))))
    try:
        address = await _authenticate(cluster, header, request.method, body)
        return web.Response(body=pack(await _admit(cluster, address)))
    except SignatureError as error:
        return web.Response(status=401, body=pack(Failure(Problem.REFUSED, str(error))))
    except NodeRefusedError as error:
        return web.Response(status=409, body=pack(Failure(Problem.FENCED, str(error))))
    except UnavailableError as error:
        return web.Response(status=503, body=pack(Failure(Problem.BUSY, str(error))))
    except RaidpolyError as error:
        return web.Response(status=400, body=pack(Failure(Problem.REFUSED, str(error))))


async def _authenticate(cluster: Cluster, header: str, method: str, body: bytes) -> Announcement:
    """The announcement, with the generation of the secret that signed it."""
    settings = cluster.settings

    def is_signed(node: str, generation: int | None) -> bool:
        signer = node_signer(settings.cluster_id, settings.cluster_secret, node, generation)
        with contextlib.suppress(SignatureError):
            signer.verify(header, method, ANNOUNCE_PATH, body)
            return True
        return False

    if is_signed("", None):
        return replace(unpack(body, Announcement), generation=None)
    with contextlib.suppress(FormatError):
        address = unpack(body, Announcement)
        generation = address.generation
        # A node of release 1.0 takes a token for the cluster's secret, and names no generation.
        if generation is None and address.node.isprintable():
            generation = await cluster.catalog.read(node_tokens.current, address.node)
        if is_signed(address.node, generation):
            return replace(address, generation=generation)
    raise SignatureError(
        "wrong signature; check the cluster's id and secret, or that the token is for this --name"
    )


async def _admit(cluster: Cluster, address: Announcement) -> Welcome:
    pool = cluster.pool
    if not address.node or not f"{address.node}{address.zone}".isprintable():
        raise NodeRefusedError("Give it a --name, and a --zone, of printable characters.")
    welcome = await cluster.catalog.read(members.welcome, address)
    known = pool.nodes.get(address.node)
    if known and known.address == address:
        if known.status is None:
            known.poll_now.set()
    elif await _may_take_name(pool, address, old := known.address if known else None):
        await pool.announce(address, old.url if old else None)
        if (known := pool.nodes.get(address.node)) is None or known.address != address:
            raise UnavailableError("another node announced this name at the same moment")
    # A catalog that is behind the disks cannot know that a node is new.
    return Welcome(welcome.is_new and not pool.outdated_by, welcome.directories)


async def _may_take_name(pool: Pool, address: Announcement, old: Announcement | None) -> bool:
    """False if the node is known, and answers, at another of its addresses."""
    rivals = [old] if old and old.url != address.url and not _has_newer_token(address, old) else []
    run, *rival_runs = await asyncio.gather(*(_run_at(pool, one) for one in [address, *rivals]))
    if isinstance(run, NodeError):
        raise UnavailableError(
            f"the coordinator cannot reach this node at {address.url} ({run}). "
            "Open that port, or give an address that it can reach with --advertise"
        )
    if not rivals or isinstance(rival_runs[0], NodeError):
        return True
    if rival_runs[0] != run:
        raise NodeRefusedError(
            f"Another node named {address.node} is running at {rivals[0].url}. "
            "Give this one another --name, or stop that one."
        )
    return False


def _has_newer_token(address: Announcement, old: Announcement) -> bool:
    return is_issued(old.generation) and (address.generation or 0) > (old.generation or 0)


async def _run_at(pool: Pool, address: Announcement) -> str | NodeError:
    """Which run of the node answers there. Another node would refuse this one's signature."""
    with contextlib.closing(pool.connect(address)) as peer:
        try:
            status = await peer.call("/v1/status", Empty(), NodeStatus, PROBE_SECONDS)
        except NodeError as error:
            return error
    if status.node != address.node:
        return NodeError(Problem.IO, f"{status.node} is there")
    return status.run
