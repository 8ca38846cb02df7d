"""A relay on loopback that makes a server seem further away."""

import contextlib
import multiprocessing
import queue
import socket
import threading
import time


@contextlib.contextmanager
def delayed(port, round_trip_seconds):
    """Yields a port that leads to `port`."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        arguments = listener, port, round_trip_seconds / 2
        relay = multiprocessing.get_context("spawn").Process(target=_relay, args=arguments)
        relay.start()
        try:
            yield listener.getsockname()[1]
        finally:
            relay.kill()
            relay.join()


def _relay(listener, port, seconds):
    def take(source, on_the_way):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                on_the_way.put((time.monotonic() + seconds, data))
        on_the_way.put(None)

    def give(target, on_the_way):
        with contextlib.suppress(OSError):
            for due, data in iter(on_the_way.get, None):
                time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    while True:
        ends = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
        for source, target in ends, ends[::-1]:
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            on_the_way = queue.SimpleQueue()
            threading.Thread(target=take, args=(source, on_the_way)).start()
            threading.Thread(target=give, args=(target, on_the_way)).start()
