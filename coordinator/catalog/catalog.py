"""Runs queries, groups concurrent writes into one commit, and stops when the database lies."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol

from coordinator.catalog.engines.last_commit import LastCommit
from coordinator.catalog.format import consistency, schema
from coordinator.catalog.format.migration import migrate_when_unused
from coordinator.catalog.namespace import objects
from coordinator.catalog.transactions import trust
from coordinator.catalog.transactions.clock import Clock
from coordinator.catalog.transactions.database import Database, LocksKeys, Sql, T
from coordinator.catalog.transactions.keyed import NeedsWholeCatalogError
from coordinator.catalog.transactions.keyring import KeyOpener, Keyring
from coordinator.catalog.transactions.transaction import Transaction, Writer
from coordinator.catalog.transactions.trust import Distrust
from coordinator.catalog.upkeep import jobs, writers
from coordinator.errors import CatalogDamagedError, CatalogUnavailableError, UnavailableError
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.ballast import BALLAST_BYTES
from raidpoly.protocol.messages import Mark
from raidpoly.shards.keys.cluster_key import ClusterKey

log = logging.getLogger(__name__)

P = ParamSpec("P")
_Outcome = tuple[Any, Exception | None]

# For how long a commit shows that the catalog takes writes, and how long a trial is waited for.
COMMIT_VOUCHES_SECONDS, TRIAL_COMMIT_SECONDS = 5.0, 0.5
MAX_GROUP = 256
# A verification that is slow counts as recent for this many times as long as it took.
SLOW_VERIFICATION_SECONDS = 2.0
RECENT_VERIFICATIONS = 50
# Writes leave the reserve to deletes, and deletes leave its end to the collection that they need.
ROOM_FOR_WRITES_BYTES = BALLAST_BYTES + (1 << 20)
ROOM_FOR_DELETES_BYTES = 1 << 20


class _Job(NamedTuple):
    change: Callable[[Transaction], Any]
    future: asyncio.Future[Any]
    name: tuple[str, str] | None
    """The bucket and the key, if it concerns no other."""


class _ServerChangedError(Exception):
    pass


class Crew(Protocol):
    """The other workers of this coordinator."""

    async def be_alone(self) -> None:
        """End them. They are started again once the catalog is trusted."""

    def keys(self) -> list[ClusterKey]: ...


async def _no_marks() -> list[Mark]:
    return []


class Catalog:
    def __init__(
        self, database: Database, cluster: str, lease_seconds: float, clock: Clock
    ) -> None:
        self.database = database
        self.clock = clock
        self.lease_seconds = lease_seconds
        self.writer = Writer()
        self.key_opener = KeyOpener()
        self.keyring = Keyring()
        """As of this coordinator's last commit. Within a commit, `tx.keyring` counts."""
        self.distrust: Distrust | None = None
        """Why nothing may be served, acknowledged or deleted until a recovery."""
        self.on_trust_change: Callable[[], None] = lambda: None
        self.marks_on_disks: Callable[[], Awaitable[list[Mark]]] = _no_marks
        self._cluster = cluster
        self._crew: Crew | None = None
        self._key_locks = database if isinstance(database, LocksKeys) else None
        self._last_commit = LastCommit(database.path, cluster) if database.path else None
        self._unsaved: Distrust | None = None
        self._must_start_over = False
        self._verified_until = self._writable_until = 0.0
        self._checked_server = 0
        self._checking_server = asyncio.Lock()
        self._registered = False
        self._closed = False
        self._queue: list[_Job] = []
        self._committing: asyncio.Task[None] | None = None
        self._writing = asyncio.Lock()

    @classmethod
    async def open(
        cls,
        database: Database,
        cluster: str,
        lease_seconds: float,
        clock: Clock | None = None,
        key_file: str = "",
        crew: Crew | None = None,
    ) -> "Catalog":
        """A damaged or outdated catalog opens too, distrusted, so that it can be recovered."""
        catalog = cls(database, cluster, lease_seconds, clock or Clock())
        catalog.key_opener.key_file = key_file
        if crew:
            catalog._crew, catalog.key_opener.known_elsewhere = crew, crew.keys
        try:
            with contextlib.suppress(CatalogDamagedError):
                await catalog._guarded(catalog._check_at_start())
            try:
                await catalog.write(catalog._take_over)
            except CatalogDamagedError:
                await catalog.write(catalog._take_over)
        except BaseException:
            await catalog._release()
            raise
        return catalog

    async def close(self) -> None:
        try:
            await self.write(writers.close_own)
        except CatalogUnavailableError:
            pass  # Whoever next opens the catalog closes this writer instead.
        finally:
            await self._release()

    async def read(
        self, query: Callable[Concatenate[Sql, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """For a few indexed lookups."""
        return await self._guarded(self.database.read(lambda sql: query(sql, *args, **kwargs)))

    async def scan(
        self, query: Callable[Concatenate[Sql, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """For reads that may take more than a few milliseconds."""
        return await self._guarded(self.database.scan(lambda sql: query(sql, *args, **kwargs)))

    async def verify(self, *, unless_recent: bool = False) -> None:
        """Read all of it, and hold it against itself. Raises CatalogDamagedError."""
        started = time.monotonic()
        if unless_recent and started < self._verified_until:
            return
        await self._guarded(self.database.examine(consistency.check))
        if (seconds := time.monotonic() - started) > SLOW_VERIFICATION_SECONDS:
            self._verified_until = started + RECENT_VERIFICATIONS * seconds

    async def key(self) -> ClusterKey:
        """For data that is known to be encrypted, perhaps just now and by another coordinator."""
        if self.keyring.key is None:
            await self.write(lambda _: None)
        return self.keyring.require_key()

    def require_room(self, *, to_delete: bool = False) -> None:
        needed_bytes = ROOM_FOR_DELETES_BYTES if to_delete else ROOM_FOR_WRITES_BYTES
        if self.database.spare_bytes() < needed_bytes:
            meanwhile = (
                "Or wait until what was deleted is collected."
                if to_delete
                else "Reads and deletes go on."
            )
            raise UnavailableError(
                f"The file system of the catalog, {self.database.path}, is full. "
                f"Free some space there. {meanwhile}"
            )

    async def why_unwritable(self) -> str | None:
        """By the evidence of a commit. One is made, unless another has just succeeded."""
        try:
            self.require_room()
            if time.monotonic() >= self._writable_until:
                await asyncio.wait_for(self.write(lambda _: None), TRIAL_COMMIT_SECONDS)
        except UnavailableError as error:
            return str(error)
        except TimeoutError:
            pass  # A commit that is slow has not been refused.
        return None

    async def let_other_leases_expire(self) -> None:
        """Let the leases of coordinators that are dead run out. Returns early if one is alive."""
        if self._crew:
            await self._crew.be_alone()
        left = await self.read(writers.leases_left, self.writer.id)
        await writers.leases_stand_still(
            max(left.values(), default=0), lambda: self.read(writers.others_open, self.writer.id)
        )

    async def stop_serving(self) -> None:
        """For a recovery, before it reads the disks. Only the recovery's end undoes it."""
        self._stop_trusting(trust.BEING_REBUILT)
        await self.write(lambda _: None)

    async def start_over(self) -> None:
        """For a recovery, once it has read them. Dropping a file costs no memory; rows would."""
        async with self._writing:
            distrust = self.distrust or trust.BEING_REBUILT
            await self._start_over(distrust, keep_old=self._must_start_over)

    def write(
        self, change: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> asyncio.Future[T]:
        """Run `change` atomically and durably. It may run on another thread.

        It is queued at once and in order; cancelling the future does not withdraw it.
        """
        return self.write_key(None, lambda tx: change(tx, *args, **kwargs))

    def write_key(
        self, name: tuple[str, str] | None, change: Callable[[Transaction], T]
    ) -> asyncio.Future[T]:
        """Like `write`, for a change to the history of one key, named with its bucket.

        Other coordinators may write other keys meanwhile. It may pass what `write` has queued,
        and may be undone and run again.
        """
        if name and (not self._key_locks or "\0" in name[0]):
            name = None
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        if self._closed:
            future.set_exception(CatalogUnavailableError("The coordinator is shutting down."))
            return future
        self._queue.append(_Job(change, future, name))
        self._wake()
        return future

    async def _release(self) -> None:
        self._closed = True
        if self._committing:
            await asyncio.wait([self._committing])
        if self._last_commit:
            self._last_commit.close()
        await self.database.close()

    async def _check_at_start(self) -> None:
        database = self.database
        noted = self._last_commit.read() if self._last_commit else []
        await migrate_when_unused(database, self._cluster)
        self._believe(await database.read(trust.load))
        # One that has started over has forgotten its writers, but not its sequence.
        is_current = writers.has_reached if self.distrust else writers.has_kept
        if not await database.read(lambda sql: is_current(sql, noted)):
            # What is left of a log that SQLite dropped may hold access keys.
            self._stop_trusting(trust.LOST_COMMITS, start_over=database.has_log)
        is_known_sound = database.path and not database.opened_alone  # By the first worker.
        if not (self.distrust or is_known_sound) and await database.read(consistency.is_quick):
            await database.examine(consistency.check)

    def _take_over(self, tx: Transaction) -> None:
        if self.database.opened_alone:
            writers.close_others(tx)
            for writer in jobs.writers_at_work(tx.sql):
                jobs.interrupt(tx, writer)

    async def _guarded(self, reading: Awaitable[T]) -> T:
        """Neither an answer nor a refusal passes if its snapshot turns out not to be trusted."""
        before = self.distrust
        try:
            return await reading
        except CatalogDamagedError as error:
            self._stop_trusting(trust.damaged(error), start_over=True)
            before = self.distrust
            raise
        finally:
            if self._checked_server != self.database.server_changes:
                await self._check_server()
            if self.distrust and not before and self._registered:
                raise CatalogUnavailableError(self.distrust.message)

    async def _check_server(self) -> None:
        """One that has taken over may lack the last commits, of this coordinator or another."""
        async with self._checking_server:
            while self._checked_server != (changes := self.database.server_changes):
                own = Mark(self.writer.id, self.writer.committed_sequence)
                marks = await self.marks_on_disks()

                def is_current(sql: Sql, own: Mark = own, marks: list[Mark] = marks) -> bool:
                    return writers.has_kept(sql, [own]) and writers.knows_all(sql, marks)

                if not await self.database.read(is_current):
                    self._stop_trusting(trust.LOST_COMMITS)
                self._checked_server = changes

    def _stop_trusting(self, distrust: Distrust, *, start_over: bool = False) -> None:
        self._must_start_over |= start_over
        if not self.distrust:
            self._unsaved = distrust
            self._believe(distrust)
        if not self._closed:
            self._wake()

    def _believe(self, distrust: Distrust | None) -> None:
        if distrust != self.distrust:
            if distrust and not self.distrust:
                log.error("%s", distrust.message)
            self.distrust = distrust
            self.on_trust_change()

    def _wake(self) -> None:
        if self._committing is None:
            self._committing = asyncio.create_task(self._commit_all())

    async def _commit_all(self) -> None:
        """Whatever queues up during one fsync shares the next, so nothing waits on a timer."""
        try:
            while True:
                group, self._queue = self._queue[:MAX_GROUP], self._queue[MAX_GROUP:]
                unsaved = self._unsaved
                async with self._writing:
                    if keyed := [job for job in group if job.name]:
                        group = await self._commit(keyed) + [job for job in group if not job.name]
                    if group or not keyed or unsaved:
                        await self._commit([job._replace(name=None) for job in group])
                if not self._queue and self._unsaved in (None, unsaved):
                    return
        finally:
            self._committing = None

    async def _commit(self, group: list[_Job]) -> list[_Job]:
        """Given jobs that all name their keys, it returns those that need the whole catalog."""
        try:
            outcomes = await self._transact(group)
            self._writable_until = time.monotonic() + COMMIT_VOUCHES_SECONDS
        except NeedsWholeCatalogError:
            return group
        except Exception as error:
            self._writable_until = 0.0
            if isinstance(error, CatalogDamagedError):
                self._stop_trusting(trust.damaged(error), start_over=True)
            if len(group) > 1 and not isinstance(error, CatalogUnavailableError):
                # A fault in one change, and nothing was committed: do not fail the others.
                for job in group:
                    await self._commit([job._replace(name=None)])
                return []
            outcomes = [(None, error)] * len(group)
        left = []
        for job, (result, failure) in zip(group, outcomes, strict=True):
            if isinstance(failure, NeedsWholeCatalogError):
                left.append(job)
            elif job.future.cancelled():
                continue
            elif failure is None:
                job.future.set_result(result)
            else:
                job.future.set_exception(failure)
        return left

    async def _transact(self, group: list[_Job]) -> list[_Outcome]:
        if self._must_start_over and self.distrust:
            await self._start_over(self.distrust, keep_old=True)
        try:
            if self._key_locks and (names := [job.name for job in group if job.name]):
                # With its own id, it waits for any commit of its own whose answer was lost.
                keys = [self.writer.id, *("/".join(name).encode() for name in names)]
                tx, outcomes = await self._key_locks.transact_on(
                    keys, lambda sql, lane: self._apply_to_keys(sql, lane, group)
                )
            else:
                tx, outcomes = await self.database.transact(lambda sql: self._apply(sql, group))
        except _ServerChangedError:
            await self._check_server()
            return await self._transact(group)
        self._registered, self.keyring = True, tx.keyring
        if tx.distrust or not self._unsaved:
            self._unsaved = None
            self._believe(tx.distrust)
        tx.writer.committed_sequence = tx.sequence
        if self._last_commit and tx.sequence > tx.sequence_before and not tx.distrust:
            self._last_commit.write(Mark(tx.writer.id, tx.sequence))
        return outcomes

    async def _start_over(self, distrust: Distrust, *, keep_old: bool) -> None:
        if self._crew:
            await self._crew.be_alone()
        noted = self._last_commit.read() if self._last_commit else []
        sequence = max([self.writer.committed_sequence, *(mark.sequence for mark in noted)])

        def seed(sql: Sql, kept_file: str | None) -> None:
            nonlocal distrust
            distrust = distrust._replace(kept_file=kept_file or distrust.kept_file)
            schema.mend_format(sql)
            schema.migrate(sql, self._cluster)
            sql.run("UPDATE cluster SET sequence = ? WHERE sequence < ?", sequence, sequence)
            trust.save(sql, distrust)

        self._unsaved = distrust
        self._believe(distrust)
        await self.database.start_over(seed, keep_old=keep_old)
        if self.database.path:
            self.writer, self._registered = Writer(), False
        self._unsaved, self._must_start_over = None, False
        self._believe(distrust)

    def _apply(self, sql: Sql, group: list[_Job]) -> tuple[Transaction, list[_Outcome]]:
        if self._checked_server != self.database.server_changes:
            raise _ServerChangedError
        if unsaved := self._unsaved:
            trust.save(sql, trust.load(sql) or unsaved)
        tx = writers.begin(
            sql, self.writer, self.clock, self.key_opener, may_register=not self._registered
        )
        if tx is None:
            if not writers.has_kept(sql, [Mark(self.writer.id, self.writer.committed_sequence)]):
                self._unsaved = trust.LOST_COMMITS
                writers.give_up_lease(sql, self.writer.id)
            # Or it was taken for dead, after a pause or an outage. What it began cannot commit.
            self.writer, self._registered = Writer(), False
            # What it still sends may reach a disk after the sweep that its closing asked for.
            writers.owe_sweeps(sql)
            return self._apply(sql, group)
        outcomes: list[_Outcome] = []
        for change, _, _ in group:
            sql.queue("SAVEPOINT change")
            try:
                outcomes.append((change(tx), None))
            except CatalogDamagedError:
                raise
            except RaidpolyError as refusal:
                sql.run("ROLLBACK TO SAVEPOINT change")
                outcomes.append((None, refusal))
            sql.queue("RELEASE SAVEPOINT change")
        writers.end(sql, tx, self.lease_seconds)
        return tx, outcomes

    def _apply_to_keys(
        self, sql: Sql, lane: int | None, group: list[_Job]
    ) -> tuple[Transaction, list[_Outcome]]:
        if self._checked_server != self.database.server_changes:
            raise _ServerChangedError
        tx = writers.begin(sql, self.writer, self.clock, self.key_opener, may_register=False)
        if tx is None or lane is None or tx.distrust or self._unsaved:
            raise NeedsWholeCatalogError
        keyed = tx.confine_to_keys(lane)
        objects.foresee(keyed, (job.name for job in group if job.name))
        outcomes: list[_Outcome] = []
        for change, _, _ in group:
            keyed.begin_change()
            try:
                outcomes.append((change(tx), None))
            except CatalogDamagedError:
                raise
            except (RaidpolyError, NeedsWholeCatalogError) as refusal:
                keyed.undo_change()
                outcomes.append((None, refusal))
        if all(isinstance(refusal, NeedsWholeCatalogError) for _, refusal in outcomes):
            raise NeedsWholeCatalogError
        writers.end(sql, tx, self.lease_seconds)
        return tx, outcomes
