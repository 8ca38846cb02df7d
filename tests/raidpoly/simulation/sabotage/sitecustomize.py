"""On PYTHONPATH, this breaks the coordinator in the ways that SABOTAGE lists."""

import asyncio
import os
import sys


def skip_verification():
    from raidpoly.shards.reader import SegmentReader

    SegmentReader._matches = lambda *_: True


def acknowledge_early():
    """A put is answered first, and committed a moment later."""
    from coordinator.objects.store import Store
    from raidpoly.shards.records import ObjectRecord

    put, postponed = Store.put, set()

    async def hasty(store, content, etag, attributes, *arguments):
        async def commit_later(*change):
            await asyncio.sleep(0.5)
            await store.recorder.commit(*change)

        class Postponing:
            async def commit(self, *change):
                postponed.add(asyncio.create_task(commit_later(*change)))

        stand_in = Store.__new__(Store)
        stand_in.__dict__ = store.__dict__ | {"recorder": Postponing()}
        await put(stand_in, content, etag, attributes, *arguments)
        return ObjectRecord(content.bucket, content.key, content.size, etag, 0, [], attributes)

    Store.put = hasty


def forget_deletes():
    from coordinator.objects.store import Store

    Store.delete = lambda _store, _bucket, keys, *_: asyncio.sleep(0, [None] * len(keys))


def collect_nothing():
    from coordinator.upkeep.repair.collector import Collector

    Collector.run_once = lambda _: asyncio.sleep(0)


if "coordinator" in sys.orig_argv:
    for name in os.environ["SABOTAGE"].split():
        globals()[name]()
