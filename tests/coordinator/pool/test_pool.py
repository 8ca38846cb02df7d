import asyncio
import time

from raidpoly.shards.marker import MARKER


async def test_a_pause_of_the_coordinator_does_not_use_up_the_time_that_nodes_have_to_answer(rig):
    await rig.pool.refresh()
    (rig.directory(0) / MARKER).unlink()
    node = rig.pool.nodes["node0"]

    async def pause_once_asked():
        await node.poll_now.wait()
        time.sleep(1.2)

    pausing = asyncio.create_task(pause_once_asked())
    await rig.pool.refresh(timeout_seconds=1)
    assert pausing.done()
    assert [link.row.node for link in rig.pool.disks.values() if not link.online] == ["node0"]
