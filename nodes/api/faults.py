"""Faults on request. This module is imported only under --allow-faults.

They are put into the disk itself, so everything above it meets them as it would meet real ones.
"""

import asyncio
import contextlib
import errno
import itertools
import logging
import os
import random
import signal
import threading
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace

from nodes.api import file_faults
from nodes.api.server import Node
from nodes.disk.disk import Disk
from nodes.disk.shard_files import Draft
from nodes.disk.stored_shard import StoredShard
from raidpoly.protocol.fault_messages import (
    Conditions,
    Corrupt,
    Corrupted,
    Damage,
    OnDisk,
    SetCondition,
)
from raidpoly.protocol.messages import DiskStatus, Empty, Mark, NodeError, Problem
from raidpoly.protocol.reports.simulate import ConditionKind
from raidpoly.shards.directory import shard_path
from raidpoly.shards.footer import Footer, block_digest
from raidpoly.shards.geometry import DIGEST_BYTES
from raidpoly.shards.marker import MARKER
from raidpoly.shards.names import ShardName

log = logging.getLogger(__name__)

# Long enough for the reply to leave.
KILL_DELAY_SECONDS = 0.02
DRAIN_SECONDS = 5.0
MISDIRECT_CANDIDATES = 64


class FaultyDisk(Disk):
    def __init__(self, root: Path, cluster: str, conditions: dict[ConditionKind, float]) -> None:
        self.conditions = conditions
        """Each with its delay in seconds, which matters to `slow` alone."""
        self._changed = threading.Condition()
        self._operations = 0
        self._thread = threading.local()
        super().__init__(root, cluster)

    def set_condition(self, message: SetCondition) -> None:
        with self._changed:
            if message.active:
                self.conditions[message.kind] = message.delay_seconds
            else:
                self.conditions.pop(message.kind, None)
            self._changed.notify_all()
        self.evidence.is_suspect = True

    def wipe(self) -> None:
        # Operations that found the marker in place must end first, or they would leave files.
        (self.root / MARKER).unlink(missing_ok=True)
        with self._changed:
            self.conditions.clear()
            self._changed.notify_all()
        self._drain()
        self.close()
        file_faults.erase(self.root, spared=("lost+found",))

    def roll_back(self) -> None:
        """Once it is closed."""
        self._drain()
        file_faults.put_copy_back(self.root)

    def damage(self, message: Damage) -> None:
        # The lock keeps a shard that is being deleted from being put back.
        with self._operation(spared=True), self._delete_lock:
            content = bytearray(self._content(message.name))
            if message.kind == "truncate":
                del content[message.spans[0][0] :]
            elif message.kind == "misdirect":
                content[:] = self._content(self._lookalike(message.name, len(content)))
            else:
                _alter(content, message)
                if message.kind == "lie":
                    _forge_footer(content)
            self.tidy()
            if self.log.get(message.name) is not None:
                self.log.put([(message.name, bytes(content))], {})
            else:
                with open(shard_path(self.root, message.name), "r+b") as file:
                    file.write(content)
                    file.truncate()

    def status(self) -> DiskStatus:
        # The kernel's caches go on answering for a dead drive.
        with self._operation(cached=True):
            return super().status()

    def space(self) -> tuple[int, int]:
        with self._operation(cached=True):
            total, free = super().space()
            return total, 0 if "fill" in self.conditions else free

    def _read_through(self) -> None:
        self._fail_if_dead()
        super()._read_through()

    def _write_through(self) -> None:
        self._fail_unless_writable()
        super()._write_through()

    def _require_writable(self) -> None:
        self._fail_unless_writable()
        super()._require_writable()

    def has_gaps(self) -> bool:
        self._fail_if_dead()
        return super().has_gaps()

    def write_small(self, shards: list[tuple[bytes, bytes]], marks: list[Mark]) -> None:
        with self._operation():
            super().write_small(shards, marks)

    def begin(self) -> Draft:
        with self._operation():
            return super().begin()

    def append(self, draft: Draft, piece: bytes) -> None:
        with self._operation():
            self._fail_unless_writable()
            self._require_space()
            super().append(draft, piece)

    def commit(self, draft: Draft, name: bytes) -> None:
        with self._operation():
            self._fail_unless_writable()
            super().commit(draft, name)

    def open(self, name: bytes, *, uncached: bool = False) -> StoredShard:
        with self._operation():
            return super().open(name, uncached=uncached)

    def open_small(self, names: list[bytes], *, uncached: bool = False) -> dict[bytes, bytes]:
        with contextlib.suppress(OSError), self._operation():
            return super().open_small(names, uncached=uncached)
        return {}

    def read_many(
        self, spans: list[tuple[bytes, int, int]], *, uncached: bool = False
    ) -> list[bytes | OSError]:
        with self._operation():
            return super().read_many(spans, uncached=uncached)

    def delete(self, names: list[bytes], mark: Mark) -> dict[bytes, OSError]:
        with self._operation():
            return super().delete(names, mark)

    def marks(self) -> list[Mark]:
        with self._operation():
            return super().marks()

    def list_page(
        self, cursor: bytes, unlisted: list[str] | None = None
    ) -> tuple[list[bytes], bytes | None]:
        with self._operation():
            return super().list_page(cursor, unlisted)

    @contextlib.contextmanager
    def _operation(self, *, spared: bool = False, cached: bool = False) -> Iterator[None]:
        """An operation meets the conditions once, however many others it is made of."""
        if getattr(self._thread, "inside", False):
            yield
            return
        with self._changed:
            if not spared:
                self._meet_conditions()
                if not cached:
                    self._fail_if_dead()
            self._operations += 1
        self._thread.inside = True
        try:
            yield
        finally:
            self._thread.inside = False
            with self._changed:
                self._operations -= 1
                self._changed.notify_all()

    def _meet_conditions(self) -> None:
        conditions = self.conditions
        self._changed.wait_for(lambda: "slow" not in conditions, conditions.get("slow", 0))
        self._changed.wait_for(lambda: "hang" not in conditions)

    def _fail_if_dead(self) -> None:
        if "fail" in self.conditions:
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def _fail_unless_writable(self) -> None:
        self._fail_if_dead()
        if "read-only" in self.conditions:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    def _drain(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._operations, DRAIN_SECONDS)

    def _content(self, name: bytes) -> bytes:
        with contextlib.closing(self.open(name)) as shard:
            return shard.read(0, shard.size)

    def _lookalike(self, name: bytes, size: int) -> bytes:
        """Another shard of about that size: the hardest to tell from the right one."""
        distances = {}
        for other in itertools.islice(self.names(), MISDIRECT_CANDIDATES):
            if other != name:
                with contextlib.closing(self.open(other)) as shard:
                    distances[other] = abs(shard.size - size)
        if not distances:
            raise NodeError(Problem.REFUSED, "the disk has no other shard; store more first")
        return min(distances, key=distances.__getitem__)


