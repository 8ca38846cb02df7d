"""Runs the long operations that clients start and then watch."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Callable
from typing import TypeVar

from msgspec.json import encode

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.upkeep import jobs
from coordinator.errors import CatalogUnavailableError, UnavailableError
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.jobs import Job

log = logging.getLogger(__name__)
R = TypeVar("R")

SAVE_SECONDS = 0.25
MAX_RUNNING = 16


class Jobs:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def start(self, kind: str, report: R, run: Callable[[R], Awaitable[None]]) -> Job:
        """`run` fills in the report as it goes, and it is saved as it changes."""
        if len(self._tasks) >= MAX_RUNNING:
            raise UnavailableError(f"{MAX_RUNNING} jobs are running. Wait for one to end.")
        job = secrets.token_hex(8)
        await self._catalog.write(jobs.start, job, kind, encode(report))
        self._tasks[job] = asyncio.create_task(self._run(job, report, run))
        self._tasks[job].add_done_callback(lambda _: self._tasks.pop(job))
        return await self._catalog.read(jobs.get, job)

    async def watch(self, job: str, seconds: float) -> Job:
        """The job after `seconds`, or as soon as it ends."""
        if task := self._tasks.get(job):
            await asyncio.wait([task], timeout=seconds)
        elif (await self._catalog.read(jobs.get, job)).state == "running":
            await asyncio.sleep(seconds)
        return await self._catalog.read(jobs.get, job)

    async def stop(self) -> None:
        tasks = list(self._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _run(self, job: str, report: R, run: Callable[[R], Awaitable[None]]) -> None:
        saver = asyncio.create_task(self._keep_saving(job, report))
        failure = None
        try:
            await run(report)
        except RaidpolyError as error:
            failure = str(error)
        except Exception:
            log.exception("job %s failed", job)
            failure = "The coordinator met an internal error. Its log has the details."
        finally:
            saver.cancel()
        while True:
            with contextlib.suppress(CatalogUnavailableError):
                return await self._catalog.write(jobs.end, job, encode(report), failure)
            await asyncio.sleep(1)

    async def _keep_saving(self, job: str, report: object) -> None:
        saved = b""
        while True:
            await asyncio.sleep(SAVE_SECONDS)
            if (current := encode(report)) != saved:
                with contextlib.suppress(CatalogUnavailableError):
                    await self._catalog.write(jobs.save, job, current)
                    saved = current
