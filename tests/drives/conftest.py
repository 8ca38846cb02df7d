import pytest

from tests.drives.drives import Drive
from tests.drives.rig import RigOnDrives


@pytest.fixture
def make_drives(tmp_path):
    drives = []

    def make(count, tmpfs=None):
        drives.extend(Drive(tmp_path / f"disk{number}", tmpfs) for number in range(count))
        return drives

    yield make
    for drive in drives:
        while drive.unmount("--lazy"):
            pass
        drive.image.unlink(missing_ok=True)


@pytest.fixture
async def on_drives(tmp_path, make_drives):
    """`await on_drives(6)` gives a cluster that holds some objects."""
    rigs = []

    async def start(count=6, tmpfs=None, **settings):
        rigs.append(rig := RigOnDrives(tmp_path, make_drives(count, tmpfs), **settings))
        await rig.start(count)
        await rig.store_objects()
        return rig

    yield start
    for rig in rigs:
        await rig.close()
