"""Random histories, with crashes and lost catalogs among them, against plain dictionaries."""

import asyncio
import os
import random
from typing import NamedTuple

import pytest

from coordinator.catalog.namespace import buckets, holders, objects
from coordinator.catalog.namespace.locks import WRITER
from coordinator.catalog.storage import segments
from coordinator.errors import ForbiddenError, RefusedError
from raidpoly.protocol.reports.recovery import RescueReport
from raidpoly.recovery.bare import open_disks
from raidpoly.recovery.choice import Choice
from raidpoly.recovery.rescue import rescue
from raidpoly.shards.names import is_record
from raidpoly.shards.profile import Profile
from tests import histories
from tests.histories import ADMIN
from tests.rig import BUCKET

BUCKETS = BUCKET, "second", "plain"
KEYS = "a", "dir/b", "dir/c", "dir-d"
PROFILES = Profile(2, 2), Profile(2, 1), Profile(1, 2)
# For a longer search: RAIDPOLY_MODEL_SEEDS=100 pytest ...
SEEDS = range(int(os.environ.get("RAIDPOLY_MODEL_SEEDS", 2)))


class Held(NamedTuple):
    version: str
    content: bytes | None
    """None for a delete marker."""


class Model:
    def __init__(self, rig, seed):
        self.rig, self.chance = rig, random.Random(seed)
        self.keys = {(bucket, key): [] for bucket in BUCKETS for key in KEYS}
        self.versioning = dict.fromkeys(BUCKETS)
        self.moments = []
        self.whole_since = dict.fromkeys(BUCKETS, float("inf"))

    def current(self, bucket):
        tops = {key: self.keys[bucket, key][-1:] for key in KEYS}
        return {
            key: top[0].content for key, top in tops.items() if top and top[0].content is not None
        }

    async def push(self, bucket, key, content):
        history, version = self.keys[bucket, key], ""
        if self.versioning[bucket] == "Enabled":
            version = next(
                e.version for e in await histories.entries(self.rig, bucket) if e.key == key
            )
            assert version and version not in [held.version for held in history]
        history[:] = [held for held in history if held.version != version]
        if content is not None or self.versioning[bucket]:
            history.append(Held(version, content))

    def any_version(self, bucket, key, *, with_content=False):
        held = [h for h in self.keys[bucket, key] if h.content is not None or not with_content]
        return self.chance.choice(held) if held else None

    async def put(self, bucket, key):
        content = self.chance.randbytes(self.chance.choice([0, 5, 5, 900]))
        await self.rig.put(key, content, bucket)
        await self.push(bucket, key, content)

    async def delete(self, bucket, key):
        await self.rig.store.delete(bucket, [key])
        await self.push(bucket, key, None)

    async def copy(self, bucket, key):
        source = self.chance.choice(list(self.keys))
        held = self.any_version(*source, with_content=True)
        if held and await histories.share(self.rig, (*source, held.version), bucket, key):
            await self.push(bucket, key, held.content)

    async def remove_version(self, bucket, key):
        if held := self.any_version(bucket, key):
            named = [(key, held.version)]
            if self.versioning[bucket]:
                (refusal,) = await self.rig.store.delete_versions(bucket, named, WRITER)
                assert isinstance(refusal, ForbiddenError)
            await self.rig.store.delete_versions(bucket, named, ADMIN)
            self.keys[bucket, key].remove(held)
            self.whole_since[bucket] = max(self.whole_since[bucket], histories.now_ns(self.rig))

    async def rewrite(self, bucket, key):
        if held := self.any_version(bucket, key, with_content=True):
            await self.rig.store.amend(bucket, key, lambda record: record, held.version)

    async def switch(self, bucket, _):
        if bucket != "plain":
            is_on = self.versioning[bucket] == "Enabled"
            await (histories.suspend if is_on else histories.enable)(self.rig, bucket)
            self.versioning[bucket] = "Suspended" if is_on else "Enabled"
            self.whole_since[bucket] = float("inf") if is_on else histories.now_ns(self.rig)

    async def restore(self, bucket, _):
        at_ns, views = self.chance.choice(self.moments[-25:])
        path = self.chance.choice(["", "", "dir", "a"])
        covered = [key for key in KEYS if path in ("", key) or key.startswith(f"{path}/")]
        try:
            await histories.restore(self.rig, at_ns, path, bucket)
        except RefusedError:
            assert at_ns < self.whole_since[bucket] or not any(
                self.keys[bucket, k] for k in covered
            )
            return
        now = self.current(bucket)
        for key in covered:
            if now.get(key) != views[bucket].get(key):
                await self.push(bucket, key, views[bucket].get(key))

    async def recode(self, bucket, _):
        profile = self.chance.choice(PROFILES)
        await self.rig.store.recorder.commit(
            lambda tx, outbox: buckets.set_profile(tx, outbox, bucket, profile)
        )
        await self.rig.cluster.recoder.background_pass()

    async def collect(self, *_):
        await self.rig.collect()

    async def crash(self, bucket, key):
        """The coordinator dies between a commit and the sending of its records."""
        rig, committed = self.rig, asyncio.Event()

        async def hang(*_):
            committed.set()
            await asyncio.Event().wait()

        rig.store.recorder._send = hang
        content = self.chance.choice([None, self.chance.randbytes(5)])
        writing = asyncio.create_task(
            rig.store.delete(bucket, [key]) if content is None else rig.put(key, content, bucket)
        )
        await committed.wait()
        writing.cancel()
        await asyncio.gather(writing, return_exceptions=True)
        await rig.stop_coordinator()
        await rig.start_coordinator()
        await self.push(bucket, key, content)
        await rig.repair()

    async def stale_disk(self, bucket, key):
        """A disk misses a removal and its collection, and is back when the catalog is lost."""
        number = self.chance.randrange(5)
        await self.rig.stop_nodes(number)
        await self.remove_version(bucket, key)
        await self.rig.collect()
        await self.rig.start_node(number)
        await self.lose_catalog()
        await self.rig.repair()

    async def lose_catalog(self, *_):
        assert (await histories.lose_and_recover(self.rig)).whole

    async def step(self):
        weights = {
            self.put: 30,
            self.delete: 12,
            self.copy: 25,
            self.remove_version: 10,
            self.rewrite: 6,
            self.switch: 3,
            self.restore: 14,
            self.recode: 3,
            self.collect: 5,
            self.crash: 2,
            self.stale_disk: 2,
            self.lose_catalog: 1,
        }
        self.moments.append((histories.now_ns(self.rig), {b: self.current(b) for b in BUCKETS}))
        (act,) = self.chance.choices(list(weights), list(weights.values()))
        await act(self.chance.choice(BUCKETS), self.chance.choice(KEYS))
        await self.compare_listings()

    async def compare_listings(self):
        for bucket in BUCKETS:
            listed = await histories.entries(self.rig, bucket)
            assert [(e.key, e.version, e.etag is None) for e in listed] == [
                (key, held.version, held.content is None)
                for key in sorted(KEYS)
                for held in reversed(self.keys[bucket, key])
            ]
            current = await self.rig.catalog.read(objects.page, bucket, "", b"", 100)
            assert [entry.key for entry in current] == sorted(self.current(bucket))

    async def compare_all(self):
        def weaker_than_a_holders_bucket(sql):
            return [
                segment
                for segment in segments.page(sql, b"", 10_000)
                if not is_record(segment.id)
                for _, record in holders.of(sql, segment)
                if segment.layout.profile.m < (wanted := buckets.get(sql, record.bucket).profile).m
                or segment.layout.k > wanted.k
            ]

        await self.rig.catalog.verify()
        assert await self.rig.catalog.read(weaker_than_a_holders_bucket) == []
        for (bucket, key), history in self.keys.items():
            for version, content in history:
                assert (
                    content is None
                    or await histories.read(self.rig, key, version, bucket) == content
                )


