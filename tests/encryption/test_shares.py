import pytest
from msgspec.structs import replace

from coordinator.catalog import transfer
from coordinator.catalog.namespace import buckets
from raidpoly.client.admin import JobFailedError
from raidpoly.protocol.reports.encryption import EncryptionStatus
from raidpoly.protocol.reports.members import ChangeReport
from raidpoly.protocol.reports.recovery import RecoverReport, RescueReport
from raidpoly.shards.keys.disk_key import KEY_FILES, read_disk_key
from raidpoly.shards.keys.key_file import KeyUnavailableError, create_key_file, read_key_file
from raidpoly.shards.profile import Profile
from tests.administration import Operator
from tests.encryption.looking import directories, recovered, rescued, rewrite_key, shares_on
from tests.rig import BUCKET, flip, noise, until

DATA = noise(5000)
FILES = {(BUCKET, "file"): DATA}


@pytest.fixture
async def operator(rig):
    await rig.cluster.members_recorder.record()
    await rig.put("file", DATA)
    return Operator(rig)


def thresholds(rig, numbers=range(6)):
    return [[share.threshold for share in shares_on(disk)] for disk in directories(rig, numbers)]


async def test_the_threshold_follows_the_smallest_k_until_its_recode_has_ended(rig, operator):
    await rig.store.create_bucket("mirror", Profile(1, 5))
    await rig.put("file", DATA, "mirror")
    status = await operator.get("encryption", EncryptionStatus)
    assert (status.disks_needed, "single" in status.summary) == (1, True)

    assert await rescued([rig.directory(2)], report=RescueReport()) == {("mirror", "file"): DATA}
    await rig.stop_nodes(5)
    await rig.store.recorder.commit(
        lambda tx, outbox: buckets.set_profile(tx, outbox, "mirror", Profile(4, 2))
    )
    await rig.start_node(5)
    rig.store.keys._asked = 1, 0.0
    await rig.store.keys.follow()
    assert thresholds(rig) == [[1]] * 6
    await operator.run("bucket/set", ChangeReport, bucket="mirror", profile="4+2")
    await rig.store.keys.follow()
    assert thresholds(rig) == [[4]] * 6
    status = await operator.get("encryption", EncryptionStatus)
    assert (status.disks_needed, status.nodes_needed) == (4, 4)


async def test_a_disk_that_was_away_gets_the_lower_share_before_any_shard(rig, operator):
    await rig.stop_nodes(5)
    await rig.store.create_bucket("low", Profile(2, 3))
    assert thresholds(rig) == [[4, 2]] * 5 + [[4]]
    (draft := rig.directory(5) / "raidpoly-key.new").mkdir()
    await rig.start_node(5)
    held = rig.shards_on_disks()
    await rig.put("while it cannot", DATA)
    await rig.repair()
    assert operator.disk_of(5) not in {disk for _, disk in rig.shards_on_disks() - held}
    assert "its part of the key" in " ".join((await operator.status()).warnings)
    draft.rmdir()
    await until(lambda: _is_writable(rig, operator.disk_of(5)))
    assert thresholds(rig, [5]) == [[4, 2]]


async def _is_writable(rig, disk):
    await rig.pool.refresh()
    return rig.pool.view()[disk].writable


async def test_drives_that_left_one_by_one_never_add_up(rig, operator):
    for number in range(4):
        await operator.add_node(6 + number)
        assert (await operator.run("disk/remove", disk=operator.disk_of(number))).removed
    with pytest.raises(KeyUnavailableError):
        await rescued(directories(rig, range(4)))
    assert await rescued(directories(rig, range(6, 10))) == FILES


async def test_old_shares_stay_until_every_member_has_a_new_one(rig, operator):
    old = shares_on(rig.directory(0))
    await rig.stop_nodes(3, 4, 5)
    status = await operator.post("encryption/rotate", EncryptionStatus)
    assert "The old shares stay" in status.notes[0]
    assert await rescued(directories(rig, [0, 1, 4, 5])) == FILES
    for number in 3, 4, 5:
        await rig.start_node(number)
    await rig.store.keys.follow()
    assert len(new := shares_on(rig.directory(0))) == 1 and new != old
    assert await rescued(directories(rig, [0, 1, 4, 5])) == FILES


