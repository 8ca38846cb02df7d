"""Starts, finds and ends a home's processes, from any process.

Each one inherits a lock on the file NAME.pid. The kernel drops the lock when the process ends,
however it ends, so an id that another process has since been given is never signalled. The id is
taken from the name of the empty file NAME.pid.ID, because a file's content can rot.
"""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote

from raidpoly.local.home import Home, HomeError

COORDINATOR = "coordinator"
WATCHDOG = "watchdog"
STOP_SECONDS = 30.0
POLL_SECONDS = 0.01
MAX_LOG_BYTES = 16 << 20


class Processes:
    def __init__(self, home: Home) -> None:
        self._home = home
        self._children: list[subprocess.Popen[bytes]] = []

    def log_file(self, name: str) -> Path:
        return self._home.log_directory / f"{quote(name, safe='')}.log"

    def pid(self, name: str) -> int | None:
        """None unless the process is alive."""
        try:
            with self._pid_file(name).open("rb") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except BlockingIOError:
                    pid = self._holder(name, file)
                    is_linked = os.fstat(file.fileno()).st_nlink > 1
                    return None if pid and is_linked and not self._works_here(pid) else pid
        except FileNotFoundError:
            pass
        return None

    def running(self) -> dict[str, int]:
        """Process ids by name."""
        names = sorted(unquote(path.stem) for path in self._home.run_directory.glob("*.pid"))
        return {name: pid for name in names if (pid := self.pid(name))}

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
        if log_file.exists() and log_file.stat().st_size > MAX_LOG_BYTES:
            log_file.replace(f"{log_file}.1")
        for stale in draft, *self._id_files(name):
            stale.unlink(missing_ok=True)
        with draft.open("xb", buffering=0) as lock, log_file.open("ab") as log:
            fcntl.flock(lock, fcntl.LOCK_EX)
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
            try:
                self._home.ballast.spend_on(lambda: lock.write(b"%d\n" % child.pid))
                Path(f"{self._pid_file(name)}.{child.pid}").touch()
                draft.rename(self._pid_file(name))
            except BaseException:
                child.kill()
                raise
        self._children.append(child)

    def end(self, names: Iterable[str], *, kill: bool = False) -> None:
        """Returns once they are gone. Those that ignore SIGTERM for too long are killed."""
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
        for child in self._children:
            if child.pid in pids.values():
                child.wait()
        self._children = [child for child in self._children if child.poll() is None]

    def end_services(self, *, kill: bool = False) -> None:
        """The coordinator goes first: the requests that it is finishing need the nodes."""
        self.end([COORDINATOR], kill=kill)
        self.end(self.running().keys() - {WATCHDOG}, kill=kill)

    def _holder(self, name: str, locked: BinaryIO) -> int | None:
        if named := self._id_files(name):
            return int(named[0].suffix[1:])
        # Release 1.0 started it. Where the kernel can say who has the file open, ask.
        if not Path("/proc/self/fd").is_dir():
            content = locked.read().strip()
            return int(content) if content.isdigit() and _leads_session(int(content)) else None
        wanted = os.fstat(locked.fileno())
        pids = (int(entry) for entry in os.listdir("/proc") if entry.isdigit())
        return next((pid for pid in pids if _leads_session(pid) and _locks(pid, wanted)), None)

    def _works_here(self, pid: int) -> bool:
        """A copy of the home that is made of hard links shares the original's locks."""
        with contextlib.suppress(OSError):
            return self._home.path.samefile(f"/proc/{pid}/cwd")
        return True

    def _id_files(self, name: str) -> list[Path]:
        paths = self._home.run_directory.glob(f"{self._pid_file(name).name}.*")
        return [p for p in paths if p.stem == self._pid_file(name).name and p.suffix[1:].isdigit()]

    def _still_alive(self, pids: Mapping[str, int]) -> list[int]:
        return [pid for name, pid in pids.items() if self.pid(name) == pid]

    def _pid_file(self, name: str) -> Path:
        return self._home.run_directory / f"{quote(name, safe='')}.pid"


def _leads_session(pid: int) -> bool:
    try:
        return pid > 1 and os.getsid(pid) == pid
    except (OSError, OverflowError):
        return False


def _locks(pid: int, file: os.stat_result) -> bool:
    with contextlib.suppress(OSError):
        for info in Path(f"/proc/{pid}/fdinfo").iterdir():
            with contextlib.suppress(OSError):
                # The lock first: to stat a stranger's file could hang on a dead mount.
                locking = "FLOCK" in (text := info.read_text()) and "WRITE" in text
                if locking and os.path.samestat(os.stat(f"/proc/{pid}/fd/{info.name}"), file):
                    return True
    return False
