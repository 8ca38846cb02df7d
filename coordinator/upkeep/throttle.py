"""Keeps background work out of the clients' way."""

import asyncio
import time
from collections.abc import Callable

from coordinator.objects.store import Store


class Throttle:
    """Work runs at full speed on an idle cluster, and for a share of the time on a busy one."""

    def __init__(self, store: Store, busy_share: float, bytes_per_second: float) -> None:
        self._store = store
        self._busy_share = busy_share
        self._bytes_per_second = bytes_per_second
        self._transfers_seen = 0
        self.are_others_busy: Callable[[], bool] = bool
        """Whether the coordinator's other workers have clients."""

    async def pause(self, worked_seconds: float, moved_bytes: int = 0) -> None:
        """Call after each piece of work."""
        if self._bytes_per_second:
            await asyncio.sleep(moved_bytes / self._bytes_per_second - worked_seconds)
        owed_seconds = worked_seconds * (1 / self._busy_share - 1)
        while owed_seconds > 0 and self._clients_are_busy():
            await asyncio.sleep(min(owed_seconds, 0.25))
            owed_seconds -= 0.25

    def _clients_are_busy(self) -> bool:
        seen, self._transfers_seen = self._transfers_seen, self._store.transfers
        is_busy = bool(self._store.active_transfers) or seen != self._transfers_seen
        return is_busy or self.are_others_busy()


class Pacer:
    """Throttles work that runs on between its pauses, as an audit does."""

    def __init__(self, throttle: Throttle) -> None:
        self._throttle = throttle
        self._resumed = time.monotonic()

    async def pause(self, read_bytes: int = 0) -> None:
        """Pay for all the work since the last pause."""
        await self._throttle.pause(time.monotonic() - self._resumed, read_bytes)
        self._resumed = time.monotonic()
