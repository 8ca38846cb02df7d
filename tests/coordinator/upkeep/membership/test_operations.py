import hashlib
import shutil

import pytest

from coordinator.errors import UnavailableError
from raidpoly.client.errors import NotFoundError, RequestError
from raidpoly.protocol.reports.status import Disk
from raidpoly.shards.marker import format_disk, read_marker
from raidpoly.shards.records import Attributes
from tests.administration import Operator
from tests.rig import BUCKET, KIB, chunked, until

SIZES = [0, 1, 300 * KIB, *[2000] * 9]


@pytest.fixture
def make(make_rig):
    async def make(disks=3, profile="2+1", sizes=SIZES, **settings):
        return await Operator(await make_rig(disks, profile=profile, **settings)).fill(sizes)

    return make


def wipe(directory):
    shutil.rmtree(directory)
    directory.mkdir()


async def test_a_wiped_directory_is_formatted_and_rebuilt(make):
    operator = await make()
    rig, old = operator.rig, operator.disk_of(1)
    wipe(rig.directory(1))
    with pytest.raises(RequestError, match="disk replace"):
        await operator.post("disk/add", path=str(rig.directory(1)), node="node1")
    report = await operator.run("disk/replace", disk=str(rig.directory(1)))
    assert (report.removed, report.disks, report.degraded_segments) == (True, [old], 0)
    assert report.successor == read_marker(rig.directory(1)).disk != old
    status = await operator.status()
    assert (status.health, status.warnings, len(status.disks)) == ("healthy", [], 3)
    await rig.stop_nodes(0)
    await operator.assert_readable()


async def test_two_dead_disks_are_replaced_one_at_a_time(make):
    operator = await make(4, "2+2")
    paths = [operator.rig.directory(number) for number in (0, 3)]
    for path in paths:
        wipe(path)
    first, second = [await operator.run("disk/replace", disk=str(path)) for path in paths]
    assert first.removed and first.degraded_segments
    assert second.removed and not second.degraded_segments
    await operator.assert_whole()


async def test_replacing_a_working_disk_never_lowers_protection(make):
    operator = await make()
    rig, old = operator.rig, operator.disk_of(2)
    with pytest.raises(RequestError, match="is working"):
        await operator.post("disk/replace", disk=old)
    margins, mend_batch = [], rig.cluster.reconciler.mend_batch

    async def watched(*arguments, **options):
        margins.append((await rig.health()).survives_disks)
        return await mend_batch(*arguments, **options)

    rig.cluster.reconciler.mend_batch = watched
    report = await operator.run("disk/replace", disk=old[:8], path=f"{rig.root}/new/")
    assert report.removed and set(margins) == {1}
    assert list(rig.nodes[2].directories) == [rig.root / "new"]
    await rig.stop_nodes(2)
    await rig.start_node(2)
    await operator.assert_whole()
    with pytest.raises(RequestError, match="removed disk"):
        await operator.post("disk/add", path=str(rig.directory(2)), node="node2")


async def test_a_refused_directory_changes_nothing(make):
    operator = await make(sizes=[10])
    rig, old = operator.rig, operator.disk_of(0)
    (rig.root / "used").mkdir()
    (rig.root / "used" / "photo").write_text("mine")
    format_disk(rig.root / "foreign", "another")
    shutil.copytree(rig.directory(1), rig.root / "copy")
    for path, words in [
        (rig.root / "used", "not empty"),
        (rig.root / "foreign", "another cluster"),
        (rig.root / "copy", "a copy of"),
        (rig.directory(0) / "inside", "overlap"),
        ("relative", "absolute"),
    ]:
        with pytest.raises(RequestError, match=words):
            await operator.post("disk/replace", disk=old, path=str(path))
    assert [entry.name for entry in (rig.root / "used").iterdir()] == ["photo"]
    assert list(rig.nodes[0].directories) == [rig.directory(0)]
    status = await operator.status()
    assert [disk.membership for disk in status.disks] == ["active"] * 3
    assert (status.health, status.warnings) == ("healthy", [])


async def test_removal_needs_force_to_lower_protection_and_never_loses_data(make):
    operator = await make()
    first, second = operator.disk_of(0), operator.disk_of(1)
    for route, words in ("disk/drain", "Add a disk"), ("disk/remove", "--force"):
        with pytest.raises(RequestError, match=words):
            await operator.post(route, disk=first)
    assert (await operator.run("disk/remove", disk=first, force=True)).removed
    assert any("needs 3 disks" in warning for warning in (await operator.status()).warnings)
    with pytest.raises(RequestError, match="lose data"):
        await operator.post("disk/remove", disk=second, force=True)
    with pytest.raises(RequestError, match="lose data"):
        await operator.post("node/remove", node="node1", force=True)
    await operator.assert_readable()


