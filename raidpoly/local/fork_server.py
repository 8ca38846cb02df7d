"""Imports a program once, and forks a process of it for each request.

A node spends nearly all of its start on imports, and most of its memory on what they leave behind.
Forked nodes share both. Each is still a process of its own, which outlives this one.
"""

import contextlib
import ctypes
import errno
import gc
import importlib
import json
import os
import runpy
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

# Elsewhere, system libraries may not survive a fork.
IS_SUPPORTED = sys.platform == "linux"
_ARGUMENT_ROOM = " " * 512
_PID_BYTES = 4


class ForkServer:
    """`environment` is that of all its processes, so it should hold no secret of one of them."""

    def __init__(self, modules: Sequence[str], environment: Mapping[str, str], cwd: Path) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *modules, _ARGUMENT_ROOM],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                cwd=cwd,
                start_new_session=True,
            )

    def is_ready(self) -> bool:
        """Waits for the imports. If they failed, a process started without it will log why."""
        return bool(self._socket.recv(1, socket.MSG_PEEK))

    def fork(
        self, arguments: Sequence[str], environment: Mapping[str, str], log: int, lock: int
    ) -> int:
        """Like `python -m MODULE ...` in a new session that keeps `lock` open. Returns its id."""
        self._socket.recv(1)
        # The command has a pipe of its own, so that no later process inherits a copy of it.
        reading, writing = os.pipe()
        with open(writing, "w") as command:
            try:
                socket.send_fds(self._socket, [b"."], [reading, log, lock])
            finally:
                os.close(reading)
            json.dump([list(arguments), dict(environment)], command)
        if not (pid := self._socket.recv(_PID_BYTES, socket.MSG_WAITALL)):
            raise OSError(errno.EAGAIN, "No more processes can be started")
        return int.from_bytes(pid)

    def close(self) -> None:
        self._socket.close()
        self._process.kill()
        self._process.wait()


def main(modules: Sequence[str]) -> None:
    from raidpoly.service.process import importing_the_server

    # A collection writes to every object, and each process would then need its own copy of them.
    gc.disable()
    with importing_the_server():
        for module in modules:
            importlib.import_module(module)
    gc.freeze()
    with socket.socket(fileno=os.dup(0)) as requests:
        while requests.send(b".") and (files := socket.recv_fds(requests, 1, 3)[1]):
            if not (pid := os.fork()):
                os.setsid()
                break
            for file in files:
                os.close(file)
            requests.sendall(pid.to_bytes(_PID_BYTES))
        else:
            return
    gc.enable()
    _run_command(command=files[0], log=files[1])


def _run_command(command: int, log: int) -> None:
    for standard, file in enumerate([command, log, log]):
        os.dup2(file, standard)
    os.close(command)
    os.close(log)
    arguments, environment = json.load(sys.stdin)
    os.environ.clear()
    os.environ.update(environment)
    _show_in_process_list([sys.executable, "-P", *arguments])
    sys.argv = arguments[1:]
    runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)


def _show_in_process_list(arguments: Sequence[str]) -> None:
    """Overwrite this process's command line, so that `ps` tells which disk it serves."""
    with contextlib.suppress(OSError, ValueError):
        # arg_start and arg_end, fields 48 and 49 in proc_pid_stat(5).
        start, end = map(
            int, Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[45:47]
        )
        if start and (room := end - start - 1) > 0:
            line = b"\0".join(map(os.fsencode, arguments))
            ctypes.memmove(start, line[:room].ljust(room, b"\0"), room)


if __name__ == "__main__":
    main(sys.argv[1:-1])
