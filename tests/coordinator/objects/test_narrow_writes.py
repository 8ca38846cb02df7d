"""With only k disks left, writes take a narrower profile, and are widened when disks return."""

import asyncio
import shutil
from functools import partial

import pytest

from coordinator.api.admin import status
from coordinator.catalog import transfer
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import uploads
from coordinator.errors import NoSuchKeyError, RefusedError, TooFewDisksError
from coordinator.upkeep.recovery import recover
from raidpoly.protocol.reports.encryption import EncryptionReport
from raidpoly.protocol.reports.recovery import RecoverReport, RescueReport
from raidpoly.recovery.bare import open_disks
from raidpoly.recovery.rescue import rescue
from raidpoly.shards.keys.key_file import KeyUnavailableError
from raidpoly.shards.profile import Profile
from raidpoly.shards.records import Attributes
from tests.disasters import _assemble
from tests.histories import enable, lose_and_recover
from tests.rig import BUCKET, MIB, noise

SHAPES = [("4+2", "2+2"), ("2+1", "1+1"), ("2+2", "1+1"), ("3+3", "1+2")]


async def profiles(rig, key):
    return [str(segment.layout.profile) for segment in await rig.segments(key)]


async def describe(rig):
    return await status.describe(rig.cluster, Identity("admin", Role.ADMIN), None)


async def threshold(rig):
    await rig.store.keys.follow()
    return min(dealing.threshold for dealing in rig.catalog.keyring.state.dealings)


async def rescued(rig, numbers, target):
    report = RescueReport()
    with open_disks(map(rig.directory, numbers), report.warnings) as disks:
        await rescue(disks, target, report)
    return {path.name: path.read_bytes() for path in (target / BUCKET).iterdir()}, report


async def write_with_k_disks(make_rig, wide):
    """Every kind of change. Returns the rig, the nodes that are down, and what the bucket holds."""
    rig = await make_rig(wide.n, profile=str(wide))
    await rig.cluster.members_recorder.record()
    for key in "kept", "deleted", "replaced":
        await rig.put(key, b"before")
    await rig.stop_nodes(*(down := range(wide.k, wide.n)))
    held = {"large": noise(4 * MIB + 1), "replaced": b"after", "empty": b""}
    for key, data in held.items():
        await rig.put(key, data)
    await rig.store.delete(BUCKET, ["deleted"])
    await rig.store.create_bucket("new")
    await enable(rig)
    upload = await rig.catalog.write(
        uploads.create, BUCKET, "parts", uploads.UploadDetails(Attributes())
    )
    await rig.put_part("parts", upload, 1, b"a part")
    await rig.store.complete_upload(BUCKET, "parts", upload, _assemble)
    await rig.put("hidden", b"by a marker")
    await rig.store.delete(BUCKET, ["hidden"])
    return rig, down, held | {"kept": b"before", "parts": b"a part"}


@pytest.mark.parametrize(("wide", "narrow"), SHAPES)
async def test_writes_go_on_and_are_widened_when_the_disks_return(make_rig, wide, narrow):
    profile = Profile.parse(wide)
    rig, down, held = await write_with_k_disks(make_rig, profile)
    report = await describe(rig)
    assert (report.health, report.accepts_writes) == ("degraded", True)
    assert f"{narrow} in place of {wide}" in report.summary
    assert report.narrowed_profiles == {wide: narrow}
    assert (await profiles(rig, "large"), await threshold(rig)) == ([narrow] * 2, profile.k)

    await rig.stop_nodes(0)
    assert [await rig.get(key) for key in ("large", "parts")] == [held["large"], held["parts"]]
    with pytest.raises(TooFewDisksError):
        await rig.put("refused", b"1")
    assert not (await describe(rig)).accepts_writes

    for number in 0, *down:
        await rig.start_node(number)
    await rig.cluster.recoder.background_pass()
    await rig.repair()
    await rig.collect()
    report = await describe(rig)
    assert (report.health, report.survives.disks, report.changes) == ("healthy", profile.m, [])
    assert {(name[-3], name[-2]) for name, _ in rig.shards_on_disks()} == {
        profile,
        profile.for_records,
    }
    await rig.stop_nodes(*range(profile.m))
    assert {key: await rig.get(key) for key in held} == held


@pytest.mark.parametrize("wide", [Profile(4, 2), Profile(2, 2)], ids=str)
async def test_they_are_recovered_and_rescued_under_the_same_threshold(make_rig, tmp_path, wide):
    rig, down, held = await write_with_k_disks(make_rig, wide)
    assert (await rescued(rig, range(1, wide.k + 1), tmp_path / "k"))[0] == held
    with pytest.raises(KeyUnavailableError):
        await rescued(rig, range(wide.k - 1), tmp_path / "fewer")
    assert not (await lose_and_recover(rig)).unsaved_objects
    assert {key: await rig.get(key) for key in held} == held
    for key in "deleted", "hidden":
        with pytest.raises(NoSuchKeyError):
            await rig.get(key)
    assert await threshold(rig) == wide.k
    for number in down:
        await rig.start_node(number)
    await rig.cluster.recoder.background_pass()
    assert (await profiles(rig, "large"), await threshold(rig)) == ([str(wide)] * 2, wide.k)


