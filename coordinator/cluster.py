"""Wires together everything that a coordinator is made of below its APIs."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import partial

from coordinator.catalog import relocation
from coordinator.catalog.catalog import Catalog, Crew
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.transactions.clock import Clock
from coordinator.catalog.transactions.database import Database
from coordinator.errors import UnavailableError
from coordinator.objects.store import Store
from coordinator.pool.catalog_trust import connect_trust
from coordinator.pool.pool import Pool
from coordinator.settings import Settings
from coordinator.upkeep.audit.auditor import Auditor
from coordinator.upkeep.audit.scrub import JOB as SCRUB_JOB
from coordinator.upkeep.audit.scrub import Scrubber
from coordinator.upkeep.audit.sweep import Sweeper
from coordinator.upkeep.background import Background
from coordinator.upkeep.expiry import Expirer
from coordinator.upkeep.jobs import Jobs
from coordinator.upkeep.membership.members_record import MembersRecorder
from coordinator.upkeep.membership.operations import MembershipChanges
from coordinator.upkeep.membership.progress import ChangeWatcher
from coordinator.upkeep.repair.collector import Collector
from coordinator.upkeep.repair.encrypter import Encrypter
from coordinator.upkeep.repair.rebalancer import Rebalancer
from coordinator.upkeep.repair.recoder import Recoder
from coordinator.upkeep.repair.reconciler import Reconciler
from coordinator.upkeep.restore import Restorer
from coordinator.upkeep.throttle import Throttle
from raidpoly.protocol.messages import Announcement
from raidpoly.protocol.node_secret import node_signer
from raidpoly.protocol.peer import Peer
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.service.tls import client_context
from raidpoly.shards.profile import Profile


@dataclass(frozen=True)
class Cluster:
    settings: Settings
    catalog: Catalog
    pool: Pool
    store: Store
    throttle: Throttle
    reconciler: Reconciler
    rebalancer: Rebalancer
    recoder: Recoder
    encrypter: Encrypter
    collector: Collector
    expirer: Expirer
    restorer: Restorer
    sweeper: Sweeper
    scrubber: Scrubber
    auditor: Callable[[AuditReport], Auditor]
    """Makes one, for the audit that the report describes."""
    members_recorder: MembersRecorder
    membership: MembershipChanges
    changes: ChangeWatcher
    jobs: Jobs
    background: Background
    """Not started yet: the server does that."""

    def is_ready(self) -> bool:
        return self.background.catalog_reachable and not self.pool.outdated_by


async def _save_histories_at_close(pool: Pool) -> None:
    """Without this the disks are swept anyway, as after a crash."""
    with contextlib.suppress(UnavailableError):
        await pool.save_histories()


@contextlib.asynccontextmanager
async def open_cluster(
    settings: Settings,
    clock: Clock | None = None,
    *,
    database: Database | None = None,
    crew: Crew | None = None,
) -> AsyncIterator[Cluster]:
    """One worker of several brings its `database` and its `crew`."""
    profile = Profile.parse(settings.profile)
    tls = client_context(settings)

    def connect(to: Announcement) -> Peer:
        signer = node_signer(settings.cluster_id, settings.cluster_secret, to.node, to.generation)
        return Peer(to.url, signer, tls)

    async with contextlib.AsyncExitStack() as stack:
        database = database or open_database(settings.catalog)
        catalog = await Catalog.open(
            database, settings.cluster_id, settings.lease_seconds, clock, settings.key_file, crew
        )
        stack.push_async_callback(catalog.close)
        await relocation.follow_own_home(catalog)
        pool = Pool(catalog, connect)
        pool.narrows_writes = settings.narrow_writes
        stack.callback(pool.close)
        stack.push_async_callback(_save_histories_at_close, pool)
        connect_trust(catalog, pool)
        store = Store(catalog, pool, profile, settings.segment_bytes)
        await store.keys.prepare(encrypt=settings.encrypt)
        cluster = _assemble(settings, store)
        stack.push_async_callback(cluster.jobs.stop)
        stack.push_async_callback(cluster.background.stop)
        _schedule(cluster)
        # A disk that has not been heard from counts as offline, so a request now would be refused.
        await pool.refresh()
        await pool.health()  # The first judges every layout, which no request should wait for.
        yield cluster


def _assemble(settings: Settings, store: Store) -> Cluster:
    jobs, background = Jobs(store.catalog), Background(store)
    throttle = Throttle(store, settings.background_share, settings.background_bytes_per_second)
    reconciler = Reconciler(store, throttle, settings.repair_grace_seconds)
    rebalancer = Rebalancer(
        store, reconciler, settings.repair_grace_seconds, settings.garbage_delay_seconds
    )
    recoder, sweeper = Recoder(store, reconciler), Sweeper(store, reconciler, throttle)
    auditor, members_recorder = partial(Auditor, store, reconciler, sweeper), MembersRecorder(store)
    return Cluster(
        settings=settings,
        catalog=store.catalog,
        pool=store.pool,
        store=store,
        throttle=throttle,
        reconciler=reconciler,
        rebalancer=rebalancer,
        recoder=recoder,
        encrypter=Encrypter(store, reconciler),
        collector=Collector(
            store, throttle, settings.garbage_delay_seconds, settings.upload_expiry_seconds
        ),
        expirer=Expirer(store, throttle),
        restorer=Restorer(store, jobs),
        sweeper=sweeper,
        scrubber=Scrubber(
            store,
            jobs=jobs,
            background=background,
            throttle=throttle,
            new_auditor=auditor,
            period_seconds=settings.scrub_period_seconds,
        ),
        auditor=auditor,
        members_recorder=members_recorder,
        membership=MembershipChanges(
            store,
            reconciler=reconciler,
            jobs=jobs,
            recorder=members_recorder,
            take_inventory=sweeper.take_inventory,
        ),
        changes=ChangeWatcher(
            store,
            reconciler=reconciler,
            rebalancer=rebalancer,
            recoder=recoder,
            background=background,
        ),
        jobs=jobs,
        background=background,
    )


def _schedule(cluster: Cluster) -> None:
    every, interval = cluster.background.every, cluster.settings.job_interval_seconds
    every(min(interval, 1.0), "membership", cluster.pool.follow_members)
    every(interval, "disk history", cluster.pool.save_histories)
    every(5 * interval, "usage", cluster.pool.follow_usage)
    every(interval / 8, "cluster record", cluster.members_recorder.follow, leased=True)
    every(interval, "key", cluster.store.keys.background_pass, leased=True)
    every(interval, "repair", cluster.reconciler.background_pass)
    every(interval, "rebalance", cluster.rebalancer.background_pass, leased=True)
    every(interval, "recode", cluster.recoder.background_pass, leased=True)
    every(interval, "encryption", cluster.encrypter.background_pass, leased=True)
    every(interval, "garbage collection", cluster.collector.run_once, leased=True)
    every(interval, "lifecycle", cluster.expirer.background_pass, leased=True)
    every(interval, "restores", cluster.restorer.resume_orphans, leased=True)
    every(interval, "sweep", cluster.sweeper.sweep_owed_disks, leased=True)
    every(interval, "setbacks", cluster.sweeper.check_disks_that_fell_behind, leased=True)
    every(interval, SCRUB_JOB, cluster.scrubber.scrub_if_due, leased=True)
