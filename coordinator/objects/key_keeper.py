"""Keeps the key where the data is: any k of a file's disks give it back, and no drives that left.

Each change is committed first, then handed to the disks, and relied on only once they have it.
So a kill between any two steps leaves a state from which the next step follows.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from coordinator.catalog import relocation
from coordinator.catalog.access import encryption
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage import layouts
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.keyring import KeyState, Phase
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.pool.link import DiskLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from raidpoly.errors import RaidpolyError
from raidpoly.shards.keys.cluster_key import ClusterKey
from raidpoly.shards.keys.key_file import KeyUnavailableError, read_key_file
from raidpoly.shards.profile import Profile

# How long a threshold stays low for a bucket that is about to be committed.
ASKED_SECONDS = 10.0
KEY_FILE_SECONDS = 2.0

Step = Callable[[Transaction], None]


class Shares(NamedTuple):
    """Of the key, on disks that work. Narrow data needs fewer disks than its key does."""

    held: int
    needed: int


class _Standing(NamedTuple):
    current: set[str]
    """The disks that have the current generation."""
    working_have_it: bool
    may_settle: bool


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
            lambda tx: encryption.enable(tx, key, file_secret, self._wanted_threshold(tx.sql, 1))
        )

    async def change(self, step: Step, *, shows_file: bool = False) -> None:
        """Commit it, and take the disks as far as they can go now."""
        self._pool.require_proven_catalog()
        await self._catalog.write(step)
        await self.follow(is_file_shown=shows_file)

    async def lower_threshold(self, k: int) -> None:
        self._asked = k, time.monotonic() + ASKED_SECONDS
        await self.follow()

    async def follow(self, *, is_file_shown: bool = False) -> None:
        catalog, pool = self._catalog, self._pool
        async with self._lock:
            while (state := catalog.keyring.state) and catalog.keyring.key:
                pool.require_current_catalog()
                await pool.keys.supply(link for link in self.members() if link.online)
                # What else opens the key is given up only for a file that is known to exist.
                is_leaving_shares = bool(state.wraps and state.secret)
                may_settle = not is_leaving_shares or is_file_shown or await self.has_key_file()
                standing = self._standing(may_settle=may_settle)
                if not await catalog.scan(self._next_step, state, standing):
                    return
                await catalog.write(self._take_step, state, standing)
                await pool.sync()

    async def background_pass(self) -> None:
        """It visits every disk, so it looks less often where that is slow."""
        started = time.monotonic()
        await self.follow()
        await asyncio.sleep(min(20 * (time.monotonic() - started), 10.0))

    async def has_key_file(self) -> bool:
        """Whether the file that the next start would use is there, and opens the key."""
        _, state, key, _ = self._catalog.keyring

        def look() -> bool:
            with contextlib.suppress(RaidpolyError, OSError):
                home = relocation.own_home(self._catalog)
                path = (home and home.load().key_file_path) or self._catalog.key_opener.key_file
                return bool(state and key and key.wrap(read_key_file(path)) in state.wraps)
            return False

        with contextlib.suppress(TimeoutError):
            return await asyncio.wait_for(asyncio.to_thread(look), KEY_FILE_SECONDS)
        return False

    def members(self) -> list[DiskLink]:
        return [d for d in self._pool.disks.values() if d.row.membership is not Membership.REMOVED]

    def shares(self, without: Collection[str] = ()) -> Shares | None:
        """None unless the disks keep the key in shares."""
        ring = self._catalog.keyring
        if not (ring.state and ring.encrypts) or ring.state.wraps:
            return None
        holders = (link for link in self.members() if link.online and not link.lacks_key)
        return Shares(sum(link.id not in without for link in holders), ring.state.threshold)

    def _standing(self, *, may_settle: bool) -> _Standing:
        members = self.members()
        current = {link.id for link in members if link.online and self._pool.keys.is_current(link)}
        working = {link.id for link in members if link.online and not link.read_only}
        # One that cannot take it stays out of writes, so it holds up nobody.
        have_it = all(self._pool.disks[disk].key_problem for disk in working - current)
        return _Standing(current, have_it, may_settle)

    def _take_step(self, tx: Transaction, seen: KeyState, standing: _Standing) -> None:
        tx.require_trust()
        if tx.keyring.state == seen and (step := self._next_step(tx.sql, seen, standing)):
            step(tx)

    def _next_step(self, sql: Sql, state: KeyState, standing: _Standing) -> Step | None:
        current, working_have_it, may_settle = standing
        lowest = min((dealing.threshold for dealing in state.dealings), default=0)
        wanted = self._wanted_threshold(sql, lowest) if state.dealings else 1
        if encryption.is_deal_due(sql, state, wanted):
            return partial(encryption.deal, threshold=wanted)
        if lowest < state.threshold and working_have_it:
            return encryption.rely_on_lowest
        if state.settled and state.phase is not Phase.DEALING:
            return None
        rows = sql.all("SELECT id FROM disks WHERE membership <> 'removed'")
        if len(current) >= wanted and current.issuperset(disk for (disk,) in rows):
            if state.phase is Phase.DEALING:  # An old file may lie on any of them.
                return partial(encryption.move_on, before=Phase.DEALING, after=Phase.CONVERTING)
            return encryption.settle if may_settle else None
        return None

    def _wanted_threshold(self, sql: Sql, present: int) -> int:
        """Layouts hold it down, so a bucket's old profile counts until its recode has ended.

        They never lower it, or a narrow write would.
        """
        asked, until = self._asked
        return min(
            self._default_profile.k,
            *(bucket.profile.k for bucket in buckets.list_all(sql)),
            max(present, layouts.lowest_k(sql) or self._default_profile.k),
            asked if time.monotonic() < until else self._default_profile.k,
        )
