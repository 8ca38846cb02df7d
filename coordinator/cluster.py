"""Everything a coordinator is made of below its APIs."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from coordinator.background import Background
from coordinator.catalog import members, relocation
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.clock import Clock
from coordinator.catalog.location import open_database
from coordinator.catalog_watch import connect_trust
from coordinator.errors import CatalogDamagedError, UnavailableError
from coordinator.jobs import Jobs
from coordinator.objects.store import Store
from coordinator.pool.pool import Pool
from coordinator.repair.collector import Collector
from coordinator.repair.rebalancer import Rebalancer
from coordinator.repair.recoder import Recoder
from coordinator.repair.reconciler import Reconciler
from coordinator.settings import Settings
from coordinator.throttle import Throttle
from raidpoly.local.home import Home, HomeError
from raidpoly.messages import Signer
from raidpoly.peer import Peer
from raidpoly.profile import Profile
from raidpoly.tls import client_context


@dataclass(frozen=True)
class Cluster:
    settings: Settings
    signer: Signer
    catalog: Catalog
    pool: Pool
    store: Store
    throttle: Throttle
    reconciler: Reconciler
    rebalancer: Rebalancer
    recoder: Recoder
    collector: Collector
    jobs: Jobs
    background: Background
    """Not started yet: the server adds its own jobs first."""
    _recording: asyncio.Lock = field(default_factory=asyncio.Lock)

    def is_ready(self) -> bool:
        return self.background.catalog_reachable and not self.pool.outdated_by

    def require_proven_catalog(self) -> None:
        """Only a disk can show that a catalog was restored from an old backup."""
        self.pool.require_current_catalog()
        if not self.pool.comebacks and self.pool.disks:
            raise UnavailableError("No disk has answered yet. Start the nodes, and try again.")

    async def follow_usage(self) -> None:
        """Placement counts its own writes meanwhile, so a long census is taken less often."""
        started = time.monotonic()
        await self.pool.recount()
        await asyncio.sleep(50 * (time.monotonic() - started))

    async def follow_members(self) -> None:
        """Looks often, since only that record tells a recovery which disks are absent."""
        started = time.monotonic()
        if await self.catalog.read(members.unrecorded, self.store.default_profile):
            await self.record_members()
        else:
            await asyncio.sleep(min(50 * (time.monotonic() - started), 2.0))

    async def record_members(self) -> None:
        """Put the list of disks on the disks, once there are enough of them to take it."""
        online = sum(disk.takes_records for disk in self.pool.view().values())
        if online >= self.store.default_profile.write_quorum:
            await self._record_members(also_if_owed=False)

    async def confirm_members(self) -> str | None:
        """Put it there now. Returns why that cannot be done, if so."""
        try:
            await self._record_members(also_if_owed=True)
        except UnavailableError as error:
            return str(error)
        return None

    async def _record_members(self, *, also_if_owed: bool) -> None:
        profile = self.store.default_profile
        # The catalog has a record before the disks do, so one that is on its way is waited for.
        async with self._recording:
            if also_if_owed:
                await self.store.recorder.resolve_doubts()
            if await self.catalog.read(members.unrecorded, profile, also_if_owed):
                await self.store.recorder.commit(
                    lambda tx, outbox: members.record(tx, outbox, profile, also_if_owed)
                )


async def _follow_home(catalog: Catalog) -> None:
    if (path := catalog.database.path) and (home := Home(path.parent)).owns(path):
        with contextlib.suppress(HomeError, CatalogDamagedError, OSError):
            if (config := home.load()).former_homes:
                await catalog.write(relocation.follow_home, home.path, config)


async def _save_histories_at_close(pool: Pool) -> None:
    """Without this the disks are swept anyway, as after a crash."""
    with contextlib.suppress(UnavailableError):
        await pool.save_histories()


@contextlib.asynccontextmanager
async def open_cluster(settings: Settings, clock: Clock | None = None) -> AsyncIterator[Cluster]:
    profile = Profile.parse(settings.profile)
    signer = Signer(settings.cluster_id, settings.cluster_secret)
    tls = client_context(settings)
    async with contextlib.AsyncExitStack() as stack:
        database = open_database(settings.catalog)
        catalog = await Catalog.open(database, settings.cluster_id, settings.lease_seconds, clock)
        stack.push_async_callback(catalog.close)
        await _follow_home(catalog)
        pool = Pool(catalog, lambda url: Peer(url, signer, tls))
        stack.callback(pool.close)
        stack.push_async_callback(_save_histories_at_close, pool)
        connect_trust(catalog, pool)
        store = Store(catalog, pool, profile, settings.segment_bytes)
        throttle = Throttle(store, settings.background_share, settings.background_bytes_per_second)
        reconciler = Reconciler(store, throttle, settings.repair_grace_seconds)
        collector = Collector(
            store, throttle, settings.garbage_delay_seconds, settings.upload_expiry_seconds
        )
        jobs = Jobs(catalog)
        stack.push_async_callback(jobs.stop)
        background = Background(store)
        stack.push_async_callback(background.stop)
        cluster = Cluster(
            settings,
            signer,
            catalog,
            pool,
            store,
            throttle,
            reconciler,
            Rebalancer(
                store, reconciler, settings.repair_grace_seconds, settings.garbage_delay_seconds
            ),
            Recoder(store, reconciler),
            collector,
            jobs,
            background,
        )
        interval = settings.job_interval_seconds
        background.every(min(interval, 1.0), "membership", pool.sync)
        background.every(interval, "disk history", pool.save_histories)
        background.every(5 * interval, "usage", cluster.follow_usage)
        background.every(interval / 8, "cluster record", cluster.follow_members, leased=True)
        background.every(interval, "repair", reconciler.background_pass, leased=True)
        background.every(interval, "rebalance", cluster.rebalancer.background_pass, leased=True)
        background.every(interval, "recode", cluster.recoder.background_pass, leased=True)
        background.every(interval, "garbage collection", collector.run_once, leased=True)
        # A disk that has not been heard from counts as offline, so a request now would be refused.
        await pool.refresh()
        await pool.recount()
        yield cluster
