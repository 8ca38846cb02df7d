import asyncio
import contextlib
import os
import subprocess
import sys
import time

import aiohttp
import pytest

from nodes import lifecycle
from nodes.disk.disk import Disk
from nodes.disk.identity import DiskInUseError
from nodes.settings import Settings
from raidpoly.filesystem import redundant_file
from raidpoly.local.launcher import spare_port
from raidpoly.protocol import messages
from raidpoly.protocol.messages import Empty, Mark, NodeError, NodeStatus, Problem, Signer, Write
from raidpoly.protocol.peer import Peer
from raidpoly.shards.directory import INCOMING
from raidpoly.shards.marker import MARKER, format_disk
from raidpoly.shards.packing import pack
from tests.nodes.shards import NAMES, WRITER, store_file
from tests.rig import CLUSTER, until

CLUSTER_ID = CLUSTER["cluster_id"]
SIGNER = Signer(CLUSTER_ID, CLUSTER["cluster_secret"])


@pytest.fixture
def root(tmp_path):
    format_disk(tmp_path / "disk", CLUSTER_ID)
    return tmp_path / "disk"


@pytest.fixture
async def serve():
    """Starts a node on some directories, and returns a peer of it."""
    async with contextlib.AsyncExitStack() as stack:

        async def start(*directories, **settings):
            port = spare_port()
            settings = Settings(**CLUSTER, disks=[*map(str, directories)], port=port, **settings)
            await stack.enter_async_context(lifecycle.serving(settings))
            peer = Peer(f"http://127.0.0.1:{port}", SIGNER)
            stack.callback(peer.close)
            return peer

        yield start


async def disks_of(peer):
    return (await peer.call("/v1/status", Empty(), NodeStatus, 10)).disks


async def stream(peer, path):
    connection = await peer.connect(channel=True)
    connection.expect(0)
    connection.send([peer.head("PUT", path, None), b"4\r\ndata\r\n0\r\n\r\n"])
    await peer.finish(connection, 10)


async def test_only_a_fresh_signature_of_this_very_request_is_accepted(serve, root, monkeypatch):
    peer = await serve(root)
    base = f"/v1/disks/{(await disks_of(peer))[0].id}"
    shard = f"{base}/shards/{NAMES[0].hex()}"
    write = pack(Write([(NAMES[0], b"data")]))
    requests = [("POST", f"{base}/write", write), ("PUT", shard, b""), ("GET", f"{shard}/0/4", b"")]
    on_node = [("POST", "/v1/status", pack(Empty())), ("POST", messages.CHANNEL_PATH, b"")]

    async def status(method, path, body, signature):
        connection = await peer.connect(channel=path.startswith(base))
        framing = (
            "Transfer-Encoding: chunked" if method == "PUT" else f"Content-Length: {len(body)}"
        )
        lines = f"{method} {path} HTTP/1.1", "Host: x", f"Authorization: {signature}", framing
        head = "\r\n".join([*lines, "", ""])
        connection.expect(1000)
        connection.send([head.encode(), b"0\r\n\r\n" if method == "PUT" else body])
        outcome = await connection.reply
        connection.abort()
        return outcome[0]

    for method, path, body in requests + on_node:
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: 1e9)
            stale = SIGNER.sign(method, path, body)
        signatures = [
            "",
            "Raidpoly nonsense",
            stale,
            Signer(CLUSTER_ID, "another secret").sign(method, path, body),
            SIGNER.sign(method, "/v1/detach", body),
            SIGNER.sign(method, path, b"another body"),
        ]
        assert [await status(method, path, body, s) for s in signatures] == [401] * 6
    assert await status(*requests[2], SIGNER.sign(*requests[2])) == 404
    assert [await status(*r, SIGNER.sign(*r)) for r in requests + on_node] == [200] * 5
    async with aiohttp.ClientSession() as session:
        for method, path, body in requests + on_node:
            async with session.request(method, peer.url + path, data=body) as unsigned:
                assert unsigned.status == 401


@pytest.mark.parametrize(
    "nonsense",
    [b"\r\n" * 5, b"x" * 5000, b"zz\r\n", b"ffffffff\r\n", b"1\r\ntoo long\r\n"],
    ids=["blank", "endless", "no size", "huge chunk", "overlong chunk"],
)
async def test_nonsense_on_a_channel_ends_it_and_stores_nothing(serve, root, nonsense):
    peer = await serve(root)
    path = f"/v1/disks/{(await disks_of(peer))[0].id}/shards/{NAMES[0].hex()}"
    for opening in peer.head("PUT", path, None), b"\n" * 5:
        connection = await peer.connect(channel=True)
        connection.expect(0)
        connection.send([opening, nonsense])
        assert isinstance(await connection.reply, NodeError)
    await until(lambda: not any(root.glob(f"{INCOMING}/*")))
    assert not any(root.glob("shards/*/*"))


async def test_a_channel_may_open_and_be_written_byte_by_byte(serve, root):
    peer = await serve(root)
    path = f"/v1/disks/{(await disks_of(peer))[0].id}/shards/{NAMES[0].hex()}"
    connection = await Peer(peer.url, SIGNER).connect()
    put = peer.head("PUT", path, None) + b"2\r\nda\r\n2\r\nta\r\n0\r\n\r\n"
    for request in peer.head("POST", messages.CHANNEL_PATH, b""), put:
        connection.expect(0)
        for byte in request:
            connection.send([bytes([byte])])
            await asyncio.sleep(0)
        assert (await connection.reply)[0] == 200
    connection.abort()
    assert await peer.request("GET", f"{path}/0/4", b"", 4, 10) == b"data"


