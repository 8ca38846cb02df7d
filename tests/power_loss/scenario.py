"""Runs under the shim: a cluster writes, overwrites, deletes, collects and repairs."""

import asyncio
import contextlib
import ctypes
import hashlib
import json
import os
import sys

from msgspec.structs import replace

from coordinator.catalog.namespace import uploads
from coordinator.catalog.storage import segments
from nodes.disk import space
from raidpoly.filesystem import ballast
from raidpoly.filesystem.durability import sync_directory, sync_file
from raidpoly.shards.records import Attributes
from tests.disasters import _assemble
from tests.rig import BUCKET, KIB, Rig, flip, noise

DISKS, PROFILE = 4, "2+1"
PACKED, FILED, TWO_STRIPES = 3 * KIB, 160 * KIB, 513 * KIB


def note(**facts):
    ctypes.CDLL(None).power_loss_note(json.dumps(facts).encode())


def digest(data):
    """As the rig makes an ETag."""
    return data and hashlib.md5(data).hexdigest()


@contextlib.contextmanager
def changing(key, data):
    """From the first note either value may survive; from the second, only the new one."""
    note(key=key, value=digest(data), acknowledged=False)
    yield
    note(key=key, value=digest(data), acknowledged=True)


async def put(rig, key, data):
    with changing(key, data):
        await rig.put(key, data)


async def delete(rig, key):
    with changing(key, None):
        await rig.store.delete(BUCKET, [key])


async def main(root):
    rig = await Rig(root, profile=PROFILE).start(DISKS)
    await rig.cluster.members_recorder.record()
    note(phase="write")
    await put(rig, "packed", noise(PACKED))
    await put(rig, "filed", noise(FILED))
    await put(rig, "replaced", noise(FILED, 1))
    await put(rig, "replaced", noise(PACKED, 1))
    details = uploads.UploadDetails(Attributes())
    upload = await rig.catalog.write(uploads.create, BUCKET, "parts", details)
    await rig.put_part("parts", upload, 1, noise(PACKED, 2))
    with changing("parts", noise(PACKED, 2)):
        await rig.store.complete_upload(
            BUCKET,
            "parts",
            upload,
            lambda *found: replace(_assemble(*found), etag=digest(noise(PACKED, 2))),
        )
    note(phase="delete")
    await delete(rig, "parts")
    await rig.collect()
    note(phase="repair")
    found = [(await rig.segments(key))[0] for key in ("filed", "packed")]
    damaged = [segments.shards_of(segment.id, segment.layout)[0] for segment in found]
    await rig.catalog.write(segments.mark_damaged, damaged)
    for name, disk in damaged:
        served = rig.nodes[rig.node_of(disk)].find(disk)[1]
        served.log.delete([name], {})
    (file := rig.shard_file(found[0], 0)).unlink()
    sync_directory(file.parent)
    assert (await rig.repair()).mended_segments == 2
    note(phase="move")
    (number, *_) = {0, 1, 2, 3}.intersection(*(map(rig.node_of, s.layout.disks) for s in found))
    await rig.stop_nodes(number)
    assert (await rig.repair()).mended_segments >= 2
    await rig.start_node(number)
    await rig.collect()
    note(phase=None)  # No cuts: the first phase had a write like this one.
    await put(rig, "patched", noise(TWO_STRIPES))
    note(phase="patch")
    (segment,) = await rig.segments("patched")
    await rig.catalog.write(
        segments.mark_damaged, segments.shards_of(segment.id, segment.layout)[:1]
    )
    flip(file := rig.shard_file(segment, 0), 256 * KIB)
    with file.open("rb") as rotted:  # Or a cut would mend it.
        sync_file(rotted.fileno())
    assert 0 < (await rig.repair()).written_bytes < 2 * KIB
    os._exit(0)  # A clean shutdown would sync what the cluster had left unsynced.


if __name__ == "__main__":
    # Every cut would tear all of the ballast, sector by sector.
    ballast.BALLAST_BYTES = space.BALLAST_BYTES = 4 * KIB
    del os.posix_fallocate  # The ballast is then written, which the shim can log.
    asyncio.run(main(sys.argv[1]))
