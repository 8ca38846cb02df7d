"""What the catalog promises on either database."""

import asyncio

import pytest

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.format import schema
from coordinator.catalog.storage import garbage
from coordinator.errors import CatalogUnavailableError, RefusedError
from raidpoly.errors import NewerFormatError, RaidpolyError


@pytest.fixture
async def catalog(catalog_location):
    catalog = await Catalog.open(open_database(catalog_location), "cluster", 15)
    yield catalog
    await catalog.close()


def add_node(tx, name):
    tx.sql.queue("INSERT INTO nodes (name, url, zone) VALUES (?, 'why?', '100%')", name)


def names(sql):
    return [name for (name,) in sql.all("SELECT name FROM nodes ORDER BY name")]


async def test_values_come_back_as_they_went_in_and_text_sorts_by_code_point(catalog):
    words = ["b", "B", "a-c", "ab", "a.b", "é", "Z", "_", "😀", "'; --", "?"]
    await asyncio.gather(*(catalog.write(add_node, word) for word in words))
    assert await catalog.read(names) == sorted(words)
    row = await catalog.read(lambda sql: sql.one("SELECT url, zone FROM nodes WHERE name = ?", "?"))
    assert row == ("why?", "100%")
    stored = (b"\0\xff", "closed", 1.5e9 + 0.25, 2**62, True)
    await catalog.write(lambda tx: tx.sql.run("INSERT INTO writers VALUES (?,?,?,?,?)", *stored))
    query = "SELECT * FROM writers WHERE state = 'closed'"
    assert await catalog.read(lambda sql: sql.all(query)) == [stored]
    (total,) = await catalog.scan(lambda sql: sql.one("SELECT sum(last_sequence) FROM writers"))
    assert (type(total), total) == (int, 2**62)


async def test_a_refused_or_faulty_change_is_undone_and_spares_its_group(catalog):
    def fail(tx, name, error):
        add_node(tx, name)
        raise error

    outcomes = await asyncio.gather(
        catalog.write(add_node, "a"),
        catalog.write(fail, "b", RefusedError("no")),
        catalog.write(fail, "c", ZeroDivisionError()),
        catalog.write(add_node, "d"),
        return_exceptions=True,
    )
    assert list(map(type, outcomes)) == [type(None), RefusedError, ZeroDivisionError, type(None)]
    assert await catalog.read(names) == ["a", "d"]


async def test_a_failed_statement_is_reported_and_the_catalog_goes_on(catalog):
    await catalog.write(add_node, "twice")
    with pytest.raises(CatalogUnavailableError) as caught:
        await catalog.write(add_node, "twice")
    assert "twice" not in str(caught.value)
    await catalog.write(add_node, "once")
    assert await catalog.read(names) == ["once", "twice"]


async def test_queued_statements_come_before_whatever_follows_them(catalog):
    def change(tx):
        for number in range(1500):
            add_node(tx, str(number))
        changed = tx.sql.run("UPDATE nodes SET zone = 'z' WHERE name < '2'")
        add_node(tx, "last")
        return changed, len(names(tx.sql))

    assert await catalog.write(change) == (612, 1501)


async def test_a_scan_sees_one_snapshot(catalog):
    loop = asyncio.get_running_loop()

    async def write():
        await catalog.write(add_node, "late")

    def twice(sql):
        first = names(sql)
        asyncio.run_coroutine_threadsafe(write(), loop).result()
        return first, names(sql)

    assert await catalog.scan(twice) == ([], [])
    assert await catalog.read(names) == ["late"]


async def test_segments_with_garbage_are_picked_out_of_many(catalog):
    segments = [number.to_bytes(16) for number in range(3000)]
    dead = segments[::700]
    await catalog.write(garbage.add, [(segment + b"\4\2\0", "disk") for segment in dead])
    assert sorted(await catalog.read(garbage.among, segments)) == dead


async def test_migrations_apply_once_and_a_foreign_or_newer_catalog_is_refused(
    catalog_location, monkeypatch
):
    async def reopen(cluster):
        await (await Catalog.open(open_database(catalog_location), cluster, 15)).close()

    await reopen("ours")
    with pytest.raises(RaidpolyError, match="belongs to cluster ours"):
        await reopen("theirs")
    with monkeypatch.context() as patch:
        patch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, ["CREATE TABLE later (a BLOB)"]])
        await reopen("ours")
        await reopen("ours")
    with pytest.raises(NewerFormatError):
        await reopen("ours")
