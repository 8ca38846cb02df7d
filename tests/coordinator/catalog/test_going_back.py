"""A catalog that has gone back in time acknowledges nothing."""

import asyncio

import pytest

from coordinator.catalog import transfer
from coordinator.catalog.access import keys
from coordinator.catalog.namespace import uploads
from coordinator.errors import UnavailableError
from raidpoly.shards.records import Attributes
from tests.catalogs import OBJECTS, assert_recovers, filled, new_key, status_of
from tests.live import wait_for
from tests.postgres import running_postgres
from tests.rig import BUCKET, Rig, flip


async def assert_refuses_everything(rig):
    for attempt in (
        lambda: rig.put("late", b"late"),
        lambda: rig.store.delete(BUCKET, ["b"]),
        lambda: rig.store.delete(BUCKET, ["absent"]),
        rig.collect,
    ):
        with pytest.raises(UnavailableError, match="raidpoly recover"):
            await attempt()
    assert (await status_of(rig)).catalog == "outdated"


async def lose_last_commit(rig, *, note, bad_byte=-2000):
    """Leave the files as a kill would, with one bad byte in the log, by default at its end."""
    files = {path: path.read_bytes() for path in rig.root.glob("catalog.sqlite*")}
    await rig.stop_coordinator()
    for path, content in files.items():
        path.write_bytes(content if note or "last-commit" not in path.name else b"")
    log = rig.root / "catalog.sqlite-wal"
    flip(log, bad_byte % log.stat().st_size)
    await rig.start_coordinator()


@pytest.mark.parametrize("note", [True, False], ids=["by the note", "by the disks alone"])
async def test_the_loss_of_the_last_write_or_delete_in_the_log_is_noticed(make_rig, note):
    rig = await filled(make_rig, lease_seconds=1e6)
    await rig.put("last", b"last")
    await lose_last_commit(rig, note=note)
    await assert_refuses_everything(rig)
    await assert_recovers(rig, OBJECTS | {"last": b"last"})
    await rig.store.delete(BUCKET, ["last"])
    await lose_last_commit(rig, note=note)
    await assert_refuses_everything(rig)
    await assert_recovers(rig)
    assert await rig.catalog.read(keys.list_all) == [new_key(1)]


async def test_so_is_the_loss_of_a_change_that_no_disk_has_seen(make_rig):
    rig = await filled(make_rig, lease_seconds=1e6)
    await rig.catalog.write(keys.insert, new_key(3))
    await rig.catalog.write(keys.revoke, new_key(1).identity.access_key)
    await lose_last_commit(rig, note=True)
    await assert_recovers(rig)
    assert await rig.catalog.read(keys.list_all) == [new_key(3)]
    upload = await rig.catalog.write(
        uploads.create, BUCKET, "k", uploads.UploadDetails(Attributes())
    )
    await rig.put_part("k", upload, 1, b"part")
    await lose_last_commit(rig, note=True)
    await rig.stop_coordinator()
    await rig.start_coordinator()
    await assert_refuses_everything(rig)


async def test_keys_are_saved_from_a_dropped_log_that_began_during_a_recovery(make_rig):
    rig = await filled(make_rig, lease_seconds=1e6)
    await rig.lose_catalog()
    await assert_recovers(rig)
    await rig.catalog.write(keys.insert, new_key(3))
    await lose_last_commit(rig, note=True, bad_byte=74)
    await assert_recovers(rig)
    assert await rig.catalog.read(keys.list_all) == [new_key(3)]


async def test_a_restored_backup_answers_nothing_until_a_disk_has(make_rig, tmp_path):
    rig = await filled(make_rig)
    await transfer.back_up(rig.settings["catalog"], tmp_path / "backup")
    await rig.put("later", b"later")
    await rig.stop_nodes(0, 1)
    await rig.stop_coordinator()
    await transfer.restore(tmp_path / "backup", str(tmp_path / "restored"))
    await rig.start_coordinator(catalog=str(tmp_path / "restored"))
    with pytest.raises(UnavailableError, match="No disk has answered"):
        rig.cluster.pool.require_proven_catalog()
    await asyncio.gather(rig.start_node(0), rig.start_node(1))
    await assert_refuses_everything(rig)
    await assert_recovers(rig, OBJECTS | {"later": b"later"})


async def test_a_failover_to_a_standby_that_lags_is_noticed_before_any_answer(make_rig, postgres):
    """Of three coordinators one made the lost commit, one next reads, and one next writes."""
    url = postgres.new_database()
    with running_postgres(postgres.root.parent, primary=postgres) as standby:
        both = url.replace(f":{postgres.port}/", f":{postgres.port},127.0.0.1:{standby.port}/")
        rig = await filled(make_rig, catalog=both, lease_seconds=1e6)
        reader, writer = (Rig(rig.root, catalog=both, lease_seconds=1e6) for _ in range(2))
        for other in reader, writer:
            await other.start_coordinator()
        try:
            ((position,),) = postgres.query("SELECT pg_current_wal_lsn()")
            wait_for(
                lambda: standby.query(f"SELECT pg_last_wal_replay_lsn() >= '{position}'")[0][0]
            )
            standby.crash()
            await rig.put("lost", b"acknowledged")
            postgres.crash()
            standby.start()
            standby.query("SELECT pg_promote()")
            outcomes = await asyncio.gather(
                rig.put("late", b"late"),
                reader.get("lost"),
                writer.store.delete(BUCKET, ["b"]),
                return_exceptions=True,
            )
            for outcome in outcomes:
                assert isinstance(outcome, UnavailableError) and "recover" in str(outcome)
            await assert_refuses_everything(rig)
        finally:
            await asyncio.gather(reader.close(), writer.close())
        await assert_recovers(rig, OBJECTS | {"lost": b"acknowledged"})
        await rig.put("after", b"after")
        await rig.close()
    postgres.start()
