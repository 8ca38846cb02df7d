"""A cluster on such drives."""

import asyncio
import contextlib

from coordinator.api.admin import status
from coordinator.catalog.access.identity import Identity, Role
from tests.drives.drives import margin_on
from tests.rig import KIB, Rig, noise, until

OBJECTS = {f"key{n}": noise(size, n) for n, size in enumerate([4 * KIB, 300 * KIB] * 4)}
ADMINISTRATOR = Identity("test", Role.ADMIN, None)


class RigOnDrives(Rig):
    """Each disk is a drive of its own, and the background jobs run."""

    def __init__(self, root, drives, **settings):
        super().__init__(root, **{"job_interval_seconds": 0.1, **settings})
        self.drives = drives
        self.objects = {}

    async def start_node(self, number, **changes):
        await super().start_node(number, **{"probe_seconds": 0.2, **changes})

    async def store_objects(self, prefix=""):
        for key, data in OBJECTS.items():
            self.objects[prefix + key] = data
            await self.put(prefix + key, data)

    async def assert_whole(self):
        assert {key: await self.get(key) for key in self.objects} == self.objects

    async def status(self):
        return await status.describe(self.cluster, ADMINISTRATOR, None)

    async def true_margin(self):
        segments = [segment.id for key in self.objects for segment in await self.segments(key)]
        for _ in range(20):
            with contextlib.suppress(AssertionError):  # Repair was just appending to a log.
                return await asyncio.to_thread(margin_on, self.drives, segments)
        return margin_on(self.drives, segments)

    async def until_status(self, condition):
        """Then the margin that it reports must be no higher than the media's."""

        async def holds():
            return condition(report := await self.status()) and report

        report = await until(holds)
        assert report.survives.disks <= await self.true_margin()
        return report

    def disk_of(self, report, number):
        path = str(self.directory(number))
        return next(disk for disk in report.disks if disk.path == path)

    def conditions(self, report):
        return [self.disk_of(report, number).condition for number in range(len(self.drives))]
