"""A drill's shard map and events, on standard error: redrawn in a terminal, printed otherwise."""

import contextlib
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from raidpoly.cli.output import echo, safe
from raidpoly.cli.shard_map import MARKS, draw_map, legend, state_of
from raidpoly.client.admin import Admin
from raidpoly.client.errors import NotFoundError
from raidpoly.errors import RaidpolyError
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.reports.simulate import Fault
from raidpoly.protocol.reports.status import ObjectMap
from raidpoly.simulation.drill import Drill
from raidpoly.simulation.workload import BUCKET, COLD_KEYS, HOT_KEYS

ROWS = 8
EVENTS = 6
REDRAW_SECONDS = 0.3
REPRINT_SECONDS = 5.0
ASK_SECONDS = 2.0


class DrillDisplay:
    def __init__(self) -> None:
        self._is_live = sys.stderr.isatty()
        self._events: deque[str] = deque(maxlen=EVENTS)

    def tell(self, line: str) -> None:
        self._events.append(safe(line))
        if not self._is_live:
            echo(safe(line), err=True)

    @contextlib.contextmanager
    def watching(self, drill: Drill) -> Iterator[None]:
        stop = threading.Event()
        with self._screen() as show:
            watcher = threading.Thread(target=self._watch, args=(drill, show, stop), daemon=True)
            watcher.start()
            try:
                yield
            finally:
                stop.set()
                watcher.join()

    @contextlib.contextmanager
    def _screen(self) -> Iterator[Callable[[list[str]], None]]:
        if not self._is_live:
            yield lambda lines: echo("\n".join(lines), err=True)
            return
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        with Live(console=Console(stderr=True), auto_refresh=False, redirect_stdout=False) as live:
            yield lambda lines: live.update(
                Text.from_ansi("\n".join(lines), no_wrap=True, overflow="ellipsis"), refresh=True
            )

    def _watch(
        self, drill: Drill, show: Callable[[list[str]], None], stop: threading.Event
    ) -> None:
        picture: list[str] = []
        printed = 0.0
        while not stop.wait(REDRAW_SECONDS):
            if not self._is_live and time.monotonic() < printed + REPRINT_SECONDS:
                continue
            # While the coordinator is down, and once the objects are gone, the last map stays.
            with contextlib.suppress(RaidpolyError, OSError):
                picture = ((cluster := drill.cluster) and _shard_map(cluster)) or picture
            report = drill.report
            counts = (
                f"{sum([*report.operations.values()]):,} operations, "
                f"{sum([*report.faults.values()]):,} faults, {len(report.violations):,} violations"
            )
            if self._is_live:
                show(["", *picture, "", counts, *self._events])
            elif picture:
                show(["", *picture, counts, ""])
                printed = time.monotonic()


def _shard_map(cluster: LocalCluster) -> list[str]:
    """Damaged objects come first, whether or not the cluster has noticed yet."""
    admin, nodes = Admin(cluster.connection, ASK_SECONDS), [disk.node for disk in cluster.disks]
    faults = admin.get("simulate/faults", list[Fault])
    damaged = {(fault.segment, fault.shard) for fault in faults}
    keys = dict.fromkeys([*(f.key for f in faults if f.key), *HOT_KEYS[:2], *COLD_KEYS[:ROWS]])
    rows = []
    for key in keys:
        with contextlib.suppress(NotFoundError):
            segments = admin.get("object", ObjectMap, bucket=BUCKET, key=key).segments
            hit = [s for s in segments if any(fault.segment == s.id for fault in faults)]
            for segment in (hit or segments)[:1]:
                states: dict[str | None, str] = {}
                for shard in segment.shards:
                    is_damaged = (segment.id, shard.index) in damaged
                    states[shard.node] = "damaged" if is_damaged else state_of(shard)
                rows.append((key, [states.get(node, "absent") for node in nodes]))
        if len(rows) == ROWS:
            break
    if not rows:
        return []
    lasting = "; ".join(f"{fault.kind} {fault.node}" for fault in faults if not fault.segment)
    return [*draw_map(nodes, sorted(rows)), legend(MARKS), f"Active: {safe(lasting or 'none')}"]
