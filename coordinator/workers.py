"""A coordinator of several worker processes: what each is given, and how they keep in step.

To the catalog and the disks, each worker is a coordinator of its own.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from coordinator.catalog.engines.location import open_database
from coordinator.cluster import Cluster, open_cluster
from coordinator.errors import UnavailableError
from coordinator.settings import MIN_BUFFER_BYTES, Settings
from raidpoly.service.metrics import Metric
from raidpoly.service.settings import SettingsError
from raidpoly.service.workers.count import suitable_workers
from raidpoly.service.workers.crew import Crew
from raidpoly.service.workers.tally import Tally
from raidpoly.shards.keys.cluster_key import ClusterKey

POST_SECONDS = 0.25
REFRESH_SECONDS = 0.5


def count_workers(settings: Settings) -> int:
    most = min(settings.max_requests, settings.max_buffer_bytes // MIN_BUFFER_BYTES)
    if settings.workers > most:
        raise SettingsError(
            f"Each worker needs one of max_requests, and {MIN_BUFFER_BYTES >> 20} MiB of "
            f"max_buffer_bytes. Raise those, or set workers to {most} or fewer."
        )
    return settings.workers or min(suitable_workers(), most)


def share_of(settings: Settings, workers: int) -> Settings:
    return replace(
        settings,
        max_requests=settings.max_requests // workers,
        max_buffer_bytes=settings.max_buffer_bytes // workers,
        background_bytes_per_second=settings.background_bytes_per_second / workers,
    )


class _State(NamedTuple):
    is_busy: bool
    key: bytes | None
    """The cluster's. Its file may have moved or gone since the coordinator was started."""


class Worker:
    def __init__(self, crew: Crew) -> None:
        self.tally = Tally(crew)
        self._crew = crew
        self._news = crew.board.news()
        self._catching_up = asyncio.Lock()
        self._told: object = None
        self._transfers = 0

    @contextlib.asynccontextmanager
    async def open_cluster(
        self, settings: Settings, measure: Callable[[Cluster], Iterable[Metric]]
    ) -> AsyncIterator[Cluster]:
        crew = self._crew
        database = open_database(settings.catalog, crew.board.workers, is_first=crew.is_first)
        async with open_cluster(settings, database=database, crew=self) as cluster:
            self._cluster = cluster
            cluster.throttle.are_others_busy = self._are_others_busy
            self.tally.sources.append(lambda: measure(cluster))
            await self._keep_in_step()
            cluster.background.every(POST_SECONDS, "workers", self._keep_in_step)
            try:
                yield cluster
            finally:
                self.tally.post()

    async def be_alone(self) -> None:
        await self._crew.be_alone()

    def keys(self) -> list[ClusterKey]:
        return [ClusterKey(state.key) for state in self._states().values() if state.key]

    def has_news(self) -> bool:
        return self._news != self._crew.board.news()

    async def catch_up(self) -> None:
        """Before a request, so that it meets the cluster as another worker has shown it."""
        wanted = self._crew.board.news()
        async with self._catching_up:
            if self._news not in (wanted, news := self._crew.board.news()):
                with contextlib.suppress(UnavailableError):
                    await self._cluster.catalog.write(lambda _: None)  # It brings the keyring.
                with contextlib.suppress(UnavailableError):
                    await self._cluster.pool.refresh(REFRESH_SECONDS)
                self._news = news

    def tell_of_changes(self) -> None:
        """Before the answer to a request that may have changed or shown the nodes or the key."""
        pool = self._cluster.pool
        disks = {(link.row, link.online, link.sound) for link in pool.disks.values()}
        seen = disks, [node.address for node in pool.nodes.values()], self._cluster.catalog.keyring
        if seen != self._told:
            self._told = seen
            self._post()
            self._crew.board.add_news(self._crew.number)

    async def _keep_in_step(self) -> None:
        self._post()
        if self._cluster.catalog.distrust:
            await self._crew.be_alone()
        elif not self._cluster.pool.recovering:
            self._crew.let_others_start()

    def _post(self) -> None:
        store, key = self._cluster.store, self._cluster.catalog.keyring.key
        is_busy = bool(store.active_transfers) or self._transfers != store.transfers
        self._transfers = store.transfers
        self.tally.state = _State(is_busy, key.secret if key else None)
        self.tally.post()

    def _states(self) -> dict[int, _State]:
        return {number: note.state for number, note in self.tally.notes().items() if note.state}

    def _are_others_busy(self) -> bool:
        serves = self._crew.board.is_serving
        return any(state.is_busy and serves(number) for number, state in self._states().items())
