import asyncio
import gc
import os
import signal
import tempfile

import pytest
import uvloop

from raidpoly.start_up import spare_needless_collections
from tests.memory import scratch_in_memory
from tests.rig import Rig

pytest_plugins = [
    "tests.needs",
    "tests.live",
    "tests.postgres",
    "tests.services",
    "tests.s3",
    "tests.released",
]

spare_needless_collections()
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# No test trusts a public authority, and parsing their certificates is a fifth of a command's time.
os.environ["SSL_CERT_FILE"] = os.devnull
# A shell's background job ignores SIGINT, and so would every command that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)
if "TMPDIR" not in os.environ and (scratch := scratch_in_memory()):
    os.environ["TMPDIR"] = tempfile.tempdir = scratch

# The files that take longest start first, so that no worker is left alone with one at the end.
LONGEST = [
    "hosts",
    "test_drill",
    "drives",
    "power_loss",
    "console",
    "damage/",
    "clients",
    "deploy",
    "upgrade",
    "tests/raidpoly/local",
    "tests/raidpoly/cli",
    "tests/raidpoly/codec",
    "tests/test_needs",
    "fuzz",
    "tests/format",
]


def pytest_collection_modifyitems(items):
    def rank(item):
        file = item.nodeid.partition("::")[0]
        return next((at for at, part in enumerate(LONGEST) if part in file), len(LONGEST))

    items.sort(key=rank)


def pytest_asyncio_loop_factories(item):
    """The services run on uvloop, which is also quicker. The library runs on its caller's loop."""
    is_library = item.nodeid.startswith("tests/raidpoly/")
    return {"loop": asyncio.new_event_loop if is_library else uvloop.new_event_loop}


@pytest.fixture(scope="module", autouse=True)
def frozen_heap():
    """Collecting a worker's whole heap can stop an in-process cluster for seconds under load."""
    gc.collect()
    gc.freeze()


@pytest.fixture
async def make_rig(tmp_path):
    """Starts in-process clusters: `await make_rig(disks, **coordinator_settings)`."""
    rigs = []

    async def make(disks=6, **settings):
        rigs.append(Rig(tmp_path / f"rig{len(rigs)}", **settings))
        return await rigs[-1].start(disks)

    yield make
    for rig in rigs:
        await rig.close()


@pytest.fixture
async def rig(make_rig):
    """Six nodes, profile 4+2, segments of 4 MiB, and one bucket."""
    return await make_rig()
