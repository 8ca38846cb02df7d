"""Carries out a drill's schedule, through the same routes as `raidpoly simulate`."""

import asyncio
import contextlib
import random
from collections.abc import Callable
from typing import Any

from raidpoly.client.admin import Admin
from raidpoly.client.errors import RequestError
from raidpoly.client.running import COORDINATOR
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.reports.jobs import Job
from raidpoly.protocol.reports.simulate import DrillReport, Fault, Restoration
from raidpoly.protocol.reports.status import Status
from raidpoly.shards.profile import Profile
from raidpoly.simulation.schedule import DAMAGING, LASTING, Step
from raidpoly.simulation.workload import BUCKET, COLD_KEYS, MAX_OBJECT_BYTES, Workload

OUTAGE_SECONDS = 0.4
RUINED_KEY = "ruined"
LOOK_SECONDS = 0.02
# The clients write for this long between a disk's copy and its rollback.
COPY_AGE_SECONDS = 0.3
CORRUPTED_FILES = 3
DESTRUCTIVE = ("wipe", "rollback", "corrupt")


class FaultRunner:
    def __init__(
        self,
        cluster: LocalCluster,
        workload: Workload,
        report: DrillReport,
        note: Callable[[str], None],
    ) -> None:
        self.killed: set[str] = set()
        """The nodes that are meant to be down."""
        self._cluster = cluster
        self._admin = Admin(cluster.connection)
        self._nodes = [disk.node for disk in cluster.disks]
        self._profile = Profile.parse(report.profile)
        self._workload = workload
        self._report = report
        self._note = note
        self._last_loss = 0.0
        self._unaudited: set[str] = set()

    async def run(self, schedule: list[Step]) -> None:
        """Steps that fall behind are late, never skipped."""
        origin = self._workload.now()
        for step in schedule:
            await asyncio.sleep(origin + step.at_seconds - self._workload.now())
            try:
                what = await self._take(step, self._nodes[step.node], random.Random(step.seed))
            except RequestError as error:
                self._report.withheld_faults += step.kind != "restore"
                self._note(f"{step.kind} withheld: {error}")
                continue
            self._note(what)
            if step.kind not in ("restore", "audit"):
                self._report.faults[step.kind] = self._report.faults.get(step.kind, 0) + 1

    async def _take(self, step: Step, node: str, chance: random.Random) -> str:
        if step.kind in LASTING:
            return await self._lasting(step.kind, node, chance)
        if step.kind in DAMAGING:
            return await self._damage(step.kind, chance)
        if step.kind == "outage":
            return await self._outage(chance)
        if step.kind == "ruin":
            return await self._ruin(chance)
        if step.kind == "audit":
            await self._post("audit", Job, repair=True, deep=chance.random() < 0.5)
            return "audit --repair begins"
        if step.kind == "restore":
            await self._restore([node])
            return f"restore: {node}"
        names = [COORDINATOR]
        if step.kind == "kill-everything":
            names += [name for name in self._nodes if name not in self.killed]
        await asyncio.to_thread(self._cluster.kill, *names)
        self._note(f"SIGKILL: {', '.join(names)}")
        await asyncio.to_thread(self._cluster.restart, *names, wait=False)
        await self._until_answering()
        return "the coordinator is back"

    async def _lasting(self, kind: str, node: str, chance: random.Random) -> str:
        if kind == "rollback":
            await self._inject("fault", kind="copy", targets=[node])
            await asyncio.sleep(COPY_AGE_SECONDS)
        if kind in DESTRUCTIVE:
            # The guard sees committed segments only, and an upload is sure to survive one loss.
            writing = self._workload.writing
            while min(writing.values(), default=self._last_loss + 1) <= self._last_loss:
                await asyncio.sleep(LOOK_SECONDS)
        delay = chance.choice([0.05, 0.3, 0.5])
        if kind == "corrupt":
            faults = await self._inject("corrupt", targets=[node], seed=chance.getrandbits(62))
            for _ in range(CORRUPTED_FILES - 1):
                # The guard has given up the whole disk already.
                with contextlib.suppress(RequestError):
                    faults += await self._inject(
                        "corrupt", targets=[node], seed=chance.getrandbits(62), force=True
                    )
        else:
            faults = await self._inject("fault", kind=kind, targets=[node], delay_seconds=delay)
        if kind in DESTRUCTIVE:
            self._last_loss = self._workload.now()
        if kind in ("rollback", "corrupt"):
            self._unaudited.add(node)
        elif kind == "kill":
            self.killed.add(node)
        return "; ".join(fault.describe() for fault in faults)

    async def _damage(self, kind: str, chance: random.Random) -> str:
        """As many shards as the guard allows, of a number that it may not."""
        options: dict[str, Any] = {"kind": kind, "seed": chance.getrandbits(62)}
        options["bytes"] = chance.choice([1, 64, 100_000])
        shards = chance.randint(1, self._profile.m)
        if kind == "scatter":
            options |= {"kind": "rot", "scatter": True, "bytes": 3}
            shards = self._profile.n
        refusal = None
        for key in chance.sample(COLD_KEYS, 4):
            index = chance.choice([None, chance.randrange(self._profile.n)])
            try:
                faults = await self._inject(
                    "damage", bucket=BUCKET, key=key, shards=shards, index=index, **options
                )
            except RequestError as error:
                refusal, shards = error, max(1, shards // 2)
                continue
            if chance.random() < 0.5:  # The rest is left for an audit to find.
                await self._workload.attempt("get", self._workload.get(key))
            return f"{kind}: {len(faults)} of the shards of {key}"
        assert refusal
        raise refusal

    async def _outage(self, chance: random.Random) -> str:
        """More disks fail than the code can do without."""
        disks = (await asyncio.to_thread(self._admin.get, "status", Status)).disks
        alive = sorted({disk.node for disk in disks if disk.state != "offline"})
        if not alive:
            return "outage: every disk is down already"
        nodes = chance.sample(alive, min(len(alive), len(self._nodes) - self._profile.k + 1))
        try:
            await self._inject("fault", kind="fail", targets=nodes, force=True)
            self._note(f"outage: {', '.join(nodes)} fail")
            await asyncio.sleep(OUTAGE_SECONDS)
        finally:
            await self._restore(nodes)
        return "the outage ends"

    async def _ruin(self, chance: random.Random) -> str:
        """One object is damaged past recovery. Reads may fail, and must not be wrong."""
        workload, size = self._workload, int(MAX_OBJECT_BYTES ** chance.uniform(0.3, 1))
        await workload.attempt("put", workload.put(RUINED_KEY, chance, size))
        kind = chance.choice(["rot", "lie", "truncate", "misdirect"])
        try:
            await self._inject(
                "damage",
                kind=kind,
                bucket=BUCKET,
                key=RUINED_KEY,
                shards=self._profile.m + 1,
                bytes=size,
                seed=chance.getrandbits(62),
                force=True,
            )
            await workload.attempt("get", workload.get(RUINED_KEY))
            for _ in range(3):
                await workload.attempt("range", workload.get_range(RUINED_KEY, chance))
        finally:
            await workload.attempt("delete", workload.delete(RUINED_KEY))
        return f"ruin: {kind} in {self._profile.m + 1} shards of one object"

    async def _restore(self, nodes: list[str]) -> None:
        if dead := self.killed.intersection(nodes):
            await asyncio.to_thread(self._cluster.restart, *dead, wait=False)
            self.killed -= dead
        await self._post("simulate/restore", Restoration, targets=nodes, keep_damage=True)
        if self._unaudited.intersection(nodes):
            # Until an audit has read them, the guard withholds faults on other disks.
            self._unaudited.difference_update(nodes)
            await self._post("audit", Job, repair=True)

    async def _until_answering(self) -> None:
        alive = [COORDINATOR, *(node for node in self._nodes if node not in self.killed)]
        await asyncio.to_thread(self._cluster.restart, *alive)

    async def _inject(self, route: str, **arguments: object) -> list[Fault]:
        faults: list[Fault] = await self._post(f"simulate/{route}", list[Fault], **arguments)
        return faults

    async def _post(self, route: str, result: type, **arguments: object) -> Any:
        return await asyncio.to_thread(self._admin.post, route, result, **arguments)
