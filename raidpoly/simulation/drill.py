"""A drill: clients, faults and the checker around a throwaway cluster of real processes."""

import asyncio
import contextlib
import random
import time
from collections.abc import Callable
from pathlib import Path

from raidpoly.client.transport import Transport
from raidpoly.client.upload import create_bucket
from raidpoly.errors import RaidpolyError
from raidpoly.local.launcher import LocalCluster, keep_logs, throwaway_cluster
from raidpoly.protocol.reports.simulate import DrillReport, Violation
from raidpoly.shards.profile import Profile
from raidpoly.simulation.fault_runner import FaultRunner
from raidpoly.simulation.final_checks import FinalChecks
from raidpoly.simulation.history import check_history
from raidpoly.simulation.schedule import make_schedule
from raidpoly.simulation.versions import VersionsClient
from raidpoly.simulation.workload import BUCKET, COLD_KEYS, Workload

CLIENTS = 6
SPARE_DISKS = 1
SETTLE_SECONDS = 30.0
MAX_VIOLATIONS = 100
# Time is compressed, so that repair and garbage collection race with the clients and the faults.
SETTINGS = {
    "segment_bytes": 2 << 20,
    "job_interval_seconds": 0.2,
    "repair_grace_seconds": 2.0,
    "garbage_delay_seconds": 0.5,
    "background_share": 0.5,
    "lease_seconds": 3.0,
}


class Drill:
    """The seed fixes the faults and each client's requests. How they interleave is left to chance.

    `tell` is given a line for each event. `cluster` is set while there is one to look at.
    """

    def __init__(
        self,
        seed: int,
        seconds: float,
        profile: Profile,
        tell: Callable[[str], None] = lambda _: None,
        settle_seconds: float = SETTLE_SECONDS,
    ) -> None:
        disks = profile.n + SPARE_DISKS
        self.report = DrillReport(seed=seed, profile=str(profile), disks=disks, seconds=seconds)
        self.cluster: LocalCluster | None = None
        self.schedule = make_schedule(seed, seconds, profile, disks)
        self._profile = profile
        self._tell = tell
        self._settle_seconds = settle_seconds

    def run(self) -> DrillReport:
        report = self.report
        with throwaway_cluster(
            self._profile, disks=report.disks, allow_faults=True, settings=SETTINGS
        ) as cluster:
            self.cluster = cluster
            try:
                asyncio.run(self._run(cluster))
            finally:
                self.cluster = None
            report.violations += tracebacks(cluster.home.log_directory)
            if report.violations:
                del report.violations[MAX_VIOLATIONS:]
                report.directory = keep_logs(cluster.home, f"raidpoly-drill-{report.seed}-")
        return report

    async def _run(self, cluster: LocalCluster) -> None:
        report = self.report
        async with contextlib.AsyncExitStack() as stack:
            transport = Transport(cluster.connection, retries=0)
            stack.push_async_callback(transport.close)
            log = stack.enter_context(cluster.processes.log_file("drill").open("w"))

            def note(line: str) -> None:
                print(f"{time.strftime('%T')} {workload.now():8.3f} {line}", file=log)

            def announce(line: str) -> None:
                note(line)
                self._tell(f"{workload.now():5.1f} s  {line}")

            workload = Workload(transport, report, note)
            final_checks = FinalChecks(cluster, workload, self._settle_seconds)
            await create_bucket(transport, BUCKET)
            chance = random.Random(f"clients {report.seed}")
            for key in COLD_KEYS:
                await workload.attempt("put", workload.put(key, chance))
            versions = VersionsClient(transport, workload, random.Random(f"versions {report.seed}"))
            await versions.prepare()
            stop = asyncio.Event()
            clients = asyncio.gather(
                *(
                    workload.run_client(random.Random(chance.random()), stop)
                    for _ in range(CLIENTS)
                ),
                versions.run(stop),
            )
            stack.callback(clients.cancel)
            try:
                fault_runner = FaultRunner(cluster, workload, report, announce)
                await asyncio.gather(fault_runner.run(self.schedule), asyncio.sleep(report.seconds))
                expected = {disk.node for disk in cluster.disks} - fault_runner.killed
                for node in expected.difference(cluster.processes.running()):
                    report.violations.append(Violation(kind="crash", detail=f"{node} has ended"))
                announce("the faults stop")
                stop.set()
                await final_checks.end_faults()
                await clients
                announce("audit --repair, audit --deep, and a read of every key")
                report.violations += await final_checks.check_healing()
                await versions.check_all()
                announce("every object is deleted, and the disks must come clean")
                await versions.remove_all()
                report.violations += await final_checks.check_leaks()
            except RaidpolyError as error:
                report.violations.append(Violation(kind="not-healed", detail=str(error)))
                clients.cancel()
                await asyncio.gather(clients, return_exceptions=True)
            announce("checking the history")
            for key, history in workload.histories.items():
                report.violations += check_history(key, history)


def tracebacks(logs: Path) -> list[Violation]:
    """No fault is an excuse for an exception that nobody expected."""
    return [
        Violation(kind="crash", detail=f"{log.name} has a traceback")
        for log in sorted(logs.glob("*.log"))
        if b"Traceback (most recent call last)" in log.read_bytes()
    ]
