"""Three worker processes on one port and one SQLite catalog. The nodes run here."""

import asyncio
import contextlib
import os
import signal
import ssl
from functools import partial
from pathlib import Path

import pytest
import trustme

from coordinator.catalog import transfer
from coordinator.settings import Settings
from coordinator.workers import count_workers
from nodes import lifecycle
from nodes.settings import Settings as NodeSettings
from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.client.errors import RequestError
from raidpoly.client.transport import Transport
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.recovery import RecoverReport
from raidpoly.protocol.reports.status import Status
from raidpoly.service.settings import SettingsError
from raidpoly.service.workers import count
from tests.live import wait_for
from tests.rig import BUCKET, CLUSTER, MIB, flip, noise, until
from tests.s3 import ADMINISTRATOR
from tests.services import fetch, issue_certificate, scrape

WORKERS = 3


class Served:
    """Each of `clients` keeps a connection, to the worker of its number."""

    def __init__(self, services, stack, **settings):
        self.catalog, self._root, self._stack = services.root / "catalog", services.root, stack
        self.service = services.coordinator(
            self.catalog, workers=WORKERS, profile="1+1", **settings
        )

    async def start(self):
        self.url = self.service.url
        self.admin = Admin(Connection(self.url, ADMINISTRATOR))
        disks = [str(self._root / f"disk{number}") for number in range(2)]
        settings = {"disks": disks, "coordinators": [self.url], "shutdown_seconds": 0}
        node = lifecycle.serving(NodeSettings(**CLUSTER, name="node", format=True, **settings))
        await self._stack.enter_async_context(node)
        await until(self.accepts_writes)
        self.clients = [await until(partial(self._connect_to, pid)) for pid in self.pids]
        await self.clients[0].request("PUT", BUCKET)
        return self

    async def _connect_to(self, pid):
        client = await self._stack.enter_async_context(self.new_client(retries=0))
        before = sockets(pid)
        await client.request("GET")
        return (
            client
            if any(self.url.endswith(f":{port}") for port, _ in sockets(pid) - before)
            else None
        )

    @contextlib.asynccontextmanager
    async def new_client(self, retries):
        yield (client := Transport(self.admin.connection, retries))
        await client.close()

    async def status(self):
        return await asyncio.to_thread(self.admin.get, "status", Status)

    async def accepts_writes(self):
        return (await self.status()).accepts_writes

    async def metrics(self, condition=lambda _: True):
        async def look():
            with contextlib.suppress(AssertionError):
                return condition(found := await asyncio.to_thread(scrape, self.url)) and found

        return await until(look)

    @property
    def pids(self):
        return children(self.service.process.pid)


def children(pid):
    return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))


def _target(link):
    with contextlib.suppress(FileNotFoundError):
        return os.readlink(link)


def sockets(pid):
    """The local port and the peer of each TCP connection that the process has."""
    files = {_target(file) for file in Path(f"/proc/{pid}/fd").iterdir()}
    rows = map(str.split, Path(f"/proc/{pid}/net/tcp").read_text().splitlines())
    return {(int(row[1][-4:], 16), row[2]) for row in rows if f"socket:[{row[9]}]" in files}


@pytest.fixture
async def serve(services):
    async with contextlib.AsyncExitStack() as stack:
        yield lambda **settings: Served(services, stack, **settings).start()


async def get(client, key):
    return await (await client.request("GET", BUCKET, key)).read()


async def test_they_serve_as_one_and_one_that_dies_is_replaced(serve, services):
    served = await serve()
    clients, puts = served.clients, 'raidpoly_requests_total{method="PUT",status="200"}'

    async def take(key, number):
        with contextlib.suppress(RequestError):
            only_new = {"if-none-match": "*"}
            await clients[number].request("PUT", BUCKET, key, headers=only_new, body=b"%d" % number)
            return b"%d" % number

    for key in map(str, range(30)):
        (winner,) = filter(None, await asyncio.gather(*(take(key, n) for n in range(WORKERS))))
        assert [await get(client, key) for client in clients] == [winner] * WORKERS
    each = [f'raidpoly_worker_requests_total{{worker="{n}"}}' for n in range(WORKERS)]
    before = await served.metrics(lambda m: m.get(puts) == 31 and min(map(m.get, each)) > 60)
    backup = await transfer.back_up(str(served.catalog), services.root / "backup")
    assert backup["objects"] == 30

    os.kill(min(served.pids), signal.SIGKILL)
    after = await served.metrics(
        lambda m: m["raidpoly_worker_starts_total"] == 4 and m["raidpoly_workers"] == WORKERS
    )
    assert after[puts] == 31
    assert after["process_cpu_seconds_total"] > before["process_cpu_seconds_total"]
    for _ in range(WORKERS):
        assert (await served.status()).buckets[0].objects == 30

    rival = services.coordinator(served.catalog, workers=2)
    assert await asyncio.to_thread(rival.process.wait, 60) == 1
    assert "Another coordinator is using" in rival.log
    await asyncio.to_thread(served.service.stop)
    assert not Path(f"{served.catalog}-wal").exists()


