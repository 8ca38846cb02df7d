"""Progress bars. They are drawn on standard error, and only when that is a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from raidpoly.cli.output import echo, safe
from raidpoly.client.admin import Admin
from raidpoly.protocol.reports.jobs import Job

R = TypeVar("R")


class Step(NamedTuple):
    label: str
    done: int
    total: int | None
    """None while it is not known."""


@contextlib.contextmanager
def progress_bar(*, in_bytes: bool = False) -> Iterator[Callable[[Step], None]]:
    """Yields a function that moves the bar. The bar is wiped at the end."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    amounts: list[progress.ProgressColumn] = [progress.MofNCompleteColumn()]
    if in_bytes:
        amounts = [progress.DownloadColumn(binary_units=True), progress.TransferSpeedColumn()]
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        *amounts,
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda step: bar.update(
            task, description=safe(step.label), completed=step.done, total=step.total
        )


def follow_job(
    admin: Admin, job: Job, report: type[R], step: Callable[[R], Step], *, in_bytes: bool = False
) -> R:
    """Wait for a job's final report, with a bar that `step` reads off each partial one."""
    try:
        with progress_bar(in_bytes=in_bytes) as move:
            for latest in admin.watch(job, report):
                move(step(latest))
    except KeyboardInterrupt:
        echo(f"\nThe {job.kind} goes on in the coordinator; see raidpoly status.", err=True)
        raise
    return latest
