"""A damaged catalog gives the right answer or none, deletes nothing, and is mended by recovery."""

import asyncio
import contextlib
import errno
import random
import shutil
import sqlite3
import threading

import apsw
import pytest

from coordinator.catalog.access import keys
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines import pages, sqlite
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.namespace import buckets, objects, uploads
from coordinator.catalog.storage import garbage, segments
from coordinator.errors import CatalogDamagedError, CatalogUnavailableError, UnavailableError
from raidpoly.protocol.reports.audit import AuditReport
from raidpoly.shards.records import Attributes
from tests.catalogs import OBJECTS, assert_recovers, filled, listed, new_key, status_of
from tests.postgres import DATABASES
from tests.rig import BUCKET, flip, noise, until

PAGE = 4096


async def read_a(rig):
    await rig.get("a")


async def delete_a(rig):
    await rig.store.delete(BUCKET, ["a"])


async def audit_and_repair(rig):
    await rig.cluster.auditor(AuditReport()).run(repair=True)


async def list_buckets(rig):
    await rig.catalog.read(buckets.list_all)


@pytest.mark.parametrize("database", DATABASES)
async def test_a_changed_row_is_never_believed(make_rig, request, database):
    """The rows change through SQL, so every page's checksum is right."""
    postgres = request.getfixturevalue("postgres") if database == "postgres" else None
    settings = {"catalog": postgres.new_database()} if postgres else {}
    rig = await filled(make_rig, **settings)
    a = "WHERE bucket = ? AND key = ?", BUCKET, b"a"
    record_of_b = "(SELECT record FROM objects WHERE size = 900 ORDER BY key LIMIT 1 OFFSET 1)"
    content_of_b = f"(SELECT content FROM segments WHERE id = {record_of_b})"
    cases = [
        (f"UPDATE objects SET record = {record_of_b} {{}}", read_a),
        (f"UPDATE objects SET record = {record_of_b} {{}}", delete_a),
        (f"UPDATE segments SET content = {content_of_b} {{}} AND content IS NOT NULL", read_a),
        (f"UPDATE segments SET content = {content_of_b} {{}} AND content IS NOT NULL", delete_a),
        ("DELETE FROM segments {} AND content IS NOT NULL", read_a),
        ("DELETE FROM segments {} AND content IS NULL", read_a),
        ("DELETE FROM segments {} AND content IS NULL", audit_and_repair),
        ("UPDATE segments SET root = digest {} AND content IS NULL", read_a),
        ("UPDATE objects SET size = 901 {}", listed),
    ]
    if database == "postgres":
        cases += [
            ("DELETE FROM objects {}", read_a),
            ("DELETE FROM objects {}", delete_a),
            ("DELETE FROM objects {}", listed),
            ("DELETE FROM buckets WHERE name IN (SELECT bucket FROM objects {})", listed),
            ("DELETE FROM buckets WHERE name IN (SELECT bucket FROM objects {})", list_buckets),
        ]
    # Recovery makes every writer a recovered one, whose shards are never taken for abandoned.
    for statement, use in sorted(cases, key=lambda case: case[1] is not audit_and_repair):
        shards = rig.shards_on_disks()
        await rig.catalog.write(lambda tx, s=statement: tx.sql.run(s.format(a[0]), *a[1:]))
        with pytest.raises(CatalogDamagedError):
            await use(rig)
        with pytest.raises(UnavailableError, match="raidpoly recover"):
            await rig.collect()
        status = await status_of(rig)
        assert (status.health, status.catalog) == ("critical", "damaged"), statement
        assert rig.shards_on_disks() == shards
        await assert_recovers(rig)
    assert await rig.catalog.read(keys.list_all) == [new_key(1)]


async def test_garbage_parts_and_keys_need_their_checksums(make_rig, catalog_location):
    rig = await filled(make_rig, catalog=catalog_location)
    (live,) = await rig.segments("a")
    name, disk = segments.shards_of(live.id, live.layout)[0]

    async def refused(change, use):
        await rig.catalog.write(change)
        with pytest.raises(CatalogDamagedError):
            await use()
        await assert_recovers(rig)
        assert (name, disk) in rig.shards_on_disks()

    def rename_garbage(tx):
        garbage.add(tx, [(bytes(16) + name[16:], disk)])
        tx.sql.run("UPDATE garbage SET name = ?", b"\1" * 16 + name[16:])

    await refused(rename_garbage, rig.collect)
    await refused(lambda tx: garbage.add(tx, [(name, disk)]), rig.collect)
    details = uploads.UploadDetails(Attributes())
    upload = await rig.catalog.write(uploads.create, BUCKET, "parts", details)
    await rig.put_part("parts", upload, 1, b"part")
    await refused(
        lambda tx: tx.sql.run("UPDATE parts SET number = 2"),
        lambda: rig.store.abort_upload(BUCKET, "parts", upload),
    )
    await rig.catalog.write(keys.insert, new_key(3))
    await refused(
        lambda tx: tx.sql.run("UPDATE access_keys SET role = role + 1 WHERE name = 'key 3'"),
        lambda: rig.catalog.read(keys.find, new_key(3).identity.access_key),
    )
    assert await rig.catalog.read(keys.list_all) == [new_key(1)]


async def test_a_wrong_format_number_is_damage_and_not_a_newer_format(make_rig, catalog_location):
    rig = await filled(make_rig, catalog=catalog_location)
    await rig.catalog.write(lambda tx: tx.sql.run("UPDATE migrations SET format = format * 3"))
    await rig.stop_coordinator()
    await rig.start_coordinator()
    assert "format number fails its checksum" in (await status_of(rig)).summary
    await assert_recovers(rig)
    await rig.stop_coordinator()
    await rig.start_coordinator()
    assert (await status_of(rig)).catalog == "sound"


