import asyncio
import contextlib
import io
import subprocess
import sys

import pytest
import trustme

import raidpoly
from raidpoly.client import parts, transport
from raidpoly.local.launcher import spare_port
from tests.rig import ACCESS_KEY, BUCKET, KIB, MIB, SECRET_KEY, Rig, chunked, flip, noise
from tests.services import issue_certificate


def client(url, secret_key=SECRET_KEY):
    return raidpoly.Client(url, access_key=ACCESS_KEY, secret_key=secret_key)


@pytest.fixture
async def store(rig):
    async with client(rig.url) as store:
        yield store


@pytest.fixture(autouse=True)
def small_parts_and_short_pauses(monkeypatch):
    monkeypatch.setattr(parts, "MEMORY_PART_BYTES", 5 * MIB)
    monkeypatch.setattr(parts, "MAX_SEGMENT_BYTES", 5 * MIB)
    monkeypatch.setattr(transport, "FIRST_PAUSE_SECONDS", 0.005)


@contextlib.asynccontextmanager
async def bad_network(rig, direction, mishap, after_bytes=MIB):
    """A client whose connection is cut, or has a byte flipped, once."""
    happened = []

    async def pipe(reader, writer, afflicted):
        passed = 0
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while chunk := await reader.read(64 * KIB):
                passed += len(chunk)
                if afflicted and passed > after_bytes and not happened:
                    happened.append(mishap)
                    if mishap == "cut":
                        return
                    chunk = chunk[:-1] + bytes([chunk[-1] ^ 1])
                writer.write(chunk)
                await writer.drain()

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", rig.settings["port"])
        await asyncio.gather(
            pipe(reader, far_writer, direction == "up"),
            pipe(far_reader, writer, direction == "down"),
        )

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    async with server, client(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}") as store:
        yield store
    assert happened


def test_importing_the_package_loads_nothing_else():
    script = "import sys, raidpoly; print([m for m in sys.modules if 'raidpoly.' in m])"
    assert subprocess.check_output([sys.executable, "-c", script]) == b"[]\n"
    assert all(getattr(raidpoly, name) for name in [*raidpoly.__all__, "__version__"])


async def test_sizes_on_each_side_of_every_edge_round_trip(store):
    block, stripe, segment, part = 256 * KIB, MIB, 4 * MIB, 5 * MIB
    for size in [edge + step for edge in (1, block, stripe, segment, part) for step in (-1, 0, 1)]:
        data = noise(size, size)
        assert (await store.put(BUCKET, "key", data)).size_bytes == size
        assert await store.get(BUCKET, "key") == data


