"""Keeps a node known to the coordinators, and acts on their answers."""

import asyncio
import logging
from pathlib import Path

from nodes.api.server import Node
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.messages import ANNOUNCE_PATH, Announcement, NodeError, Problem, Welcome
from raidpoly.protocol.peer import Peer, TlsError
from raidpoly.shards.marker import format_disk, require_empty

log = logging.getLogger(__name__)

ANNOUNCE_SECONDS = 2.0
CALL_SECONDS = 10.0


class Announcer:
    def __init__(self, node: Node, announcement: Announcement, *, joining: bool) -> None:
        self._node = node
        self._announcement = announcement
        self._joining = joining
        self._welcomed = False

    async def introduce(self, coordinator: Peer) -> None:
        """The first announcement. Raises if the node is turned away for good."""
        try:
            await self._announce(coordinator)
        except NodeError as error:
            if error.problem is Problem.FENCED or (
                self._joining and error.problem is Problem.REFUSED
            ):
                raise RaidpolyError(f"{coordinator.url} refuses this node: {error}") from None
            if self._joining:
                log.warning("cannot join at %s yet, and keeps trying: %s", coordinator.url, error)

    async def repeat(self, coordinator: Peer) -> None:
        """For ever, so that a coordinator with a new catalog finds the nodes too."""
        pause_seconds, complaint = ANNOUNCE_SECONDS if self._welcomed else 0.05, ""
        while True:
            await asyncio.sleep(pause_seconds)
            try:
                await self._announce(coordinator)
                pause_seconds, complaint = ANNOUNCE_SECONDS, ""
            except RaidpolyError as error:
                pause_seconds = min(pause_seconds * 1.1, ANNOUNCE_SECONDS)
                silent = isinstance(error, NodeError) and error.problem is Problem.UNREACHABLE
                silent = silent and not isinstance(error, TlsError)
                if complaint != str(error) and not (silent and pause_seconds < ANNOUNCE_SECONDS):
                    complaint = str(error)
                    log.warning("cannot announce to %s: %s", coordinator.url, error)

    async def _announce(self, coordinator: Peer) -> None:
        welcome = await coordinator.call(ANNOUNCE_PATH, self._announcement, Welcome, CALL_SECONDS)
        first, self._welcomed = not self._welcomed, True
        if first and self._joining:
            await self._furnish(welcome)
            log.info("node %s has joined the cluster at %s", self._node.name, coordinator.url)
        for directory in welcome.directories:
            self._node.add_directory(Path(directory))

    async def _furnish(self, welcome: Welcome) -> None:
        """A node's first joining is the request to format its directories. No later start is.

        Both the catalog and the directories must say that the node has never had a disk: either
        may have been lost, and an empty directory is then a drive that is not mounted.
        """
        directories = list(self._node.directories.values())
        if welcome.is_new and not any(directory.disk for directory in directories):
            for directory in directories:
                await asyncio.to_thread(require_empty, directory.path)
            for directory in directories:
                marker = await asyncio.to_thread(format_disk, directory.path, self._node.cluster)
                log.info("formatted %s as disk %s", directory.path, marker.disk)
            return
        for directory in directories:
            if problem := (await directory.status()).problem:
                log.error(
                    "%s For a new disk, run: raidpoly disk add %s --node %s",
                    problem,
                    directory.path,
                    self._node.name,
                )