async def test_wrong_shares_and_made_up_terms_are_passed_over_and_put_right(rig, operator):
    good = [read_disk_key(disk) for disk in directories(rig)]
    await rig.stop_nodes(0, 1)
    rewrite_key(rig.directory(0), shares=[replace(good[0].shares[0], y="abc")])
    terms = replace(good[1].terms, complete=False)
    rewrite_key(rig.directory(1), terms=terms, shares=[replace(good[1].shares[0], threshold=1)])
    assert await rescued(directories(rig)) == FILES
    with pytest.raises(KeyUnavailableError, match="shares are wrong"):
        await rescued(directories(rig, [0, 2, 3, 4]))
    for number in 0, 1:
        await rig.start_node(number)
    await rig.store.keys.follow()
    assert [read_disk_key(disk) for disk in directories(rig)] == good


async def test_damage_to_every_key_file_loses_no_share_and_is_mended(rig, operator):
    good = (rig.directory(0) / KEY_FILES[0]).read_bytes()
    for disk in directories(rig):
        (disk / KEY_FILES[0]).write_bytes(b"")
        flip(disk / KEY_FILES[1], 0, 5000)
    assert await rescued(directories(rig, range(4))) == FILES
    next(iter(rig.nodes[0].directories.values())).disk.probe_medium()
    assert [(rig.directory(0) / name).read_bytes() for name in KEY_FILES] == [good] * 2


async def test_the_catalog_gives_the_disks_their_lost_shares_again(rig, operator):
    await rig.stop_nodes(*range(6))
    for disk in directories(rig):
        for name in KEY_FILES:
            (disk / name).unlink()
    for number in range(6):
        await rig.start_node(number)
    assert (await recovered(rig)).whole
    assert await rig.get("file") == DATA


async def test_a_recovery_that_lacks_the_key_changes_no_share(rig, operator):
    before = [read_disk_key(disk) for disk in directories(rig)]
    await rig.stop_nodes(3, 4, 5)
    with pytest.raises(JobFailedError, match="shares of 4 disks"):
        await recovered(rig)
    for number in 3, 4, 5:
        await rig.start_node(number)
    assert (await operator.run("recover", RecoverReport)).whole
    assert [read_disk_key(disk) for disk in directories(rig)] == before
    await rig.store.keys.follow()
    assert await rescued(directories(rig, [5, 4, 1, 0])) == FILES


async def test_shares_are_given_up_only_for_a_key_file_that_is_at_hand(rig, operator):
    create_key_file(path := rig.root / "key")
    await rig.stop_nodes(5)
    await operator.post("encryption/rotate", secret=read_key_file(path))
    await rig.start_node(5)
    await rig.store.keys.follow()
    assert (await recovered(rig)).whole
    await rig.store.keys.follow()
    assert await rescued(directories(rig, range(4))) == FILES
    assert "shares stay" in " ".join((await operator.get("encryption", EncryptionStatus)).notes)
    await rig.stop_coordinator()
    await rig.start_coordinator(key_file=str(path))
    await rig.store.keys.follow()
    assert not any(map(shares_on, directories(rig)))


@pytest.mark.parametrize("encrypt", [True, False])
async def test_the_key_of_a_catalog_that_stood_in_disowns_no_true_disk(make_rig, encrypt):
    rig = await make_rig(encrypt=encrypt)
    await rig.put("file", DATA)
    operator, rig.settings["encrypt"] = Operator(rig), True
    await rig.stop_nodes(*range(6))
    await rig.lose_catalog()
    for number in range(6, 12):
        await operator.add_node(number)
    await rig.store.create_bucket("new")
    for number in range(6):
        await rig.start_node(number)
    with pytest.raises(JobFailedError, match="another key"):
        await operator.run("recover", RecoverReport)
    await rig.pool.refresh()
    assert await rescued(directories(rig)) == FILES


async def test_a_backup_from_before_a_rotation_drops_no_share_that_it_cannot_work_out(
    rig, operator
):
    await transfer.back_up(rig.settings["catalog"], backup := rig.root / "backup")
    await operator.post("encryption/rotate")
    await rig.stop_nodes(3, 4, 5)
    await rig.stop_coordinator()
    for file in rig.root.glob("catalog.sqlite*"):
        file.unlink()
    await transfer.restore(backup, rig.settings["catalog"])
    await rig.start_coordinator()
    assert (await operator.status()).catalog == "outdated"
    await operator.run("recover", RecoverReport)
    await rig.store.keys.follow()
    assert await rescued(directories(rig, [1, 2, 3, 4])) == FILES
