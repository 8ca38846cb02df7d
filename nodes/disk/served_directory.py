"""A directory that a node serves, and the disk in it, if any."""

import asyncio
import concurrent.futures
import contextlib
import errno
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from nodes.disk.condition import NO_ANSWER, verdict_on
from nodes.disk.disk import Disk
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.ballast import is_shortage
from raidpoly.protocol.messages import RELEASED, Condition, DiskStatus, NodeError, Problem
from raidpoly.shards.marker import MARKER, DamagedMarkerError, UnreadableMarkerError

T = TypeVar("T")
OpenDisk = Callable[[Path, str], Disk]

MAX_CALLS = 2048
PROBE_WAIT_SECONDS = 1.0
HUNG_SECONDS = 5.0


def problem_of(error: OSError) -> Problem:
    if isinstance(error, FileNotFoundError):
        return Problem.MISSING
    if is_shortage(error):
        return Problem.FULL
    if error.errno == errno.EBUSY:
        return Problem.BUSY
    return Problem.NO_DISK if error.errno == errno.ENODEV else Problem.IO


def _in_background(function: Callable[[], T]) -> asyncio.Future[T]:
    """On a daemon thread, so that a hung disk does not hold up the process's exit."""
    future: concurrent.futures.Future[T] = concurrent.futures.Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return asyncio.wrap_future(future)


def _mount_of(path: Path) -> tuple[object, ...] | None:
    """Changes when another file system is mounted there, or none is."""
    try:
        return os.stat(path).st_dev, os.path.lexists(path / MARKER)
    except OSError as error:
        return None if isinstance(error, FileNotFoundError) else (error.errno,)


class ServedDirectory:
    """The disk is opened again by itself when it comes back, or when another takes its place.

    Each status takes a quick look, which the kernel's caches can answer. The medium itself is
    probed once in `probe_seconds`, and whenever a call has failed.
    """

    def __init__(
        self, path: Path, cluster: str, open_disk: OpenDisk, *, added: bool, probe_seconds: float
    ) -> None:
        self.path = path
        self.disk: Disk | None = None
        self.original: ServedDirectory | None = None
        """Set if this one's disk is a copy of that one's, and so is not served."""
        self._added = added
        self._probe_seconds = probe_seconds
        self._released_mount: tuple[object, ...] | None = None
        self._earlier_errors: Counter[str] = Counter()
        """Of each disk that was open here, by its id."""
        self._calls = 0
        self._calls_lock = threading.Lock()
        self._cluster = cluster
        self._open_disk = open_disk
        self._opening = threading.Lock()
        self._look: asyncio.Future[DiskStatus] | None = None
        self._look_started = 0.0
        self._probe: asyncio.Future[None] | None = None
        self._status = self._gone("not opened yet")

    def __enter__(self) -> None:
        """Around each call on the disk, so that a hung one cannot collect threads without end."""
        with self._calls_lock:
            if self._calls >= MAX_CALLS:
                raise NodeError(Problem.BUSY, "the disk's queue is full")
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._calls_lock:
            self._calls -= 1

    def open(self) -> Disk:
        """Blocks."""
        if self.disk is None:
            self.disk = self._open_disk(self.path, self._cluster)
        return self.disk

    async def close(self) -> None:
        await asyncio.wait([self._in_turn(self._close_disk)], timeout=HUNG_SECONDS)

    async def release(self) -> None:
        """Close the disk, and leave it alone until it has been unmounted or is taken back."""

        wanted = threading.Event()
        wanted.set()

        def close_and_note() -> None:
            self._close_disk()
            mount = _mount_of(self.path)
            self._released_mount = mount if wanted.is_set() else None

        if not (await asyncio.wait([self._in_turn(close_and_note)], timeout=HUNG_SECONDS))[0]:
            # The close is still queued. A release that was refused must not take effect later.
            wanted.clear()
            raise NodeError(Problem.BUSY, "A call on the disk has not returned. Try again.")

    def take_back(self) -> None:
        self._released_mount = None

    async def status(self, wait_seconds: float = PROBE_WAIT_SECONDS) -> DiskStatus:
        """Answers promptly even if the disk does not."""
        deadline = time.monotonic() + wait_seconds
        if probe := self._probe_if_due():
            await asyncio.wait([probe], timeout=wait_seconds / 4)
        if self._look is None or self._look.done():
            self._look_started = time.monotonic()
            self._look = self._in_turn(self._examine)
        look = self._look
        await asyncio.wait([look], timeout=max(deadline - time.monotonic(), wait_seconds / 4))
        status = self._status = look.result() if look.done() else self._status
        # The look may be older than a write that the coordinator has had its answer to.
        if (disk := self.disk) and disk.id == status.id:
            status = replace(status, progress=disk.progress.value, key=disk.key.stamp)
        if look.done():
            return status
        status = replace(status, probe_seconds=time.monotonic() - self._look_started)
        if status.probe_seconds > HUNG_SECONDS:
            return replace(status, problem=NO_ANSWER, condition=Condition.FAILING, answers=False)
        return status

    def _probe_if_due(self) -> asyncio.Future[None] | None:
        """Returns the probe if its outcome is in doubt, and so worth a short wait."""
        disk, is_idle = self.disk, self._probe is None or self._probe.done()
        if not (disk and is_idle and disk.evidence.is_probe_due(self._probe_seconds)):
            return None
        is_suspect = disk.evidence.is_suspect
        self._probe = _in_background(disk.probe_medium)
        return self._probe if is_suspect else None

    def _in_turn(self, function: Callable[[], T]) -> asyncio.Future[T]:
        """A look may open the disk, and must not do so after it has been closed."""

        def locked() -> T:
            with self._opening:
                return function()

        return _in_background(locked)

    def _examine(self) -> DiskStatus:
        try:
            if self._released_mount and self._released_mount == _mount_of(self.path):
                return self._gone(RELEASED)
            self._released_mount = None
            try:
                return self._measure(self.open())
            except OSError as error:
                if error.errno != errno.ENODEV:
                    raise
                self._close_disk()
                return self._measure(self.open())
        except UnreadableMarkerError as error:
            return replace(self._gone(str(error)), condition=Condition.FAILING)
        except DamagedMarkerError as error:
            return replace(self._gone(str(error)), lost_its_id=True)
        except RaidpolyError as error:
            return self._gone(str(error))
        except OSError as error:
            if disk := self.disk:
                disk.evidence.is_suspect = True
            cause = verdict_on(error, writing=False).cause
            status = replace(self._gone(cause), condition=Condition.FAILING)
            return replace(status, id=disk.id if disk else None, errors=self._errors())

    def _measure(self, disk: Disk) -> DiskStatus:
        started = time.monotonic()
        status = disk.status()
        seconds = time.monotonic() - started
        return replace(status, probe_seconds=seconds, added=self._added, errors=self._errors())

    def _errors(self) -> int:
        return self._earlier_errors[disk.id] + disk.evidence.errors if (disk := self.disk) else 0

    def _gone(self, problem: str) -> DiskStatus:
        return DiskStatus(str(self.path), problem=problem, condition=Condition.GONE)

    def _close_disk(self) -> None:
        disk, self.disk = self.disk, None
        if disk:
            self._earlier_errors[disk.id] += disk.evidence.errors
            with contextlib.suppress(OSError):
                disk.close()
