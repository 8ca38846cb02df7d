"""What an operator does to an in-process cluster, through its admin API."""

import asyncio

from coordinator.catalog.storage import segments
from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.members import RetireReport
from raidpoly.protocol.reports.status import Status
from raidpoly.protocol.signing import Credentials
from raidpoly.shards.marker import format_disk
from tests.rig import ACCESS_KEY, CLUSTER, SECRET_KEY, noise


class Operator:
    def __init__(self, rig):
        self.rig = rig
        self.admin = Admin(Connection(rig.url, Credentials(ACCESS_KEY, SECRET_KEY)))
        self.objects = {}

    async def get(self, route, kind=object, **arguments):
        return await asyncio.to_thread(self.admin.get, route, kind, **arguments)

    async def post(self, route, kind=object, **arguments):
        return await asyncio.to_thread(self.admin.post, route, kind, **arguments)

    async def run(self, route, report=RetireReport, **arguments):
        job = await self.post(route, Job, **arguments)
        return await asyncio.to_thread(self.admin.finish, job, report)

    async def status(self):
        return await self.get("status", Status)

    async def fill(self, sizes):
        new = {f"key{n:03}": noise(size, n) for n, size in enumerate(sizes, len(self.objects))}
        await asyncio.gather(*(self.rig.put(key, data) for key, data in new.items()))
        self.objects |= new
        return self

    async def add_node(self, number, **settings):
        marker = format_disk(self.rig.directory(number), CLUSTER["cluster_id"])
        await self.rig.start_node(number, **settings)
        return marker.disk

    def disk_of(self, number):
        return next(disk for disk in self.rig.pool.disks if self.rig.node_of(disk) == number)

    async def segments(self):
        return await self.rig.catalog.read(segments.page, b"", 10_000)

    async def assert_readable(self):
        found = await asyncio.gather(*map(self.rig.get, self.objects))
        assert found == list(self.objects.values())

    async def assert_whole(self):
        """Readable and fully protected, with each record beside its data."""
        health = await self.rig.health()
        assert (health.degraded_segments, health.degraded_records) == (0, 0)
        await self.assert_readable()
        by_id = {segment.id: segment for segment in await self.segments()}
        for segment in by_id.values():
            assert segment.layout.disks == by_id[segment.anchor or segment.id].layout.disks
