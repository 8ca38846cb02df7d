"""The metrics that each worker keeps for itself, added up over all of them."""

import contextlib
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from raidpoly.service.metrics import Metric, Traffic
from raidpoly.service.workers.crew import Crew


class Note(NamedTuple):
    traffic: Traffic
    metrics: list[Metric]
    state: Any
    """Whatever else the service tells its other workers."""


class Tally:
    """A worker counts on from where the one that it replaces had got to, so no sum falls."""

    def __init__(self, crew: Crew) -> None:
        self.traffic = Traffic()
        self.sources: list[Callable[[], Iterable[Metric]]] = [self._of_process]
        self.state: Any = None
        self.crew = crew
        self._inherited: list[Metric] = []
        if note := crew.board.note(crew.number):
            self.traffic, self.state = note.traffic, note.state
            self._inherited = [metric for metric in note.metrics if metric.is_counter]

    def post(self) -> None:
        own = [metric for source in self.sources for metric in source()]
        note = Note(self.traffic, _summed([*own, *self._inherited]), self.state)
        self.crew.board.post(self.crew.number, note)

    def notes(self) -> dict[int, Note]:
        """By worker, also of those that have ended."""
        board = self.crew.board
        return {number: note for number in range(board.workers) if (note := board.note(number))}

    def total(self) -> tuple[Traffic, list[Metric]]:
        self.post()
        board, notes, traffic = self.crew.board, self.notes(), Traffic()
        metrics = [
            Metric("workers", "Workers that serve.", sum(map(board.is_serving, notes))),
            Metric(
                "worker_requests_total",
                "Requests answered, by worker.",
                {(str(number),): note.traffic.responses.total() for number, note in notes.items()},
                ("worker",),
            ),
        ]
        for number, note in notes.items():
            traffic.add(note.traffic)
            metrics += [m for m in note.metrics if m.is_counter or board.is_serving(number)]
        return traffic, _summed(metrics)

    def _of_process(self) -> Iterable[Metric]:
        yield Metric("worker_starts_total", "Workers that were started.", 1)
        yield Metric("process_cpu_seconds_total", "CPU time of all workers.", time.process_time())
        with contextlib.suppress(OSError):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            size = pages * os.sysconf("SC_PAGE_SIZE")
            yield Metric("process_resident_memory_bytes", "Memory of all workers.", size)


def _summed(metrics: Iterable[Metric]) -> list[Metric]:
    sums: dict[str, Metric] = {}
    for metric in metrics:
        values = sums.setdefault(metric.name, metric._replace(values=Counter())).values
        assert isinstance(values, Counter)
        values.update(metric.values if isinstance(metric.values, Mapping) else {(): metric.values})
    return list(sums.values())