async def test_a_channel_too_many_is_refused_and_the_node_still_answers(serve, root, monkeypatch):
    monkeypatch.setattr("nodes.api.channel.MAX_CHANNELS", 1)
    peer = await serve(root)
    first = await peer.connect(channel=True)
    with pytest.raises(NodeError, match="too many connections") as refusal:
        await peer.connect(channel=True)
    assert refusal.value.problem is Problem.BUSY
    assert await disks_of(peer)
    first.abort()


async def test_malformed_messages_are_refused_and_the_node_goes_on(serve, root):
    peer = await serve(root)
    base = f"/v1/disks/{(await disks_of(peer))[0].id}"
    too_many = [(NAMES[0], b"")] * (messages.MAX_BATCH_ITEMS + 1)
    calls = [
        (f"{base}/write", b"\xc1"),
        (f"{base}/write", pack(Write([(b"short", b"")]))),
        (f"{base}/write", pack(Write(too_many))),
        (f"{base}/unknown", pack(Empty())),
        ("/v1/faults/kill", pack(Empty())),
    ]
    for path, body in calls:
        with pytest.raises(NodeError) as refusal:
            await peer.request("POST", path, body, 1000, 10)
        assert refusal.value.problem is Problem.REFUSED
    assert (await disks_of(peer))[0].problem is None


def test_a_disk_is_served_by_one_process_at_a_time(root):
    with contextlib.closing(Disk(root, CLUSTER_ID)):
        with pytest.raises(DiskInUseError):
            Disk(root, CLUSTER_ID)
        secrets = {f"RAIDPOLY_{name.upper()}": value for name, value in CLUSTER.items()}
        command = [sys.executable, "-m", "nodes", str(root)]
        other = subprocess.run(command, env=os.environ | secrets, capture_output=True, timeout=60)
        assert other.returncode and b"Another process is serving" in other.stderr
    Disk(root, CLUSTER_ID).close()


async def test_unusable_directories_are_named_and_left_alone(serve, root, tmp_path):
    empty, absent, foreign, newer = (tmp_path / n for n in ("empty", "absent", "foreign", "newer"))
    empty.mkdir()
    format_disk(foreign, "another cluster")
    format_disk(newer, CLUSTER_ID)
    (newer / MARKER).write_bytes(redundant_file.encode({"format": 99}))
    found = await disks_of(await serve(root, empty, absent, foreign, newer))
    assert found[0].problem is None
    reasons = ["holds no disk", "holds no disk", "another cluster", "format 99"]
    assert all(reason in status.problem for reason, status in zip(reasons, found[1:], strict=True))
    assert [os.listdir(path) for path in (empty, foreign, newer)] == [[], [MARKER], [MARKER]]
    assert not absent.exists()


async def test_an_unmounted_disk_is_gone_not_empty_and_comes_back_by_itself(serve, root):
    peer = await serve(root)
    base = f"/v1/disks/{(await disks_of(peer))[0].id}"
    await peer.call(f"{base}/write", Write([(NAMES[0], b"data")]), Empty, 10)
    away = root.rename(root.with_name("away"))
    root.mkdir()
    for call in (
        peer.call(f"{base}/write", Write([(NAMES[1], b"data")]), Empty, 10),
        stream(peer, f"{base}/shards/{NAMES[1].hex()}"),
        peer.request("GET", f"{base}/shards/{NAMES[1].hex()}/0/4", b"", 100, 10),
    ):
        with pytest.raises(NodeError) as refusal:
            await call
        assert refusal.value.problem is Problem.NO_DISK
    assert (await disks_of(peer))[0].problem
    assert os.listdir(root) == []
    away.rename(root)
    assert (await disks_of(peer))[0].problem is None
    assert await peer.request("GET", f"{base}/shards/{NAMES[0].hex()}/0/4", b"", 4, 10) == b"data"


async def test_an_upload_that_breaks_off_leaves_nothing(serve, root):
    peer = await serve(root)
    path = f"/v1/disks/{(await disks_of(peer))[0].id}/shards/{NAMES[0].hex()}"
    connection = await peer.connect(channel=True)
    connection.send([peer.head("PUT", path, None), b"4\r\ndata\r\n"])
    await until(lambda: any(root.glob(f"{INCOMING}/*")))
    connection.abort()
    await until(lambda: not any(root.glob(f"{INCOMING}/*")))
    assert not any(root.glob("shards/*/*"))


def test_an_overtaken_delete_is_fenced_even_after_a_restart(root):
    with contextlib.closing(Disk(root, CLUSTER_ID)) as disk:
        disk.delete(NAMES[:2], Mark(WRITER, 8))
        disk.write_small([(NAMES[0], b"packed")], [])
        store_file(disk, NAMES[1], b"filed")
    with contextlib.closing(Disk(root, CLUSTER_ID)) as disk:
        with pytest.raises(NodeError) as refusal:
            disk.delete(NAMES[:2], Mark(b"a writer", 7))
        assert refusal.value.problem is Problem.FENCED
        assert set(disk.names()) == set(NAMES[:2])
        disk.delete(NAMES[:2], Mark(b"a writer", 9))
        assert not set(disk.names())


@pytest.mark.parametrize(
    ("scene", "size"),
    [
        ("reads_deletes_and_takes_records", "40m"),
        ("gives_space_back", "80m"),
        ("converts_a_pack_larger_than_the_free_space", "60m"),
        ("converts_a_damaged_pack_once_deletes_make_room", "60m"),
    ],
)
@pytest.mark.needs("mount namespaces")
def test_a_really_full_file_system(tmp_path, scene, size):
    mount = f'mount -t tmpfs -o size={size} tmpfs "$0"'
    script = f'{mount} && exec "$1" -m tests.nodes.disk.full_disk {scene} "$0"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script]
    done = subprocess.run([*command, tmp_path, sys.executable], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr
