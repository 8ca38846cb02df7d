"""An audit's calls to the disks: it counts the bytes, and notes who does not answer."""

import asyncio
from typing import TypeVar

from coordinator.pool.link import CALL_SECONDS, DiskLink, ReadError
from coordinator.pool.pool import POLL_SECONDS
from raidpoly.codec import Buffer
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.messages import SMALL_BYTES, NodeError, Problem
from raidpoly.protocol.reports.audit import AuditReport, Unreachable
from raidpoly.shards.packing import pack

R = TypeVar("R")

# The HTTP heads of a request and its reply, rounded up.
HEADS_BYTES = 400
# A batched read's share of its request and reply.
SPAN_BYTES = 40
# What a working disk says about one shard. Any other problem says nothing about the shard.
SHARD_PROBLEMS = (Problem.MISSING, Problem.IO)


class DiskUnreachableError(RaidpolyError):
    """The report has the disk and the reason already."""


class DiskCalls:
    """A disk that fails once is not asked again, so a hung one is waited for only once."""

    def __init__(self, report: AuditReport) -> None:
        self.given_up: set[str] = set()
        self._report = report

    def give_up(self, link: DiskLink, problem: str) -> DiskUnreachableError:
        self.given_up.add(link.id)
        if all(entry.disk != link.id for entry in self._report.unreachable):
            self._report.unreachable.append(_entry(link, problem))
        return DiskUnreachableError(link.describe(problem))

    def note_errors(self, link: DiskLink, problems: list[str]) -> None:
        """The disk answers, but could not show all that it holds."""
        if problems and all(entry.disk != link.id for entry in self._report.disk_errors):
            self._report.disk_errors.append(_entry(link, problems[0]))

    async def call(
        self, link: DiskLink, verb: str, message: object, kind: type[R], work_seconds: float = 0.0
    ) -> R:
        self._require_reachable(link)
        calling = asyncio.ensure_future(link.call(verb, message, kind, CALL_SECONDS + work_seconds))
        try:
            # The work may rightly take minutes, but the disk's probes tell of a hang in seconds.
            while not (await asyncio.wait([calling], timeout=POLL_SECONDS))[0]:
                self._require_reachable(link)
            reply = calling.result()
        except NodeError as error:
            raise self.give_up(link, str(error)) from None
        finally:
            calling.cancel()
        self._report.moved_bytes += HEADS_BYTES + len(pack(message)) + len(pack(reply))
        return reply

    async def read(self, link: DiskLink, name: bytes, offset: int, length: int) -> Buffer | Problem:
        self._require_reachable(link)
        try:
            data = await link.read(name, offset, length, uncached=length > 0)
        except ReadError as error:
            if error.problem in SHARD_PROBLEMS:
                return error.problem
            raise self.give_up(link, str(error)) from None
        self._report.moved_bytes += len(data) + (
            HEADS_BYTES if length > SMALL_BYTES else SPAN_BYTES
        )
        return data

    def _require_reachable(self, link: DiskLink) -> None:
        if link.id in self.given_up or not link.online:
            raise self.give_up(link, link.problem or "it stopped answering")


def _entry(link: DiskLink, problem: str) -> Unreachable:
    return Unreachable(node=link.row.node, disk=link.id, path=link.row.path, problem=problem)
