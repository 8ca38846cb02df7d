"""Runs restores as jobs, and takes up those whose coordinator has stopped."""

import asyncio
import contextlib
import secrets
from functools import partial

from msgspec.structs import asdict, replace

from coordinator.catalog.upkeep import restores
from coordinator.catalog.upkeep.restores import Restore
from coordinator.errors import CatalogUnavailableError, TooFewDisksError
from coordinator.objects.store import Store
from coordinator.upkeep.jobs import Jobs
from raidpoly.protocol.reports.history import RestoreReport
from raidpoly.protocol.reports.jobs import Job

JOB = "restore"
RETRY_SECONDS = 2.0


class Restorer:
    def __init__(self, store: Store, jobs: Jobs) -> None:
        self._store = store
        self._catalog = store.catalog
        self._jobs = jobs

    async def start(self, wanted: RestoreReport) -> Job:
        self._store.pool.require_current_catalog()
        self._catalog.require_room()
        now_ns = self._catalog.clock.now().wall_ns
        total = await self._catalog.scan(restores.count_keys, wanted, now_ns)
        restore_id, wanted = secrets.token_hex(8), replace(wanted, total_keys=total)
        return await self._as_job(await self._catalog.write(restores.begin, restore_id, wanted))

    async def resume_orphans(self) -> list[Job]:
        self._store.pool.require_current_catalog()
        started = []
        while await self._catalog.read(restores.orphans):
            if restore := await self._catalog.write(restores.adopt):
                started.append(await self._as_job(restore, is_watched=False))
        return started

    async def _as_job(self, restore: Restore, *, is_watched: bool = True) -> Job:
        try:
            run = partial(self._run, restore, is_watched)
            return await self._jobs.start(JOB, replace(restore.report), run)
        except Exception:
            await self._end(restore)
            raise

    async def _run(self, restore: Restore, is_watched: bool, report: RestoreReport) -> None:
        """If it is cancelled, its row stays for the next coordinator."""
        try:
            while restore.after is not None:
                try:
                    restore = await self._page(restore)
                except TooFewDisksError:
                    if is_watched:
                        raise
                    await asyncio.sleep(RETRY_SECONDS)  # No one is there to start it again.
                for name, value in asdict(restore.report).items():
                    setattr(report, name, value)
        except Exception:
            await self._end(restore)
            raise
        await self._end(restore)

    async def _page(self, restore: Restore) -> Restore:
        advanced, work = await self._catalog.scan(restores.look, restore)
        if not work or restore.report.dry_run:
            return advanced
        self._catalog.require_room()
        return await self._store.recorder.commit(partial(restores.advance, restore))

    async def _end(self, restore: Restore) -> None:
        with contextlib.suppress(CatalogUnavailableError):
            await self._catalog.write(restores.end, restore.id)
