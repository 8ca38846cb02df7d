import asyncio
import contextlib
import socket
import time

import pytest

from raidpoly.protocol.messages import NodeError, Signer
from raidpoly.protocol.peer import Peer


@contextlib.asynccontextmanager
async def peer_of(answer):
    """A peer whose server calls `answer(writer)` once it has a request's head."""

    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            await answer(writer)
            await reader.read()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    peer = Peer(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", Signer("c", "s"))
    with contextlib.closing(server), contextlib.closing(peer):
        yield peer


REPLY = b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello"


async def test_a_reply_may_come_byte_by_byte():
    async def trickle(writer):
        for byte in REPLY:
            writer.write(bytes([byte]))
            await asyncio.sleep(0)

    async with peer_of(trickle) as peer:
        assert await peer.request("GET", "/", b"", 5, 30) == b"hello"


@pytest.mark.parametrize(
    "reply",
    [
        b"nonsense\r\n\r\n",
        b"x" * 20_000,
        b"HTTP/1.1 200 OK\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n",
        REPLY + b" and more",
    ],
    ids=["nonsense", "endless head", "no length", "too long", "longer than stated"],
)
async def test_a_malformed_reply_is_an_error(reply):
    async def send(writer):
        writer.write(reply)

    async with peer_of(send) as peer:
        with pytest.raises(NodeError, match="malformed"):
            await peer.request("GET", "/", b"", 5, 30)


async def test_silence_ends_at_the_deadline():
    async with peer_of(lambda _: asyncio.sleep(0)) as peer:
        with pytest.raises(NodeError, match="no answer"):
            await peer.request("GET", "/", b"", 5, 0.05)


async def test_a_stall_of_our_own_is_not_blamed_on_the_peer():
    async def answer_after_a_stall(writer):
        time.sleep(0.7)
        await asyncio.sleep(0.01)
        writer.write(REPLY)

    async with peer_of(answer_after_a_stall) as peer:
        assert await peer.request("GET", "/", b"", 5, 0.5) == b"hello"


async def test_a_call_that_is_given_up_never_arrives_later():
    """As after a partition, when the kernel would still deliver what it had been handed."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        peer = Peer(f"http://127.0.0.1:{server.getsockname()[1]}", Signer("c", "s"))
        with pytest.raises(NodeError, match="no answer"):
            await peer.request("POST", "/", bytes(30_000), 5, 0.05)
        await asyncio.sleep(0)
        received = 0
        with server.accept()[0] as connection, contextlib.suppress(ConnectionResetError):
            while piece := await asyncio.to_thread(connection.recv, 1 << 20):
                received += len(piece)
        assert received < 30_000
