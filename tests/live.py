"""Clusters of real processes, and the `raidpoly` command run against them as a user would.

Fixtures (tests/conftest.py loads them):
- `cli`: the command with an empty home of its own. Whatever it starts is ended afterwards.
- `make_live(profile, disks=, allow_faults=, **coordinator_settings)` and `live`: a running
  cluster for one test.
- `shared_live`: one running cluster for all the tests of a module, which must leave it whole.

A cluster takes seconds of CPU to start, and "2+1" about half as long as the default "4+2".
"""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from raidpoly.client.admin import Admin
from raidpoly.client.home import Home
from raidpoly.local.launcher import LocalCluster, throwaway_cluster
from raidpoly.shards.profile import Profile

COMMAND = str(Path(sys.executable).with_name("raidpoly"))


def wait_for(condition, seconds=30):
    """Wait for a plain condition, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


class Cli:
    """`cli("ls", "bucket")` runs the command, checks how it ended, and returns the process."""

    def __init__(self, home):
        self.home = Home(home)
        self.cluster = LocalCluster(self.home)
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "RAIDPOLY_"))}
        self.env |= {"RAIDPOLY_HOME": str(self.home.path), "AWS_EC2_METADATA_DISABLED": "true"}
        self.env["XDG_CACHE_HOME"] = str(self.home.path / "cache")

    def __call__(self, *arguments, status=0, env=None, text=True, **options):
        """`status=None` accepts any exit status. Other options go to `subprocess.run`."""
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        done = subprocess.run(
            [COMMAND, *map(str, arguments)],
            env=self.env | (env or {}),
            capture_output=True,
            text=text,
            timeout=200,
            **options,
        )
        assert "Traceback" not in str(done.stderr), done.stderr
        assert status in (None, done.returncode), (done.returncode, done.stdout, done.stderr)
        return done

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)

    def popen(self, *arguments, **options):
        return subprocess.Popen([COMMAND, *map(str, arguments)], **({"env": self.env} | options))


class Live(Cli):
    """A running cluster. Call it to run the command; `cluster` kills and restarts processes."""

    def __init__(self, cluster):
        super().__init__(cluster.home.path)
        self.cluster = cluster
        self.connection = cluster.connection
        self.admin = Admin(self.connection)
        self.endpoint = self.connection.endpoint
        self.access_key, self.secret_key = self.connection.credentials
        self.aws_env = {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": self.access_key,
            "AWS_SECRET_ACCESS_KEY": self.secret_key,
            "AWS_DEFAULT_REGION": "us-east-1",
        }


@contextlib.contextmanager
def running(profile="4+2", *, disks=None, allow_faults=False, **settings):
    """Nodes are named node1, node2, and so on."""
    with throwaway_cluster(
        Profile.parse(profile), disks=disks, allow_faults=allow_faults, settings=settings
    ) as cluster:
        yield Live(cluster)


@pytest.fixture
def cli(tmp_path):
    cli = Cli(tmp_path / "home")
    yield cli
    cli.cluster.stop(kill=True)


@pytest.fixture
def make_live():
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(running(*arguments, **options))


@pytest.fixture
def live(make_live):
    return make_live()


@pytest.fixture(scope="module")
def shared_live():
    with running() as live:
        yield live
