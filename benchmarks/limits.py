"""The rate at which a catalog commits objects, and the room that they take there.

    python -m benchmarks.limits

It commits what a small PUT commits, with no nodes and no HTTP, to SQLite and to a PostgreSQL of
its own, near and 2 ms away. The sizing in docs/operations.md rests on these figures. The target is
that at that distance two coordinators reach 1.7 times the rate of one.
"""

import asyncio
import contextlib
import functools
import multiprocessing
import secrets
import tempfile
import time
from pathlib import Path

import uvloop

from benchmarks.delay import delayed
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.engines.location import open_database
from coordinator.catalog.namespace import buckets, edits, objects
from coordinator.catalog.storage import segments
from coordinator.catalog.storage.records import Outbox
from coordinator.topology.layout import Layout
from raidpoly.shards.encoder import Seal
from raidpoly.shards.profile import DEFAULT_PROFILE as PROFILE
from raidpoly.shards.records import Attributes, ObjectRecord
from tests.postgres import running_postgres

SECONDS = 4
CLIENTS = 64
ROUND_TRIP_SECONDS = 0.002
DISKS = [f"{number:012x}" for number in range(PROFILE.n)]
LAYOUT = Layout.on(PROFILE.k, DISKS)


@contextlib.asynccontextmanager
async def opened(location):
    catalog = await Catalog.open(open_database(location), "cluster", 15)
    try:
        yield catalog
    finally:
        await catalog.close()


async def commit(catalog, change, name=None):
    outbox = Outbox(lambda *_: LAYOUT.for_record)
    await catalog.write_key(name, lambda tx: change(tx, outbox))
    for writer, record in outbox.ids:
        writer.settle(record)


def put(key, tx, outbox):
    segment_id = tx.writer.new_segment()
    tx.writer.uploading.clear()
    segment = segments.Segment(Seal(segment_id, 4096, bytes(32), bytes(32)), LAYOUT, "bucket", key)
    record = ObjectRecord("bucket", key, 4096, "e" * 32, 0, [segment.extent], Attributes())
    objects.adopt(tx, [segment])
    edits.put(tx, outbox, record, [segment])


async def prepare(location):
    async with opened(location) as catalog:
        await commit(catalog, lambda tx, outbox: buckets.create(tx, outbox, "bucket", PROFILE))


def put_for_a_while(location, all_are_open):
    """Returns the commits made, and when they began and ended."""

    async def client(catalog, deadline):
        count = 0
        while time.time() < deadline:
            key = secrets.token_hex(20)
            await commit(catalog, functools.partial(put, key), ("bucket", key))
            count += 1
        return count

    async def main():
        async with opened(location) as catalog:
            all_are_open.wait()
            began = time.time()
            counts = await asyncio.gather(
                *(client(catalog, began + SECONDS) for _ in range(CLIENTS))
            )
            return sum(counts), began, time.time()

    return uvloop.run(main())


def measure_commits(name, location, coordinators):
    uvloop.run(prepare(location))
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(coordinators) as pool:
        arguments = [(location, manager.Barrier(coordinators))] * coordinators
        counts, began, ended = zip(*pool.starmap(put_for_a_while, arguments), strict=True)
    rate = sum(counts) / (max(ended) - min(began))
    print(f"{name}, {coordinators} coordinator(s): {rate:,.0f} object commits/s")
    return sum(counts)


def main():
    with tempfile.TemporaryDirectory() as folder, running_postgres() as postgres:
        file = Path(folder, "catalog")
        stored = measure_commits("SQLite", str(file), 1)
        print(f"SQLite: {file.stat().st_size / stored:,.0f} bytes for each object")
        for coordinators in 1, 2:
            postgres.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
            stored = measure_commits("PostgreSQL", postgres.url("postgres"), coordinators)
        ((size,),) = postgres.query(
            "SELECT pg_total_relation_size('objects') + pg_total_relation_size('segments')"
        )
        print(f"PostgreSQL: {size / stored:,.0f} bytes for each object")
        with delayed(postgres.port, ROUND_TRIP_SECONDS) as port:
            far = postgres.url("postgres").replace(f":{postgres.port}/", f":{port}/")
            for coordinators in 1, 2:
                postgres.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
                measure_commits("PostgreSQL 2 ms away", far, coordinators)


if __name__ == "__main__":
    main()
