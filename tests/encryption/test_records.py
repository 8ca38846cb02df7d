import pytest

from coordinator.catalog import transfer
from raidpoly.client.admin import JobFailedError
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.protocol.reports.keys import Key, NewKey
from raidpoly.protocol.reports.recovery import RecoverReport, RescueReport
from raidpoly.shards.encoder import encode_segment
from raidpoly.shards.footer import Footer
from raidpoly.shards.keys.cluster_key import ClusterKey
from raidpoly.shards.keys.disk_key import KEY_FILES, DiskKey, Share, Terms
from raidpoly.shards.keys.key_file import KeyUnavailableError, create_key_file
from raidpoly.shards.names import is_record, segment_id, shard_name
from raidpoly.shards.profile import Profile
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.records import Tombstone, encode_record
from tests.administration import Operator
from tests.encryption.looking import directories, files_with, recovered, rescued
from tests.rig import BUCKET, MIB, noise, until

DATA = noise(5000)
FILES = {(BUCKET, "file"): DATA}
DELETE = encode_record(10**9, Tombstone(BUCKET, "file"))
COPIES = Profile(1, 5)


def disk_of(rig, number):
    return next(iter(rig.nodes[number].directories.values())).disk


def plant(rig, numbers, segment, stored):
    _, shards = encode_segment(segment, COPIES, stored)
    for number in numbers:
        disk_of(rig, number).write_small(
            [(shard_name(segment, COPIES, number), shards[number])], []
        )


async def stocked(make_rig, **settings):
    rig = await make_rig(**settings)
    await rig.cluster.members_recorder.record()
    await rig.put("file", DATA)
    return rig


async def test_forged_altered_and_foreign_records_are_reported_and_ignored(make_rig):
    rig = await stocked(make_rig)
    first, second = (segment_id(b"intruder", n, record=True) for n in (1, 2))
    plant(rig, range(6), first, DELETE)
    plant(rig, [1, 2], second, ClusterKey.new().encrypt_record(second, DELETE))
    for number in range(4):  # Most copies of every true record.
        for name in filter(is_record, list(disk_of(rig, number).names())):
            if not name.startswith(b"intruder"):
                shard = disk_of(rig, number).read(name, 0, MIB)
                altered = shard[: Footer.decode(shard).size - 1] + b"?"
                shard = encode_segment(name[:16], COPIES, altered)[1][name[-1]]
                disk_of(rig, number).write_small([(name, shard)], [])
    audit = await Operator(rig).run("audit", AuditReport)
    assert {finding.segment for finding in audit.findings} >= {first.hex(), second.hex()}
    assert await rescued(directories(rig), report=(report := RescueReport())) == FILES
    assert sum("forged" in warning for warning in report.warnings) == 6
    assert sum("forged" in warning for warning in (await recovered(rig)).warnings) == 6
    assert await rig.get("file") == DATA


def give_own_key(disk, key, threshold=1):
    terms = Terms(5, complete=True, wraps=[])
    share = Share(0, threshold, 300, key.secret.hex())
    for name in KEY_FILES:
        (disk / name).write_bytes(DiskKey(key.id, terms, key.prove(terms), [share]).encode())


@pytest.mark.parametrize("encrypt", [True, False])
@pytest.mark.parametrize("threshold", [1, 200])
async def test_a_disk_with_a_key_of_its_own_neither_takes_over_nor_blocks(
    make_rig, encrypt, threshold
):
    rig, key = await stocked(make_rig, encrypt=encrypt), ClusterKey.new()
    segment = segment_id(b"intruder", 1, record=True)
    plant(rig, [0], segment, key.encrypt_record(segment, DELETE))
    await rig.stop_nodes(0)
    give_own_key(rig.directory(0), key, threshold)
    await rig.start_node(0)
    assert await rescued(directories(rig)) == FILES
    await recovered(rig)
    assert await rig.get("file") == DATA
    state = rig.catalog.keyring.state
    assert state.key_id != key.id if encrypt else state is None


