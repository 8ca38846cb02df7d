"""Keeps the list of the cluster's disks on the disks, where a recovery finds it."""

import asyncio
import time

from coordinator.catalog.storage import members
from coordinator.errors import UnavailableError
from coordinator.objects.store import Store


class MembersRecorder:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._recording = asyncio.Lock()

    async def follow(self) -> None:
        """Looks often, since only that record tells a recovery which disks are absent."""
        started = time.monotonic()
        if await self._store.catalog.read(members.unrecorded, self._store.default_profile):
            await self.record()
        else:
            await asyncio.sleep(min(50 * (time.monotonic() - started), 2.0))

    async def record(self) -> None:
        """Put the list on the disks, once there are enough of them to take it."""
        online = sum(disk.takes_records for disk in self._store.pool.view().values())
        if online >= self._store.pool.disks_needed(self._store.default_profile):
            await self._record(also_if_owed=False)

    async def confirm(self) -> str | None:
        """Put it there now. Returns why that cannot be done, if so."""
        try:
            await self._record(also_if_owed=True)
        except UnavailableError as error:
            return str(error)
        return None

    async def confirm_secrets(self) -> str | None:
        """The same for a change that the record holds only on an encrypted cluster."""
        return await self.confirm() if self._store.catalog.keyring.encrypts else None

    async def _record(self, *, also_if_owed: bool) -> None:
        store, profile = self._store, self._store.default_profile
        # The catalog has a record before the disks do, so one that is on its way is waited for.
        async with self._recording:
            if also_if_owed:
                await store.recorder.resolve_doubts()
            if await store.catalog.read(members.unrecorded, profile, also_if_owed):
                await store.recorder.commit(
                    lambda tx, outbox: members.record(tx, outbox, profile, also_if_owed)
                )
