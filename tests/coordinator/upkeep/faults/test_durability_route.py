import pytest

from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.simulate import Durability
from raidpoly.shards.profile import Profile


async def test_the_route_fills_gaps_from_the_cluster(make_faulty):
    rig = await make_faulty(7, allow_faults=False)
    await rig.store.create_bucket("other", Profile(2, 3))
    scenario = (await rig.post("durability", Durability, annual_failure_rate=0.05)).scenario
    assert (scenario.profiles, scenario.disks) == (["4+2", "2+3"], 7)
    assert scenario.disk_bytes == next(iter(rig.pool.disks.values())).status.total_bytes // 7
    assert scenario.annual_failure_rate == 0.05
    with pytest.raises(RaidpolyError, match="needs 6 disks"):
        await rig.post("durability", Durability, disks=5)
    with pytest.raises(RaidpolyError, match="Bad arguments"):
        await rig.post("durability", Durability, disk=5)
