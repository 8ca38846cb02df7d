"""A drill of two coordinators on PostgreSQL, in network namespaces. Clients use both throughout.

In turn: an upgrade from the last release, faults of the network, the coordinators and the
database, and the faults of `raidpoly simulate drill`. Its checks are that drill's too.
"""

import asyncio
import contextlib
import contextvars
import json
import math
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import psycopg

from coordinator.catalog.engines.postgres import WRITE_LOCK
from raidpoly.client.admin import Admin
from raidpoly.client.running import COORDINATOR
from raidpoly.client.transport import Transport
from raidpoly.client.upload import create_bucket
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.simulate import DrillReport, Violation
from raidpoly.shards.profile import Profile
from raidpoly.simulation.drill import tracebacks
from raidpoly.simulation.fault_runner import FaultRunner
from raidpoly.simulation.final_checks import FinalChecks
from raidpoly.simulation.history import check_history
from raidpoly.simulation.schedule import make_schedule
from raidpoly.simulation.versions import VersionsClient
from raidpoly.simulation.workload import BUCKET, COLD_KEYS, Workload
from tests.hosts.isolation import run_isolated
from tests.hosts.site import COORDINATORS, DATABASE_HOST, PATIENCE_SECONDS, Site
from tests.rig import until

MISHAPS = [
    "cut from the database",
    "cut from everything",
    "cut from some nodes",
    "node cut off",
    "packet loss",
    "coordinator killed",
    "coordinator paused",
    "worker killed",
    "standby away",
    "database restarted",
]
# The longest outlasts a lease, a stalled holder's lock and the wait for a standby.
DURATIONS_SECONDS = [0.5, 2.0, 7.0]
WRITES_BETWEEN = 5

through = contextvars.ContextVar("through", default=COORDINATOR)


class Plan(msgspec.Struct):
    seed: int
    profile: str
    workers: int
    mishaps: list[tuple[str, float]]
    """Each with how long it lasts."""
    seconds: float
    """Of the faults of `raidpoly simulate drill`."""
    release: dict[str, str] | None = None
    """The variables that run the release to upgrade from."""
    clients: int = 6
    pause_seconds: float = 0.05
    """Before each request."""


def plan_of(seed, profile, seconds, release):
    """Each has a partition and a failover. One seed in four begins with an upgrade."""
    chance = random.Random(f"site {seed}")
    kinds = [chance.choice(MISHAPS[:4]), "failover", *chance.sample(MISHAPS, 2)]
    mishaps = [(kind, chance.choice(DURATIONS_SECONDS)) for kind in chance.sample(kinds, 4)]
    workers = 2 if "worker killed" in kinds else chance.choice([1, 1, 2])
    return Plan(seed, str(profile), workers, mishaps, seconds, release if seed % 4 == 1 else None)


def run_in_namespaces(plan, directory):
    """Returns the report. The logs are left in the directory."""
    directory.chmod(0o711)  # PostgreSQL runs as another user.
    (directory / "plan.json").write_bytes(msgspec.json.encode(plan))
    try:
        run_isolated("tests.hosts.drill", directory, seconds=600)
    except subprocess.SubprocessError as error:
        broken = [Violation(kind="crash", detail=f"the drill ended with {type(error).__name__}")]
        return DrillReport(seed=plan.seed, profile="", disks=0, seconds=0, violations=broken)
    return msgspec.json.decode((directory / "report.json").read_bytes(), type=DrillReport)


class EitherCoordinator:
    """A transport to the coordinator that the calling task goes `through`."""

    def __init__(self, site, pause_seconds):
        self.each = {name: Transport(to, retries=0) for name, to in site.connections.items()}
        self.connection, self.document = site.connection, self.each[COORDINATOR].document
        self._pause_seconds = pause_seconds

    async def request(self, *arguments, **options):
        await asyncio.sleep(self._pause_seconds)
        return await self.each[through.get()].request(*arguments, **options)