async def test_a_forced_removal_first_sees_that_the_other_disks_have_their_shards(make):
    operator = await make(sizes=[1 << 20])
    rig, leaving = operator.rig, operator.disk_of(0)
    for path in rig.directory(1).glob("shards/*/*"):
        path.unlink()
    await rig.stop_nodes(0)
    assert not (await operator.run("disk/remove", disk=leaving, force=True)).removed
    await rig.start_node(0)
    await operator.assert_readable()


async def test_a_dead_disk_whose_data_cannot_be_rebuilt_is_not_given_up(make):
    operator = await make(sizes=[2000])
    rig = operator.rig
    await rig.stop_nodes(0)
    wipe(rig.directory(1))
    report = await operator.run("disk/replace", disk=str(rig.directory(1)))
    assert report.losses and not report.removed
    await rig.start_node(0)
    assert (await operator.run("disk/replace", disk=str(rig.directory(1)))).removed
    await operator.assert_whole()


async def test_a_drain_moves_only_that_disks_shards_and_shares_them_out(make):
    operator = await make(6, sizes=[4000] * 36)
    leaving = operator.disk_of(0)
    before, takers = await operator.segments(), set()
    assert not (await operator.run("disk/drain", disk=leaving)).remaining_bytes
    # The drain also writes the cluster's record, which is of no bucket.
    after = [segment for segment in await operator.segments() if segment.bucket]
    for old, new in zip(before, after, strict=True):
        assert {disk for _, disk in set(old.layout.slots) - set(new.layout.slots)} <= {leaving}
        takers |= set(new.layout.disks) - set(old.layout.disks)
    assert len(takers) >= 3
    status = await operator.status()
    assert any("is drained" in warning for warning in status.warnings)
    (disk,) = await operator.post("disk/undrain", list[Disk], disk=leaving)
    assert disk.membership == "active"
    await operator.assert_whole()


async def test_a_dead_node_is_replaced_by_another(make, catalog_location):
    operator = await make(catalog=catalog_location)
    await operator.rig.stop_nodes(0)
    with pytest.raises(RequestError, match="--force"):
        await operator.post("node/replace", node="node0", successor="node1")
    await operator.add_node(3)
    assert (await operator.run("node/replace", node="node0", successor="node3")).removed
    assert [node["name"] for node in await operator.get("nodes")] == ["node1", "node2", "node3"]
    await operator.assert_whole()


async def test_disks_that_swap_machines_and_paths_are_recognised(make):
    operator = await make()
    rig, ids = operator.rig, [operator.disk_of(number) for number in range(2)]
    await rig.stop_nodes(0, 1)
    rig.directory(0).rename(rig.root / "elsewhere")
    rig.directory(1).rename(rig.directory(0))
    await rig.start_node(0)
    await rig.start_node(1, disks=[])
    added = await operator.post("disk/add", Disk, path=f"{rig.root}/elsewhere", node="node1")
    assert (added.id, rig.node_of(ids[1])) == (ids[0], 0)
    assert (await rig.repair()).written_bytes == 0
    await operator.assert_whole()


async def test_a_disk_is_found_only_by_what_names_it_alone(make):
    operator = await make(sizes=[])
    rig, wanted = operator.rig, operator.disk_of(1)
    for text in wanted, wanted[:8], str(rig.directory(1)), f"node1:{rig.directory(1)}":
        assert (await operator.get("disk", Disk, disk=text)).id == wanted
    for text in f"node0:{rig.directory(1)}", wanted[:3]:
        with pytest.raises(NotFoundError, match="disk list"):
            await operator.get("disk", disk=text)
    await rig.stop_nodes(1)
    wipe(rig.directory(1))
    format_disk(rig.directory(1), rig.settings["cluster_id"])
    await rig.start_node(5, disks=[str(rig.directory(1))])
    with pytest.raises(RequestError, match="could be any of"):
        await operator.get("disk", disk=str(rig.directory(1)))


async def test_an_upload_whose_disks_were_removed_under_it_is_not_acknowledged(make):
    operator = await make(sizes=[])
    rig, data = operator.rig, b"data" * 1000
    async with rig.store.receive(BUCKET, "key", chunked(data)) as content:
        await operator.add_node(3)
        assert (await operator.run("node/remove", node="node0")).removed
        with pytest.raises(UnavailableError, match="removed during"):
            await rig.store.put(content, hashlib.md5(data).hexdigest(), Attributes())


async def test_status_shows_a_drain_under_way(make):
    operator = await make(4)
    rig, leaving = operator.rig, operator.disk_of(0)
    async with rig.cluster.reconciler._batch_lock:
        await operator.post("disk/drain", disk=leaving)
        (change,) = (await operator.status()).changes
    assert (change.kind, change.subject, change.done) == ("drain", leaving, 0)

    async def ended():
        return not (await operator.status()).changes

    await until(ended)
