"""The route at which nodes make themselves known."""

import asyncio
import contextlib

from aiohttp import web

from coordinator.catalog.storage import members
from coordinator.cluster import Cluster
from coordinator.errors import NodeRefusedError, UnavailableError
from coordinator.pool.pool import Pool
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.messages import (
    ANNOUNCE_PATH,
    Announcement,
    Empty,
    Failure,
    NodeError,
    NodeStatus,
    Problem,
    Welcome,
)
from raidpoly.shards.packing import pack, unpack

MAX_BYTES = 16 << 10
PROBE_SECONDS = 5.0


async def handle_announcement(cluster: Cluster, request: web.BaseRequest) -> web.StreamResponse:
    header = request.headers.get("Authorization", "")
    try:
        cluster.signer.moment_of(header)
        if request.content_length is None or request.content_length > MAX_BYTES:
            raise NodeError(Problem.REFUSED, "the announcement is too long")
        async with asyncio.timeout(10):
            body = await request.content.read()
        cluster.signer.verify(header, request.method, ANNOUNCE_PATH, body)
    except (NodeError, TimeoutError, ConnectionError) as error:
        return web.Response(status=401, body=pack(Failure(Problem.REFUSED, str(error))))
    try:
        return web.Response(body=pack(await _admit(cluster, unpack(body, Announcement))))
    except NodeRefusedError as error:
        return web.Response(status=409, body=pack(Failure(Problem.FENCED, str(error))))
    except UnavailableError as error:
        return web.Response(status=503, body=pack(Failure(Problem.BUSY, str(error))))
    except RaidpolyError as error:
        return web.Response(status=400, body=pack(Failure(Problem.REFUSED, str(error))))


async def _admit(cluster: Cluster, address: Announcement) -> Welcome:
    pool = cluster.pool
    if not address.node or not f"{address.node}{address.zone}".isprintable():
        raise NodeRefusedError("Give it a --name, and a --zone, of printable characters.")
    welcome = await cluster.catalog.read(members.welcome, address.node)
    known = pool.nodes.get(address.node)
    if known and known.address == address:
        if known.status is None:
            known.poll_now.set()
    elif await _may_take_name(pool, address, old_url := known.address.url if known else None):
        await pool.announce(address, old_url)
        if (known := pool.nodes.get(address.node)) is None or known.address != address:
            raise UnavailableError("another node announced this name at the same moment")
    # A catalog that is behind the disks cannot know that a node is new.
    return Welcome(welcome.is_new and not pool.outdated_by, welcome.directories)


async def _may_take_name(pool: Pool, address: Announcement, old_url: str | None) -> bool:
    """False if the node is known, and answers, at another of its addresses."""
    urls = [address.url, *([old_url] if old_url and old_url != address.url else [])]
    new, *old = await asyncio.gather(*(_run_at(pool, url, address.node) for url in urls))
    if isinstance(new, NodeError):
        raise UnavailableError(
            f"the coordinator cannot reach this node at {address.url} ({new}). "
            "Open that port, or give an address that it can reach with --advertise"
        )
    if not old or isinstance(old[0], NodeError):
        return True
    if old[0] != new:
        raise NodeRefusedError(
            f"Another node named {address.node} is running at {old_url}. "
            "Give this one another --name, or stop that one."
        )
    return False


async def _run_at(pool: Pool, url: str, name: str) -> str | NodeError:
    """Which run of the node answers there."""
    with contextlib.closing(pool.connect(url)) as peer:
        try:
            status = await peer.call("/v1/status", Empty(), NodeStatus, PROBE_SECONDS)
        except NodeError as error:
            return error
    return status.run if status.node == name else NodeError(Problem.IO, f"{status.node} is there")
