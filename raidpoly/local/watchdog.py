"""Watches over a home's processes, and keeps their logs short. It works in the home.

An attached cluster is ended when its owner dies: the input is a pipe that only the owner holds. In
a detached one, a process that dies is started again, and SIGINT stops the cluster in good order.
This process lives as long as the cluster, so it imports the rest of raidpoly only as it leaves.
"""

import contextlib
import fcntl
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import unquote

POLL_SECONDS = 0.5
MAX_PAUSE_SECONDS = 60.0
# A process that has lived this long has got over whatever ended it.
STEADY_SECONDS = 60.0
MAX_LOG_BYTES = 16 << 20
RUN, LOGS = Path("run"), Path("logs")


class Restarts:
    """Of one process. The pause is kept in memory, so that it grows on a full drive too."""

    def __init__(self) -> None:
        self.count = 0
        self.last_ns = 0
        self.problem = ""
        self.pause_seconds = 0.0
        self._last = float("-inf")

    def is_due(self, now: float) -> bool:
        return now >= self._last + self.pause_seconds

    def note_alive(self, now: float) -> None:
        if now >= self._last + STEADY_SECONDS:
            self.pause_seconds = 0.0

    def note_attempt(self, problem: str) -> None:
        self.count, self.last_ns, self.problem = self.count + 1, time.time_ns(), problem

    def postpone(self, now: float) -> None:
        self._last = now
        self.pause_seconds = min(2 * (self.pause_seconds or 1), MAX_PAUSE_SECONDS)


def main(path: str, fate: str) -> None:
    if fate == "restart":
        if not _supervise():
            return
    else:
        while not select.select([sys.stdin], [], [], 10 * POLL_SECONDS)[0]:
            _trim_logs()

    from raidpoly.client.home import Home
    from raidpoly.local.processes import Processes

    home = Home(path)
    with home.locked("processes"):
        with contextlib.suppress(OSError):
            home.launch_file.unlink()
        Processes(home).end_services(kill=fate == "discard")
        if fate == "discard":
            shutil.rmtree(home.path, ignore_errors=True)


def _supervise() -> bool:
    """True once it is asked to stop the cluster, and False if the home has been deleted."""
    signals: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: signals.append(number))
    history: dict[str, Restarts] = {}
    while not signals and os.stat(".").st_nlink:
        time.sleep(POLL_SECONDS)
        # A drive that fails for a while must not end the watch.
        with contextlib.suppress(OSError):
            _trim_logs()
            _restart_the_dead(history)
    return bool(signals)


def _restart_the_dead(history: dict[str, Restarts]) -> None:
    """A process that was ended on purpose has no pid file, and so is not looked for."""
    due, now = [], time.monotonic()
    for pid_file in RUN.glob("*.pid"):
        restarts = history.setdefault(name := unquote(pid_file.stem), Restarts())
        if _is_held(pid_file):
            restarts.note_alive(now)
        elif restarts.is_due(now):
            due.append(name)
    if not due or _is_held(RUN / "processes.lock"):
        return
    try:
        command = [sys.executable, "-P", "-m", "raidpoly.local.restarting", *due]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        tried, problem = due, f"Cannot run {sys.executable}: {error.strerror}."
    else:
        tried, problem = done.stdout.splitlines(), ""
        if done.returncode:
            tried, problem = due, (done.stderr.splitlines() or ["The attempt was killed."])[-1]
    for name in due:
        history[name].postpone(time.monotonic())
    for name in tried:
        history[name].note_attempt(problem)
        outcome = f"cannot be started: {problem}" if problem else "is started again"
        _log(f"the {name} process has ended, and {outcome}")
    if tried:
        _publish(history)


def _publish(history: dict[str, Restarts]) -> None:
    """For `raidpoly.client.restarts`."""
    draft = RUN / "restarts.new"
    draft.write_text(json.dumps({name: _fields(of) for name, of in history.items() if of.count}))
    draft.rename(RUN / "restarts.json")


def _fields(restarts: Restarts) -> dict[str, object]:
    return {name: value for name, value in vars(restarts).items() if not name.startswith("_")}


def _is_held(path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _trim_logs() -> None:
    """Each process holds its log open for appending, so that is copied and cut, and not renamed."""
    for log in LOGS.glob("*.log"):
        with contextlib.suppress(OSError):
            if log.stat().st_size > MAX_LOG_BYTES:
                with contextlib.suppress(OSError):
                    shutil.copyfile(log, f"{log}.1")
                os.truncate(log, 0)


def _log(message: str) -> None:
    seconds, milliseconds = divmod(time.time_ns() // 10**6, 1000)
    moment = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds))
    with contextlib.suppress(OSError):
        os.write(2, f"{moment}.{milliseconds:03}Z warning {message}\n".encode())


if __name__ == "__main__":
    main(*sys.argv[1:])