class SiteDrill:
    def __init__(self, site, plan, report, log):
        self.site, self.plan, self.report, self._log = site, plan, report, log
        self.chance = random.Random(f"mishaps {plan.seed}")
        self.transport = EitherCoordinator(site, plan.pause_seconds)
        self.workload = Workload(self.transport, report, self.note)
        self.stop = asyncio.Event()
        self.tasks = []
        self.barriers = []

    def note(self, line):
        print(f"{time.strftime('%T')} {self.workload.now():8.3f} {line}", file=self._log)

    async def run(self):
        site, plan, report, workload = self.site, self.plan, self.report, self.workload
        site.releases = dict.fromkeys(site.hosts, plan.release)
        await asyncio.to_thread(site.restart)
        await create_bucket(self.transport, BUCKET)
        for key in COLD_KEYS:
            await workload.attempt("put", workload.put(key, self.chance))
        self.tasks = [asyncio.create_task(self.be_client(n)) for n in range(plan.clients)]
        self.tasks.append(asyncio.create_task(asyncio.to_thread(self.keep_passing_barriers)))
        versions = VersionsClient(self.transport, workload, random.Random(self.chance.random()))
        checks = FinalChecks(site, workload, PATIENCE_SECONDS)
        try:
            if plan.release:
                await self.upgrade()
            await versions.prepare()
            self.tasks.append(asyncio.create_task(versions.run(self.stop)))
            for kind, seconds in plan.mishaps:
                await self.go_through(kind, seconds)
            profile = Profile.parse(plan.profile)
            faults = FaultRunner(site, workload, report, self.note)
            await faults.run(make_schedule(plan.seed, plan.seconds, profile, report.disks))
            for name in site.hosts.keys() - faults.killed:
                assert site.is_running(name), f"{name} has ended"
            self.note("the faults stop")
            self.stop.set()
            await checks.end_faults()
            await asyncio.gather(*self.tasks)
            report.violations += await checks.check_healing()
            await versions.check_all()
            await versions.remove_all()
            report.violations += await checks.check_leaks()
        except (RaidpolyError, AssertionError) as error:
            workload.violate("not-healed", None, repr(error))
        finally:
            self.stop.set()
            for task in self.tasks:
                task.cancel()
            await asyncio.gather(*self.tasks, return_exceptions=True)
            await asyncio.gather(*(each.close() for each in self.transport.each.values()))
        for key, history in workload.histories.items():
            report.violations += check_history(key, list(map(self.with_doubt, history)))

    async def be_client(self, number):
        through.set(COORDINATORS[number % 2])
        await self.workload.run_client(random.Random(f"{self.plan.seed} {number}"), self.stop)

    def keep_passing_barriers(self):
        """Whoever gets the catalog's lock comes after each commit that was under way."""
        while not self.stop.is_set():
            began = self.workload.now()
            with contextlib.suppress(psycopg.Error):
                self.site.primary.query(
                    f"SET lock_timeout = 200; SELECT pg_advisory_xact_lock({WRITE_LOCK})"
                )
                self.barriers.append((began, self.workload.now()))
            time.sleep(0.5)

    def with_doubt(self, operation):
        """A commit whose answer was lost may still go through, until the next barrier."""
        if operation.certain:
            return operation
        ends = (ended for began, ended in self.barriers if began > operation.ended)
        return operation._replace(ended=next(ends, math.inf))

    async def upgrade(self):
        """As docs/operations.md tells."""
        site, admin = self.site, Admin(self.site.connection)
        for names in *([node] for node in site.nodes), COORDINATORS:
            self.note(f"upgrade: {', '.join(names)}")
            await asyncio.to_thread(site.stop, *names)
            site.releases |= dict.fromkeys(names, None)
            await asyncio.to_thread(site.restart, *names)
            await asyncio.to_thread(lambda: admin.finish(admin.post("repair", Job), object))
            await self.writes_go_on()
        self.report.faults["upgrade"] = 1

    async def go_through(self, kind, seconds):
        name = self.chance.choice(COORDINATORS)
        self.note(f"{kind}: {name}, for {seconds} s")
        mend = await asyncio.to_thread(self.cause, kind, name)
        await asyncio.sleep(seconds)
        await asyncio.to_thread(mend)
        self.note(f"{kind}: over")
        self.report.faults[kind] = self.report.faults.get(kind, 0) + 1
        await self.writes_go_on()

    def cause(self, kind, name):
        """Returns what ends it."""
        site, chance = self.site, self.chance
        host, pid = site.hosts[name], site.processes[name].pid
        workers = list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))
        match kind:
            case "cut from the database":
                host.cut_off(DATABASE_HOST, ports=[site.primary.port, site.standby.port])
            case "cut from some nodes":
                nodes = chance.sample(site.nodes, chance.randint(1, len(site.nodes)))
                host.cut_off(*(site.hosts[node].address for node in nodes))
            case "node cut off":
                (host := site.hosts[chance.choice(site.nodes)]).lose_packets(100)
            case "cut from everything" | "packet loss":
                host.lose_packets(10 if kind == "packet loss" else 100)
            case "coordinator killed":
                site.kill(name)
                return site.restart
            case "worker killed":
                os.kill(chance.choice(workers), signal.SIGKILL)
            case "coordinator paused":
                os.kill(paused := chance.choice(workers or [pid]), signal.SIGSTOP)
                return lambda: os.kill(paused, signal.SIGCONT)
            case "standby away" | "database restarted":
                server = site.standby if kind == "standby away" else site.primary
                server.crash()
                return lambda: (server.start(), site.primary.wait_for_standby())
            case "failover":
                if chance.random() < 0.5:  # With a commit that only the primary has.
                    site.standby.crash()
                    time.sleep(0.5)
                    site.primary.crash()
                    site.standby.start()
                site.fail_over()
            case _:
                raise ValueError(kind)
        return lambda: host.lose_packets(0)

    async def writes_go_on(self):
        async def write():
            await asyncio.sleep(0.05)
            key = self.chance.choice(COLD_KEYS)
            return await self.workload.attempt("put", self.workload.put(key, self.chance, 1000))

        for name in reversed(COORDINATORS):
            through.set(name)
            for _ in range(WRITES_BETWEEN):
                await until(write, PATIENCE_SECONDS)


async def main(directory):
    plan = msgspec.convert(json.loads((directory / "plan.json").read_text()), Plan)
    disks = Profile.parse(plan.profile).n + 1
    report = DrillReport(seed=plan.seed, profile=plan.profile, disks=disks, seconds=plan.seconds)
    with (
        contextlib.closing(Site(directory, plan.profile, disks, plan.workers)) as site,
        open(site.logs / "drill.log", "w", buffering=1) as log,
    ):
        await SiteDrill(site, plan, report, log).run()
    report.violations += tracebacks(site.logs)
    report.directory = str(site.logs)
    (directory / "report.json").write_bytes(msgspec.json.encode(report))


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
