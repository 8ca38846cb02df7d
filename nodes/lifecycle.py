"""Starts a node, keeps it known to the coordinators, and stops it."""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator
from pathlib import Path

from nodes.announcer import Announcer
from nodes.api.server import Node
from nodes.disk.identity import DiskInUseError
from nodes.joining import advertised_url, coordinator_trust
from nodes.settings import Settings
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.messages import Announcement
from raidpoly.protocol.node_secret import generation_of
from raidpoly.protocol.peer import Peer
from raidpoly.service.listener import listen
from raidpoly.service.metrics import Metric
from raidpoly.service.process import releasing_idle_memory
from raidpoly.shards.marker import format_disk, read_marker

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[Node]:
    node, tls = _new_node(settings), coordinator_trust(settings)
    node.probe_seconds = settings.probe_seconds
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(node.close, settings.shutdown_seconds)
        for directory in settings.disks:
            await asyncio.to_thread(_open, node, Path(os.path.abspath(directory)), settings)
        listening = listen(
            node.handle,
            settings,
            is_ready=lambda: _has_a_disk(node),
            measure=lambda: _measure(node),
            accept=node.accept,
        )
        url = await stack.enter_async_context(listening)
        await stack.enter_async_context(releasing_idle_memory(lambda: node.requests))
        log.info("node %s is listening at %s", node.name, url)
        announcement = Announcement(
            node.name,
            advertised_url(settings, url),
            settings.zone,
            generation_of(settings.cluster_secret),
        )
        announcer = Announcer(node, announcement, joining=bool(settings.join))
        for coordinator in settings.coordinators:
            peer = Peer(coordinator, node.signer, tls)
            stack.callback(peer.close)
            await announcer.introduce(peer)
            stack.callback(asyncio.create_task(announcer.repeat(peer)).cancel)
        yield node


def _new_node(settings: Settings) -> Node:
    if settings.allow_faults:
        from nodes.api.faults import faulty_node

        return faulty_node(settings.name, settings.cluster_id, settings.cluster_secret)
    return Node(settings.name, settings.cluster_id, settings.cluster_secret)


def _has_a_disk(node: Node) -> bool:
    return any(directory.disk for directory in node.directories.values())


async def _measure(node: Node) -> list[Metric]:
    opened = {
        (ascii(str(path))[1:-1],): directory.disk is not None
        for path, directory in node.directories.items()
    }
    return [Metric("disk_open", "1 while the directory holds a usable disk.", opened, ("path",))]


def _open(node: Node, path: Path, settings: Settings) -> None:
    """A disk that cannot be opened is reported and tried again; the others are still served."""
    if settings.format and read_marker(path) is None:
        format_disk(path, node.cluster)
    try:
        node.add_directory(path, added=False).open()
    except DiskInUseError:
        raise
    except (RaidpolyError, OSError) as error:
        # On joining, the coordinator's answer decides whether an empty directory is a fault.
        log.log(logging.DEBUG if settings.join else logging.ERROR, "%s", error)
