import pytest
from msgspec.structs import replace

from coordinator.catalog.namespace import locks, uploads, versioning
from coordinator.errors import LockedError, RefusedError
from coordinator.objects.store import Source
from coordinator.upkeep import expiry
from raidpoly.shards.records import Attributes
from raidpoly.shards.retention import BucketLock, LifecycleRule
from tests import histories
from tests.histories import ADMIN, DAY, MovedTime
from tests.rig import BUCKET

YEAR = 365 * DAY


@pytest.fixture
def time():
    """At noon in UTC, so that no test crosses a midnight that it did not mean to."""
    moved = MovedTime()
    moved.passed = 1.5 * DAY - moved.clock.now().wall % DAY
    return moved


@pytest.fixture
async def rig(make_rig, time):
    rig = await make_rig(2, profile="1+1", clock=time.clock)
    await histories.enable(rig)
    return rig


async def set_rules(rig, *rules, bucket=BUCKET):
    made = tuple(LifecycleRule(id=str(number), **rule) for number, rule in enumerate(rules))
    await rig.store.change_settings(bucket, lambda old: replace(old, lifecycle=made))


async def left_after(rig, time, days, bucket=BUCKET):
    """Key and size of each version, with None for a marker's."""
    time.passed += days * DAY
    await rig.cluster.expirer.background_pass()
    return [(e.key, e.etag and e.size) for e in await histories.entries(rig, bucket)]


async def test_an_object_expires_then_its_version_and_then_its_marker(rig, time):
    await set_rules(rig, {"prefix": "logs/", "days": 2, "noncurrent_days": 5})
    await rig.put("logs/a", b"1")
    await rig.put("other", b"22")
    assert await left_after(rig, time, 2.4) == [("logs/a", 1), ("other", 2)]
    assert await left_after(rig, time, 0.2) == [("logs/a", None), ("logs/a", 1), ("other", 2)]
    assert len(await left_after(rig, time, 5.8)) == 3
    assert await left_after(rig, time, 0.2) == [("logs/a", None), ("other", 2)]
    assert await left_after(rig, time, 0.1) == [("other", 2)]
    await rig.catalog.verify()


async def test_an_old_version_ages_from_its_replacement_and_the_newest_few_stay(
    rig, time, monkeypatch
):
    monkeypatch.setattr(expiry, "PAGE_ENTRIES", 2)
    await set_rules(rig, {"noncurrent_days": 3, "newer_noncurrent": 2})
    await rig.put("key", b"1")
    assert await left_after(rig, time, 100) == [("key", 1)]
    for size in range(2, 7):
        await rig.put("key", bytes(size))
    assert len(await left_after(rig, time, 3)) == 6
    assert await left_after(rig, time, 1) == [("key", 6), ("key", 5), ("key", 4)]


async def test_filters_disabled_rules_and_dates_choose_what_expires_without_versioning(rig, time):
    await rig.store.create_bucket("plain")
    for key, size in (
        ("small", 2),
        ("middle", 3),
        ("large", 4),
        ("tagged", 1),
        ("half", 1),
        ("dated", 1),
    ):
        await rig.put(key, bytes(size), "plain")
    await rig.store.set_tags("plain", "tagged", {"a": "1", "b": "2", "c": "3"})
    await rig.store.set_tags("plain", "half", {"a": "1"})
    date_ms = int(time.clock.now().wall // DAY + 9) * DAY * 1000
    await set_rules(
        rig,
        {"days": 1, "larger_than": 2, "smaller_than": 4},
        {"days": 1, "tags": {"a": "1", "b": "2"}},
        {"days": 1, "enabled": False},
        {"date_ms": date_ms, "prefix": "date"},
        bucket="plain",
    )
    assert list(dict(await left_after(rig, time, 8, "plain"))) == [
        "dated",
        "half",
        "large",
        "small",
    ]
    assert list(dict(await left_after(rig, time, 1, "plain"))) == ["half", "large", "small"]


async def test_an_upload_is_aborted_by_its_rule(rig, time):
    await set_rules(rig, {"prefix": "tmp/", "upload_days": 2})
    for key in "tmp/a", "kept":
        await rig.catalog.write(uploads.create, BUCKET, key, uploads.UploadDetails(Attributes()))
    for days, keys in (2, ["kept", "tmp/a"]), (1, ["kept"]):
        await left_after(rig, time, days)
        listed = await rig.catalog.read(uploads.page, BUCKET, (b"", b""), b"\xff", 9)
        assert [upload.key for upload in listed] == keys


async def test_a_lock_and_a_hold_outlast_the_rules_and_the_catalog(rig, time):
    await rig.store.change_settings(
        BUCKET, lambda old: versioning.locked(old, BucketLock("COMPLIANCE", days=10))
    )
    await set_rules(rig, {"noncurrent_days": 1, "removes_markers": True})
    for key in "held", "locked":
        await rig.put(key, b"1")
    await rig.store.set_lock(
        Source(BUCKET, "held"), lambda old, _: locks.with_legal_hold(old, True, ADMIN)
    )
    await rig.store.delete(BUCKET, ["held", "locked"])
    await histories.lose_and_recover(rig)
    assert len(await left_after(rig, time, 9.9)) == 4
    await left_after(rig, time, 0.2)
    assert await left_after(rig, time, 0.1) == [("held", None), ("held", 1)]


@pytest.mark.parametrize("was_behind", [False, True])
async def test_a_clock_that_jumps_ahead_expires_nothing_and_ends_no_lock(rig, time, was_behind):
    await rig.store.change_settings(
        BUCKET, lambda old: versioning.locked(old, BucketLock("COMPLIANCE", days=2))
    )
    await set_rules(rig, {"days": 2, "noncurrent_days": 2})
    time.jumped = -YEAR * was_behind
    first = await rig.put("key", b"1")
    await rig.put("key", b"22")
    time.jumped += YEAR
    await rig.stop_coordinator()
    await rig.start_coordinator()
    assert await left_after(rig, time, 1 / 24) == [("key", 2), ("key", 1)]
    bypassing = locks.Authority(is_admin=True, bypasses_governance=True)
    (outcome,) = await rig.store.delete_versions(BUCKET, [("key", first.version)], bypassing)
    assert isinstance(outcome, LockedError)


async def test_a_rule_that_is_withdrawn_during_a_pass_ends_nothing(rig, time, monkeypatch):
    await set_rules(rig, {"days": 1})
    await rig.put("key", b"1")
    commit = rig.store.recorder.commit

    async def withdraw_first(change):
        monkeypatch.undo()
        await set_rules(rig)
        return await commit(change)

    monkeypatch.setattr(rig.store.recorder, "commit", withdraw_first)
    assert await left_after(rig, time, 5) == [("key", 1)]


async def test_a_restore_reaches_back_only_as_far_as_versions_are_kept(rig, time):
    await set_rules(rig, {"noncurrent_days": 3})
    moments = []
    for size in 1, 2, 3:
        await rig.put("key", bytes(size))
        moments.append(histories.now_ns(rig))
        await left_after(rig, time, 2.1)
    await histories.lose_and_recover(rig)
    with pytest.raises(RefusedError, match="lifecycle rules have expired a version of 'key'"):
        await histories.restore(rig, moments[0])
    await histories.restore(rig, moments[1])
    assert await rig.get("key") == bytes(2)
