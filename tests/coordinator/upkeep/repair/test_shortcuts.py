"""Repair moves little more than what is damaged, or than the shard that changes its disk."""

import errno
import os

import pytest

from coordinator.catalog.storage import members
from coordinator.topology.disks import Membership
from nodes.api.calls import CALLS
from nodes.api.channel import Channel
from nodes.disk.disk import Disk
from nodes.disk.stored_shard import StoredShard
from raidpoly.protocol.messages import Changed, NodeError
from raidpoly.protocol.patch_messages import Patch
from raidpoly.protocol.peer import Connection
from raidpoly.shards.footer import Footer
from tests.coordinator.upkeep.audit.scenes import audit, name_of, payload_of, stored
from tests.disasters import forge_shard
from tests.rig import KIB, MIB, flip, noise

DATA = noise(4 * MIB - 5)
SHARD_BYTES, BLOCK_BYTES = MIB, 256 * KIB


@pytest.fixture
def moved(monkeypatch):
    """Holds the length of all that goes to the nodes, and of all that their disks answer."""
    lengths = []

    def count(owner, name, length_of):
        method = getattr(owner, name)

        def counting(self, *arguments):
            lengths.append(length_of(arguments[-1]))
            return method(self, *arguments)

        monkeypatch.setattr(owner, name, counting)

    count(Connection, "send", lambda pieces: sum(map(len, pieces)))
    count(Channel, "reply", len)
    count(Channel, "reply_from_file", int)
    return lengths


async def is_whole(rig):
    return (await rig.health()).degraded_segments == 0 and not (
        await audit(rig, deep=True)
    ).findings


async def drain(rig, disk):
    await rig.catalog.write(members.change_membership, [disk], Membership.DRAINING)
    await rig.pool.sync()
    return await rig.repair()


async def test_one_rotted_byte_in_64_mib_moves_under_4_mib_with_the_audit(make_rig, moved):
    rig = await make_rig(segment_bytes=64 * MIB)
    file = rig.shard_file(await stored(rig, data=noise(MIB) * 64), 1)
    original = file.read_bytes()
    flip(file, 9 * MIB)
    moved.clear()
    report = await audit(rig, repair=True)
    assert ([f.mended for f in report.findings], file.read_bytes() == original) == ([True], True)
    assert MIB < sum(moved) < 4 * MIB


HARM = {
    "last block": lambda file: flip(file, SHARD_BYTES - 2),
    "two blocks": lambda file: flip(file, BLOCK_BYTES - 1, 2),
    "footer": lambda file: flip(file, SHARD_BYTES + 40),
    "cut short": lambda file: os.truncate(file, SHARD_BYTES - 9),
    "too long": lambda file: file.write_bytes(file.read_bytes() + b"\0"),
    "forged": forge_shard,
}


async def test_only_the_damaged_blocks_are_sent_whatever_the_damage(rig):
    segment = await stored(rig, data=DATA)
    for index, (kind, harm) in enumerate(HARM.items()):
        original = (file := rig.shard_file(segment, index)).read_bytes()
        harm(file)
        written = (await audit(rig, repair=True)).repair.written_bytes
        assert file.read_bytes() == original and 0 < written < 3 * BLOCK_BYTES, kind


async def test_a_sector_that_cannot_be_read_is_patched(rig, monkeypatch):
    file = rig.shard_file(await stored(rig, data=DATA), 2)
    original, inode, read = file.read_bytes(), file.stat().st_ino, StoredShard.read

    def failing(self, offset, length):
        is_that_file = isinstance(self.content, int) and os.fstat(self.content).st_ino == inode
        if is_that_file and offset <= BLOCK_BYTES < offset + length:
            raise OSError(errno.EIO, "Input/output error")
        return read(self, offset, length)

    monkeypatch.setattr(StoredShard, "read", failing)
    assert (await audit(rig, repair=True)).repair.written_bytes < 2 * BLOCK_BYTES
    assert file.read_bytes() == original and await is_whole(rig)


async def test_a_patch_that_is_cut_off_or_wrong_leaves_the_shard_as_it_was(rig, monkeypatch):
    segment = await stored(rig, data=DATA)
    file, link = rig.shard_file(segment, 0), rig.pool.disks[segment.layout.disks[0]]
    footer, block = Footer.decode(file.read_bytes()).encode(), file.read_bytes()[:BLOCK_BYTES]
    flip(file, 7)
    damaged, seen, append = file.read_bytes(), [], Disk.append
    for blocks in [], [(0, block[:-1])], [(1, block)]:
        with pytest.raises(NodeError, match="is damaged"):
            await link.call("patch", Patch(footer, blocks), Changed)

    def watched(self, draft, piece):
        append(self, draft, piece)
        seen.append(file.read_bytes() == damaged)  # As a crash here would leave it.

    monkeypatch.setattr(Disk, "append", watched)
    await link.call("patch", Patch(footer, [(0, block)]), Changed)
    assert (seen, list(rig.root.glob("disk*/incoming/*"))) == ([True] * 5, [])
    assert await is_whole(rig)


async def test_a_node_that_cannot_patch_gets_the_whole_shard(make_rig, monkeypatch):
    monkeypatch.delitem(CALLS, "examine")
    rig = await make_rig()
    flip(rig.shard_file(segment := await stored(rig, data=DATA), 0), 7)
    assert (await audit(rig, repair=True)).repair.written_bytes == payload_of(segment)


@pytest.mark.parametrize("size", [3000, 900 * KIB, len(DATA)])
async def test_a_shard_that_had_a_passing_read_error_is_checked(rig, monkeypatch, moved, size):
    segment, open_shard = await stored(rig, data=DATA[:size]), Disk.open

    def failing(self, name, **options):
        if name == name_of(segment, 0):
            raise OSError(errno.EIO, "Input/output error")
        return open_shard(self, name, **options)

    with monkeypatch.context() as passing:
        passing.setattr(Disk, "open", failing)
        passing.setattr(Disk, "open_small", lambda *_, **__: {})
        assert await rig.get("file") == DATA[:size]
    assert (await rig.health()).segments_by_margin == {1: 1}
    moved.clear()
    rig.pool.disks[segment.layout.disks[0]].read_failed()  # As after a connection that broke.
    assert (await rig.repair()).written_bytes == 0
    assert sum(moved) < 0.6 * size + 16 * KIB and await is_whole(rig)


@pytest.mark.parametrize("size", [200 * KIB, len(DATA)])
async def test_a_drain_copies_each_shard(make_rig, moved, size):
    rig = await make_rig(7)
    segment = await stored(rig, data=DATA[:size])
    moved.clear()
    await drain(rig, leaving := segment.layout.disks[4])
    assert 0 < sum(moved) - 2 * payload_of(segment) < 16 * KIB
    await rig.collect()
    assert leaving not in {disk for _, disk in rig.shards_on_disks()} and await is_whole(rig)


@pytest.mark.parametrize("harm", [HARM["last block"], HARM["footer"], forge_shard, os.unlink])
async def test_a_drain_never_copies_damage(make_rig, harm):
    rig = await make_rig(7)
    segment = await stored(rig, data=DATA)
    original = rig.shard_file(segment, 4).read_bytes()
    harm(rig.shard_file(segment, 4))
    await drain(rig, segment.layout.disks[4])
    (after,) = await rig.segments("file")
    assert after.layout != segment.layout and rig.shard_file(after, 4).read_bytes() == original
