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


async def test_the_forecast_goes_by_the_groups_that_hold_the_data(make_faulty):
    rig = await make_faulty(7, allow_faults=False)
    supposed = (await rig.post("durability", Durability)).forecasts[0]
    await rig.put("one", b"one")
    real = (await rig.post("durability", Durability)).forecasts[0]
    larger = (await rig.post("durability", Durability, disks=600)).forecasts[0]
    assert (supposed.groups, real.groups, larger.groups) == (7, 1, 1600)
    assert real.mttdl_years != supposed.mttdl_years
