import random
from collections import Counter

from coordinator.catalog.upkeep import changes
from raidpoly.protocol.reports.members import ChangeReport
from tests.administration import Operator
from tests.rig import until


async def settle(rig):
    """One pass notices a change, and the next acts on it."""
    for _ in range(2):
        await rig.cluster.rebalancer.background_pass()


async def data_by_disk(operator):
    stored = Counter()
    for segment in await operator.segments():
        if not segment.layout.record:
            stored.update(dict.fromkeys(segment.layout.disks, segment.seal.size / 2))
    return stored


async def test_a_new_disk_gets_its_share_by_itself_and_little_else_moves(make_rig):
    rig = await make_rig(3, profile="2+1", job_interval_seconds=0.1)
    generator = random.Random(1)
    operator = await Operator(rig).fill(generator.choice([20, 30, 100]) * 1000 for _ in range(80))
    minimum = (await data_by_disk(operator)).total() / 4
    new = await operator.add_node(3)

    async def ended():
        state = await rig.catalog.read(changes.rebalance)
        return new in state.places and not state.running and state

    state = await until(ended)
    stored = await data_by_disk(operator)
    assert min(stored.values()) > 0.93 * max(stored.values())
    assert 0.9 * minimum <= state.moved_bytes <= 1.2 * minimum
    await operator.assert_whole()


async def test_a_rebalance_waits_for_a_rebooting_node_and_resumes_after_a_restart(make_rig):
    rig = await make_rig(3, profile="2+1")
    operator = await Operator(rig).fill([20_000] * 60)
    await settle(rig)
    new = await operator.add_node(3)
    await rig.stop_nodes(0)
    await settle(rig)
    assert new not in await data_by_disk(operator)
    await rig.start_node(0)
    await rig.stop_coordinator()
    await rig.start_coordinator(background_bytes_per_second=50_000)
    await operator.post("rebalance")

    async def begun():
        return new in await data_by_disk(operator)

    await until(begun)
    (change,) = (await operator.status()).changes
    assert change.kind == "rebalance" and change.done < change.total
    await rig.stop_coordinator()
    await rig.start_coordinator(background_bytes_per_second=0)
    assert (await data_by_disk(operator))[new] < 400_000
    await settle(rig)
    assert set((await data_by_disk(operator)).values()) == {450_000}
    assert (await operator.run("rebalance", ChangeReport)).done == 0
    await operator.assert_whole()


async def test_a_new_zone_gets_a_shard_of_every_segment_and_record(make_rig, catalog_location):
    rig = await make_rig(3, profile="2+1", catalog=catalog_location)
    for number in range(3):
        await rig.stop_nodes(number)
        await rig.start_node(number, zone="ab"[number % 2])
    operator = await Operator(rig).fill([0, 0, 1, 3000, 3000])
    await settle(rig)
    status = await operator.status()
    assert status.survives.zones == 0 and "3 or more zones" in status.warnings[0]
    new = await operator.add_node(3, zone="c")
    await settle(rig)
    status = await operator.status()
    assert (status.survives.zones, status.warnings, status.changes) == (1, [], [])
    assert all(new in segment.layout.disks for segment in await operator.segments())
    await operator.assert_whole()
