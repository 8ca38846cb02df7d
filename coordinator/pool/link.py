"""The coordinator's handle on one node, and on one disk."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import TypeVar

from coordinator.catalog.storage.disk_history import DiskHistory
from coordinator.catalog.storage.members import DiskRow
from coordinator.pool.answers import Answers
from coordinator.pool.batcher import BATCH_BYTES, Batcher
from coordinator.topology.disks import DiskView
from raidpoly.batching import batched
from raidpoly.codec import Buffer
from raidpoly.protocol import messages
from raidpoly.protocol.messages import (
    MAX_BATCH_ITEMS,
    SMALL_BYTES,
    Announcement,
    Condition,
    DiskStatus,
    Mark,
    NodeError,
    Position,
    Problem,
    Progress,
)
from raidpoly.protocol.peer import Peer
from raidpoly.shards.fetching import ShardUnavailableError
from raidpoly.shards.keys.disk_key import DiskKey, Stamp
from raidpoly.shards.names import is_record

R = TypeVar("R")

CALL_SECONDS = 30.0
READ_SECONDS = 15.0
SHUN_SECONDS = 5.0
# Of the slowest disk that is waited for.
SLOWEST_BYTES_PER_SECOND = 4 << 20
# A batch of writes costs an fsync, which is worth a short wait under load. One of reads is not.
WRITE_LINGER_SECONDS = 0.002


class ReadError(ShardUnavailableError):
    def __init__(self, cause: NodeError) -> None:
        super().__init__(str(cause))
        self.problem = cause.problem


class _OneRead:
    def __init__(self) -> None:
        self.future: asyncio.Future[Buffer] = asyncio.get_running_loop().create_future()

    @property
    def closed(self) -> bool:
        return self.future.done()

    def settle(self, index: int, result: Buffer | NodeError) -> None:
        if self.closed:
            return
        if isinstance(result, NodeError):
            self.future.set_exception(ReadError(result))
        else:
            self.future.set_result(result)


class NodeLink:
    def __init__(self, address: Announcement, peer: Peer) -> None:
        self.address = address
        self.peer = peer
        self.status: messages.NodeStatus | None = None
        """None while it does not answer."""
        self.problem = "not contacted yet"
        self.was_polled = False
        self.refusals: dict[str, str] = {}
        """Why each of these directories is not taken for the disk that it claims to be."""
        self.requested_paths: set[str] = set()
        """Directories that an operator has asked for by name."""
        self.poll_now = asyncio.Event()
        self.waiters: list[asyncio.Future[None]] = []
        """Resolved when a poll that began after they were added has ended."""

    @property
    def name(self) -> str:
        return self.address.node

    async def call(
        self, verb: str, message: object, kind: type[R], timeout_seconds: float = CALL_SECONDS
    ) -> R:
        return await self.peer.call(f"/v1/{verb}", message, kind, timeout_seconds)


class DiskLink:
    def __init__(self, row: DiskRow, changed: Callable[[], None]) -> None:
        self.id = row.id
        self.row = row
        self.node: NodeLink | None = None
        self.status: DiskStatus | None = None
        """The last one in which the disk worked."""
        self.report: DiskStatus | None = None
        """What its node said of its directory just now, if the node answers."""
        self.history = DiskHistory()
        self.seen: Position | None = None
        """The furthest that it is known to have come."""
        self.sharers = 1
        """The disks on its file system."""
        self.stuck_garbage: str | None = None
        """Why some deleted shards are still on it."""
        self.problem: str | None = "not contacted yet"
        self.offline_since = time.monotonic()
        self.key_stamp: Stamp | None = None
        self.key_puts = 0
        self.key_problem = ""
        """Why it did not take its part of the key."""
        self.lacks_key = False
        """If so, it takes no shards."""
        self.slow_probes = 0
        self.sound = False
        """Online, a member, and neither lagging nor full. The pool keeps this up to date."""
        self.stored_bytes = 0
        self.shun_reads_until = 0.0
        self.shun_copies_until = 0.0
        self._shun_writes_until = 0.0
        self._changed = changed
        self._reads = Batcher(partial(self._read_batch, uncached=False))
        self._uncached_reads = Batcher(partial(self._read_batch, uncached=True))
        self._writes = Batcher(self._write_batch, WRITE_LINGER_SECONDS)

    @property
    def online(self) -> bool:
        return self.problem is None

    @property
    def lagging(self) -> bool:
        return self.slow_probes >= 2

    @property
    def full(self) -> bool:
        return self.status is not None and not self.status.free_bytes

    @property
    def read_only(self) -> bool:
        return self.status is not None and self.status.condition is Condition.READ_ONLY

    @property
    def condition(self) -> Condition:
        if not self.online:
            is_failing = self.report and self.report.condition is Condition.FAILING
            return Condition.FAILING if is_failing else Condition.GONE
        if self.read_only:
            return Condition.READ_ONLY
        return Condition.FULL if self.full else Condition.WORKING

    @property
    def cause(self) -> str | None:
        """Of any condition but working."""
        if self.problem or not self.status or not self.full:
            return self.problem
        return self.status.cause or "it has no space"

    @property
    def may_be_read(self) -> bool:
        """A failing disk counts for nothing, but what it still gives is verified like any shard."""
        return self.report is not None and self.report.id == self.id and self.report.answers

    @property
    def total_bytes(self) -> int:
        return self.status.total_bytes // self.sharers if self.status else 0

    @property
    def node_errors(self) -> tuple[str, int]:
        """Its node's run, and the disk's errors in that run."""
        if self.node and self.node.status and self.report and self.report.id == self.id:
            return self.node.status.run, self.report.errors
        return "", 0

    @property
    def errors(self) -> int:
        return self.history.counting(*self.node_errors).errors

    def note_progress(self, progress: Progress | None) -> None:
        """An answer that was overtaken changes nothing. A setback is for the next poll to judge."""
        if progress and (self.seen is None or progress.includes(self.seen)):
            self.seen = progress.now

    def view(self) -> DiskView:
        now = time.monotonic()
        return DiskView(
            id=self.id,
            node=self.row.node,
            zone=self.node.address.zone if self.node else "",
            membership=self.row.membership,
            online=self.online,
            offline_seconds=0.0 if self.online else now - self.offline_since,
            lagging=self.lagging,
            failing_writes=now < self._shun_writes_until,
            full=self.full,
            stored_bytes=self.stored_bytes,
            free_bytes=-(-self.status.free_bytes // self.sharers) if self.status else 0,
            read_only=self.read_only or self.lacks_key,
            failing=self.condition is Condition.FAILING,
            behind=self.history.setbacks > 0,
            device=self.status.device if self.status else "",
        )

    def describe(self, problem: str | None = None) -> str:
        problem = problem or self.problem or (self.condition.value if self.full else None)
        problem = problem or ("it lacks its part of the key" if self.lacks_key else None)
        place = f"disk {self.id} ({self.row.path} on node {self.row.node})"
        return f"{place}: {problem}" if problem else place

    def go_offline(self, problem: str) -> None:
        if self.online:
            self.offline_since = time.monotonic()
        self.problem = problem

    @property
    def peer(self) -> Peer:
        if self.node is None:
            raise NodeError(Problem.UNREACHABLE, "its node has never been seen")
        return self.node.peer

    def shard_path(self, name: bytes) -> str:
        return f"/v1/disks/{self.id}/shards/{name.hex()}"

    async def call(
        self, verb: str, message: object, kind: type[R], timeout_seconds: float = CALL_SECONDS
    ) -> R:
        path = f"/v1/disks/{self.id}/{verb}"
        return await self.peer.call(path, message, kind, timeout_seconds)

    async def key(self) -> DiskKey | None:
        try:
            return (await self.call("getkey", messages.Empty(), messages.HeldKey)).key
        except NodeError:
            return None

    async def pages(self) -> AsyncIterator[list[bytes]]:
        """The names of its shards, a page at a time. Raises at the end if any may be missing."""
        cursor: bytes | None = b""
        doubts: list[str] = []
        while cursor is not None:
            reply = await self.call("list", messages.List(cursor, partial=True), messages.ListReply)
            if reply.cursor is not None and reply.cursor <= cursor:
                raise NodeError(Problem.REFUSED, "its listing does not advance")
            yield reply.names
            cursor = reply.cursor
            doubts += reply.unlisted + ["a part of its log is damaged or gone"] * reply.has_gaps
        if doubts:
            raise NodeError(Problem.IO, doubts[0])

    def read(
        self, name: bytes, offset: int, length: int, *, uncached: bool = False
    ) -> asyncio.Future[Buffer]:
        """Fails with ReadError. An `uncached` read reaches the medium, and evicts nothing."""
        if length > SMALL_BYTES:
            return asyncio.ensure_future(self._read_large_or_fail(name, offset, length, uncached))
        receiver, batches = _OneRead(), self._uncached_reads if uncached else self._reads
        batches.submit((name, offset, length), length, receiver, 0)
        return receiver.future

    def read_into(self, answers: Answers[Buffer], index: int, span: tuple[bytes, int, int]) -> None:
        """A span is a shard's name, an offset and a length."""
        if span[2] > SMALL_BYTES:
            answers.follow(index, self._read_large(*span))
        else:
            self._reads.submit(span, span[2], answers, index)

    async def read_many(self, spans: Sequence[tuple[bytes, int, int]]) -> list[Buffer]:
        """No bytes for those that fail."""
        results: list[Buffer] = []
        # So few that neither the queue nor the node refuses any as too many.
        step = max(1, BATCH_BYTES // max([1, *(length for _, _, length in spans)]))
        for some in batched(spans, min(step, MAX_BATCH_ITEMS)):
            answers: Answers[Buffer] = Answers(len(some))
            for index, span in enumerate(some):
                self.read_into(answers, index, span)
            try:
                while not await answers.wait(READ_SECONDS):
                    pass  # Each call has a deadline of its own.
            finally:
                answers.close()
            results += [answers.results.get(index, b"") for index in range(len(some))]
        return results

    def write(
        self, answers: Answers[None], index: int, name: bytes, shard: bytes, mark: Mark | None
    ) -> None:
        """Store a small shard durably."""
        self._writes.submit((name, shard, mark), len(shard), answers, index)

    async def delete(self, names: list[bytes], mark: Mark) -> messages.Changed:
        """It must not overtake a write of those shards that is still on its way."""
        await self._writes.flush()
        message = messages.Delete(names, mark, partial=True)
        answer = await self.call("delete", message, messages.Changed)
        self.note_progress(answer.progress)
        return answer

    def read_failed(self) -> None:
        self.shun_reads_until = time.monotonic() + SHUN_SECONDS

    def write_failed(self) -> None:
        """New segments go elsewhere for a while, and the node is asked how it is."""
        was_shunned = time.monotonic() < self._shun_writes_until
        self._shun_writes_until = time.monotonic() + SHUN_SECONDS
        if not was_shunned:
            self._changed()
            if self.node:
                self.node.poll_now.set()

    def forgive(self) -> None:
        self.shun_reads_until = self._shun_writes_until = 0.0

    async def _read_large(
        self, name: bytes, offset: int, length: int, uncached: bool = False
    ) -> Buffer:
        path = f"{self.shard_path(name)}/{offset}/{length}"
        if uncached and self.node and self.node.status and self.node.status.format > 1:
            path += "/uncached"
        return await self.peer.request("GET", path, b"", length, READ_SECONDS)

    async def _read_large_or_fail(
        self, name: bytes, offset: int, length: int, uncached: bool
    ) -> Buffer:
        try:
            return await self._read_large(name, offset, length, uncached)
        except NodeError as error:
            raise ReadError(error) from None

    async def _read_batch(
        self, spans: list[tuple[bytes, int, int]], *, uncached: bool
    ) -> list[Buffer | NodeError]:
        message = messages.Read(spans, uncached)
        reply = await self.call("read", message, messages.ReadReply, READ_SECONDS)
        if len(reply.results) != len(spans):
            raise NodeError(Problem.REFUSED, "the reply does not match the request")
        return [NodeError(p, f"the shard: {p}") if p else data for p, data in reply.results]

    async def _write_batch(
        self, items: list[tuple[bytes, bytes, Mark | None]]
    ) -> Sequence[NodeError | None]:
        latest: dict[bytes, Mark] = {}
        for _, _, mark in items:
            if mark and mark.sequence >= latest.get(mark.writer, mark).sequence:
                latest[mark.writer] = mark
        message = messages.Write([item[:2] for item in items], list(latest.values()))
        try:
            self.note_progress((await self.call("write", message, messages.Changed)).progress)
        except NodeError as error:
            # A full disk still takes records, if they come alone.
            records = [item for item in items if is_record(item[0])]
            if error.problem is not Problem.FULL or len(records) in (0, len(items)):
                raise
            await self._write_batch(records)
            return [None if is_record(name) else error for name, _, _ in items]
        return [None] * len(items)
