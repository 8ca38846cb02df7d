"""The supervisor's listening sockets."""

import contextlib
import errno
import socket

from raidpoly.service.listener import BACKLOG, cannot_listen


def open_port(host: str, port: int) -> list[socket.socket]:
    """One for each address of the host, all on one port."""
    with contextlib.ExitStack() as stack:
        listeners = []
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
            for family, _, _, _, address in dict.fromkeys(found):
                try:
                    listener = socket.create_server(
                        (address[0], port, *address[2:]), family=family, backlog=BACKLOG
                    )
                except OSError as error:
                    if error.errno == errno.EAFNOSUPPORT and address != found[-1][4]:
                        continue
                    raise
                listeners.append(stack.enter_context(listener))
                listener.setblocking(False)
                port = listener.getsockname()[1]
        except (OSError, UnicodeError) as error:
            raise cannot_listen(host, port, error) from None
        stack.pop_all()
    return listeners
