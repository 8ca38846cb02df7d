import contextlib

import pytest

from tests.coordinator.api.console.browsing import User, chromium, link_to


@pytest.fixture(scope="module")
def browser():
    """Playwright's event loop must be gone before another module's async tests run."""
    with chromium() as browser:
        yield browser


@pytest.fixture
def make_user(browser):
    users = []
    with contextlib.ExitStack() as stack:

        def make(**options):
            context = stack.enter_context(contextlib.closing(browser.new_context(**options)))
            users.append(User(context))
            return users[-1]

        yield make
    assert [fault for user in users for fault in user.faults] == []


@pytest.fixture
def user(make_user, served):
    """Signed in as the administrator."""
    return make_user().open(link_to(served.rig.url))
