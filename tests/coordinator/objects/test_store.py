import asyncio
import itertools
import random
import threading

import pytest

from coordinator.catalog.storage import segments
from coordinator.errors import NoSuchKeyError, RefusedError, TooFewDisksError, UnavailableError
from raidpoly.shards.geometry import Geometry
from raidpoly.shards.reader import UnreadableError
from tests.rig import BUCKET, KIB, MIB, flip, noise, until

BLOCK = 256 * KIB


async def test_sizes_on_each_side_of_every_edge_round_trip(rig):
    edges = [1, 4, 64 * KIB, BLOCK, MIB, 2 * MIB, 4 * MIB, 4 * MIB + BLOCK, 8 * MIB]
    for size in sorted({edge + step for edge in edges for step in (-1, 0, 1)}):
        data = noise(size, size)
        await rig.put(f"größe/{size}", data)
        assert await rig.get(f"größe/{size}") == data
    assert (await rig.health()).degraded_segments == 0


@pytest.mark.parametrize(("profile", "disks"), [("1+1", 2), ("3+2", 5), ("13+5", 18)])
async def test_ranges_are_right_with_m_nodes_down(make_rig, profile, disks):
    rig = await make_rig(disks, profile=profile)
    rng, objects = random.Random(1), {"small": noise(5001), "large": noise(5 * MIB + 77)}
    for key, data in objects.items():
        await rig.put(key, data)
    for down in [], range(rig.store.default_profile.m):
        await rig.stop_nodes(*down)
        for key, data in objects.items():
            for _ in range(25):
                start = rng.randrange(len(data))
                end = min(len(data), start + rng.choice([1, 100, BLOCK, 3 * MIB]))
                assert await rig.get(key, (start, end)) == data[start:end]


async def test_any_two_nodes_may_die(rig):
    objects = {"small": noise(3000), "large": noise(MIB + 5)}
    for key, data in objects.items():
        await rig.put(key, data)
    for pair in itertools.combinations(range(6), 2):
        await rig.stop_nodes(*pair)
        assert {key: await rig.get(key) for key in objects} == objects
        assert (await rig.health()).survives_disks == 0
        await asyncio.gather(*map(rig.start_node, pair))


async def test_too_few_shards_is_an_error_that_names_the_disks(rig):
    await rig.put("small", noise(3000))
    await rig.put("large", noise(2 * MIB))
    await rig.stop_nodes(0, 1, 2)
    for key, span in ("small", None), ("large", None), ("large", (5, MIB)):
        with pytest.raises(UnreadableError) as caught:
            await rig.get(key, span)
        assert all(str(rig.directory(number)) in str(caught.value) for number in range(3))


async def test_a_write_at_its_profile_settles_for_k_plus_one_and_no_fewer(make_rig):
    rig = await make_rig(narrow_writes=False)
    await rig.stop_nodes(0)
    await rig.put("key", b"old")
    assert (await rig.health()).segments_by_margin == {1: 1}
    await rig.stop_nodes(1)
    for data in b"new", noise(2 * MIB):
        with pytest.raises(TooFewDisksError, match="needs 5 disks and only 4"):
            await rig.put("key", data)
    assert await rig.get("key") == b"old"


async def test_a_spare_disk_stands_in_for_one_that_is_down(make_rig):
    rig = await make_rig(7)
    await rig.stop_nodes(3)
    for number in range(8):
        await rig.put(str(number), noise(100))
    assert (await rig.health()).segments_by_margin == {2: 8}


async def test_a_node_that_dies_during_an_upload_is_owed_its_shard(rig):
    data = noise(3 * MIB)

    async def body():
        yield data[: 2 * MIB]
        await rig.stop_nodes(2)
        yield data[2 * MIB :]

    async with rig.store.receive(BUCKET, "key", body()) as content:
        await rig.store.put(content, "etag", (await rig.put("other", b"")).attributes)
    assert await rig.get("key") == data
    assert (await rig.health()).segments_by_margin == {1: 1}


async def test_damage_in_every_shard_of_a_stripe_is_corrected(rig):
    data = noise(2 * MIB)
    await rig.put("key", data)
    (segment,) = await rig.segments("key")
    for index in range(6):
        flip(rig.shard_file(segment, index), BLOCK + 1000 * index, 500)
    assert await rig.get("key") == data
    assert await rig.get("key", (MIB + 10, MIB + 20)) == data[MIB + 10 : MIB + 20]
    assert (await rig.health()).degraded_segments == 1


