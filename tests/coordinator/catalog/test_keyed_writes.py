"""On PostgreSQL, coordinators write different keys at the same time."""

import asyncio
import contextlib
import random
import threading

import pytest
from msgspec.structs import replace

from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.postgres import PostgresDatabase
from coordinator.catalog.storage import garbage
from coordinator.errors import NoSuchKeyError, RefusedError
from tests import histories
from tests.rig import BUCKET, Rig, until

WAITING = "SELECT 1 FROM pg_locks WHERE NOT granted"


@pytest.fixture
async def catalogs(postgres_url):
    opened = [await Catalog.open(PostgresDatabase(postgres_url), "cluster", 15) for _ in range(2)]
    yield opened
    await asyncio.gather(*(catalog.close() for catalog in opened))


def draw(tx):
    return tx.next_sequence()


@pytest.mark.parametrize("rival", [("bucket", "held"), None], ids=["that key", "anything"])
async def test_other_keys_pass_a_write_and_what_conflicts_follows_it(catalogs, postgres, rival):
    first, second = catalogs
    holding, resume = threading.Event(), threading.Event()

    def hold(tx):
        holding.set()
        resume.wait(30)
        return [draw(tx) for _ in range(5)]

    held = first.write_key(("bucket", "held"), hold)
    await until(holding.is_set)
    passed = [await second.write_key(("bucket", "other"), draw) for _ in range(3)]
    following = second.write_key(rival, draw)
    await until(lambda: postgres.query(WAITING))
    resume.set()
    earlier = await held + passed
    assert len(set(earlier)) == len(earlier)
    assert await following > max(earlier)


async def test_a_change_that_is_refused_or_reaches_further_leaves_the_others_whole(catalogs):
    runs = []

    def change(name, *, reads=False, refuses=False, reaches=False):
        def run(tx):
            runs.append((name, bool(tx.keyed)))
            garbage.add(tx, [(name.encode() * 20, "disk")])
            if reads:
                assert tx.sql.one("SELECT 1 FROM garbage WHERE name = ?", name.encode() * 20)
            if reaches:
                tx.sql.queue("UPDATE disks SET sweeps_owed = 1")
            if refuses:
                raise RefusedError(name)

        return catalogs[0].write_key(("bucket", name), run)

    outcomes = await asyncio.gather(
        change("a"),
        change("b", refuses=True),
        change("c", reads=True, refuses=True),
        change("d", reads=True, reaches=True),
        change("e", reads=True),
        return_exceptions=True,
    )
    assert [str(outcome) for outcome in outcomes if outcome] == ["b", "c"]
    assert runs == [*((name, True) for name in "abcde"), ("d", False)]
    names = await catalogs[1].read(lambda sql: sql.all("SELECT name FROM garbage ORDER BY name"))
    assert [name[:1] for (name,) in names] == [b"a", b"d", b"e"]


async def test_what_two_coordinators_wrote_at_once_adds_up_and_is_what_the_disks_tell(
    make_rig, postgres
):
    rig = await make_rig(2, profile="1+1", catalog=postgres.new_database())
    other = Rig(rig.root, profile="1+1", catalog=rig.settings["catalog"])
    await other.start_coordinator()
    names = BUCKET, "versioned", "limited"
    for name in names[1:]:
        await rig.store.create_bucket(name)
    await histories.enable(rig, "versioned")
    await rig.store.change_settings("limited", lambda old: replace(old, quota_bytes=250))

    async def work(via, chance):
        for _ in range(25):
            bucket, key, draw = chance.choice(names), chance.choice("abcd"), chance.random()
            with contextlib.suppress(NoSuchKeyError, RefusedError):
                if draw < 0.6:
                    await via.put(key, chance.randbytes(100), bucket)
                elif draw < 0.8:
                    await via.store.delete(bucket, [key])
                else:
                    await histories.share(via, (bucket, key), BUCKET, chance.choice("abcd"))

    await asyncio.gather(*(work((rig, other)[n % 2], random.Random(n)) for n in range(12)))
    await other.close()
    await rig.cluster.members_recorder.record()
    await rig.catalog.verify()
    listed = [await histories.entries(rig, name) for name in names]
    assert sum(entry.size for entry in listed[2]) <= 250
    await rig.collect()
    assert (await histories.lose_and_recover(rig, catalog=postgres.new_database())).whole
    assert [await histories.entries(rig, name) for name in names] == listed
