"""The audit's tests that between them reach all of its queries, run again on PostgreSQL."""

# ruff: noqa: F401
import pytest

from tests.coordinator.upkeep.audit.test_auditor import test_a_scope_that_names_nothing_is_refused
from tests.coordinator.upkeep.audit.test_inventory import (
    test_a_segment_is_mended_from_shards_on_the_wrong_disks,
    test_a_stray_of_unknown_origin_is_kept_and_a_dead_one_is_collected,
    test_the_leftovers_of_a_crash_are_no_finding_and_are_swept_up,
)
from tests.coordinator.upkeep.audit.test_scrub import test_the_scrub_waits_for_its_period


@pytest.fixture
def make_rig(make_rig, postgres):
    return lambda disks=6, **settings: make_rig(disks, catalog=postgres.new_database(), **settings)
