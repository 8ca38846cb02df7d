import os
import subprocess
import sys

import pytest

from tests.needs import ROOT

SAMPLE = """
import pytest

@pytest.fixture
def browser():
    pass

def test_plain():
    pass

def test_by_fixture(browser):
    pass

@pytest.mark.needs("restic")
def test_by_mark():
    pass
"""


@pytest.fixture
def run_without_tools(tmp_path):
    (tmp_path / "test_sample.py").write_text(SAMPLE)
    bare = {"PATH": str(tmp_path), "PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}

    def run(*flags):
        command = [sys.executable, "-m", "pytest", "-p", "tests.needs", "-p", "xdist", *flags]
        return subprocess.run(
            command, cwd=tmp_path, env=os.environ | bare, capture_output=True, text=True
        )

    return run


@pytest.mark.parametrize("workers", ["0", "1"])
def test_groups_without_their_tools_are_left_out_and_named(run_without_tools, workers):
    done = run_without_tools("-n", workers)
    assert done.returncode == 0 and "1 passed" in done.stdout
    assert "chromium (1), restic (1)\n    Install their tools with: sudo tests/" in done.stdout


def test_where_nothing_may_be_left_out_a_missing_tool_is_a_failure(run_without_tools):
    done = run_without_tools("--leave-nothing-out")
    assert done.returncode == 1 and "1 passed, 2 errors" in done.stdout
    assert "group 'restic' cannot run" in done.stdout
