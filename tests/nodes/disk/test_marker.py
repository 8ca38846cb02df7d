import contextlib
import os

import pytest

from coordinator.upkeep.recovery import recover
from nodes.disk.disk import Disk
from raidpoly.protocol.reports.recovery import RecoverReport
from raidpoly.shards.directory import DiskError
from raidpoly.shards.marker import (
    MARKER,
    Marker,
    common_cluster,
    format_disk,
    is_misspelt,
    read_marker,
)
from tests.nodes.disk.old_packs import write_released_marker
from tests.rig import CLUSTER, flip

CLUSTER_ID, DISK = CLUSTER["cluster_id"], "a1b2c3d4e5f6"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: flip(path, 0, 4096),
        lambda path: flip(path, 60),
        lambda path: os.truncate(path, 300),
        lambda path: os.truncate(path, 0),
    ],
    ids=["sector", "byte", "cut", "emptied"],
)
def test_a_damaged_marker_is_read_and_mended(tmp_path, spoil):
    marker = format_disk(tmp_path, CLUSTER_ID)
    Disk(tmp_path, CLUSTER_ID).close()
    spoil(tmp_path / MARKER)
    assert read_marker(tmp_path) == marker
    with contextlib.closing(Disk(tmp_path, CLUSTER_ID)) as disk:
        assert disk.status().problem is None
        with pytest.raises(DiskError, match="Another process"):
            Disk(tmp_path, CLUSTER_ID)
    assert (tmp_path / MARKER).read_bytes() == marker.encode()


def test_no_bit_of_a_released_marker_loses_the_disk(tmp_path):
    write_released_marker(tmp_path, DISK, CLUSTER_ID)
    content = (tmp_path / MARKER).read_bytes()
    for at in range(len(content)):
        for mask in 1, 2, 4, 8, 16, 32, 64, 128, 255:
            damaged = content[:at] + bytes([content[at] ^ mask]) + content[at + 1 :]
            (tmp_path / MARKER).write_bytes(damaged)
            marker = read_marker(tmp_path)
            assert marker.is_of(CLUSTER_ID), damaged
            assert marker.disk == DISK or is_misspelt(marker.disk, DISK), damaged


def test_clusters_that_people_named_alike_are_told_apart():
    assert not Marker(1, "production-1", DISK).is_of("production-2")
    assert not Marker(2, CLUSTER_ID, DISK).is_of(CLUSTER_ID.replace("0", "1"))
    rotted = [Marker(1, CLUSTER_ID.replace(digit, "f"), DISK) for digit in "012345"]
    assert common_cluster(rotted) == CLUSTER_ID


def test_a_marker_past_reading_gets_no_advice_that_erases(tmp_path):
    (tmp_path / MARKER).write_text('{"format": 99}')
    with pytest.raises(DiskError, match="do not empty"):
        read_marker(tmp_path)


@pytest.mark.parametrize("with_catalog", [True, False])
async def test_disks_with_a_bad_digit_in_released_markers_get_their_ids_back(rig, with_catalog):
    await rig.cluster.members_recorder.record()
    await rig.put("key", b"data")
    known = set(rig.pool.disks)
    await rig.stop_nodes(0, 1, 2)
    if not with_catalog:
        await rig.lose_catalog()
    for number in range(3):
        root = rig.directory(number)
        disk = read_marker(root).disk
        next(root.glob("log/disk.*")).unlink()
        write_released_marker(root, disk[:-1] + ("0" if disk[-1] != "0" else "1"), CLUSTER_ID)
        await rig.start_node(number)
    if not with_catalog:
        await recover(rig.store, RecoverReport())
    await rig.pool.refresh()
    assert {disk: link.online for disk, link in rig.pool.disks.items()} == dict.fromkeys(
        known, True
    )
    assert await rig.get("key") == b"data"


async def test_released_markers_that_are_past_reading_are_written_anew(rig):
    await rig.put("key", b"data")
    await rig.stop_nodes(0, 1, 2)
    for number in range(3):
        next(rig.directory(number).glob("log/disk.*")).unlink()
        (rig.directory(number) / MARKER).write_bytes(bytes(64))
        await rig.start_node(number)
    await rig.pool.refresh()
    assert await rig.get("key") == b"data"
