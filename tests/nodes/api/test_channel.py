import socket
import time

import pytest

from nodes.api import channel

TCP_REPAIR = 19


@pytest.mark.needs("sandbox")
def test_a_channel_ends_when_its_sender_has_gone_without_a_word(monkeypatch):
    """As when it gave up during a partition. Its draft would otherwise stay for an hour."""
    monkeypatch.setattr(channel, "RECEIVE_IDLE_SECONDS", 20)
    monkeypatch.setattr(channel, "PROBE_SECONDS", 1)
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()) as sender:
            connection, began = server.accept()[0], time.monotonic()
            sender.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)  # It then closes in silence.
        with connection, pytest.raises(channel.BrokenChannelError):
            channel.Channel(connection).next_request()
    assert time.monotonic() - began < 19