async def test_half_the_disks_cannot_pass_off_their_own_key(make_rig):
    rig, key = await stocked(make_rig), ClusterKey.new()
    await rig.close()
    for disk in directories(rig, range(3)):
        give_own_key(disk, key)
    with pytest.raises(KeyUnavailableError, match="disagree"):
        await rescued(directories(rig))


async def test_under_a_key_file_all_the_nodes_together_alter_nothing(make_rig, tmp_path):
    create_key_file(path := tmp_path / "key")
    rig = await stocked(make_rig, key_file=str(path))
    await rig.put("large", noise(2 * MIB))
    (segment,) = await rig.segments("large")
    _, shards = encode_segment(segment.id, segment.layout.profile, noise(2 * MIB, 1))
    for index, shard in enumerate(shards):
        footer = Footer.decode(shard)
        claim = Footer(footer.name, footer.size, segment.seal.digest, footer.table)
        payload = shard[: footer.geometry.payload_bytes]
        rig.shard_file(segment, index).write_bytes(payload + claim.encode())
    assert [item.key for item in (await recovered(rig)).unsaved] == ["large"]
    with pytest.raises(UnreadableError):
        await rig.get("large", (0, 10))

    await rig.stop_nodes(*range(6))
    for disk in directories(rig):
        give_own_key(disk, ClusterKey.new())
    with pytest.raises(KeyUnavailableError, match="wrong key file"):
        await rescued(directories(rig), path)


@pytest.mark.parametrize("under_key_file", [False, True])
async def test_access_keys_come_back_and_revoked_ones_do_not(make_rig, tmp_path, under_key_file):
    create_key_file(path := tmp_path / "key")
    rig = await stocked(make_rig, key_file=str(path) * under_key_file)
    operator = Operator(rig)
    roles = "read-only", "read-write", "admin", "admin"
    made = [await operator.post("key/create", NewKey, role=r, buckets=[BUCKET]) for r in roles]
    await transfer.back_up(rig.settings["catalog"], backup := rig.root / "backup")
    for key in made[1], made[3]:
        await operator.post("key/revoke", access_key=key.access_key)
    assert not files_with([key.secret_key.encode() for key in made], *directories(rig))

    async def keys():
        return [(k.access_key, k.role, k.buckets) for k in await operator.get("keys", list[Key])]

    before = await keys()
    await recovered(rig)
    assert await keys() == (before if under_key_file else before[:2])

    await rig.stop_coordinator()
    for file in rig.root.glob("catalog.sqlite*"):
        file.unlink()
    await transfer.restore(backup, rig.settings["catalog"])
    await rig.start_coordinator()
    await operator.run("recover", RecoverReport)
    assert await keys() == before


async def test_a_directory_that_was_added_is_served_again_after_a_recovery(make_rig):
    rig = await stocked(make_rig)
    operator, path = Operator(rig), rig.root / "added"
    await operator.post("disk/add", node="node0", path=str(path))
    await rig.lose_catalog()
    await rig.stop_nodes(0)
    await rig.start_node(0)
    assert (await operator.run("recover", RecoverReport)).disks == 7
    await rig.stop_nodes(0)
    await rig.start_node(0)
    await until(lambda: path in rig.nodes[0].directories)


async def test_a_new_catalog_never_puts_its_own_key_in_place_of_the_disks(make_rig, tmp_path):
    for name in "right", "wrong":
        create_key_file(tmp_path / name)
    rig = await stocked(make_rig, key_file=str(tmp_path / "right"))
    for name, message in ("wrong", "wrong key file"), ("", "key file is missing"):
        rig.settings["key_file"] = name and str(tmp_path / name)
        with pytest.raises(JobFailedError, match=message):
            await recovered(rig)
    await rig.stop_coordinator()
    await rig.start_coordinator(key_file=str(tmp_path / "right"))
    assert (await Operator(rig).run("recover", RecoverReport)).whole
    assert await rig.get("file") == DATA
