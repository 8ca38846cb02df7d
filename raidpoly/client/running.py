"""Finds a home's processes, from any process.

Each one inherits a lock on the file NAME.pid. The kernel drops the lock when the process ends,
however it ends, so an id that another process has since been given is never signalled. The id is
taken from the name of the empty file NAME.pid.ID, because a file's content can rot. The
files of a process that was ended on purpose are removed, and those of one that died are not.
"""

import contextlib
import fcntl
import os
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote

from raidpoly.client.home import Home

COORDINATOR = "coordinator"
WATCHDOG = "watchdog"
# What the processes need of the home's file system to start, besides what the catalog finds itself.
START_BYTES = 256 << 10


class RunningProcesses:
    def __init__(self, home: Home) -> None:
        self._home = home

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

    def has_died(self, name: str) -> bool:
        return self._pid_file(name).exists() and not self.pid(name)

    def log_file(self, name: str) -> Path:
        return self._home.log_directory / f"{quote(name, safe='')}.log"

    def last_words(self, name: str) -> str:
        lines = []
        with contextlib.suppress(OSError), self.log_file(name).open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 2000, 0))
            lines = log.read().decode(errors="replace").splitlines()
        words = f"{lines[-1] if lines else ''} (from {self.log_file(name)})."
        if self._home.ballast.free_bytes() < START_BYTES:
            words += f" The file system of {self._home.path} is full. Free some space there."
        return words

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
