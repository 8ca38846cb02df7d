"""While PostgreSQL's synchronous standby is away, nothing is acknowledged or recorded."""

import asyncio

import pytest

from coordinator.catalog.engines import postgres as engine
from coordinator.errors import CatalogUnavailableError, NoSuchKeyError
from raidpoly.shards.names import is_record
from tests.catalogs import OBJECTS, filled
from tests.postgres import running_postgres
from tests.rig import BUCKET, Rig, until

WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


@pytest.fixture
async def replicated(make_rig, postgres, monkeypatch):
    """A cluster, and the two servers of its catalog. The standby has just crashed."""
    monkeypatch.setattr(engine, "STANDBY_SECONDS", 0.5)
    folder = postgres.root.parent
    with running_postgres(folder) as primary, running_postgres(folder, primary) as standby:
        primary.wait_for_standby()
        url = primary.url("postgres", standby)
        rig = await filled(make_rig, catalog=url, lease_seconds=1e6)
        other = Rig(rig.root, catalog=url, lease_seconds=1e6)
        await other.start_coordinator()
        standby.crash()
        yield rig, other, primary, standby
        await asyncio.gather(rig.close(), other.close())


def records(rig):
    return {shard for shard in rig.shards_on_disks() if is_record(shard[0])}


async def test_writes_are_refused_in_time_and_a_failover_then_loses_nothing(replicated):
    rig, other, primary, standby = replicated
    before = records(rig)
    for write in rig.put("new", b"new"), other.put("a", b"over"), rig.store.delete(BUCKET, ["b"]):
        with pytest.raises(CatalogUnavailableError, match="standby"):
            await asyncio.wait_for(write, 10)
    assert "standby" in await other.catalog.why_unwritable()
    assert {key: await other.get(key) for key in OBJECTS} == OBJECTS
    assert records(rig) == before
    primary.crash()
    standby.start()
    standby.promote()
    with pytest.raises(NoSuchKeyError):
        await rig.get("new")
    await rig.put("after", b"after")
    assert await other.get("after") == b"after"
    assert {key: await other.get(key) for key in OBJECTS} == OBJECTS
    assert rig.catalog.writer.uploading
    await rig.cluster.background.heartbeat()
    assert not rig.catalog.writer.uploading


async def test_a_wait_that_is_cancelled_is_no_commit_and_writes_resume_with_the_standby(
    replicated, monkeypatch
):
    rig, _, primary, standby = replicated
    monkeypatch.setattr(engine, "STANDBY_SECONDS", 60)
    before = records(rig)
    deleting = asyncio.create_task(rig.store.delete(BUCKET, ["b"]))
    await until(lambda: primary.query(f"SELECT pg_cancel_backend(pid) {WAITING}"))
    with pytest.raises(CatalogUnavailableError, match="replication"):
        await deleting
    assert records(rig) == before
    standby.start()
    await rig.put("after", b"after")
    await rig.cluster.background.heartbeat()
    await rig.repair()
    assert (await rig.health()).degraded_records == 0
    assert len(records(rig) - before) == 4  # The tombstone's two copies, and the new record's.