@pytest.mark.parametrize("seed", SEEDS)
async def test_a_random_history_agrees_with_a_dictionary(make_rig, tmp_path, seed):
    rig = await make_rig(5, profile="2+2")
    await rig.cluster.members_recorder.record()
    model = Model(rig, seed)
    for bucket in BUCKETS[1:]:
        await rig.store.create_bucket(bucket)
    for bucket in BUCKETS:
        await model.put(bucket, KEYS[0])
        await model.switch(bucket, None)
    for _ in range(4):
        for _ in range(35):
            await model.step()
        await rig.collect()
        await model.compare_all()

    with open_disks(map(rig.directory, range(5)), []) as disks:
        await rescue(disks, tmp_path / "out", RescueReport(), choice=Choice(all_versions=True))
    files = {
        p.relative_to(tmp_path / "out"): p.read_bytes()
        for p in tmp_path.glob("out/**/*")
        if p.is_file()
    }
    assert {str(path): data for path, data in files.items() if path.parts[0] != "_versions"} == {
        f"{bucket}/{key}": data for bucket in BUCKETS for key, data in model.current(bucket).items()
    }
    contents = (held.content for history in model.keys.values() for held in history)
    assert sorted(files.values()) == sorted(c for c in contents if c is not None)

    for (bucket, key), history in model.keys.items():
        await rig.store.delete_versions(bucket, [(key, held.version) for held in history], ADMIN)
    await rig.collect()
    assert [name for name, _ in rig.shards_on_disks() if not is_record(name)] == []
