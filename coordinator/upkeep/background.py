"""Runs the recurring jobs. A leased job runs on one coordinator at a time.

Leases only prevent duplicate work. Safety never rests on them: every job's commits check what
they change, and the nodes fence deletes.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from coordinator.catalog.storage import garbage
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep import claims, writers
from coordinator.objects.store import Store
from raidpoly.errors import RaidpolyError

log = logging.getLogger(__name__)

Job = Callable[[], Awaitable[object]]

BEATS_PER_LEASE = 5
BEATS_AFTER_OUTAGE = 3


class _Seen(NamedTuple):
    expires: float
    silent_beats: int


_Others = dict[bytes, _Seen]


class Background:
    def __init__(self, store: Store) -> None:
        self.held: set[str] = set()
        self.catalog_reachable = True
        self.failures: Counter[str] = Counter()
        self._store = store
        self._writer = store.catalog.writer
        self._others: _Others = {}
        self._beats = self._beats_to_wait = 0
        self._passes: dict[str, asyncio.Future[object]] = {}
        self._leased: list[str] = []
        self._outlasting: set[str] = set()
        self._jobs: list[tuple[str, Job, float]] = []
        self._tasks: list[asyncio.Task[None]] = []
        self.every(store.catalog.lease_seconds / BEATS_PER_LEASE, "heartbeat", self.heartbeat)

    def every(
        self,
        seconds: float,
        name: str,
        job: Job,
        *,
        leased: bool = False,
        outlasts_catalog: bool = False,
    ) -> None:
        """Run one pass of `job`, pause, and repeat. A pass that fails is logged.

        One that `outlasts_catalog` stays with its last holder while the catalog is out of reach.
        """
        if outlasts_catalog:
            self._outlasting.add(name)
        self._jobs.append((name, job, seconds))
        self.failures[name] = 0
        if leased:
            self._leased.append(name)

    async def start(self) -> None:
        await self.heartbeat()
        self._tasks = [asyncio.create_task(self._repeat(*job)) for job in self._jobs]

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def heartbeat(self) -> None:
        catalog = self._store.catalog
        catalog.database.lay_reserve()
        try:
            # With no other coordinator, the collector here sees these reads for itself.
            in_use = list(self._store.readers.in_use) if self._others else []
            reading = await catalog.read(garbage.among, in_use) if in_use else []
            held, self._others = await catalog.write(self._beat, reading)
        except RaidpolyError:
            self.held &= self._outlasting
            self._others, self.catalog_reachable = _afresh(self._others), False
            self._beats_to_wait = BEATS_AFTER_OUTAGE
            raise
        self.catalog_reachable = True
        # After an outage, the others need a moment to tell of their reads before any collection.
        self._beats_to_wait = max(0, self._beats_to_wait - 1) if self._others else 0
        self.held = held & self._outlasting if self._beats_to_wait else held
        for name, running in self._passes.items():
            if name in self._leased and name not in held:
                running.cancel()
        self._beats += 1
        renewed, self._writer = self._writer is not catalog.writer, catalog.writer
        if not catalog.database.exclusive and (renewed or self._beats % BEATS_PER_LEASE == 0):
            self._store.pool.recheck_marks()
        await self._store.recorder.resolve_doubts()

    def _beat(self, tx: Transaction, reading: list[bytes]) -> tuple[set[str], _Others]:
        others = _observe(self._others, writers.others_open(tx.sql, tx.writer.id))
        silent = [
            writer
            for writer, seen in others.items()
            if seen.silent_beats >= BEATS_PER_LEASE and seen.expires < tx.now
        ]
        writers.close_others(tx, silent)
        garbage.postpone(tx, reading, self._store.catalog.lease_seconds)
        if not self._store.catalog.database.exclusive:
            claims.renew_uploads(tx)
        return writers.take_leases(tx, self._leased), others

    async def _repeat(self, name: str, job: Job, seconds: float) -> None:
        complaint = ""
        while True:
            await asyncio.sleep(seconds)
            if name in self._leased and name not in self.held:
                continue
            try:
                self._passes[name] = asyncio.ensure_future(job())
                await self._passes[name]
                complaint = ""
            except asyncio.CancelledError:
                if _is_cancelled():
                    raise
                log.info("%s has passed to another coordinator", name)
            except RaidpolyError as error:
                self.failures[name] += 1
                if complaint != str(error):
                    complaint = str(error)
                    log.warning("%s: %s", name, error)
            except Exception:
                self.failures[name] += 1
                log.exception("%s failed, and will run again", name)
            if _is_cancelled():
                return


def _is_cancelled() -> bool:
    task = asyncio.current_task()
    return bool(task and task.cancelling())


def _observe(before: _Others, expiries: dict[bytes, float]) -> _Others:
    """Silence is counted in our own heartbeats, so neither an outage nor a fast clock is any."""
    now = {}
    for writer, expires in expiries.items():
        seen = before.get(writer)
        now[writer] = _Seen(
            expires, seen.silent_beats + 1 if seen and seen.expires == expires else 0
        )
    return now


def _afresh(others: _Others) -> _Others:
    return {writer: _Seen(seen.expires, 0) for writer, seen in others.items()}
