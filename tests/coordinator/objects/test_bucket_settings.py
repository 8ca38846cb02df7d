import pytest
from msgspec.structs import replace

from coordinator.catalog.namespace import buckets
from coordinator.errors import RefusedError
from coordinator.upkeep.recovery import recover
from raidpoly.protocol.reports.recovery import RecoverReport
from raidpoly.shards.bucket_settings import BucketSettings
from raidpoly.shards.profile import Profile
from tests.rig import BUCKET


async def test_settings_outlast_a_refusal_a_new_profile_and_the_catalog(make_rig):
    def refuse(_):
        raise RefusedError("no")

    rig = await make_rig(3, profile="1+1")
    await rig.store.create_bucket("other", settings=BucketSettings(versioning="Enabled"))
    await rig.store.change_settings(BUCKET, lambda old: replace(old, versioning="Suspended"))
    with pytest.raises(RefusedError):
        await rig.store.change_settings(BUCKET, refuse)
    await rig.store.recorder.commit(
        lambda tx, outbox: buckets.set_profile(tx, outbox, BUCKET, Profile(2, 1))
    )
    await rig.lose_catalog()
    await recover(rig.store, RecoverReport())
    found = await rig.catalog.read(buckets.list_all)
    assert [bucket.settings.versioning for bucket in found] == ["Suspended", "Enabled"]
