import asyncio
import threading

import pytest

from coordinator.pool import quorum
from tests.rig import BUCKET, KIB, MIB, noise, until

SIZES = pytest.mark.parametrize("size", [KIB, MIB], ids=["packed", "file"])


class Stall:
    """Holds up the writes of one disk, just before they would take effect."""

    def __init__(self, rig, monkeypatch):
        self.released, self.held = threading.Event(), []
        (directory,) = rig.nodes[0].directories.values()
        for name in "write_small", "commit":
            monkeypatch.setattr(directory.disk, name, self._delayed(getattr(directory.disk, name)))

    def _delayed(self, write):
        def delayed(*arguments):
            self.held.append(write)
            try:
                self.released.wait(30)
                write(*arguments)
            finally:
                self.held.pop()

        return delayed

    async def release(self):
        assert self.held
        self.released.set()
        await until(lambda: not self.held)


@SIZES
async def test_a_write_that_was_given_up_does_not_outlive_its_delete(rig, monkeypatch, size):
    monkeypatch.setattr(quorum, "STRAGGLER_SECONDS", 0.2)
    stall = Stall(rig, monkeypatch)
    await rig.put("key", noise(size))
    (segment,) = await rig.segments("key")
    await rig.store.delete(BUCKET, ["key"])
    collecting = asyncio.ensure_future(rig.collect())
    await asyncio.wait([collecting], timeout=0.5)
    await stall.release()
    await collecting
    assert not [name for name, _ in rig.shards_on_disks() if name.startswith(segment.id)]


@SIZES
async def test_a_write_does_not_outlive_its_coordinator(rig, monkeypatch, size):
    """It could land after the sweep that the next coordinator makes."""
    stall = Stall(rig, monkeypatch)
    (link,) = (link for link in rig.pool.disks.values() if link.row.node == "node0")
    before = {shard for shard in rig.shards_on_disks() if shard[1] == link.id}
    upload = asyncio.ensure_future(rig.put("key", noise(size)))
    await until(lambda: stall.held)
    upload.cancel()
    if batch := link._writes._task:
        batch.cancel()
    await asyncio.wait([upload])
    await rig.stop_coordinator()
    await stall.release()
    assert {shard for shard in rig.shards_on_disks() if shard[1] == link.id} == before
