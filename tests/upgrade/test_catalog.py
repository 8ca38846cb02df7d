"""The released catalog has no checksums, so what is wrong in it must not be sealed in."""

import contextlib
import sqlite3
import tarfile
from pathlib import Path

import pytest

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.sqlite import SqliteDatabase


@contextlib.asynccontextmanager
async def opened_after(change, folder):
    with tarfile.open(Path(__file__).parents[1] / "format" / "format-1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    path = folder / "home" / "catalog.sqlite"
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        cluster, sequence = db.execute("SELECT id, sequence FROM cluster").fetchone()
        db.execute(change)
    catalog = await Catalog.open(SqliteDatabase(path), cluster, 60)
    try:
        yield catalog, sequence
    finally:
        await catalog.close()


async def test_a_counter_that_has_rotted_hands_out_no_sequence_twice(tmp_path):
    async with opened_after("UPDATE cluster SET sequence = 3", tmp_path) as (catalog, highest):
        assert await catalog.write(lambda tx: tx.next_sequence()) > highest


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE disks SET membership = 'activd'",
        "UPDATE disks SET id = 'x' || substr(id, 2)",
        "UPDATE disks SET id = iif(id < '1', '1', '0') || substr(id, 2)",
        "UPDATE buckets SET profile = '4+0'",
        "UPDATE buckets SET profile = '5+2'",
    ],
)
async def test_rows_that_make_no_sense_ask_for_recovery(tmp_path, change):
    async with opened_after(change, tmp_path) as (catalog, _):
        assert "raidpoly recover" in catalog.distrust.message
