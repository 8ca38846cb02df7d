import asyncio
import time

from coordinator.catalog.upkeep import jobs, scrub
from coordinator.catalog.upkeep.scrub import ScrubState
from coordinator.upkeep.audit import segment_checker
from tests.coordinator.upkeep.audit.scenes import put_small, stored
from tests.rig import flip, until


async def scrubs(rig, state):
    recent = await rig.catalog.read(jobs.recent)
    return [job for job in recent if (job.kind, job.state) == ("scrub", state)]


async def test_the_scrub_finds_rot_and_repair_mends_it_with_nobody_asking(make_rig):
    rig = await make_rig(job_interval_seconds=0.05, scrub_period_seconds=0.2)
    path = rig.shard_file(await stored(rig), 3)
    original = path.read_bytes()
    flip(path, 99)
    await until(lambda: path.read_bytes() == original)

    async def reported():
        return any(job.report["counts"] == {"rotted": 1} for job in await scrubs(rig, "done"))

    await until(reported)


async def test_the_scrub_waits_for_its_period(rig):
    await rig.cluster.scrubber.scrub_if_due()
    await rig.cluster.scrubber.scrub_if_due()
    assert not await rig.catalog.read(jobs.recent)
    await rig.catalog.write(scrub.save, ScrubState(time.time() - 8 * 86400))
    await rig.cluster.scrubber.scrub_if_due()
    await rig.cluster.scrubber.scrub_if_due()
    assert [job.report["verdict"] for job in await scrubs(rig, "done")] == ["clean"]


async def test_a_throttled_scrub_resumes_after_a_restart(make_rig, monkeypatch):
    monkeypatch.setattr(segment_checker, "BATCH_SEGMENTS", 4)
    rig = await make_rig(background_bytes_per_second=1)
    await put_small(rig, 10)
    await rig.catalog.write(scrub.save, ScrubState(0))
    waiting = asyncio.create_task(rig.cluster.scrubber.scrub_if_due())

    async def has_a_cursor():
        return (await rig.catalog.read(scrub.load)).cursor

    await until(has_a_cursor)
    waiting.cancel()
    await rig.stop_coordinator()
    await rig.start_coordinator(background_bytes_per_second=0)
    await rig.cluster.scrubber.scrub_if_due()
    (job,) = await scrubs(rig, "done")
    assert (job.report["checked_segments"], job.report["checked_records"]) == (10, 11)
    assert len(job.report["inventories"]) == 6
    assert (await rig.catalog.read(scrub.load)).cursor is None
