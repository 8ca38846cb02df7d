"""Forks the workers, hands them connections in turn, and replaces those that die.

It has no threads and no event loop, so that a fork is safe at any time.
"""

import contextlib
import ctypes
import gc
import logging
import math
import os
import select
import signal
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from raidpoly.errors import RaidpolyError
from raidpoly.service.listener import RETRY_SECONDS, url_of
from raidpoly.service.ports import open_port
from raidpoly.service.process import allow_many_sockets
from raidpoly.service.settings import ServiceSettings
from raidpoly.service.workers.board import Board
from raidpoly.service.workers.crew import Crew, Order, Word

log = logging.getLogger(__name__)

# How long the others get to finish when one worker must be alone.
MAKE_WAY_SECONDS = 2.0
MAX_PAUSE_SECONDS = 30.0
_TICK_MILLISECONDS = 200
_PR_SET_PDEATHSIG = 1
_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGHUP


@dataclass
class _Worker:
    number: int
    pid: int
    channel: socket.socket
    is_serving: bool = False
    has_served: bool = False
    kill_at: float = math.inf


class Supervisor:
    """`work` is a worker's whole life. It begins with SIGTERM blocked."""

    def __init__(
        self, settings: ServiceSettings, count: int, work: Callable[[Crew], None], local_port: int
    ) -> None:
        self._settings = settings
        self._local_port = local_port
        self._work = work
        self._board = Board(count)
        self._workers: dict[int, _Worker] = {}
        self._alone: _Worker | None = None
        self._is_owed_answer = False
        self._pauses = [0.0] * count
        self._start_at = [0.0] * count
        self._turn = 0
        self._listeners: dict[socket.socket, Order] = {}
        self._has_listened = self._is_stopping = False
        self._listen_at = 0.0
        self._close_at = math.inf
        self._status = 0
        self._signals, self._signalled = socket.socketpair()

    def run(self) -> int:
        """Until SIGTERM or SIGINT, or a worker that cannot start. Returns the exit status."""
        self._signalled.setblocking(False)
        signal.set_wakeup_fd(self._signalled.fileno())
        for number in _SIGNALS:
            signal.signal(number, lambda *_: None)
        allow_many_sockets()  # Those on their way to a worker count against this process.
        gc.freeze()  # A collection would make each worker copy all that has been imported.
        try:
            while self._workers or not self._is_stopping:
                self._keep_order()
                self._wait()
        finally:
            for worker in self._workers.values():
                os.kill(worker.pid, signal.SIGKILL)
                os.waitpid(worker.pid, 0)
        return self._status

    def _keep_order(self) -> None:
        now, workers = time.monotonic(), self._workers
        for worker in workers.values():
            if now >= worker.kill_at:
                os.kill(worker.pid, signal.SIGKILL)
        if self._alone and self._is_owed_answer and len(workers) == 1:
            self._is_owed_answer = not self._tell(self._alone, Order.YOU_ARE_ALONE)
        if now >= self._close_at:
            while self._listeners:
                self._listeners.popitem()[0].close()
        if self._is_stopping:
            return
        for number, start_at in enumerate(self._start_at):
            is_making_way = any(worker.kill_at < math.inf for worker in workers.values())
            if number not in workers and now >= start_at and not (self._alone or is_making_way):
                self._start(number)
        all_serve = workers and all(worker.is_serving for worker in workers.values())
        if now >= self._listen_at and (all_serve or self._has_listened):
            self._listen()

    def _wait(self) -> None:
        handlers: dict[int, Callable[[], None]] = {self._signals.fileno(): self._take_signal}
        for worker in self._workers.values():
            handlers[worker.channel.fileno()] = partial(self._hear, worker)
        if any(worker.is_serving for worker in self._workers.values()):
            for listener in self._listeners:
                handlers[listener.fileno()] = partial(self._accept, listener)
        poller = select.poll()
        for file in handlers:
            poller.register(file, select.POLLIN)
        for file, _ in poller.poll(_TICK_MILLISECONDS):
            handlers[file]()

    def _listen(self) -> None:
        settings, had_listened = self._settings, self._has_listened
        port, self._has_listened, self._listen_at = settings.port, True, math.inf
        try:
            opened = open_port(settings.host, port)
        except RaidpolyError as error:
            if not self._local_port:
                raise
            if not had_listened:
                log.warning("serving 127.0.0.1 alone, and trying again: %s", error)
            self._listen_at = time.monotonic() + RETRY_SECONDS
        else:
            self._listeners |= dict.fromkeys(opened, Order.CONNECTION)
            port = opened[0].getsockname()[1]
            if had_listened:
                log.info("now listening on the network too, on port %d", port)
        if not had_listened:
            local = open_port("127.0.0.1", self._local_port) if self._local_port else []
            self._listeners |= dict.fromkeys(local, Order.LOCAL_CONNECTION)
            count = self._board.workers
            log.info(
                "the service, with %d workers, is listening at %s", count, url_of(settings, port)
            )

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError), listener.accept()[0] as connection:
            for _ in range(self._board.workers):
                self._turn = (self._turn + 1) % self._board.workers
                worker = self._workers.get(self._turn)
                if worker and worker.is_serving:
                    # One that has hundreds waiting takes no more.
                    with contextlib.suppress(OSError):
                        order = self._listeners[listener].value
                        socket.send_fds(worker.channel, [order], [connection.fileno()])
                        return

    def _take_signal(self) -> None:
        for number in self._signals.recv(64):
            if number == signal.SIGHUP:
                for worker in self._workers.values():
                    self._tell(worker, Order.RELOAD)
            elif self._is_stopping:
                sys.exit(128 + number)
            else:
                log.info("shutting down")
                self._stop()

    def _stop(self) -> None:
        self._is_stopping = True
        self._close_at = time.monotonic() + self._settings.shutdown_delay_seconds
        for worker in self._workers.values():
            os.kill(worker.pid, signal.SIGTERM)
            os.kill(worker.pid, signal.SIGCONT)

    def _hear(self, worker: _Worker) -> None:
        try:
            word = worker.channel.recv(1)
        except ConnectionError:
            word = b""
        if not word:
            self._bury(worker)
        elif worker.kill_at < math.inf:
            return
        elif word in (Word.SERVING, Word.CLOSING):
            self._set_serving(worker, word == Word.SERVING)
        elif word == Word.START_THE_OTHERS:
            self._alone = None
        elif word == Word.END_THE_OTHERS:
            log.warning("worker %d goes on alone until the catalog is in order", worker.number)
            self._alone, self._is_owed_answer = worker, True
            for other in self._workers.values():
                if other is not worker:
                    self._set_serving(other, False)
                    other.kill_at = time.monotonic() + MAKE_WAY_SECONDS
                    os.kill(other.pid, signal.SIGTERM)

    def _set_serving(self, worker: _Worker, is_serving: bool) -> None:
        worker.is_serving = is_serving
        worker.has_served |= is_serving
        self._board.set_serving(worker.number, is_serving)

    def _bury(self, worker: _Worker) -> None:
        number = worker.number
        status = os.waitstatus_to_exitcode(os.waitpid(worker.pid, 0)[1])
        self._set_serving(worker, False)
        del self._workers[number]
        worker.channel.close()
        if self._alone is worker:
            self._alone = None
        if worker.kill_at < math.inf or self._is_stopping:
            return
        if not self._has_listened:
            self._status = status if status > 0 else 1  # It has said why.
            self._stop()
            return
        pause = 0.0 if worker.has_served else min(2 * self._pauses[number] + 1, MAX_PAUSE_SECONDS)
        self._pauses[number], self._start_at[number] = pause, time.monotonic() + pause
        cause = f"signal {-status}" if status < 0 else f"status {status}"
        log.warning("worker %d has ended with %s, and is replaced", number, cause)

    def _tell(self, worker: _Worker, order: Order) -> bool:
        with contextlib.suppress(OSError):
            return bool(worker.channel.send(order.value))
        return False

    def _start(self, number: int) -> None:
        is_first = not self._workers
        ours, theirs = socket.socketpair()
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        try:
            if not (pid := os.fork()):
                ours.close()
                self._become_worker(Crew(theirs, self._board, number, is_first=is_first))
        except OSError as error:
            ours.close()
            log.error("cannot start a worker: %s", error.strerror)
            self._start_at[number] = time.monotonic() + MAX_PAUSE_SECONDS
            return
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            theirs.close()
        ours.setblocking(False)
        self._workers[number] = _Worker(number, pid, ours)
        if is_first:
            self._alone, self._is_owed_answer = self._workers[number], False

    def _become_worker(self, crew: Crew) -> NoReturn:
        status = 1
        try:
            signal.set_wakeup_fd(-1)
            # A terminal sends these to all its processes. The supervisor passes on what they mean.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            channels = [worker.channel for worker in self._workers.values()]
            for inherited in self._signals, self._signalled, *self._listeners, *channels:
                inherited.close()
            with contextlib.suppress(AttributeError, OSError):  # For one that is stuck or paused.
                ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            self._work(crew)
            status = 0
        except SystemExit as leaving:
            status = leaving.code if isinstance(leaving.code, int) else 1
        except BaseException:
            log.exception("worker %d failed", crew.number)
        finally:
            os._exit(status)