async def test_disks_that_missed_them_all_say_so_and_ask_for_a_recovery_later(make_rig, tmp_path):
    rig, down, held = await write_with_k_disks(make_rig, Profile(2, 2))
    await rig.stop_nodes(0, 1)
    for number in down:
        await rig.start_node(number)
    for report in (await rescued(rig, down, tmp_path / "out"))[1], await lose_and_recover(rig):
        assert any("absent ones alone" in warning for warning in report.warnings)
    for number in 0, 1:
        await rig.start_node(number)
    assert (await describe(rig)).catalog == "outdated"
    await lose_and_recover(rig)
    assert {key: await rig.get(key) for key in held} == held


async def test_an_upload_narrows_at_its_next_segment(make_rig):
    rig, data = await make_rig(segment_bytes=MIB), noise(3 * MIB)

    async def chunks():
        yield data[:MIB]
        await rig.stop_nodes(0, 1)
        yield data[MIB:]

    async with rig.store.receive(BUCKET, "key", chunks()) as content:
        await rig.store.put(content, "etag", Attributes())
    assert (await profiles(rig, "key"), await rig.get("key")) == (["4+2", "2+2", "2+2"], data)


async def test_a_setting_turns_them_off(make_rig):
    rig = await make_rig(4, profile="2+2", narrow_writes=False)
    await rig.put("key", b"1")
    await rig.stop_nodes(0, 1)
    for change in rig.put("key", b"2"), rig.store.delete(BUCKET, ["key"]):
        with pytest.raises(TooFewDisksError):
            await change
    assert (await rig.get("key"), (await describe(rig)).accepts_writes) == (b"1", False)


async def with_only_narrow_data(make_rig, **settings):
    rig = await make_rig(**settings)
    await rig.stop_nodes(4, 5)
    await rig.put("key", b"narrow")
    return rig


async def removal_of(rig, *numbers):
    disks = [disk for disk in rig.pool.disks if rig.node_of(disk) in numbers]
    job = await rig.cluster.membership.remove(disks, None, force=True)
    return await rig.cluster.jobs.watch(job.id, 30)


async def test_status_says_when_the_data_would_outlast_the_key(make_rig):
    rig = await with_only_narrow_data(make_rig)
    said = "If the catalog is lost too, the key takes 4 disks, and "
    assert f"{said}4 work." in (await describe(rig)).summary
    await rig.start_node(4)
    assert f"{said}5 work." in (await describe(rig)).summary
    await rig.start_node(5)
    assert "catalog" not in (await describe(rig)).summary


async def test_no_removal_leaves_too_few_disks_for_the_key(make_rig, tmp_path):
    rig = await with_only_narrow_data(make_rig)
    assert (await removal_of(rig, 4, 5)).state == "done"
    with pytest.raises(RefusedError, match="key takes 4 disks, and 3 would be left"):
        await removal_of(rig, 3)
    assert (await rescued(rig, range(4), tmp_path / "out"))[0] == {"key": b"narrow"}


async def test_a_plain_cluster_has_no_key_to_outlast(make_rig):
    rig = await with_only_narrow_data(make_rig, encrypt=False)
    assert "catalog" not in (await describe(rig)).summary
    assert (await removal_of(rig, 3)).state == "done"
    assert await rig.get("key") == b"narrow"


async def split_in_halves(make_rig, tmp_path, restore, change, **settings):
    """One backup serves each half of 2+2 in turn. Neither can show the other's changes."""
    rig = await make_rig(4, profile="2+2", **settings)
    await rig.cluster.members_recorder.record()
    for key in "kept", *(f"{half}-{number}" for half in (0, 2) for number in range(9)):
        await rig.put(key, b"before")
    await rig.stop_nodes(0, 1, 2, 3)
    await rig.stop_coordinator()
    await transfer.back_up(rig.settings["catalog"], tmp_path / "backup")
    await restore(tmp_path / "backup", str(tmp_path / "restored"))
    for half, catalog in (0, rig.settings["catalog"]), (2, str(tmp_path / "restored")):
        await rig.start_coordinator(catalog=catalog)
        for number in half, half + 1:
            await rig.start_node(number)
        await change(rig, half)
        await rig.stop_nodes(half, half + 1)
        await rig.stop_coordinator()
    await rig.start_coordinator()
    for number in range(4):
        await rig.start_node(number)
    await recover(rig.store, report := RecoverReport())
    return rig, report


async def test_halves_that_used_the_same_sequences_are_recovered(make_rig, tmp_path):
    async def change(rig, half):
        await rig.store.delete(BUCKET, [f"{half}-{number}" for number in range(9)])
        await rig.put(f"new{half}", b"narrow")

    by_hand = partial(asyncio.to_thread, shutil.copy)
    rig, report = await split_in_halves(make_rig, tmp_path, by_hand, change, encrypt=False)
    assert (report.needed, report.objects) == (True, 3)
    assert [await rig.get(key) for key in ("new0", "new2")] == [b"narrow"] * 2
    await rig.store.keys.enable(None)  # Which writes every tombstone again.
    await rig.cluster.encrypter.run_to_end(EncryptionReport())
    await rig.catalog.verify()
    await rig.collect()
    await rig.collect()
    assert await rig.catalog.read(lambda sql: sql.all("SELECT 1 FROM tombstones")) == []
    assert (await rescued(rig, range(4), tmp_path / "out"))[0].keys() == {"kept", "new0", "new2"}


async def test_what_follows_a_restore_wins_over_what_the_backup_had_missed(make_rig, tmp_path):
    async def change(rig, half):
        for _ in range(1 if half else 20):
            await rig.put("kept", b"later" if half else b"earlier")

    rig, _ = await split_in_halves(make_rig, tmp_path, transfer.restore, change)
    assert await rig.get("kept") == b"later"
