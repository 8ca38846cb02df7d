"""Two coordinator processes on one PostgreSQL. The nodes run here, so a test can hold a call."""

import asyncio
import contextlib
import signal
import threading

import aiohttp
import psycopg
import pytest

from nodes import lifecycle
from nodes.settings import Settings as NodeSettings
from raidpoly.client.client import Client
from raidpoly.protocol import messages
from raidpoly.protocol.signing import Credentials, hash_payload, sign
from tests.postgres import PASSWORD
from tests.rig import ACCESS_KEY, BUCKET, CLUSTER, SECRET_KEY, noise, until
from tests.services import fetch, scrape

LEASE_SECONDS = 2
OBJECTS = {f"key{number}": noise(300_000 + number, number) for number in range(8)}


class Pair:
    """Four nodes at 2+1, so that repair has a disk to move shards to."""

    def __init__(self, services, url, stack):
        self._root, self._catalog, self._stack = services.root, url, stack
        self.nodes, self._node_stacks, self.clients = [], [], {}
        self.coordinators = [
            services.coordinator(
                url,
                profile="2+1",
                lease_seconds=LEASE_SECONDS,
                job_interval_seconds=0.2,
                repair_grace_seconds=0,
                garbage_delay_seconds=0,
                background_share=1,
            )
            for _ in range(2)
        ]

    async def start(self):
        self.urls = {coordinator: coordinator.url for coordinator in self.coordinators}
        for number in range(4):
            settings = NodeSettings(
                **CLUSTER,
                name=f"node{number}",
                disks=[str(self._root / f"disk{number}")],
                coordinators=list(self.urls.values()),
                format=True,
                shutdown_seconds=0,
            )
            stack = await self._stack.enter_async_context(contextlib.AsyncExitStack())
            self.nodes.append(await stack.enter_async_context(lifecycle.serving(settings)))
            self._node_stacks.append(stack)
        self.session = await self._stack.enter_async_context(aiohttp.ClientSession())
        for coordinator, url in self.urls.items():
            client = Client(url, access_key=ACCESS_KEY, secret_key=SECRET_KEY)
            self.clients[coordinator] = await self._stack.enter_async_context(client)
            await self.wait(coordinator, lambda m: total(m, "raidpoly_disk_online") == 4)
        for key, data in OBJECTS.items():
            await self.clients[self.coordinators[0]].put(BUCKET, key, data)

    async def wait(self, coordinator, condition):
        async def holds():
            await asyncio.sleep(0.1)
            return condition(await asyncio.to_thread(scrape, self.urls[coordinator]))

        await until(holds, 60)

    async def put(self, coordinator, key, data, headers=None, body=None):
        """One attempt. Returns the HTTP status."""
        url = f"{self.urls[coordinator]}/{BUCKET}/{key}"
        headers = {"content-length": str(len(data)), **(headers or {})}
        headers = sign(Credentials(ACCESS_KEY, SECRET_KEY), "PUT", url, headers, hash_payload(data))
        options = {"data": body or data, "headers": headers, "expect100": bool(body)}
        async with self.session.put(url, **options) as response:
            return response.status

    async def signal_mid_repair(self, number):
        """Signal the repairing coordinator between a new shard's writing and its commit."""
        reached, resume = threading.Event(), threading.Event()

        def held_check(disk, message):
            reached.set()
            resume.wait(60)
            return messages.CheckReply(disk.check(message.name))

        for node in self.nodes:
            node.on_disk("check", messages.Check, held_check)
        try:
            await self._node_stacks[0].aclose()
            await until(reached.is_set)
            first, second = self.coordinators
            if not await asyncio.to_thread(self._is_mending, first):
                first, second = second, first
            first.process.send_signal(number)
        finally:
            resume.set()
        return first, second

    def _is_mending(self, coordinator):
        """One of the two has the leases of all jobs, and that tells whose the claims are."""
        with psycopg.connect(self._catalog) as db:
            query = "SELECT writer FROM leases WHERE job {}"
            leader = db.execute(query.format("= 'sweep'")).fetchone()
            leader_mends = leader in db.execute(query.format("LIKE 'segment %'")).fetchall()
        return leader_mends == bool(total(scrape(self.urls[coordinator]), "raidpoly_lease_held"))

    async def require_whole(self, coordinator, objects):
        """Healthy, and readable in full with one more node gone."""
        await self.wait(coordinator, lambda m: m["raidpoly_degraded_segments"] == 0)
        client = self.clients[coordinator]
        report = await client.audit(deep=True)
        assert not [finding for finding in report.findings if finding.kind != "stray"]
        assert [entry.key async for entry in client.list(BUCKET)] == sorted(objects)
        await self._node_stacks[1].aclose()
        assert {key: await client.get(BUCKET, key) for key in objects} == objects


