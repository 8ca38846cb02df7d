"""A small cluster whose catalog a test is about to harm, and the checks that follow."""

from coordinator.api.admin.status import describe
from coordinator.catalog.access import keys
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import listing
from coordinator.upkeep.recovery import recover
from raidpoly.protocol.reports.recovery import RecoverReport
from tests.rig import BUCKET, noise

OBJECTS = {"a": noise(900, 1), "b": noise(900, 2), "c" * 1024: noise(900, 3)}


def new_key(number, buckets=None):
    identity = Identity(f"RP{number:018}", Role.READ_WRITE, buckets)
    return keys.AccessKey(identity, f"{number:040}", f"key {number}", 10**18 + number)


async def filled(make_rig, **settings):
    rig = await make_rig(2, profile="1+1", **settings)
    await rig.cluster.members_recorder.record()
    for key, data in OBJECTS.items():
        await rig.put(key, data)
    for number in 1, 2:
        await rig.catalog.write(keys.insert, new_key(number))
    await rig.catalog.write(keys.revoke, new_key(2).identity.access_key)
    return rig


async def listed(rig):
    page = await rig.catalog.read(listing.list_objects, listing.Scope(BUCKET, "", "", "", 100))
    return {entry.key: entry.size for entry in page.items}


async def status_of(rig):
    return await describe(rig.cluster, Identity("admin", Role.ADMIN), None)


async def assert_recovers(rig, expected=OBJECTS):
    report = RecoverReport()
    await recover(rig.store, report)
    assert report.needed and report.whole
    assert {key: await rig.get(key) for key in await listed(rig)} == expected
    assert (await status_of(rig)).catalog == "sound"
    await rig.catalog.verify()
    return report