@pytest.mark.parametrize("size", [0, 10 * MIB, 10 * MIB + 1])
async def test_every_kind_of_source_is_stored_and_counted(store, tmp_path, size):
    data = noise(size)
    (tmp_path / "file").write_bytes(data)
    for source in tmp_path / "file", io.BytesIO(data), chunked(data):
        counts = []
        stored = await store.put("new-bucket", "key", source, progress=counts.append)
        assert sum(counts) == stored.size_bytes == size
        assert stored.etag.partition("-")[2] == (str(-(-size // (5 * MIB))) if size else "")
        assert await store.get("new-bucket", "key") == data
    assert await store.buckets() == [BUCKET, "new-bucket"]


async def test_a_long_stream_spills_growing_parts_to_disk(store, monkeypatch):
    assert sum(map(parts.stream_part_bytes, range(parts.MAX_PARTS))) > 4 << 40
    monkeypatch.setattr(parts, "PARTS_PER_DOUBLING", 1)
    data = noise(16 * MIB)
    assert (await store.put(BUCKET, "key", chunked(data))).etag.endswith("-3")
    assert await store.get(BUCKET, "key") == data


async def test_odd_keys_are_listed_and_fetched_as_they_are(store):
    keys = sorted(["a b+c%20", "a//b", "../x", "日本/語", "line\nbreak\x01", "?q=1#f", "<&>", "."])
    for key in keys:
        await store.put(BUCKET, key, key.encode())
    assert [entry.key async for entry in store.list(BUCKET)] == keys
    assert [await store.get(BUCKET, key) for key in keys] == [key.encode() for key in keys]
    folders = [e.key async for e in store.list(BUCKET, recursive=False) if e.is_folder]
    assert folders == ["../", "a/", "日本/"]


async def test_a_listing_runs_past_one_page(store):
    keys = [f"{number:04}" for number in range(1001)]
    for at in range(0, len(keys), 100):
        await asyncio.gather(*(store.put(BUCKET, key, b"") for key in keys[at : at + 100]))
    assert [entry.key async for entry in store.list(BUCKET)] == keys


async def test_metadata_ranges_and_deletion(store):
    await store.put(BUCKET, "key", b"0123456789", content_type="a/b", metadata={"Owner": "zoë"})
    info = await store.stat(BUCKET, "key")
    assert (info.size_bytes, info.content_type, info.metadata) == (10, "a/b", {"owner": "zoë"})
    assert await store.get(BUCKET, "key", start=2, end=5) == b"234"
    assert await store.get(BUCKET, "key", start=8) == b"89"
    await store.delete(BUCKET, "key")
    for call in store.get, store.stat:
        with pytest.raises(raidpoly.NotFoundError):
            await call(BUCKET, "key")


async def test_mistakes_are_refused_and_harm_nothing(store, rig):
    with pytest.raises(raidpoly.RequestError, match="key is empty"):
        await store.delete(BUCKET, "")
    with pytest.raises(TypeError, match="Path"):
        await store.put(BUCKET, "key", "text or a path?")
    with pytest.raises(raidpoly.RequestError, match="header"):
        await store.put(BUCKET, "key", b"", metadata={"a": "b\r\nc: d"})
    async with client(rig.url, "wrong") as stranger:
        for call in stranger.stat(BUCKET, "key"), stranger.audit():
            with pytest.raises(raidpoly.AccessDeniedError):
                await call
    async with client(f"http://127.0.0.1:{spare_port()}") as lost:
        with pytest.raises(raidpoly.UnreachableError, match="raidpoly up"):
            await lost.buckets()
    assert await store.buckets() == [BUCKET]


async def test_a_source_that_fails_or_changes_leaves_the_old_object(store, tmp_path):
    async def failing():
        yield noise(11 * MIB)
        raise OSError("the source broke")

    path = tmp_path / "file"
    path.write_bytes(noise(4 * MIB))
    await store.put(BUCKET, "key", b"old")
    with pytest.raises(OSError, match="the source broke"):
        await store.put(BUCKET, "key", failing())
    with pytest.raises(raidpoly.IntegrityError, match="changed"):
        await store.put(BUCKET, "key", path, progress=lambda _: path.write_bytes(b"short"))
    assert await store.get(BUCKET, "key") == b"old"


@pytest.mark.parametrize(("direction", "mishap"), [("up", "cut"), ("up", "flip"), ("down", "cut")])
async def test_a_bad_network_is_ridden_out(rig, direction, mishap):
    data = noise(6 * MIB)
    async with bad_network(rig, direction, mishap) as store:
        await store.put(BUCKET, "key", data)
        assert await store.get(BUCKET, "key") == data


@pytest.mark.parametrize("writer", ["one part", "many parts", "another tool"])
async def test_a_byte_flipped_on_the_way_back_is_caught(rig, writer):
    async with bad_network(rig, "down", "flip") as store:
        if writer == "another tool":
            await rig.put("key", noise(2 * MIB))
        else:
            await store.put(BUCKET, "key", noise(2 * MIB if writer == "one part" else 6 * MIB))
        with pytest.raises(raidpoly.IntegrityError):
            await store.get(BUCKET, "key")


async def test_slow_down_is_waited_out(make_rig, monkeypatch):
    pauses = []

    async def pause(attempt):
        pauses.append(attempt)
        await asyncio.wait(puts, return_when=asyncio.FIRST_COMPLETED)
        await asyncio.sleep(0.05 * 2**attempt)

    monkeypatch.setattr(transport, "pause", pause)
    rig = await make_rig(max_buffer_bytes=16 * MIB)
    async with client(rig.url) as store:
        puts = [asyncio.create_task(store.put(BUCKET, str(n), bytes(MIB))) for n in range(10)]
        await asyncio.gather(*puts)
        assert len([entry async for entry in store.list(BUCKET)]) == 10
    assert pauses


async def test_a_read_that_fails_midway_names_the_disks(store, rig):
    data = noise(8 * MIB)
    await rig.put("key", data)
    last = (await rig.segments("key"))[-1]
    for index in range(3):
        rig.shard_file(last, index).unlink()
    with pytest.raises(raidpoly.UnavailableError) as caught:
        await store.get(BUCKET, "key")
    assert all(disk in str(caught.value) for disk in last.layout.disks[:3])
    assert await store.get(BUCKET, "key", end=MIB) == data[:MIB]


async def test_an_audit_names_damage_and_can_mend_it(store, rig):
    await store.put(BUCKET, "key", noise(2 * MIB))
    flip(rig.shard_file((await rig.segments("key"))[0], 3), 100)
    report = await store.audit(BUCKET)
    assert (report.ok, [(f.key, f.index) for f in report.findings]) == (False, [("key", 3)])
    assert (await store.audit(repair=True)).ok
    assert (await store.audit(deep=True)).verdict == "clean"


async def test_tls_is_verified_against_the_bundle(tmp_path, monkeypatch):
    files = issue_certificate(tmp_path / "tls", trustme.CA())
    rig = Rig(tmp_path, **files)
    await rig.start_coordinator()
    try:
        monkeypatch.delenv("AWS_CA_BUNDLE", raising=False)
        async with client(rig.url) as store:
            for call in store.buckets, store.audit:
                with pytest.raises(raidpoly.UnreachableError, match="AWS_CA_BUNDLE"):
                    await call()
        monkeypatch.setenv("AWS_CA_BUNDLE", files["tls_ca"])
        async with client(rig.url) as store:
            assert await store.buckets() == []
            assert (await store.audit()).phase == "done"
    finally:
        await rig.close()
