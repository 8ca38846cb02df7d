"""The release that wrote format 1, installed from the git history."""

import os
import subprocess
import sys

import pytest

from tests.needs import RELEASED_COMMIT, ROOT


def install(folder):
    """Returns the environment under which our commands run that release instead."""
    source, target = folder / "source", folder / "installed"
    source.mkdir()
    archive = ["git", "-C", ROOT, "archive", RELEASED_COMMIT]
    tree = subprocess.run(archive, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", source], input=tree, check=True)
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    # With no compiler it runs on NumPy, which spares the build.
    command = [sys.executable, "-m", "pip", "install", *options, source]
    subprocess.run(command, env=os.environ | {"CC": "false"}, check=True, capture_output=True)
    return {"PYTHONPATH": str(target), "PYTHONSAFEPATH": "1"}


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    return install(tmp_path_factory.mktemp("released"))
