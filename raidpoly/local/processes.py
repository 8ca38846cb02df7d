"""Starts and ends a home's processes, from any process."""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from raidpoly.client.home import Home, HomeError
from raidpoly.client.running import COORDINATOR, WATCHDOG, RunningProcesses
from raidpoly.local import fork_server
from raidpoly.local.fork_server import ForkServer

STOP_SECONDS = 30.0
POLL_SECONDS = 0.01


class Processes(RunningProcesses):
    def __init__(self, home: Home) -> None:
        super().__init__(home)
        self._children: list[subprocess.Popen[bytes]] = []
        self._fork_servers: dict[str, ForkServer] = {}

    @contextlib.contextmanager
    def forking(
        self, program: str, imports: Sequence[str], environment: Mapping[str, str]
    ) -> Iterator[None]:
        """Within this block, each `spawn` of `-m program` is a fork that has `imports` loaded."""
        with contextlib.ExitStack() as stack:
            if fork_server.IS_SUPPORTED:
                with self._home.explaining_failures():
                    server = ForkServer([program, *imports], environment, self._home.path)
                self._fork_servers[program] = server
                stack.callback(lambda: self._fork_servers.pop(program).close())
            yield

    def spawn(
        self,
        name: str,
        arguments: Sequence[str],
        environment: Mapping[str, str],
        stdin: int = subprocess.DEVNULL,
    ) -> None:
        """Run Python in a session of its own, out of reach of the terminal's signals."""
        with self._home.explaining_failures():
            self._spawn(name, arguments, environment, stdin)

    def _spawn(
        self, name: str, arguments: Sequence[str], environment: Mapping[str, str], stdin: int
    ) -> None:
        self._home.log_directory.mkdir(mode=0o700, exist_ok=True)
        log_file, draft = self.log_file(name), self._pid_file(name).with_suffix(".new")
        for stale in draft, *self._id_files(name):
            stale.unlink(missing_ok=True)
        with draft.open("xb", buffering=0) as lock, log_file.open("ab") as log:
            fcntl.flock(lock, fcntl.LOCK_EX)
            server = self._fork_servers.get(arguments[1]) if arguments[0] == "-m" else None
            if server and server.is_ready():
                pid = server.fork(arguments, environment, log=log.fileno(), lock=lock.fileno())
            else:
                child = subprocess.Popen(
                    # -P: a nodes.py in the working directory must not stand in for ours.
                    [sys.executable, "-P", *arguments],
                    stdin=stdin,
                    stdout=log,
                    stderr=log,
                    env=environment,
                    cwd=self._home.path,
                    pass_fds=[lock.fileno()],
                    start_new_session=True,
                )
                self._children.append(child)
                pid = child.pid
            try:
                self._home.ballast.spend_on(lambda: lock.write(b"%d\n" % pid))
                Path(f"{self._pid_file(name)}.{pid}").touch()
                draft.rename(self._pid_file(name))
            except BaseException:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                raise

    def end(self, names: Collection[str], *, kill: bool = False) -> None:
        """Returns once they are gone. Those that ignore SIGTERM for too long are killed.

        The watchdog leaves them dead, if the caller holds the home's lock on its processes.
        """
        pids = {name: pid for name in names if (pid := self.pid(name))}
        for number in [signal.SIGKILL] if kill else [signal.SIGTERM, signal.SIGKILL]:
            for pid in self._still_alive(pids):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
                    os.kill(pid, signal.SIGCONT)
            deadline = time.monotonic() + STOP_SECONDS
            while self._still_alive(pids) and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS)
        if stuck := self._still_alive(pids):
            raise HomeError(f"Process {stuck[0]} cannot be ended. Check for a hung disk.")
        for name in names:
            # A home that cannot be written must still stop.
            with contextlib.suppress(OSError):
                for path in self._pid_file(name), *self._id_files(name):
                    path.unlink()
        for child in self._children:
            if child.pid in pids.values():
                child.wait()
        self._children = [child for child in self._children if child.poll() is None]

    def end_services(self, *, kill: bool = False) -> None:
        """The coordinator goes first: the requests that it is finishing need the nodes."""
        self.end([COORDINATOR], kill=kill)
        self.end(self.running().keys() - {WATCHDOG}, kill=kill)

    def _still_alive(self, pids: Mapping[str, int]) -> list[int]:
        return [pid for name, pid in pids.items() if self.pid(name) == pid]
