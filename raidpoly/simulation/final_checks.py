"""What must hold once a drill's faults have stopped."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from raidpoly.client.admin import Admin
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.reports.audit import AuditReport, Finding
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.simulate import Restoration, Violation
from raidpoly.protocol.reports.status import Status
from raidpoly.recovery.bare import BareDisk
from raidpoly.shards.directory import INCOMING
from raidpoly.shards.names import SEGMENT_ID_BYTES, ShardName, is_record
from raidpoly.simulation.fault_runner import RUINED_KEY
from raidpoly.simulation.workload import Workload

# The bucket's and the cluster's.
LASTING_RECORDS = 2
LOOK_SECONDS = 0.2


class FinalChecks:
    """Damaged shards are not pointed out to the cluster: its own audit has to find them."""

    def __init__(self, cluster: LocalCluster, workload: Workload, settle_seconds: float) -> None:
        self._cluster = cluster
        self._admin = Admin(cluster.connection)
        self._workload = workload
        self._settle_seconds = settle_seconds

    async def end_faults(self) -> None:
        await asyncio.to_thread(self._cluster.restart)
        await asyncio.to_thread(self._restore)

    async def check_healing(self) -> list[Violation]:
        workload = self._workload
        await asyncio.to_thread(self._restore)
        await workload.delete(RUINED_KEY)
        await workload.abort_uploads()
        mending = await asyncio.to_thread(self._audit, repair=True)
        violations = [_of_finding(found) for found in mending.findings if found.kind == "stray"]
        if complaint := await self._settle(self._ill_health):
            violations.append(Violation(kind="not-healed", detail=complaint))
        deep = await asyncio.to_thread(self._audit, deep=True)
        violations += map(_of_finding, deep.findings)
        if deep.verdict != "clean" and not deep.findings:
            violations.append(Violation(kind="not-healed", detail=deep.summary))
        for key in list(workload.histories):
            if not await workload.attempt("get", workload.get(key)):
                violations.append(Violation(kind="lost-write", key=key, detail="it is unreadable"))
        await workload.list_keys()
        return violations

    async def check_leaks(self) -> list[Violation]:
        """With every object deleted, the directories themselves must show nothing left of any."""
        await asyncio.gather(*map(self._workload.delete, list(self._workload.histories)))
        complaint = await self._settle(self._leftovers)
        await self._workload.list_keys()
        return [Violation(kind="leak", detail=complaint)] if complaint else []

    def _restore(self) -> None:
        for job in self._admin.post("simulate/restore", Restoration, keep_damage=True).jobs:
            self._admin.finish(job, object)

    def _audit(self, **options: bool) -> AuditReport:
        return self._admin.finish(self._admin.post("audit", Job, **options), AuditReport)

    async def _settle(self, complain: Callable[[], Awaitable[str | None]]) -> str | None:
        deadline = time.monotonic() + self._settle_seconds
        while (complaint := await complain()) and time.monotonic() < deadline:
            await asyncio.sleep(LOOK_SECONDS)
        return complaint

    async def _ill_health(self) -> str | None:
        status = await asyncio.to_thread(self._admin.get, "status", Status)
        problems = [fault.describe() for fault in status.faults] + status.warnings
        if status.health != "healthy":
            problems.append(
                f"{status.health}, with {status.degraded_segments} segments and "
                f"{status.degraded_records} records degraded. {status.summary}"
            )
        return "; ".join(problems)

    async def _leftovers(self) -> str | None:
        found: dict[bytes, list[str]] = {}
        drafts = []
        for disk in self._cluster.disks:
            drafts += [str(path) for path in Path(disk.path, INCOMING).glob("*")]
            with contextlib.closing(BareDisk(Path(disk.path), disk.id)) as bare:
                async for names in bare.pages():
                    for name in names:
                        place = f"{ShardName.parse(name)} on {disk.node}"
                        found.setdefault(name[:SEGMENT_ID_BYTES], []).append(place)
        records = [places for segment, places in found.items() if is_record(segment)]
        left = [places for segment, places in found.items() if not is_record(segment)]
        if len(records) > LASTING_RECORDS:
            left += sorted(records, key=len)[:-LASTING_RECORDS]
        shards = drafts + [place for places in left for place in places]
        return f"{len(shards)} left, such as {', '.join(shards[:4])}" if shards else None


def _of_finding(found: Finding) -> Violation:
    detail = f"{found.kind} shard {found.index} of {found.segment} on {found.node}: {found.detail}"
    return Violation(
        kind="leak" if found.kind == "stray" else "not-healed", key=found.key, detail=detail
    )
