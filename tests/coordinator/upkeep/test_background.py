"""Leases between coordinators, with each heartbeat made by the test."""

import asyncio

import pytest

from coordinator.catalog import transfer
from coordinator.catalog.upkeep import writers
from coordinator.cluster import open_cluster
from coordinator.errors import UnavailableError
from coordinator.settings import Settings
from coordinator.upkeep.background import BEATS_PER_LEASE
from tests.rig import BUCKET, NEVER, noise, until


@pytest.fixture
async def rig(make_rig, postgres_url):
    return await make_rig(3, profile="2+1", catalog=postgres_url, lease_seconds=NEVER)


@pytest.fixture
async def other(rig):
    async with open_cluster(Settings(**rig.settings)) as cluster:
        await rig.cluster.background.heartbeat()
        yield cluster


def expire(tx, writer):
    tx.sql.run("UPDATE writers SET expires = expires - ? WHERE id = ?", 2 * NEVER, writer)


async def test_a_coordinator_whose_clock_is_behind_keeps_its_leases_until_it_falls_silent(
    rig, other
):
    slow = rig.catalog.writer.id
    for _ in range(2 * BEATS_PER_LEASE):
        await rig.cluster.background.heartbeat()
        await other.catalog.write(expire, slow)
        await other.background.heartbeat()
    assert not other.background.held
    for _ in range(BEATS_PER_LEASE):
        await other.background.heartbeat()
    assert "garbage collection" in other.background.held
    assert await other.catalog.read(writers.state_of, slow) == "closed"


async def test_a_pass_is_stopped_when_its_lease_has_gone_to_another(rig, other):
    events = []

    async def endless():
        try:
            events.append("began")
            await asyncio.Future()
        finally:
            events.append("stopped")

    other.background.every(0.01, "endless", endless, leased=True)
    await other.background.start()
    await until(lambda: events)
    await rig.catalog.write(writers.close_others)
    await rig.catalog.write(writers.take_leases, ["endless"])
    await other.background.heartbeat()
    await until(lambda: events == ["began", "stopped"])


async def test_a_read_on_one_coordinator_outlasts_collection_on_another(rig, other):
    def age(tx):
        tx.sql.run("UPDATE garbage SET since = since - ?", 1.5 * NEVER)

    data = noise(9 << 20)
    empty = rig.shards_on_disks()
    await rig.put("key", data)
    async with rig.store.open(BUCKET, "key") as opened:
        await other.store.delete(BUCKET, ["key"])
        await other.collector.run_once()  # Before the reader's coordinator has said anything.
        await other.catalog.write(age)
        await rig.cluster.background.heartbeat()
        await other.collector.run_once()
        assert b"".join([chunk async for chunk in opened.chunks]) == data
    for _ in range(3):
        await other.catalog.write(age)
        await other.collector.run_once()
    assert rig.shards_on_disks() == empty


async def test_a_database_that_loses_commits_under_running_coordinators_is_noticed(
    rig, other, postgres, postgres_url, tmp_path
):
    await transfer.back_up(postgres_url, tmp_path / "standby")
    await rig.put("lost", b"acknowledged, and not on the standby")
    postgres.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public", postgres_url)
    await transfer.restore(tmp_path / "standby", postgres_url)
    before = rig.shards_on_disks()
    for cluster, beats in (rig.cluster, 1), (other, BEATS_PER_LEASE):
        for _ in range(beats):
            await cluster.background.heartbeat()
        await cluster.pool.refresh()
        assert not cluster.is_ready()
        with pytest.raises(UnavailableError, match="raidpoly recover"):
            await cluster.collector.run_once()
    assert rig.shards_on_disks() == before
