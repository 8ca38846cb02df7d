from tests import histories
from tests.disasters import live_a_little
from tests.format.independent_reader import read_cluster


async def test_the_documented_format_is_enough_to_read_any_four_disks(rig):
    expected = await live_a_little(rig)
    await histories.enable(rig, "other")
    await histories.share(rig, ("other", "small"), "other", "copy")
    await rig.store.delete("other", ["small"])
    await rig.store.set_tags("other", "small", {}, version="", authority=histories.ADMIN)
    expected["other", "copy"] = expected.pop(("other", "small"))
    await rig.close()
    for numbers in (0, 1, 2, 3), (5, 4, 2, 0):
        assert read_cluster(map(rig.directory, numbers)) == expected
