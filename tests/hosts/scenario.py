"""Three zones of two hosts go through packet loss, a partition and the death of a zone."""

import asyncio
import os
import random
import shutil
import sys
import time
from pathlib import Path

import raidpoly
from raidpoly.client.admin import Admin
from raidpoly.client.connection import Connection
from raidpoly.client.errors import NotFoundError, UnavailableError, UnreachableError
from raidpoly.protocol.reports.jobs import Job, RepairReport
from raidpoly.protocol.reports.members import Invitation, RetireReport
from raidpoly.protocol.reports.status import Status
from raidpoly.protocol.signing import Credentials
from tests.hosts.network import Network
from tests.rig import ACCESS_KEY, BUCKET, CLUSTER, SECRET_KEY, until

BIN = Path(sys.executable).parent
PATIENCE_SECONDS = 90


class Load:
    """Clients that write, overwrite, delete and read keys of their own, and check every read."""

    def __init__(self, client):
        self.acknowledged = 0
        self.possible = {}
        """What each key may hold: after a refused write, the old content or the new."""
        self._client = client
        self._stopping = False
        self._tasks = [asyncio.create_task(self._work(seed)) for seed in range(3)]

    async def goes_on(self, writes=12):
        goal = self.acknowledged + writes

        def reached():
            for task in self._tasks:
                assert not task.done(), task.result()
            return self.acknowledged >= goal

        await until(reached, PATIENCE_SECONDS)

    async def stop(self):
        self._stopping = True
        await asyncio.gather(*self._tasks)

    async def check(self, key):
        try:
            found = await self._client.get(BUCKET, key)
        except NotFoundError:
            found = None
        assert found in self.possible[key], f"{key} does not hold what was acknowledged"

    async def _work(self, seed):
        generator, keys = random.Random(seed), []
        while not self._stopping:
            choice = generator.random()
            if choice < 0.6 or not keys:
                keys.append(key := f"client{seed}/{len(keys)}")
            else:
                key = generator.choice(keys)
            size = generator.choice([0, 900, 40_000, 40_000, 400_000])
            data = None if choice > 0.85 else generator.randbytes(size)
            self.possible.setdefault(key, [None]).append(data)
            try:
                if data is None:
                    await self._client.delete(BUCKET, key)
                else:
                    await self._client.put(BUCKET, key, data)
            except UnavailableError:
                pass
            else:
                self.possible[key] = [data]
                self.acknowledged += 1
            await self.check(generator.choice(keys))
            await asyncio.sleep(0.3)


class Site:
    def __init__(self, root):
        self.root, self.network, self.hosts = root, Network(), {}
        self.coordinator = self.network.add_host()
        self.url = f"http://{self.coordinator.address}:9440"
        self.admin = Admin(Connection(self.url, Credentials(ACCESS_KEY, SECRET_KEY)))
        settings = {**CLUSTER, "access_key": ACCESS_KEY, "secret_key": SECRET_KEY}
        settings |= {"background_share": "1", "job_interval_seconds": "0.5"}
        self.coordinator.start(
            BIN / "raidpoly-coordinator",
            "--host",
            "0.0.0.0",
            "--profile",
            "3+3",
            "--catalog",
            root / "catalog.sqlite",
            env=os.environ | {f"RAIDPOLY_{k.upper()}": v for k, v in settings.items()},
        )

    async def status(self):
        try:
            return await asyncio.to_thread(self.admin.get, "status", Status)
        except UnreachableError:
            return None

    async def run(self, route, report, **arguments):
        job = await asyncio.to_thread(self.admin.post, route, Job, **arguments)
        return await asyncio.to_thread(self.admin.finish, job, report)

    def join(self, name, zone, *flags, disks=1):
        token = self.admin.post("node/token", Invitation, coordinators=[self.url], node=name).token
        directories = [self.root / name / f"disk{number}" for number in range(disks)]
        self.hosts[name] = self.network.add_host()
        self.hosts[name].start(
            BIN / "raidpoly-node",
            "--join",
            token,
            *directories,
            "--name",
            name,
            "--zone",
            zone,
            *flags,
        )

    async def until_online(self, count):
        async def counted():
            await asyncio.sleep(0.1)  # Each status polls every node.
            status = await self.status()
            return status and sum(disk.state != "offline" for disk in status.disks) == count

        await until(counted, PATIENCE_SECONDS)


async def main(root):
    def passed(phase):
        print(f"passed at {time.monotonic() - started:.0f} s: {phase}", flush=True)

    started, site = time.monotonic(), Site(root)
    await site.until_online(0)
    for zone in "abc":
        site.join(f"{zone}1", zone)
        site.join(f"{zone}2", zone, "--host", "0.0.0.0")
    await site.until_online(6)
    for node in (await site.status()).nodes:
        assert node.url.startswith(f"http://{site.hosts[node.name].address}:")
    async with raidpoly.Client(site.url, access_key=ACCESS_KEY, secret_key=SECRET_KEY) as client:
        site.admin.post("bucket/create", object, bucket=BUCKET)
        load = Load(client)
        await load.goes_on()
        status = await site.status()
        assert (status.survives.zones, status.warnings) == (1, [])
        passed("joining")

        for host in site.hosts.values():
            host.lose_packets(3)
        await load.goes_on(20)
        assert sum(host.lost_packets for host in site.hosts.values())
        for host in site.hosts.values():
            host.lose_packets(0)
        passed("packet loss")

        cut_off = [site.hosts["a1"], site.hosts["b2"]]
        for host in cut_off:
            host.lose_packets(100)
        await site.until_online(4)
        await load.goes_on()
        assert (await site.status()).degraded_segments
        for host in cut_off:
            host.lose_packets(0)
        await site.until_online(6)

        async def healed():
            return (await site.status()).health == "healthy"

        await until(healed, PATIENCE_SECONDS)
        passed("partition")

        for name in "c1", "c2":
            site.hosts[name].lose_power()
            shutil.rmtree(root / name)
        await site.until_online(4)
        await load.goes_on()
        site.join("d1", "d", disks=2)
        await site.until_online(6)
        for name in "c1", "c2":
            assert (await site.run("node/replace", RetireReport, node=name, successor="d1")).removed
        await load.stop()
        passed("dead zone")

        assert not (await site.run("repair", RepairReport)).degraded_segments
        status = await site.status()
        assert (status.health, status.survives.zones) == ("healthy", 1), status
        audit = await client.audit(deep=True)
        assert audit.verdict == "clean", audit
        for key in load.possible:
            await load.check(key)
        passed(f"nothing lost in {load.acknowledged} writes")


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