def _alter(content: bytearray, message: Damage) -> None:
    """Every byte of the spans changes."""
    chance = random.Random(message.seed)
    for start, end in message.spans:
        old = content[start:end]
        mask = chance.randbytes(len(old)).replace(b"\0", b"\xff")
        content[start:end] = (int.from_bytes(old) ^ int.from_bytes(mask)).to_bytes(len(old))


def _forge_footer(content: bytearray) -> None:
    """Make the footer vouch for whatever the payload now holds."""
    footer = Footer.decode(bytes(content))
    segment, profile, index = ShardName.parse(footer.name)
    geometry, table = footer.geometry, bytearray(footer.table)
    for stripe in range(geometry.stripes):
        offset, length = geometry.span(range(stripe, stripe + 1))
        at = (stripe * profile.n + index) * DIGEST_BYTES
        block = content[offset : offset + length]
        table[at : at + DIGEST_BYTES] = block_digest(segment, profile, index, stripe, block)
    content[geometry.payload_bytes :] = replace(footer, table=bytes(table)).encode()


def faulty_node(name: str, cluster: str, secret: str) -> Node:
    """These calls are on the node, so they work while a fault has stopped the disk."""
    by_path: defaultdict[Path, dict[ConditionKind, float]] = defaultdict(dict)
    node = Node(name, cluster, secret, lambda path, id_: FaultyDisk(path, id_, by_path[path]))

    async def reopened() -> None:
        """A disk that works again is closed for a moment, and must not pass for gone."""
        await asyncio.gather(
            *(
                directory.status()
                for directory in node.directories.values()
                if directory.disk is None
            )
        )

    async def find(disk_id: str) -> FaultyDisk:
        await reopened()
        disk = node.find(disk_id)[1]
        assert isinstance(disk, FaultyDisk)
        return disk

    async def conditions(_: Empty) -> Conditions:
        await reopened()
        disks = [
            directory.disk
            for directory in node.directories.values()
            if isinstance(directory.disk, FaultyDisk)
        ]
        copied = [disk.id for disk in disks if file_faults.has_copy(disk.root)]
        return Conditions({disk.id: list(disk.conditions) for disk in disks}, copied)

    async def set_condition(message: SetCondition) -> Empty:
        (await find(message.disk)).set_condition(message)
        change = "begins" if message.active else "ends"
        log.warning("simulated fault on disk %s %s: %s", message.disk, change, message.kind)
        return Empty()

    async def damage(message: Damage) -> Empty:
        await asyncio.to_thread((await find(message.disk)).damage, message)
        log.warning("simulated fault in shard %s: %s", ShardName.parse(message.name), message.kind)
        return Empty()

    async def corrupt(message: Corrupt) -> Corrupted:
        root = (await find(message.disk)).root
        file, damaged_bytes = await asyncio.to_thread(
            file_faults.corrupt, root, message.file, message.harm, message.seed
        )
        log.warning("simulated fault on disk %s: %s in %r", message.disk, message.harm, file)
        return Corrupted(file, damaged_bytes)

    async def copy(message: OnDisk) -> Empty:
        await asyncio.to_thread(file_faults.take_copy, (await find(message.disk)).root)
        return Empty()

    async def discard_copy(message: OnDisk) -> Empty:
        await asyncio.to_thread(file_faults.discard_copy, (await find(message.disk)).root)
        return Empty()

    async def roll_back(message: OnDisk) -> Empty:
        disk = await find(message.disk)
        directory = node.directories[disk.root]
        try:
            await directory.release()
            await asyncio.to_thread(disk.roll_back)
        finally:
            directory.take_back()
        await reopened()
        log.warning("simulated fault on disk %s: rollback", message.disk)
        return Empty()

    async def wipe(message: OnDisk) -> Empty:
        await asyncio.to_thread((await find(message.disk)).wipe)
        log.warning("simulated fault on disk %s: wipe", message.disk)
        return Empty()

    async def kill(_: Empty) -> Empty:
        log.warning("simulated fault: kill")
        loop = asyncio.get_running_loop()
        loop.call_later(KILL_DELAY_SECONDS, os.kill, os.getpid(), signal.SIGKILL)
        return Empty()

    node.on_node("faults", Empty, conditions)
    node.on_node("faults/condition", SetCondition, set_condition)
    node.on_node("faults/damage", Damage, damage)
    node.on_node("faults/corrupt", Corrupt, corrupt)
    node.on_node("faults/copy", OnDisk, copy)
    node.on_node("faults/discard-copy", OnDisk, discard_copy)
    node.on_node("faults/rollback", OnDisk, roll_back)
    node.on_node("faults/wipe", OnDisk, wipe)
    node.on_node("faults/kill", Empty, kill)
    return node