def total(metrics, name):
    return sum(value for series, value in metrics.items() if series.startswith(name))


@pytest.fixture
async def pair(services, postgres_url):
    async with contextlib.AsyncExitStack() as stack:
        pair = Pair(services, postgres_url, stack)
        await pair.start()
        yield pair
    assert not any(PASSWORD in service.log for service in services.started)


async def test_a_conditional_write_has_one_winner_that_both_coordinators_serve(pair):
    for key in map(str, range(5)):
        statuses = await asyncio.gather(
            *(
                pair.put(pair.coordinators[n % 2], key, b"%d" % n, {"if-none-match": "*"})
                for n in range(12)
            )
        )
        assert sorted(statuses) == [200] + [412] * 11
        for client in pair.clients.values():
            assert await client.get(BUCKET, key) == b"%d" % statuses.index(200)


async def test_killing_a_coordinator_mid_repair_loses_nothing(pair):
    _, survivor = await pair.signal_mid_repair(signal.SIGKILL)
    await pair.wait(survivor, lambda m: m["raidpoly_mended_segments_total"] > 0)
    await pair.require_whole(survivor, OBJECTS)


async def test_a_paused_coordinator_whose_lease_ran_out_does_no_harm(pair):
    paused, other = await pair.signal_mid_repair(signal.SIGSTOP)
    await pair.wait(other, lambda m: m["raidpoly_mended_segments_total"] > 0)
    await pair.wait(other, lambda m: m["raidpoly_degraded_segments"] == 0)
    # What the paused one is about to commit is now moved, overwritten or deleted, and collected.
    objects = {key: data for key, data in OBJECTS.items() if key > "key2"}
    for key in "key0", "key1", "key2":
        await pair.clients[other].delete(BUCKET, key)
    for key in "key3", "key4":
        objects[key] = noise(200_000, key)
        await pair.clients[other].put(BUCKET, key, objects[key])
    await pair.wait(other, lambda m: m["raidpoly_collected_shards_total"] > 0)
    paused.process.send_signal(signal.SIGCONT)
    await pair.wait(paused, lambda m: m["raidpoly_ready"] and not total(m, "raidpoly_lease_held"))
    objects["after"] = b"written by the one that was paused"
    await pair.clients[paused].put(BUCKET, "after", objects["after"])
    assert await pair.clients[other].get(BUCKET, "after") == objects["after"]
    await pair.require_whole(paused, objects)


async def test_both_survive_a_database_outage_longer_than_the_lease(pair, postgres, postgres_url):
    query = "SELECT id FROM writers WHERE state = 'open' ORDER BY id"
    writers = postgres.query(query, postgres_url)
    data, back, begun = noise(3 << 20), asyncio.Event(), []

    async def spanning_the_outage():
        begun.append(True)  # The coordinator has asked for the body.
        yield data[:-1]
        await back.wait()
        yield data[-1:]

    uploads = [
        asyncio.create_task(pair.put(coordinator, f"span{n}", data, body=spanning_the_outage()))
        for n, coordinator in enumerate(pair.coordinators)
    ]
    await until(lambda: len(begun) == 2)
    await asyncio.to_thread(postgres.crash)
    failed_beats = 'raidpoly_background_failures_total{task="heartbeat"}'
    for coordinator, url in pair.urls.items():
        await pair.wait(coordinator, lambda m: m.get(failed_beats, 0) > 6)
        assert await pair.put(coordinator, "refused", b"data") == 503
        assert [fetch(f"{url}/_live")[0], fetch(f"{url}/_ready")[0]] == [200, 503]
    await asyncio.to_thread(postgres.start)
    for coordinator in pair.coordinators:
        await pair.wait(coordinator, lambda m: m["raidpoly_ready"])
    back.set()
    assert await asyncio.gather(*uploads) == [200, 200]
    assert postgres.query(query, postgres_url) == writers
    assert await pair.clients[pair.coordinators[0]].get(BUCKET, "span1") == data
    await pair.require_whole(pair.coordinators[1], OBJECTS | {"span0": data, "span1": data})
