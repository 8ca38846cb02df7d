"""Tests of the layers above the catalog, run again on PostgreSQL.

Those about damaged bytes would add nothing. Audits and membership have their own such runs.
"""

# ruff: noqa: F401
import pytest

from tests import histories
from tests.coordinator.api.auth.test_keys import test_revoking_a_key_ends_it_and_its_urls_at_once
from tests.coordinator.api.s3.test_listings import (
    filled,
    test_pages_add_up_to_the_keys_in_utf8_order,
    test_uploads_are_listed_by_key_then_age_in_pages,
)
from tests.coordinator.api.s3.test_multipart import test_a_refused_completion_leaves_the_upload_open
from tests.coordinator.api.s3.test_versions import (
    locked,
    test_a_copy_of_an_old_version_moves_no_data_and_leaves_its_lock_behind,
    test_a_delete_hides_a_key_until_its_marker_is_removed,
    test_a_suspended_bucket_replaces_only_the_null_version,
    test_pages_of_any_size_add_up_also_while_what_they_list_is_deleted,
    versioned,
)
from tests.coordinator.objects.test_store import (
    test_a_write_at_its_profile_settles_for_k_plus_one_and_no_fewer,
    test_a_writer_taken_for_dead_cannot_commit_its_upload,
    test_an_upload_that_breaks_off_leaves_nothing,
    test_one_of_many_conditional_writes_wins,
)
from tests.coordinator.upkeep.repair.test_reconciler import (
    test_a_degraded_write_is_completed_in_the_background,
    test_a_loss_ends_when_its_disks_come_back,
    test_a_tombstone_stays_while_an_offline_disk_holds_the_old_record,
    test_collection_does_not_break_a_read_in_progress,
    test_deleted_and_overwritten_data_is_collected_with_its_tombstones,
    test_what_cannot_be_mended_is_listed_and_its_shards_are_kept,
)
from tests.coordinator.upkeep.test_restore import (
    test_a_folder_goes_back_with_no_data_moved_and_that_can_be_undone,
)
from tests.rig import BUCKET
from tests.s3 import serving


@pytest.fixture(scope="module")
def served(tmp_path_factory, postgres_server):
    catalog = postgres_server.running().new_database()
    with serving(tmp_path_factory.mktemp("served"), 3, profile="2+1", catalog=catalog) as served:
        yield served


@pytest.fixture
def make_rig(make_rig, postgres):
    return lambda disks=6, **settings: make_rig(disks, catalog=postgres.new_database(), **settings)


async def test_a_recovery_finds_the_versions_that_share_a_null_versions_data(make_rig, postgres):
    rig = await make_rig(2, profile="1+1")
    await rig.put("key", b"shared")
    await histories.enable(rig)
    await histories.share(rig, (BUCKET, "key"), BUCKET, "key")
    listed = await histories.entries(rig)
    await histories.lose_and_recover(rig, catalog=postgres.new_database())
    await rig.catalog.verify()
    assert await histories.entries(rig) == listed
