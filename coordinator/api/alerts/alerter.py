"""Watches the cluster's status, and keeps trying to deliver what there is to say.

It works from memory and only notes its state in the catalog, since it must be able to say that the
catalog is gone. After a crash a message may therefore go out twice, with the same id.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

import msgspec
from msgspec import Struct, field

from coordinator.api.alerts import troubles
from coordinator.api.alerts.delivery import DeliveryError, deliver, shown
from coordinator.api.alerts.troubles import Sign, Watch
from coordinator.catalog.access import alerts
from coordinator.catalog.transactions.database import Sql
from coordinator.cluster import Cluster
from coordinator.errors import UnavailableError
from raidpoly.protocol.reports.alerts import Message, Target
from raidpoly.protocol.reports.status import Status

log = logging.getLogger(__name__)

JOB = "alerts"
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 3.0, 300.0
MAX_WAITING = 50
CATALOG_SECONDS = 5.0
STATUS_SECONDS = 20.0
# A pause of this process is not counted as time in which a trouble lasted, or stayed away.
LONGEST_STEP_SECONDS = 30.0


class Queue(Struct):
    waiting: list[Message] = []
    failures: int = 0
    last_error: str | None = None


class Memory(Struct):
    watch: Watch = field(default_factory=Watch)
    queues: dict[str, Queue] = {}


def describe_targets(sql: Sql) -> list[Target]:
    queues = _memory(sql).queues
    return [
        Target(id=id_, url=shown(url), waiting=len(queue.waiting), last_error=queue.last_error)
        for id_, url in alerts.targets(sql).items()
        for queue in [queues.get(id_, Queue())]
    ]


def _memory(sql: Sql) -> Memory:
    with contextlib.suppress(msgspec.DecodeError):  # At worst, something is said again.
        return msgspec.msgpack.decode(alerts.load_memory(sql) or b"", type=Memory)
    return Memory()


class Alerter:
    def __init__(self, cluster: Cluster, status: Callable[[], Awaitable[Status]]) -> None:
        self._cluster = cluster
        self._status = status
        self._targets: dict[str, str] = {}
        self._memory = Memory()
        self._saved = b""
        self._is_closed = False
        self._looked = time.monotonic()
        self._senders: dict[str, asyncio.Task[None]] = {}

    async def aclose(self) -> None:
        self._is_closed = True
        for sender in self._senders.values():
            sender.cancel()
        await asyncio.gather(*self._senders.values(), return_exceptions=True)

    async def background_pass(self) -> None:
        started, catalog = time.monotonic(), self._cluster.catalog
        with contextlib.suppress(UnavailableError, TimeoutError):
            async with asyncio.timeout(CATALOG_SECONDS):
                await self._follow_catalog()
        if self._targets:
            await self._look()
        for target in () if self._is_closed else self._targets:
            if target not in self._senders or self._senders[target].done():
                self._senders[target] = asyncio.create_task(self._send_all(target))
        if (encoded := msgspec.msgpack.encode(self._memory)) != self._saved and self._targets:
            with contextlib.suppress(UnavailableError, TimeoutError):
                await asyncio.wait_for(catalog.write(alerts.save_memory, encoded), CATALOG_SECONDS)
                self._saved = encoded
        await asyncio.sleep(min(10 * (time.monotonic() - started), 5.0) * bool(self._targets))

    async def _follow_catalog(self) -> None:
        catalog = self._cluster.catalog
        targets = await catalog.read(alerts.targets)
        # A catalog that is being rebuilt may lack them for a while.
        self._targets = targets or (self._targets if catalog.distrust else {})
        if self._targets and (stored := await catalog.read(alerts.load_memory)) != self._saved:
            if stored and not any(not sender.done() for sender in self._senders.values()):
                self._memory = await catalog.read(_memory)  # Another coordinator or run wrote it.
            self._saved = stored or b""
        if self._targets and not self._memory.queues.keys() & self._targets.keys():
            self._memory = Memory()  # Whoever is told now has been told nothing.
        queues = self._memory.queues
        self._memory.queues = {target: queues.get(target, Queue()) for target in self._targets}

    async def _look(self) -> None:
        settings, watch, status = self._cluster.settings, self._memory.watch, None
        try:
            status = await asyncio.wait_for(self._status(), STATUS_SECONDS)
            signs = troubles.signs_in(status, watch, time.time_ns(), settings.scrub_period_seconds)
        except (UnavailableError, TimeoutError) as error:
            sentence = f"The catalog does not answer, so nothing is served. {error}".strip()
            signs = [Sign("writes", None, sentence, "raidpoly status")]
        before, self._looked = self._looked, time.monotonic()
        seconds = min(self._looked - before, LONGEST_STEP_SECONDS)
        is_partial = status is None or status.catalog != "sound"
        begun, ended = troubles.advance(watch, signs, seconds, is_partial=is_partial)
        news = troubles.messages_about(begun, ended, settings.cluster_id, status, time.time_ns())
        for queue in self._memory.queues.values():
            queue.waiting += news
            del queue.waiting[1 : max(1, len(queue.waiting) - MAX_WAITING + 1)]

    async def _send_all(self, target: str) -> None:
        """In order, so that no trouble is said to be over before it has been told of."""
        while (queue := self._memory.queues.get(target)) and queue.waiting:
            if (url := self._targets.get(target)) is None:
                return
            try:
                await deliver(url, queue.waiting[0])
            except DeliveryError as error:
                if queue.last_error != str(error):
                    log.warning("cannot send an alert to %s: %s", shown(url), error)
                queue.failures, queue.last_error = queue.failures + 1, str(error)
                pause = FIRST_RETRY_SECONDS * 2 ** min(queue.failures - 1, 10)
                await asyncio.sleep(min(pause, LONGEST_RETRY_SECONDS))
            else:
                del queue.waiting[0]
                queue.failures, queue.last_error = 0, None
