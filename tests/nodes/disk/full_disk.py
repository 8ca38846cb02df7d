"""Each scene runs on a small file system of its own, which it fills to the last byte."""

import contextlib
import errno
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from nodes.disk.disk import Disk
from raidpoly.batching import batched
from raidpoly.protocol.messages import Mark
from raidpoly.shards.directory import INCOMING
from raidpoly.shards.marker import format_disk
from raidpoly.shards.pack_pages import PACK
from tests.nodes.disk.old_packs import make_old_disk, make_shards
from tests.nodes.disk.test_log import held
from tests.nodes.shards import NAMES, RECORD, WRITER, name_of, store_file
from tests.rig import KIB, MIB, flip, noise


def refused(work):
    with pytest.raises(OSError) as failure:
        work()
    return failure.value.errno == errno.ENOSPC


def fill(mount):
    with open(mount / "filler", "ab", buffering=0) as file, contextlib.suppress(OSError):
        while file.write(bytes(MIB)):
            pass


def free_bytes(mount):
    return shutil.disk_usage(mount).free


def reads_deletes_and_takes_records(mount):
    root, filler, data = mount / "disk", mount / "filler", noise(MIB)
    format_disk(root, "cluster")
    disk = Disk(root, "cluster")
    store_file(disk, NAMES[0], data)
    disk.write_small([(NAMES[1], b"packed")], [])
    assert refused(lambda: store_file(disk, NAMES[2], bytes(64 * MIB)))
    assert not any(root.glob(f"{INCOMING}/*"))
    assert refused(lambda: filler.write_bytes(bytes(64 * MIB)))
    assert disk.space()[1] == 0
    assert refused(lambda: store_file(disk, NAMES[2], b"more"))
    assert refused(lambda: disk.write_small([(NAMES[2], b"more")], []))
    disk.write_small([(RECORD, noise(20_000))], [Mark(WRITER, 1)])
    disk.close()
    disk = Disk(root, "cluster")
    assert [disk.read(NAMES[0], 0, MIB), disk.read(NAMES[1], 0, 6)] == [data, b"packed"]
    disk.delete(NAMES[:2], Mark(WRITER, 2))
    assert list(disk.names()) == [RECORD]
    filler.unlink()
    store_file(disk, NAMES[2], data)


def gives_space_back(mount):
    format_disk(mount / "disk", "cluster")
    disk, names, shard = Disk(mount / "disk", "cluster"), [], noise(64 * KIB)
    while disk.space()[1]:
        names.append(name_of(len(names)))
        disk.write_small([(names[-1], shard)], [])
    fill(mount)
    with contextlib.suppress(OSError):  # Tombstones use up their ballast.
        for number in range(1000):
            disk.write_small([(name_of(number, record=True), noise(4 * KIB))], [])
    fill(mount)
    assert free_bytes(mount) == 0
    disk.delete(names[::2], Mark(WRITER, 1))
    disk.tidy()
    assert free_bytes(mount) > (len(names) // 2 - 48) * len(shard)
    assert all(disk.read(name, 0, len(shard)) == shard for name in names[1::2])
    for path in mount.glob("disk/ballast*"):
        path.unlink()
    fill(mount)
    for number, batch in enumerate(batched(list(disk.names()), 1024)):
        disk.delete(batch, Mark(WRITER, 2 + number))
    disk.tidy()
    assert free_bytes(mount) > (len(names) // 2 - 48) * len(shard)


def old_disk_on(mount, shards):
    with tempfile.TemporaryDirectory() as scratch:
        return shutil.copytree(make_old_disk(Path(scratch, "disk"), shards), mount / "disk")


def converts_a_pack_larger_than_the_free_space(mount):
    shards = make_shards(640, sizes=(250_000,))
    root = old_disk_on(mount, shards)
    fill(mount)
    with contextlib.closing(Disk(root, "cluster")) as disk:
        assert refused(disk.tidy) and held(disk) == shards
    os.truncate(mount / "filler", (mount / "filler").stat().st_size - 2 * MIB)
    with contextlib.closing(Disk(root, "cluster")) as disk:
        disk.delete(deleted := list(shards)[:600:4], Mark(WRITER, 50))
        disk.tidy()
        assert held(disk) == {name: shard for name, shard in shards.items() if name not in deleted}
    assert not (root / PACK).exists()


def converts_a_damaged_pack_once_deletes_make_room(mount):
    shards = make_shards(320, sizes=(250_000,))
    root = old_disk_on(mount, shards)
    flip(root / PACK, 2 * 4096, 4096)
    (mount / "filler").write_bytes(bytes(30 * MIB))
    with contextlib.closing(Disk(root, "cluster")) as disk:
        assert refused(disk.tidy) and held(disk) == shards
        # A damaged pack keeps its size, so what is left must fit in the 4 MiB beside it.
        assert not disk.delete(list(shards)[:-40], Mark(WRITER, 50))
    with contextlib.closing(Disk(root, "cluster")) as disk:
        disk.tidy()
        assert held(disk) == dict(list(shards.items())[-40:])
    assert not (root / PACK).exists()


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
    print("done")