async def test_no_worker_collects_what_another_is_reading_and_the_limit_is_for_all(serve):
    served = await serve(
        lease_seconds=1,
        job_interval_seconds=0.1,
        garbage_delay_seconds=0,
        segment_bytes=MIB,
        max_requests=WORKERS,
    )
    clients, data = served.clients, noise(24 * MIB)
    await clients[0].request("PUT", BUCKET, "read", body=data)
    await clients[0].request("PUT", BUCKET, "unread", body=b"unread")
    replies = [await client.request("GET", BUCKET, "read", stream=True) for client in clients]
    for client in clients:
        with pytest.raises(RequestError, match="at its limit"):
            await get(client, "unread")
    await served.metrics(lambda m: m["raidpoly_requests_active"] == WORKERS)
    # The first worker has the collector, and its own read must not be what saves the others.
    replies.pop(0).close()
    async with served.new_client(retries=30) as client:
        for key in "read", "unread":
            await client.request("DELETE", BUCKET, key, headers={"connection": "close"})
    await served.metrics(lambda m: m["raidpoly_collected_shards_total"] >= 6)
    for reply in replies:
        assert await reply.read() == data
    await served.metrics(lambda m: m["raidpoly_collected_shards_total"] >= 6 + 2 * 24)


async def test_one_worker_sets_a_damaged_catalog_aside_and_all_serve_after_the_recovery(serve):
    served = await serve()
    for number, client in enumerate(served.clients):
        await client.request("PUT", BUCKET, str(number), body=noise(900, number))
    log = Path(f"{served.catalog}-wal")
    for offset in range(32 + 24 + 2000, log.stat().st_size, 24 + 4096):
        flip(log, offset)

    async def is_damaged():
        with contextlib.suppress(RaidpolyError):
            return (await served.status()).catalog == "damaged" and len(served.pids) == 1

    await until(is_damaged)
    job = await asyncio.to_thread(served.admin.post, "recover", Job)
    assert (await asyncio.to_thread(served.admin.finish, job, RecoverReport)).objects == WORKERS
    await served.metrics(lambda m: m["raidpoly_workers"] == WORKERS)
    for number in range(WORKERS):
        async with served.new_client(retries=0) as client:
            assert await get(client, str(number)) == noise(900, number)
            await client.request("PUT", BUCKET, "after", body=b"after")


def test_they_serve_tls_reload_it_and_end_with_their_supervisor(services, tmp_path):
    def trusting(authority):
        authority.configure_trust(context := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        return context

    def all_answer(authority):
        tls = trusting(authority)
        return all(fetch(f"{service.url}/_ready", tls=tls)[0] == 200 for _ in range(2))

    tls = issue_certificate(tmp_path / "tls", old := trustme.CA())
    service = services.coordinator(tmp_path / "catalog", workers=2, **tls)
    assert all_answer(old)
    issue_certificate(tmp_path / "tls", new := trustme.CA())
    service.process.send_signal(signal.SIGHUP)
    wait_for(lambda: all_answer(new))
    workers = children(service.process.pid)
    os.kill(min(workers), signal.SIGSTOP)
    service.process.kill()

    def has_ended(pid):
        with contextlib.suppress(OSError):
            return ") Z" in Path(f"/proc/{pid}/stat").read_text()
        return True

    wait_for(lambda: all(map(has_ended, workers)))


def test_their_number_suits_the_cores_and_the_limits(monkeypatch):
    def workers(cores, quota=float("inf"), **settings):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores))
        monkeypatch.setattr(count, "_quota_cores", lambda: quota)
        given = {"access_key": "a", "secret_key": "s", "catalog": "c", **CLUSTER, **settings}
        return count_workers(Settings(**given))

    assert [workers(cores) for cores in (1, 2, 3, 4, 8, 128)] == [1, 1, 1, 2, 4, 8]
    assert workers(64, quota=2.5) == 1
    assert workers(64, max_buffer_bytes=32 * MIB) == 2
    assert workers(2, workers=5) == 5
    with pytest.raises(SettingsError, match="set workers to 4 or fewer"):
        workers(2, workers=5, max_requests=4)
