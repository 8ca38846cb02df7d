import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.live import running
from tests.needs import CLIENT_LIBRARIES
from tests.rig import MIB, noise
from tests.s3 import boto_client


@pytest.fixture(scope="module")
def cluster():
    """Six node processes. A test that kills some brings them back."""
    with running() as live:
        yield live


@pytest.fixture
def boto(cluster):
    return boto_client(cluster.endpoint, cluster.connection.credentials)


@pytest.fixture
def tool(cluster, tmp_path):
    """Runs a client that knows the endpoint and the keys, and nothing else. Returns its output."""

    def run(*command, **variables):
        env = {
            **cluster.aws_env,
            "AWS_EC2_METADATA_DISABLED": "true",
            "HOME": str(tmp_path),
            "LANG": "C.UTF-8",
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        }
        done = subprocess.run(
            list(map(str, command)),
            env=env | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert done.returncode == 0, (command, done.stdout, done.stderr)
        return done.stdout + done.stderr

    return run


@pytest.fixture
def script(tool):
    """Runs a file of tests/clients/scripts with one more package than the tests have.

    s3fs would hold botocore back, and beside awscrt boto3 no longer uses its own signer.
    """

    def run(package, name, *arguments, **variables):
        folder = CLIENT_LIBRARIES / package
        file = Path(__file__).with_name("scripts") / name
        return tool(sys.executable, file, *arguments, PYTHONPATH=str(folder), **variables)

    return run


@pytest.fixture
def tree(tmp_path):
    """Names whose order differs by locale and by encoding, and one file for a multipart upload."""
    names = ["a", "a b", "a+b", "a-b/c", "a.b", "a0/b/c", "B", "é", "\uff5a", "😀", "100%", "a&<b>"]
    sizes = {name: 1000 * number for number, name in enumerate(names)} | {"large": 11 * MIB}
    for name, size in sizes.items():
        path = tmp_path / "tree" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(noise(size, size))
    return tmp_path / "tree"
