"""Runs a command over many objects: in parallel, past single failures, with one report."""

import asyncio
import contextlib
import signal
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TypeVar

import click
import uvloop

from raidpoly.cli.output import echo, error_text, paint, print_json, safe, size_text
from raidpoly.cli.progress import Step, progress_bar
from raidpoly.client.client import Client, client_for
from raidpoly.client.connection import Connection
from raidpoly.client.errors import AccessDeniedError, RequestError, UnreachableError
from raidpoly.client.parallel import run_parallel
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.object_files import UnsafeKeyError
from raidpoly.protocol.reports.objects import BatchReport, Mishap
from raidpoly.wording import count_text

T = TypeVar("T")

PARALLEL_OBJECTS = 16
PARALLEL_LARGE_OBJECTS = 2
LARGE_BYTES = 16 << 20
MAX_LISTED = 1000


def with_client(connection: Connection, work: Callable[[Client], Awaitable[T]]) -> T:
    """SIGTERM and SIGHUP cancel the work as Ctrl-C does, so that it clears up after itself."""

    async def main() -> T:
        task = asyncio.current_task()
        assert task is not None
        for number in signal.SIGTERM, signal.SIGHUP:
            if signal.getsignal(number) is not signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        async with client_for(connection) as store:
            return await work(store)

    try:
        return uvloop.run(main())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


class Batch:
    def __init__(self, label: str, *, in_bytes: bool = True, noun: str = "object") -> None:
        self._noun = noun
        self.report = BatchReport()
        self.total: int | None = None
        self._label, self._in_bytes, self._done = label, in_bytes, 0
        self._move: Callable[[Step], None] = lambda _: None
        self._large = asyncio.Semaphore(PARALLEL_LARGE_OBJECTS)

    def run(self, connection: Connection, work: Callable[[Client], Awaitable[None]]) -> None:
        started = time.monotonic()
        with progress_bar(in_bytes=self._in_bytes) as self._move:
            self.advance(0)
            with_client(connection, work)
        self.report.seconds = round(time.monotonic() - started, 3)

    def advance(self, amount: int) -> None:
        self._done += amount
        self._move(Step(self._label, self._done, self.total))

    def count(self, size_bytes: int) -> None:
        self.report.objects += 1
        self.report.size_bytes += size_bytes
        self.advance(not self._in_bytes)

    async def each(
        self,
        items: AsyncIterator[T],
        describe: Callable[[T], tuple[object, int]],
        work: Callable[[T], Awaitable[int]],
    ) -> None:
        """`describe` gives an item's name and the bytes it will move; `work` returns its size."""

        async def counted(item: T) -> None:
            self.count(await work(item))

        await self.attempt_each(items, describe, counted)

    async def attempt_each(
        self,
        items: AsyncIterator[T],
        describe: Callable[[T], tuple[object, int]],
        work: Callable[[T], Awaitable[None]],
    ) -> None:
        async def attempt(item: T) -> None:
            name, size_bytes = describe(item)
            try:
                async with self._large if size_bytes > LARGE_BYTES else contextlib.nullcontext():
                    await work(item)
            except (RaidpolyError, OSError) as error:
                if _dooms_the_rest(error):
                    raise
                self.fail(name, error)

        await run_parallel(items, attempt, PARALLEL_OBJECTS)

    def fail(self, name: object, error: Exception) -> None:
        own = isinstance(error, OSError) and error.strerror
        self.report.failed += 1
        reason = f"{own}." if own else error_text(error)
        if isinstance(error, UnsafeKeyError):
            reason += " Fetch it alone: raidpoly get BUCKET/KEY FILE"
        self._note(self.report.failures, paint("Failed:", "red", bold=True), name, reason)

    def skip(self, name: object, reason: str) -> None:
        self._note(self.report.skipped, paint("Skipped:", "yellow", bold=True), name, reason)

    def finish(self, verb: str, place: str, as_json: bool) -> None:
        report = self.report
        if as_json:
            print_json(report)
        elif report.objects or not report.failed:
            amount = size_text(report.size_bytes)
            if self._in_bytes and report.size_bytes > LARGE_BYTES:
                amount += f", {size_text(report.size_bytes / report.seconds)}/s"
            echo(f"{verb} {count_text(report.objects, self._noun)} ({amount}){safe(place)}.")
        self.require_no_failure()

    def require_no_failure(self) -> None:
        if failed := self.report.failed:
            raise click.ClickException(f"{count_text(failed, self._noun)} failed; see above.")

    def _note(self, listed: list[Mishap], heading: str, name: object, reason: str) -> None:
        if len(listed) < MAX_LISTED:
            listed.append(Mishap(str(name).encode(errors="backslashreplace").decode(), reason))
        echo(f"{heading} {safe(name)}: {reason}", err=True)


def _dooms_the_rest(error: Exception) -> bool:
    return isinstance(error, UnreachableError | AccessDeniedError) or (
        isinstance(error, RequestError) and error.code in ("InvalidBucketName", "NoSuchBucket")
    )
