"""A worker's side: its connections, and what it tells its supervisor and the other workers."""

import asyncio
import contextlib
import os
import socket
import ssl
from collections.abc import Callable, Iterator
from enum import Enum

from raidpoly.service.tls import reload_certificates
from raidpoly.service.workers.board import Board


class Order(bytes, Enum):
    """From the supervisor. A connection comes with its socket."""

    CONNECTION = b"c"
    LOCAL_CONNECTION = b"l"
    RELOAD = b"r"
    YOU_ARE_ALONE = b"a"


class Word(bytes, Enum):
    """From a worker."""

    SERVING = b"S"
    CLOSING = b"C"
    END_THE_OTHERS = b"E"
    START_THE_OTHERS = b"O"


class Crew:
    def __init__(self, channel: socket.socket, board: Board, number: int, *, is_first: bool):
        self.board = board
        self.number = number
        self.is_first = is_first
        """Whether it was started alone. No other is, until it calls `let_others_start`."""
        self._channel = channel
        self._wants_to_be_alone = is_first
        self._alone = asyncio.Event()
        self._accept: Callable[[socket.socket, bool], None] | None = None
        if is_first:
            self._alone.set()

    def follow_orders(self) -> None:
        self._channel.setblocking(False)
        asyncio.get_running_loop().add_reader(self._channel, self._take_order)

    async def be_alone(self) -> None:
        """Returns once the others have ended. If another asked first, this one is ended instead."""
        if not self._wants_to_be_alone:
            self._wants_to_be_alone = True
            self._say(Word.END_THE_OTHERS)
        await self._alone.wait()

    def let_others_start(self) -> None:
        if self._alone.is_set():
            self._wants_to_be_alone = False
            self._alone.clear()
            self._say(Word.START_THE_OTHERS)

    @contextlib.contextmanager
    def accepting(
        self, protocol: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None
    ) -> Iterator[None]:
        """Connections that were on their way at the end are still served."""
        loop, handshakes = asyncio.get_running_loop(), set()

        async def serve(connection: socket.socket, tls: ssl.SSLContext | None) -> None:
            with contextlib.suppress(OSError):
                await loop.connect_accepted_socket(protocol, connection, ssl=tls)

        def accept(connection: socket.socket, is_local: bool) -> None:
            handshakes.add(task := loop.create_task(serve(connection, None if is_local else tls)))
            task.add_done_callback(handshakes.discard)

        self._accept = accept
        self._say(Word.SERVING)
        try:
            yield
        finally:
            self._say(Word.CLOSING)

    def _say(self, word: Word) -> None:
        with contextlib.suppress(ConnectionError):
            self._channel.send(word.value)

    def _take_order(self) -> None:
        try:
            order, files, _, _ = socket.recv_fds(self._channel, 1, 1)
        except BlockingIOError:
            return
        except ConnectionError:
            order, files = b"", []
        if not order:
            os._exit(1)  # The supervisor was killed, and with it the service.
        elif files and self._accept:
            self._accept(socket.socket(fileno=files[0]), order == Order.LOCAL_CONNECTION)
        elif order == Order.RELOAD:
            reload_certificates()
        elif order == Order.YOU_ARE_ALONE:
            self._alone.set()
