"""A directory that a node serves, and the disk in it, if any."""

import asyncio
import concurrent.futures
import errno
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from nodes.disk.disk import Disk
from raidpoly.errors import RaidpolyError
from raidpoly.messages import DiskStatus, NodeError, Problem

T = TypeVar("T")
OpenDisk = Callable[[Path, str], Disk]

MAX_CALLS = 2048
PROBE_WAIT_SECONDS = 1.0
HUNG_SECONDS = 5.0


def problem_of(error: OSError) -> Problem:
    if isinstance(error, FileNotFoundError):
        return Problem.MISSING
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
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


class Bay:
    """The disk is opened again by itself when it comes back, or when another takes its place."""

    def __init__(self, path: Path, cluster: str, open_disk: OpenDisk, added: bool) -> None:
        self.path = path
        self._added = added
        self.disk: Disk | None = None
        self._calls = 0
        self._calls_lock = threading.Lock()
        self._cluster = cluster
        self._open_disk = open_disk
        self._opening = threading.Lock()
        self._probe: asyncio.Future[DiskStatus] | None = None
        self._probe_started = 0.0
        self._status = DiskStatus(str(path), problem="not opened yet")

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

    async def status(self, wait_seconds: float = PROBE_WAIT_SECONDS) -> DiskStatus:
        """Answers promptly even if the disk does not."""
        if self._probe is None or self._probe.done():
            self._probe_started = time.monotonic()
            self._probe = self._in_turn(self._examine)
        probe = self._probe
        await asyncio.wait([probe], timeout=wait_seconds)
        if probe.done():
            self._status = probe.result()
            return self._status
        last, waited = self._status, time.monotonic() - self._probe_started
        problem = "the disk does not answer" if waited > HUNG_SECONDS else last.problem
        return replace(last, problem=problem, probe_seconds=waited)

    def _in_turn(self, function: Callable[[], T]) -> asyncio.Future[T]:
        """A probe may open the disk, and must not do so after it has been closed."""

        def locked() -> T:
            with self._opening:
                return function()

        return _in_background(locked)

    def _examine(self) -> DiskStatus:
        path = str(self.path)
        try:
            try:
                return self._measure(self.open())
            except OSError as error:
                if error.errno != errno.ENODEV:
                    raise
                self._close_disk()
                return self._measure(self.open())
        except RaidpolyError as error:
            return DiskStatus(path, problem=str(error))
        except OSError as error:
            return DiskStatus(path, self.disk.id if self.disk else None, error.strerror or "failed")

    def _measure(self, disk: Disk) -> DiskStatus:
        started = time.monotonic()
        total, free = disk.probe()
        seconds = time.monotonic() - started
        return DiskStatus(str(self.path), disk.id, None, total, free, seconds, self._added)

    def _close_disk(self) -> None:
        disk, self.disk = self.disk, None
        if disk:
            disk.close()