async def test_each_stripe_needs_only_its_own_k_good_blocks(rig):
    data = noise(3 * MIB)
    await rig.put("key", data)
    (segment,) = await rig.segments("key")
    for index in range(6):
        flip(rig.shard_file(segment, index), index // 2 * BLOCK, 64)
    assert await rig.get("key") == data


async def test_damage_past_the_bound_is_an_error_and_spares_other_stripes(rig):
    data = noise(2 * MIB)
    await rig.put("key", data)
    (segment,) = await rig.segments("key")
    for index in range(3):
        flip(rig.shard_file(segment, index), 0, 64)
    with pytest.raises(UnreadableError):
        await rig.get("key")
    assert await rig.get("key", (MIB, 2 * MIB)) == data[MIB:]


@pytest.mark.parametrize("rotted", [[], [1], [0, 3]])
async def test_the_content_digest_serves_when_no_footer_survives(rig, rotted):
    data = noise(2 * MIB + 9)
    await rig.put("key", data)
    (segment,) = await rig.segments("key")
    for index in range(6):
        flip(
            rig.shard_file(segment, index),
            Geometry(segment.layout.profile, len(data)).payload_bytes + 90,
        )
    for index in rotted:
        flip(rig.shard_file(segment, index), 0, 64)
    assert await rig.get("key") == data


async def test_a_valid_shard_in_the_wrong_place_is_not_believed(rig):
    data = noise(MIB)
    await rig.put("key", data)
    (segment,) = await rig.segments("key")
    rig.shard_file(segment, 0).write_bytes(rig.shard_file(segment, 1).read_bytes())
    assert await rig.get("key") == data


async def test_rotten_parity_is_noticed_when_a_rebuild_from_it_fails(rig):
    data = noise(2 * MIB)
    await rig.put("key", data)
    (segment,) = await rig.segments("key")
    rig.shard_file(segment, 0).unlink()
    flip(rig.shard_file(segment, 4), BLOCK, 64)
    assert await rig.get("key") == data
    await rig.store.readers.damage_recorded()
    assert (await rig.segments("key"))[0].layout.owed == {0, 4}


async def test_a_read_goes_round_a_hung_disk(rig):
    data = noise(2 * MIB)
    await rig.put("key", data)
    (segment,) = await rig.segments("key")
    _, disk = rig.nodes[rig.node_of(segment.layout.disks[0])].find(segment.layout.disks[0])
    released, real_open = threading.Event(), disk.open
    disk.open = lambda name, **options: released.wait() and real_open(name, **options)
    try:
        assert await rig.get("key") == data
    finally:
        released.set()
    assert (await rig.health()).degraded_segments == 0


async def test_an_upload_that_breaks_off_leaves_nothing(rig):
    before = rig.shards_on_disks()

    async def body():
        yield noise(6 * MIB)
        raise ConnectionResetError

    with pytest.raises(ConnectionResetError):
        async with rig.store.receive(BUCKET, "key", body()):
            pass
    with pytest.raises(NoSuchKeyError):
        await rig.get("key")
    await rig.collect()
    assert rig.shards_on_disks() == before
    await until(lambda: not list(rig.root.glob("disk*/incoming/*")))


async def test_one_of_many_conditional_writes_wins(rig):
    def absent(current):
        if current:
            raise RefusedError("taken")

    puts = (rig.put("lock", b"%d" % number, condition=absent) for number in range(20))
    results = await asyncio.gather(*puts, return_exceptions=True)
    (winner,) = (n for n, result in enumerate(results) if not isinstance(result, RefusedError))
    assert await rig.get("lock") == b"%d" % winner


async def test_an_outdated_catalog_is_noticed_and_deletes_nothing(rig):
    await rig.put("old", b"old")
    await rig.store.delete(BUCKET, ["old"])
    await rig.stop_coordinator()
    backup = (rig.root / "catalog.sqlite").read_bytes()
    await rig.start_coordinator()
    await rig.put("new", b"new")
    await rig.stop_coordinator()
    (rig.root / "catalog.sqlite").write_bytes(backup)
    before = rig.shards_on_disks()
    await rig.start_coordinator()
    for operation in rig.put("key", b"data"), rig.collect(), rig.repair():
        with pytest.raises(UnavailableError, match="raidpoly recover"):
            await operation
    assert rig.shards_on_disks() == before


async def test_a_writer_taken_for_dead_cannot_commit_its_upload(rig):
    attributes = (await rig.put("other", b"")).attributes
    async with rig.store.receive(BUCKET, "key", _one(b"data")) as content:
        await rig.catalog.write(lambda tx: tx.sql.run("UPDATE writers SET state = 'closed'"))
        with pytest.raises(UnavailableError, match="lost its lease"):
            await rig.store.put(content, "etag", attributes)
    assert await rig.catalog.read(segments.get, content.segments[0].id) is None
    await rig.put("key", b"again")
    assert await rig.get("key") == b"again"


async def _one(data):
    yield data
