import asyncio
import contextlib
import sqlite3
import stat
from pathlib import Path

import pytest

from coordinator.catalog import transfer
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.engines.sqlite_connection import Connection
from coordinator.catalog.format import schema
from coordinator.catalog.upkeep.rebuild import SEQUENCE_LEAP
from coordinator.errors import CatalogUnavailableError, RefusedError
from raidpoly.errors import RaidpolyError
from tests.rig import noise

SAMPLES = {"BLOB": b"\0\xff", "TEXT": "é'?", "BIGINT": 2**40, "DOUBLE PRECISION": 0.1}


def dump(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        return {name: set(db.execute(f"SELECT * FROM {name}")) for (name,) in tables}


async def new_catalog(location):
    await (await Catalog.open(open_database(str(location)), "cluster", 15)).close()


async def test_every_table_survives_the_way_to_postgres_and_back(
    tmp_path, postgres_url, monkeypatch
):
    later = ["CREATE TABLE later (a BIGINT PRIMARY KEY)", "ALTER TABLE later ADD COLUMN b BLOB"]
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, later])
    source = tmp_path / "source"
    await new_catalog(source)
    empty = [name for name, rows in dump(source).items() if not rows and name != "later"]
    with contextlib.closing(Connection(source)) as connection, connection.db as db:
        db.executemany("INSERT INTO later VALUES (?, NULL)", [(n,) for n in range(2500)])
        for table in empty:
            row = [SAMPLES[column[2]] for column in db.execute(f"PRAGMA table_info({table})")]
            db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
    before = dump(source)
    assert all(before.values())
    await transfer.move(str(source), postgres_url)
    await transfer.back_up(postgres_url, tmp_path / "backup")
    assert stat.S_IMODE((tmp_path / "backup").stat().st_mode) == 0o600
    await transfer.restore(tmp_path / "backup", str(tmp_path / "restored"))
    ((cluster, sequence, *rest),) = before["cluster"]
    leapt = {"cluster": {(cluster, sequence + SEQUENCE_LEAP, *rest)}}
    assert dump(tmp_path / "restored") == before | leapt
    assert [path.name for path in tmp_path.glob("*backup*")] == ["backup"]


async def test_a_cluster_goes_on_after_a_move_and_its_old_catalog_is_refused(
    make_rig, postgres_url, tmp_path
):
    rig = await make_rig(3, profile="2+1")
    source = rig.settings["catalog"]
    await rig.put("key", noise(500_000))
    with pytest.raises(CatalogUnavailableError, match="Another coordinator"):
        await transfer.move(source, postgres_url)
    await rig.stop_coordinator()
    assert (await transfer.move(source, postgres_url))["objects"] == 1
    with pytest.raises(RaidpolyError, match="has been moved"):
        await rig.start_coordinator()
    await rig.start_coordinator(catalog=postgres_url)
    assert await rig.get("key") == noise(500_000)
    await rig.put("another", b"data")
    with pytest.raises(RefusedError, match="Stop them all"):
        await transfer.move(postgres_url, str(tmp_path / "back"))


async def test_a_backup_under_load_is_consistent(make_rig, catalog_location, tmp_path):
    rig = await make_rig(2, profile="1+1", catalog=catalog_location)
    written, going = [], True

    async def load(name):
        while going:
            written.append(await rig.put(f"{name}{len(written)}", b"data"))

    loads = asyncio.gather(*map(load, "abc"))
    for number in range(3):
        acknowledged = len(written)
        await transfer.back_up(catalog_location, tmp_path / f"backup{number}")
        tables = dump(tmp_path / f"backup{number}")
        ((_, _, _, _, counted, *_),) = tables["buckets"]
        assert counted == len(tables["objects"]) >= acknowledged
        assert [row[1:3] for row in tables["writers"]] == [("open", 0)]
        assert sum(row[1] for row in tables["layouts"]) == len(tables["segments"])
    going = False
    await loads
    assert counted > 0


async def test_nothing_is_overwritten_and_a_wrong_source_is_named(tmp_path, catalog_location):
    source, backup, junk = tmp_path / "source", tmp_path / "backup", tmp_path / "junk"
    await new_catalog(source)
    await new_catalog(catalog_location)
    await transfer.back_up(str(source), backup)
    junk.write_bytes(noise(5000))
    for attempt, cause in [
        (transfer.back_up(str(source), backup), "exists already"),
        (transfer.back_up(str(source), tmp_path / "absent" / "backup"), "Cannot write"),
        (transfer.restore(backup, catalog_location), "holds a catalog already"),
        (transfer.move(str(source), catalog_location), "holds a catalog already"),
        (transfer.restore(junk, str(tmp_path / "new")), "Cannot read .* as a catalog"),
        (transfer.move(str(tmp_path / "new"), catalog_location), "no catalog at"),
    ]:
        with pytest.raises(RaidpolyError, match=cause):
            await attempt
    assert not Path(tmp_path / "new").exists()
    await new_catalog(source)  # The refused move has not retired it.