async def test_no_damage_to_the_file_is_passed_over_or_costs_keys_elsewhere(make_rig, tmp_path):
    rig = await filled(make_rig)
    long_key = new_key(3, frozenset(f"bucket-{number}" for number in range(700)))
    await rig.catalog.write(keys.insert, long_key)
    await rig.stop_coordinator()
    good = (rig.root / "catalog.sqlite").read_bytes()
    count, chance = len(good) // PAGE, random.Random(12)

    def overwritten(at, data):
        return good[:at] + data + good[at + len(data) :]

    def flipped(at):
        return overwritten(at, bytes([good[at] ^ 1 << chance.randrange(8)]))

    in_keys = good.index(new_key(1).secret_key.encode())
    rows = good.index(b"c" * 500) // PAGE * PAGE
    spared = [flipped(at) for at in (0, 16, 18, 19, 20, 28, 47, 100, 3000, rows + 4000)]
    spared += [overwritten(20, b"\0"), overwritten(0, bytes(PAGE)), overwritten(rows, bytes(PAGE))]
    spared.append(overwritten(rows, good[PAGE : 2 * PAGE]))
    others = [b"", good[:50], good[:-1], good[:-PAGE], bytes(len(good)), flipped(in_keys)]
    others += [flipped(chance.randrange(count * PAGE)) for _ in range(10)]
    for number, content in enumerate(spared + others):
        path = tmp_path / f"catalog{number}"
        path.write_bytes(content)
        (tmp_path / f"catalog{number}.lock").touch()
        catalog = await Catalog.open(open_database(str(path)), rig.settings["cluster_id"], 15)
        try:
            assert catalog.distrust and catalog.distrust.state == "damaged", number
            saved = await catalog.read(keys.list_all)
            with open(catalog.distrust.kept_file, "rb") as kept:
                assert kept.read() == content
        finally:
            await catalog.close()
        assert all(key in (new_key(1), long_key) for key in saved)
        assert len(saved) == 2 or content not in spared, number
        assert saved == [long_key] or content[in_keys : in_keys + 1] in (b"", b"\0", b"0")


async def test_a_page_that_rots_in_the_log_is_not_served(make_rig):
    rig = await filled(make_rig)
    log = rig.root / "catalog.sqlite-wal"
    flip(log, log.read_bytes().rindex(b"bucketa") + 6)
    with pytest.raises(CatalogDamagedError, match="fails its checksum"):
        await rig.catalog.scan(objects.get, BUCKET, "a")
    report = await assert_recovers(rig)
    assert "old catalog is kept" in report.warnings[0]
    assert await rig.catalog.read(keys.list_all) == [new_key(1)]


async def test_any_sqlite_reads_the_log_of_a_killed_coordinator(make_rig, tmp_path):
    rig = await filled(make_rig)
    for suffix in "", "-wal":
        shutil.copy(rig.root / f"catalog.sqlite{suffix}", tmp_path / f"copy{suffix}")
    with contextlib.closing(sqlite3.connect(tmp_path / "copy")) as db:
        assert db.execute("SELECT count(*) FROM objects").fetchone() == (len(OBJECTS),)


async def test_a_transaction_larger_than_the_cache_keeps_its_checksums(tmp_path):
    def rewrite(tx):
        tx.sql.define("PRAGMA cache_size = 10")
        tx.sql.many("INSERT INTO faults VALUES (?, ?)", [(noise(8, n), b"") for n in range(3000)])
        tx.sql.run("UPDATE faults SET entry = ?", noise(3000))

    catalog = await Catalog.open(open_database(str(tmp_path / "catalog")), "cluster", 15)
    await catalog.write(rewrite)
    await catalog.verify()
    await catalog.close()


async def test_an_io_error_passes_and_is_not_taken_for_damage(make_rig, monkeypatch):
    def fail(*_):
        raise apsw.exception_for(apsw.SQLITE_IOERR_CORRUPTFS) from OSError(errno.EIO, "")

    rig = await filled(make_rig)
    with monkeypatch.context() as patch:
        patch.setattr(pages, "_verified", fail)
        for attempt in rig.put("d", b""), rig.catalog.verify():
            with pytest.raises(CatalogUnavailableError, match="file system"):
                await attempt
    assert await rig.get("a") == OBJECTS["a"]
    assert not rig.catalog.distrust


def test_a_file_named_by_mistake_is_left_alone(tmp_path):
    (tmp_path / "thesis").write_bytes(noise(9000))
    for _ in range(2):
        with pytest.raises(CatalogUnavailableError, match="is not a catalog"):
            open_database(str(tmp_path / "thesis"))
    assert [path.name for path in tmp_path.iterdir()] == ["thesis"]


async def test_a_commit_is_not_seen_before_it_is_durable(tmp_path, monkeypatch):
    syncing, proceed = threading.Event(), threading.Event()
    catalog = await Catalog.open(open_database(str(tmp_path / "catalog")), "cluster", 15)
    monkeypatch.setattr(sqlite, "sync_file", lambda _: (syncing.set(), proceed.wait(30)))
    writing = catalog.write(keys.insert, new_key(1))
    await until(syncing.is_set)
    scan = asyncio.ensure_future(catalog.scan(keys.list_all))
    assert await catalog.read(keys.list_all) == []
    assert not (await asyncio.wait([scan, writing], timeout=0.1))[0]
    proceed.set()
    await asyncio.gather(scan, writing)
    assert await catalog.read(keys.list_all) == [new_key(1)]
    await catalog.close()
