import os
import tempfile
from fnmatch import fnmatch
from pathlib import Path

import pytest

from tests.power_loss.medium import Medium, everything
from tests.power_loss.replay import check_all, check_files, cuts, record

MEMORY = "/dev/shm"

pytestmark = pytest.mark.needs("gcc")


@pytest.fixture(autouse=True)
def small_ballast(monkeypatch):
    """Each cut starts a coordinator, which would lay all of it."""
    monkeypatch.setattr("raidpoly.filesystem.ballast.BALLAST_BYTES", 4096)
    monkeypatch.setattr("nodes.disk.space.BALLAST_BYTES", 4096)


@pytest.fixture
def after():
    """Where each cut's files are laid out. Removing them from a drive would take half the time."""
    with tempfile.TemporaryDirectory(dir=MEMORY if os.access(MEMORY, os.W_OK) else None) as folder:
        yield Path(folder, "after")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return record(tmp_path_factory.mktemp("recording"))


def test_the_shim_misses_no_change(recording):
    medium = Medium(recording.root)
    for step in recording.steps:
        if step.kind != "n":
            medium.apply(step)
    real = {
        path.relative_to(recording.root): None if path.is_dir() else path.read_bytes()
        for path in recording.root.rglob("*")
        if not path.name.endswith("-shm")
    }
    assert medium.after_power_loss(everything) == real


@pytest.mark.parametrize("torn", [False, True], ids=["dropped", "torn"])
async def test_what_was_acknowledged_survives_every_cut(recording, after, torn):
    phases = await check_all(cuts(recording, torn=torn), after)
    assert min(phases[phase] for phase in ("write", "delete", "repair", "move", "patch")) >= 4


@pytest.mark.parametrize(
    "unsynced",
    ["*/incoming/*", "*/shards/??", "*/shards", "*/log/*.log", "catalog.sqlite-wal"],
)
async def test_leaving_out_any_kind_of_fsync_is_caught(recording, after, unsynced):
    broken = cuts(recording, torn=False, forgets_sync=lambda path: fnmatch(path, unsynced))
    first = next(cut for cut in broken if "replaced" in cut.allowed)
    with pytest.raises(AssertionError, match="after a cut"):
        await check_files(first, after)
