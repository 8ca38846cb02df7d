"""The audit's tests that between them reach all of its queries, run again on PostgreSQL."""

# ruff: noqa: F401
import pytest

from coordinator.catalog.storage import garbage
from coordinator.catalog.upkeep import writers
from raidpoly.shards.records import Attributes
from tests.coordinator.upkeep.audit.test_auditor import test_a_scope_that_names_nothing_is_refused
from tests.coordinator.upkeep.audit.test_inventory import (
    test_a_segment_is_mended_from_shards_on_the_wrong_disks,
    test_a_stray_of_unknown_origin_is_kept_and_a_dead_one_is_collected,
    test_the_leftovers_of_a_crash_are_no_finding_and_are_swept_up,
)
from tests.coordinator.upkeep.audit.test_scrub import test_the_scrub_waits_for_its_period
from tests.rig import BUCKET, Rig, chunked, noise


@pytest.fixture
def make_rig(make_rig, postgres):
    return lambda disks=6, **settings: make_rig(disks, catalog=postgres.new_database(), **settings)


async def test_a_sweep_tells_what_another_coordinator_deleted_from_what_it_is_uploading(make_rig):
    rig = await make_rig(2, profile="1+1", lease_seconds=1e6)
    other, data = Rig(rig.root, catalog=rig.settings["catalog"], profile="1+1"), noise(200_000)
    await other.start_coordinator()
    try:
        await other.put("deleted", data)
        (deleted,) = await rig.segments("deleted")
        await other.store.delete(BUCKET, ["deleted"])
        # As if it had been collected, and the disks had then gone back in time.
        await rig.catalog.write(lambda tx: tx.sql.run("DELETE FROM garbage"))
        async with other.store.receive(BUCKET, "late", chunked(data)) as content:
            await other.cluster.background.heartbeat()
            await rig.catalog.write(lambda tx: writers.owe_sweeps(tx.sql))
            await rig.cluster.sweeper.sweep_owed_disks()
            ids = [deleted.id, content.segments[0].id]
            assert await rig.catalog.read(garbage.among, ids) == [deleted.id]
            await other.store.put(content, "etag", Attributes())
    finally:
        await other.close()
