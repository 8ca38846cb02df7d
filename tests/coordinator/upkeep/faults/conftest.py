import asyncio

import pytest

from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.protocol.signing import Credentials
from tests.rig import ACCESS_KEY, SECRET_KEY, Rig


class FaultyRig(Rig):
    async def post(self, route, result, **arguments):
        admin = Admin(Connection(self.url, Credentials(ACCESS_KEY, SECRET_KEY)))
        return await asyncio.to_thread(admin.post, f"simulate/{route}", result, **arguments)


@pytest.fixture
async def make_faulty(tmp_path):
    rigs = []

    async def make(disks=6, allow_faults=True):
        rigs.append(FaultyRig(tmp_path / f"rig{len(rigs)}"))
        return await rigs[-1].start(disks, allow_faults=allow_faults)

    yield make
    for rig in rigs:
        await rig.close()


@pytest.fixture
async def faulty(make_faulty):
    return await make_faulty()
