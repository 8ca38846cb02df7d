"""A change of membership is on the disks when it is reported. No background job runs here."""

import contextlib
import shutil

from raidpoly.recovery.survey import Survey
from tests.administration import Operator


async def assert_recorded(rig):
    online = [link for link in rig.pool.disks.values() if link.online]
    with contextlib.closing(Survey(online)) as survey:
        await survey.take()
        assert survey.cluster
        recorded = {member.disk: member.state for member in survey.cluster.members}
    assert recorded == {disk: link.row.membership.value for disk, link in rig.pool.disks.items()}


async def test_every_change_is_on_the_disks_before_its_answer(make_rig):
    rig = await make_rig(5, profile="1+1")
    operator = await Operator(rig).fill([2000] * 3)
    first, second, third = map(operator.disk_of, range(3))
    changes = [
        (operator.post, "disk/add", {"node": "node4", "path": str(rig.root / "added")}),
        (operator.post, "disk/drain", {"disk": first}),
        (operator.post, "disk/undrain", {"disk": first}),
        (operator.run, "node/drain", {"node": "node0"}),
        (operator.post, "node/undrain", {"node": "node0"}),
        (operator.run, "disk/replace", {"disk": second, "path": str(rig.root / "new")}),
        (operator.run, "disk/remove", {"disk": third}),
        (operator.run, "node/replace", {"node": "node3", "successor": "node4"}),
        (operator.run, "node/remove", {"node": "node0"}),
    ]
    for send, route, arguments in changes:
        await send(route, **arguments)
        await assert_recorded(rig)


def test_a_replaced_disk_stays_out_and_a_change_that_the_disks_lack_is_told(make_live, tmp_path):
    live = make_live("1+1", job_interval_seconds=1e6)
    old, kept = live.cluster.disks
    live("put", "-", "bucket/key", input="content")
    live("disk", "replace", old.id, tmp_path / "new")
    added = live.json("disk", "add", tmp_path / "added")["id"]
    live.cluster.stop(kill=True)
    for file in live.home.path.glob("catalog.sqlite*"):
        file.unlink()
    shutil.rmtree(tmp_path / "added")
    live("recover", status=None)
    live.cluster.start(settings={"job_interval_seconds": 1e6})
    listed = {disk["id"]: disk["membership"] for disk in live.json("disk", "list", "--removed")}
    assert (listed[old.id], listed[added]) == ("removed", "active")

    live.cluster.kill(kept.node)
    assert "not on the disks yet" in live("disk", "remove", added, "--force").stderr
