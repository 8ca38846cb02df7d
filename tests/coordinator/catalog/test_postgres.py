import asyncio
import contextlib
import os
import signal
import sys
import threading

import pytest

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.engines.postgres import WRITE_LOCK, PostgresDatabase
from coordinator.errors import CatalogUnavailableError, RefusedError
from raidpoly.service.settings import SettingsError
from tests.postgres import PASSWORD
from tests.rig import until


@pytest.fixture
async def connect(postgres_url):
    async with contextlib.AsyncExitStack() as stack:

        def connect(url=postgres_url, **options):
            database = PostgresDatabase(url, **options)
            stack.push_async_callback(database.close)
            return database

        yield connect


def one(sql):
    return sql.one("SELECT 1")


def backend(sql):
    return sql.one("SELECT pg_backend_pid()")[0]


async def test_coordinators_that_start_together_migrate_once_and_never_share_a_sequence(connect):
    catalogs = await asyncio.gather(*(Catalog.open(connect(), "cluster", 15) for _ in range(3)))

    async def draw(catalog):
        return [await catalog.write(lambda tx: tx.next_sequence()) for _ in range(30)]

    drawn = await asyncio.gather(*map(draw, catalogs))
    assert sorted(number for numbers in drawn for number in numbers) == list(range(1, 91))


async def test_commits_are_synchronous_whatever_the_server_prefers(connect, postgres):
    assert postgres.query("SHOW synchronous_commit") == [("off",)]
    assert await connect().transact(lambda sql: sql.one("SHOW synchronous_commit")) == ("on",)


async def test_a_stalled_writer_loses_the_lock_and_commits_nothing(connect):
    stalled, other = connect(stall_seconds=0.3), connect()
    await other.transact(lambda sql: sql.define("CREATE TABLE t (a TEXT)"))
    holding, resume = threading.Event(), threading.Event()

    def stall(sql):
        sql.run("INSERT INTO t VALUES ('stalled')")
        holding.set()
        resume.wait(30)

    stalling = asyncio.create_task(stalled.transact(stall))
    await until(holding.is_set)
    await other.transact(lambda sql: sql.run("INSERT INTO t VALUES ('other')"))
    resume.set()
    with pytest.raises(CatalogUnavailableError):
        await stalling
    assert await stalled.read(lambda sql: sql.all("SELECT a FROM t")) == [("other",)]


async def test_a_holder_that_no_timeout_reaches_is_evicted(connect, postgres, postgres_url):
    with contextlib.closing(postgres.connect(postgres_url)) as holder:
        holder.execute(f"BEGIN; SELECT pg_advisory_xact_lock({WRITE_LOCK})")
        assert await connect(stall_seconds=0.3).transact(one) == (1,)


async def test_a_slow_holder_that_keeps_working_is_waited_for(connect):
    options = {"stall_seconds": 1.5, "patience_seconds": 3}
    holding, order = threading.Event(), []

    def work(sql):
        holding.set()
        for _ in range(66):
            sql.run("SELECT pg_sleep(0.1)")
        order.append("slow")

    slow = asyncio.create_task(connect(**options).transact(work))
    await until(holding.is_set)
    await connect(**options).transact(lambda _: order.append("waiting"))
    await slow
    assert order == ["slow", "waiting"]


async def test_a_frozen_server_meets_the_deadline(connect):
    database = connect(patience_seconds=0.4)
    frozen = await database.transact(backend)
    os.kill(frozen, signal.SIGSTOP)
    try:
        with pytest.raises(CatalogUnavailableError, match="no answer in time"):
            await database.transact(one)
    finally:
        os.kill(frozen, signal.SIGCONT)
    assert await database.transact(backend) != frozen


async def test_a_connection_that_broke_while_idle_is_replaced_unnoticed(connect, postgres):
    database = connect()
    first = await database.transact(backend)
    postgres.query(f"SELECT pg_terminate_backend({first}, 10000)")
    assert await database.transact(backend) != first


async def test_text_with_nul_is_refused_and_is_no_outage(connect):
    with pytest.raises(RefusedError):
        await connect().read(lambda sql: sql.one("SELECT ?", "a\0b"))


async def test_failures_name_their_cause_and_never_the_password(connect, postgres, postgres_url):
    latin = postgres.new_database("TEMPLATE template0 ENCODING LATIN1")
    for url, cause in [
        (postgres_url.replace(PASSWORD, PASSWORD + "x"), "password authentication failed"),
        (postgres.url("absent"), '"absent" does not exist'),
        (latin, "encoding LATIN1"),
    ]:
        with pytest.raises(CatalogUnavailableError, match=cause) as caught:
            await connect(url).read(one)
        assert PASSWORD not in str(caught.value)


@pytest.mark.parametrize(
    "location",
    [
        "postgresql://user:hun@ter2@127.0.0.1/db",
        "postgresql://user:hun/ter2@127.0.0.1/db",
        "postgresql://user:hun%ter2@127.0.0.1/db",
        "postgresql://user:hunter2@127.0.0.1/db?colour=red",
        "postgresql:/user:hunter2@127.0.0.1/db",
        "mysql://user:hunter2@127.0.0.1/db",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_a_mistyped_location_is_refused_without_being_quoted(location):
    with pytest.raises(SettingsError, match="postgresql://") as caught:
        open_database(location)
    assert "ter2" not in str(caught.value)


def test_without_psycopg_the_error_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "coordinator.catalog.engines.postgres")
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(SettingsError, match=r"raidpoly\[postgres\]"):
        open_database("postgresql://127.0.0.1/db")
