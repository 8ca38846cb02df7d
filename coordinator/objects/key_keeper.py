"""Keeps the key where the data is: any k of a file's disks give it back, and no drives that left.

Each change is committed first, then handed to the disks, and relied on only once they have it.
So a kill between any two steps leaves a state from which the next step follows.
"""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial

from coordinator.catalog.access import encryption
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage import segments
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.keyring import KeyState, Phase
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.pool.link import DiskLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from raidpoly.shards.keys.cluster_key import ClusterKey
from raidpoly.shards.keys.key_file import KeyUnavailableError, read_key_file
from raidpoly.shards.profile import Profile

# How long a threshold stays low for a bucket that is about to be committed.
ASKED_SECONDS = 10.0

Step = Callable[[Transaction], None]


class KeyKeeper:
    def __init__(self, catalog: Catalog, pool: Pool, default_profile: Profile) -> None:
        self._catalog = catalog
        self._pool = pool
        self._default_profile = default_profile
        self._asked = 0, -math.inf
        self._lock = asyncio.Lock()

    async def prepare(self, *, encrypt: bool) -> None:
        """Give a new cluster its key. Raises if a key file is missing or wrong."""
        catalog, path = self._catalog, self._catalog.key_opener.key_file
        state = catalog.keyring.state
        if state and state.used:
            if catalog.keyring.problem:
                raise KeyUnavailableError(catalog.keyring.problem)
            return
        secret = read_key_file(path) if path else None
        key = ClusterKey.new() if encrypt or secret else None
        await catalog.write(encryption.decide, key, secret, self._default_profile.k)
        if catalog.keyring.problem and not catalog.distrust:
            raise KeyUnavailableError(catalog.keyring.problem)

    async def enable(self, file_secret: bytes | None) -> None:
        key = ClusterKey.new()
        await self.change(
            lambda tx: encryption.enable(tx, key, file_secret, self._wanted_threshold(tx.sql))
        )

    async def change(self, step: Step) -> None:
        """Commit it, and take the disks as far as they can go now."""
        self._pool.require_proven_catalog()
        await self._catalog.write(step)
        await self.follow()

    async def lower_threshold(self, k: int) -> None:
        self._asked = k, time.monotonic() + ASKED_SECONDS
        await self.follow()

    async def follow(self) -> None:
        catalog, pool = self._catalog, self._pool
        async with self._lock:
            while (state := catalog.keyring.state) and catalog.keyring.key:
                pool.require_current_catalog()
                await pool.keys.supply(link for link in self.members() if link.online)
                if not await catalog.scan(self._next_step, state, self._standing()):
                    return
                await catalog.write(self._take_step, state, self._standing())
                await pool.sync()

    async def background_pass(self) -> None:
        """It takes a census, so it looks less often where that is slow."""
        started = time.monotonic()
        await self.follow()
        await asyncio.sleep(min(20 * (time.monotonic() - started), 10.0))

    def members(self) -> list[DiskLink]:
        return [d for d in self._pool.disks.values() if d.row.membership is not Membership.REMOVED]

    def _standing(self) -> tuple[set[str], bool]:
        """The disks that have the current generation, and whether all that take writes do."""
        members = self.members()
        current = {link.id for link in members if link.online and self._pool.keys.is_current(link)}
        working = {link.id for link in members if link.online and not link.read_only}
        # One that cannot take it stays out of writes, so it holds up nobody.
        return current, all(self._pool.disks[disk].key_problem for disk in working - current)

    def _take_step(self, tx: Transaction, seen: KeyState, standing: tuple[set[str], bool]) -> None:
        tx.require_trust()
        if tx.keyring.state == seen and (step := self._next_step(tx.sql, seen, standing)):
            step(tx)

    def _next_step(self, sql: Sql, state: KeyState, standing: tuple[set[str], bool]) -> Step | None:
        current, working_have_it = standing
        wanted = self._wanted_threshold(sql) if state.dealings else 1
        if encryption.is_deal_due(sql, state, wanted):
            return partial(encryption.deal, threshold=wanted)
        lowest = min((dealing.threshold for dealing in state.dealings), default=0)
        if lowest < state.threshold and working_have_it:
            return encryption.rely_on_lowest
        if state.settled and state.phase is not Phase.DEALING:
            return None
        rows = sql.all("SELECT id FROM disks WHERE membership <> 'removed'")
        if len(current) >= wanted and current.issuperset(disk for (disk,) in rows):
            if state.phase is Phase.DEALING:  # An old file may lie on any of them.
                return partial(encryption.move_on, before=Phase.DEALING, after=Phase.CONVERTING)
            return encryption.settle
        return None

    def _wanted_threshold(self, sql: Sql) -> int:
        """A layout counts too, so a bucket's old profile does until its recode has ended."""
        asked, until = self._asked
        return min(
            self._default_profile.k,
            *(bucket.profile.k for bucket in buckets.list_all(sql)),
            *(count.layout.k for count in segments.census(sql) if not count.layout.record),
            asked if time.monotonic() < until else self._default_profile.k,
        )
