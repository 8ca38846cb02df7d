"""The catalog of format 1, as the frozen cluster has it, becomes one of format 2."""

import asyncio
import contextlib
import json
import os
import resource
import signal
import sqlite3
import tarfile
import time
from pathlib import Path

import pytest

from coordinator.catalog import transfer
from coordinator.catalog.access import keys
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines import sqlite_file
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.format import schema
from coordinator.errors import CatalogUnavailableError
from raidpoly.errors import RaidpolyError
from tests.rig import flip

FROZEN = Path(__file__).parents[2] / "format" / "format-1.tar.xz"


@pytest.fixture
def released(tmp_path):
    with tarfile.open(FROZEN) as archive:
        archive.extractall(tmp_path, [m for m in archive if "home/" in m.name], filter="data")
    return tmp_path / "home" / "catalog.sqlite"


@contextlib.asynccontextmanager
async def opened(released, location=None):
    cluster = json.loads(released.with_name("cluster.json").read_text())["cluster_id"]
    catalog = await Catalog.open(open_database(str(location or released)), cluster, 15)
    try:
        yield catalog
    finally:
        await catalog.close()


async def assert_migrated(released, location=None):
    async with opened(released, location) as catalog:
        assert not catalog.distrust
        assert await catalog.read(schema.format_of) == 2
        assert await catalog.read(lambda sql: sql.one("SELECT count(*) FROM objects")) == (8,)
        await catalog.verify()


async def test_a_full_disk_at_any_point_leaves_it_as_it_was(released):
    before, limits = released.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in 0, 40_000, 100_000, len(before) - 8192:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            with pytest.raises(CatalogUnavailableError, match="has room"):
                open_database(str(released))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert released.read_bytes() == before
        assert not list(released.parent.glob("*draft*"))
    await assert_migrated(released)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("step", ["copy_tables", "_add_checksums", "_install", "sync_directory"])
async def test_a_kill_at_any_step_loses_nothing_even_of_the_log(released, step):
    def in_child(work):
        if not (child := os.fork()):
            try:
                work()
            finally:
                os._exit(0)
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

    def commit_and_die():
        db = sqlite3.connect(released, isolation_level=None)
        db.executescript("PRAGMA journal_mode = WAL; INSERT INTO removed_nodes VALUES ('logged')")
        os._exit(0)

    def migrate_and_die():
        module = schema if hasattr(schema, step) else sqlite_file
        setattr(module, step, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        open_database(str(released))

    in_child(commit_and_die)
    assert in_child(migrate_and_die) == -signal.SIGKILL
    await assert_migrated(released)
    async with opened(released) as catalog:
        assert await catalog.read(lambda sql: sql.all("SELECT * FROM removed_nodes")) == [
            ("logged",)
        ]


@pytest.mark.parametrize("place", [0, 16, 18, 20, b"CREATE TABLE garbage", b"two segments"])
async def test_damage_is_not_sealed_with_checksums_and_the_keys_are_saved(released, place):
    flip(released, place if isinstance(place, int) else released.read_bytes().index(place) + 7)
    async with opened(released) as catalog:
        assert catalog.distrust.state == "damaged"
        (key,) = await catalog.read(keys.list_all)
        assert key.secret_key == "a34bddba61342362164b7b86042658749499fb61"


async def test_on_postgres_it_waits_for_a_dead_lease_and_refuses_a_live_one(
    released, postgres, postgres_url
):
    await transfer._copy(str(released), postgres_url, migrate=False)

    def renew(seconds):
        statement = f"UPDATE writers SET state = 'open', expires = {time.time() + seconds}"
        postgres.query(f"{statement}, settled = settled", postgres_url)

    renew(30)
    migrating = asyncio.ensure_future(assert_migrated(released, postgres_url))
    while not (await asyncio.wait([migrating], timeout=0.1))[0]:
        renew(30)
    with pytest.raises(RaidpolyError, match="earlier release is using the catalog"):
        await migrating
    renew(0.5)
    await assert_migrated(released, postgres_url)
    with pytest.raises(Exception, match='"settled" does not exist'):
        renew(30)
