"""Two workers' connections to one SQLite file."""

import asyncio
import threading

import pytest

from coordinator.catalog.engines import pages
from coordinator.catalog.engines.location import open_database
from coordinator.errors import CatalogUnavailableError, RefusedError
from tests.rig import until


@pytest.fixture
async def pair(tmp_path):
    path = str(tmp_path / "catalog")
    first = open_database(path, 2)
    await first.transact(lambda sql: sql.define("CREATE TABLE t (a BLOB)"))
    second = open_database(path, 2, is_first=False)
    yield first, second
    await first.close()
    await second.close()


def add(value):
    return lambda sql: sql.run("INSERT INTO t VALUES (?)", value)


def everything(sql):
    return [value for (value,) in sql.all("SELECT a FROM t")]


async def test_neither_sees_a_commit_before_its_fsync_nor_after_that_failed(pair, monkeypatch):
    first, second = pair
    syncing, resume = threading.Event(), threading.Event()

    def fail_late(log, _):
        log._write_held()
        syncing.set()
        resume.wait(30)
        raise OSError("the drive has failed")

    with monkeypatch.context() as patch:
        patch.setattr(pages._LogFile, "xSync", fail_late)
        writing = asyncio.create_task(first.transact(add(b"lost")))
        await until(syncing.is_set)
    following = asyncio.create_task(second.transact(add(b"next")))
    assert [await each.read(everything) for each in pair] == [[], []]
    resume.set()
    with pytest.raises(CatalogUnavailableError):
        await writing
    await following
    assert [await each.examine(everything) for each in pair] == [[b"next"]] * 2


async def test_what_one_rolled_back_is_never_written_over_the_others_commit(pair):
    first, second = pair
    await first.transact(add(b"old"))

    def spill_and_refuse(sql):
        sql.run("UPDATE t SET a = ?", b"bad")
        sql.db.cache_flush()
        raise RefusedError("no")

    with pytest.raises(RefusedError):
        await first.transact(spill_and_refuse)
    await second.transact(add(b"new"))
    assert await first.read(everything) == await first.examine(everything) == [b"old", b"new"]


async def test_one_that_always_has_more_to_write_lets_the_other_have_its_turns(pair):
    async def write(database, value):
        for _ in range(50):
            await database.transact(add(value))

    await asyncio.gather(write(pair[0], b"a"), write(pair[1], b"b"))
    order = b"".join(await pair[0].examine(everything))
    assert order.count(b"a") == order.count(b"b") == 50
    assert order.count(b"ab") > 5
