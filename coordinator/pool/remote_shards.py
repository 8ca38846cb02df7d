"""A segment's shards on the nodes, as the reader sees them."""

import asyncio
import time
from collections.abc import Callable, Sequence

from coordinator.catalog.storage.segments import Segment
from coordinator.pool.answers import Answers
from coordinator.pool.link import DiskLink, ReadError
from coordinator.pool.pool import Pool
from raidpoly.codec import Buffer
from raidpoly.protocol.messages import Problem
from raidpoly.shards.names import shard_name, shard_names

MIN_PATIENCE_SECONDS = 0.025
MAX_PATIENCE_SECONDS = 2.0

ReportDamage = Callable[[bytes, str], None]
"""Takes the name and disk of a shard that was not known to be damaged."""


class RemoteShards:
    __slots__ = ("_layout", "_links", "_pool", "_problems", "_report", "_segment")

    def __init__(self, pool: Pool, segment: Segment, report: ReportDamage) -> None:
        self._pool = pool
        self._segment = segment.seal.id
        self._layout = segment.layout
        self._report = report
        self._links: dict[int, DiskLink] = {
            index: link for index, disk in self._layout.slots if (link := pool.disks.get(disk))
        }
        self._problems: dict[int, str] = {}

    def order(self) -> list[int]:
        """Data shards before parity. Doubtful ones come last, but are still worth a try."""
        now = time.monotonic()
        sound: list[int] = []
        slow: list[int] = []
        doubtful: list[int] = []
        failing: list[int] = []
        for index, link in self._links.items():
            if link.problem is not None:
                failing += [index] * link.may_be_read
            elif index in self._layout.owed or index in self._problems:
                doubtful.append(index)
            elif (not link.sound and link.lagging) or now < link.shun_reads_until:
                slow.append(index)
            else:
                sound.append(index)
        return sound + slow + doubtful + failing

    def read(self, index: int, offset: int, length: int) -> asyncio.Future[Buffer]:
        started = time.monotonic()

        def note(future: asyncio.Future[Buffer]) -> None:
            if future.cancelled():
                return
            if isinstance(error := future.exception(), ReadError):
                self._failed(index, error.problem, str(error))
            else:
                self._timed(length, started)

        name = shard_name(self._segment, self._layout.profile, index)
        future = self._links[index].read(name, offset, length)
        future.add_done_callback(note)
        return future

    async def read_promptly(self, indices: Sequence[int], length: int) -> dict[int, Buffer]:
        started, names = time.monotonic(), shard_names(self._segment, self._layout.profile)
        answers: Answers[Buffer] = Answers(len(indices))
        for index in indices:
            self._links[index].read_into(answers, index, (names[index], 0, length))
        try:
            # While no disk at all has answered, the delay is ours, and a hedge would add to it.
            patience = self.patience_seconds(length)
            while not await answers.wait(patience):
                if answers.results or time.monotonic() - started > MAX_PATIENCE_SECONDS:
                    for index in indices:
                        if not answers.has(index):
                            self.outrun(index)
                    break
        finally:
            answers.close()
        for index, error in answers.failures.items():
            self._failed(index, error.problem, str(error))
        self._timed(length, started)
        return answers.results

    def _timed(self, length: int, started: float) -> None:
        typical, size = self._pool.read_seconds, length.bit_length()
        seconds = time.monotonic() - started
        typical[size] = 0.95 * typical.get(size, seconds) + 0.05 * seconds

    def _failed(self, index: int, problem: Problem, message: str) -> None:
        # The errors of a disk that fails as a whole say nothing of this shard.
        if problem in (Problem.MISSING, Problem.IO) and self._links[index].online:
            self.damaged(index, message)
        else:
            self._problems[index] = message
            self._links[index].read_failed()

    def patience_seconds(self, length: int) -> float:
        typical = self._pool.read_seconds.get(length.bit_length(), MIN_PATIENCE_SECONDS)
        return min(max(4 * typical, MIN_PATIENCE_SECONDS), MAX_PATIENCE_SECONDS)

    def outrun(self, index: int) -> None:
        self._links[index].read_failed()

    def damaged(self, index: int, problem: str = "the shard is damaged") -> None:
        self._problems[index] = problem
        if index not in self._layout.owed:
            name = shard_name(self._segment, self._layout.profile, index)
            self._report(name, self._links[index].id)

    def describe(self, index: int) -> str:
        link = self._links.get(index)
        where = link.describe(self._problems.get(index)) if link else "no known disk"
        return f"shard {index} on {where}"
