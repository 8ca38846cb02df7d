import asyncio
import random

import pytest

from coordinator.catalog.namespace import objects
from coordinator.catalog.upkeep import restores
from coordinator.errors import NotFoundError, RefusedError
from raidpoly.protocol.reports.history import RestoreReport
from raidpoly.shards.history import MAX_GAPS, Gap, History
from tests import histories
from tests.histories import ADMIN, now_ns, restore
from tests.rig import BUCKET


@pytest.fixture
async def rig(make_rig):
    return await make_rig(2, profile="1+1")


async def contents(rig):
    listed = await rig.catalog.read(objects.page, BUCKET, "", b"", 1000)
    return {entry.key: await rig.get(entry.key) for entry in listed}


async def test_a_folder_goes_back_with_no_data_moved_and_that_can_be_undone(rig):
    then = dict.fromkeys(["d", "d-other", "d/changed", "d/gone", "d/same"], b"old")
    for key, data in then.items():
        await rig.put(key, data)
    await histories.enable(rig)
    at_ns = now_ns(rig)
    for key in "d", "d-other", "d/changed", "d/new":
        await rig.put(key, b"new")
    await rig.store.delete(BUCKET, ["d/gone"])
    spoilt, listed = await contents(rig), await histories.entries(rig)
    plan = await restore(rig, at_ns, "d", dry_run=True)
    assert await histories.entries(rig) == listed
    report = await restore(rig, at_ns, "d")
    assert (report.returned, report.reverted, report.deleted, report.unchanged) == (1, 2, 1, 1)
    assert (report.changes, report.done_keys) == (plan.changes, report.total_keys)
    assert await contents(rig) == then | {"d-other": b"new"}
    assert (await rig.segments("d/gone"))[0].holders == 2
    assert (await restore(rig, at_ns, "d")).changes == []
    await restore(rig, report.began_ns, "d")
    assert await contents(rig) == spoilt


async def test_it_says_why_a_history_is_not_complete(rig):
    async def refusal(at_ns, path=""):
        with pytest.raises(RefusedError) as caught:
            await restore(rig, at_ns, path)
        return str(caught.value)

    before = now_ns(rig)
    assert "versioning is off" in await refusal(before)
    await histories.enable(rig)
    assert "only been on since" in await refusal(before)
    first = await rig.put("a/key", b"1")
    await rig.put("b/key", b"1")
    during = now_ns(rig)
    await rig.put("a/key", b"2")
    after = now_ns(rig)
    await rig.store.delete_versions(BUCKET, [("a/key", first.version)], ADMIN)
    await rig.collect()
    await histories.lose_and_recover(rig)
    for path in "", "a", "a/", "a/key":
        assert "deleted a version of 'a/key'" in await refusal(during, path)
    await restore(rig, during, "b")
    await restore(rig, after)
    assert "in the future" in await refusal(after + 3600 * 10**9)
    with pytest.raises(NotFoundError):
        await restore(rig, after, "b/k")
    await histories.suspend(rig)
    assert "versioning is suspended" in await refusal(after)
    await histories.enable(rig)
    assert "only been on since" in await refusal(after)


async def test_the_next_coordinator_finishes_it_and_spares_what_was_written_since(rig, monkeypatch):
    monkeypatch.setattr(restores, "PAGE_KEYS", 2)
    await histories.enable(rig)
    for key in "abcdef":
        await rig.put(key, b"old")
    at_ns = now_ns(rig)
    await rig.store.delete(BUCKET, list("abcdef"))
    commit, stalled = rig.store.recorder.commit, asyncio.Event()

    async def commit_once(change):
        await commit(change)
        stalled.set()
        await asyncio.Event().wait()

    rig.store.recorder.commit = commit_once
    await rig.cluster.restorer.start(RestoreReport(bucket=BUCKET, path="", at_ns=at_ns))
    await stalled.wait()
    await rig.stop_coordinator()
    await rig.start_coordinator()
    assert list(await contents(rig)) == ["a", "b"]
    await rig.put("e", b"newer")
    (job,) = await rig.cluster.restorer.resume_orphans()
    report = await histories.finished(rig, job)
    assert (report.returned, report.written_meanwhile) == (5, 1)
    assert await contents(rig) == dict.fromkeys("abcdf", b"old") | {"e": b"newer"}
    await rig.stop_coordinator()
    await rig.start_coordinator()
    assert await rig.cluster.restorer.resume_orphans() == []


def test_gaps_stay_few_and_none_is_forgotten():
    chance, history, gaps = random.Random(1), History(), []
    for _ in range(400):
        name = "".join(chance.choices("ab/", k=chance.choice([3, 6, 300])))
        start = chance.randrange(10**12)
        gaps.append(Gap(chance.choice(["deleted", "expired"]), name, False, start, start + 10**9))
        history = history.with_gap(gaps[-1])
    assert len(history.gaps) <= MAX_GAPS
    assert all(history.gap_of(gap.name, gap.start_ns) for gap in gaps)
