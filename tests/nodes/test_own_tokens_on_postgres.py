"""The queries behind nodes' tokens and limited keys, run again on PostgreSQL."""

# ruff: noqa: F401
import pytest

from tests.coordinator.api.auth.test_limited_keys import (
    cluster,
    test_it_still_sees_the_health_of_its_own_data,
)
from tests.nodes.test_own_tokens import (
    site,
    test_removal_ends_a_token_even_if_the_name_returns_or_never_joined,
)


@pytest.fixture
def make_rig(make_rig, postgres_url):
    return lambda disks, **settings: make_rig(disks, catalog=postgres_url, **settings)


@pytest.fixture
def serve(serve, postgres_url):
    return lambda disks, **settings: serve(disks, catalog=postgres_url, **settings)
