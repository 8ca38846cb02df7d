"""Applies the buckets' lifecycle rules.

What a look at the catalog finds due is judged again in the commit that ends it, so a rule that has
been withdrawn, a new lock or a new version always comes in time.
"""

import logging
import time
from functools import partial
from os.path import commonprefix

from coordinator.catalog.namespace import buckets, edits, lifecycle, locks, uploads, versions
from coordinator.catalog.namespace.buckets import Bucket
from coordinator.catalog.namespace.versions import Entry, Position
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.transactions.clock import Moment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.errors import NoSuchBucketError
from coordinator.objects.store import Store
from coordinator.upkeep.throttle import Throttle
from raidpoly.errors import RaidpolyError
from raidpoly.shards.retention import LifecycleRule

log = logging.getLogger(__name__)

PASS_SECONDS = 3600
PAGE_ENTRIES = 256


class Expirer:
    def __init__(self, store: Store, throttle: Throttle) -> None:
        self._store = store
        self._catalog = store.catalog
        self._throttle = throttle
        self._passed: dict[str, tuple[float, tuple[LifecycleRule, ...]]] = {}

    async def background_pass(self) -> None:
        """A bucket is walked once in each hour, and when its rules change."""
        self._store.pool.require_current_catalog()
        hour = self._catalog.clock.now().at_earliest // PASS_SECONDS
        ruled = [b for b in await self._catalog.scan(buckets.list_all) if b.settings.lifecycle]
        self._passed = {b.name: self._passed[b.name] for b in ruled if b.name in self._passed}
        failure = None
        for bucket in ruled:
            if self._passed.get(bucket.name) != (hour, bucket.settings.lifecycle):
                try:
                    await self.expire(bucket)
                    self._passed[bucket.name] = hour, bucket.settings.lifecycle
                except NoSuchBucketError:
                    pass
                except RaidpolyError as error:
                    failure = error  # The other buckets may need fewer disks.
        if failure:
            raise failure

    async def expire(self, bucket: Bucket) -> None:
        rules = [rule for rule in bucket.settings.lifecycle if rule.enabled]
        prefix = commonprefix([rule.prefix for rule in rules])  # noqa: RUF071 (Keys are not paths.)
        if any(rule.upload_days for rule in rules):
            await self._abort_uploads(bucket.name)
        after: Position | None = versions.START if rules else None
        while after is not None:
            started, now = time.monotonic(), self._catalog.clock.now()
            due, after = await self._catalog.scan(_find_due, bucket.name, prefix, after, now)
            if due:
                self._catalog.require_room(to_delete=True)
                count = await self._store.recorder.commit(partial(_end, bucket.name, due))
                log.info("lifecycle rules ended %d objects or versions in %s", count, bucket.name)
            await self._throttle.pause(time.monotonic() - started)

    async def _abort_uploads(self, name: str) -> None:
        after = b"", b""
        while page := await self._catalog.read(uploads.page, name, after, b"\xff", PAGE_ENTRIES):
            after = page[-1].key.encode(), page[-1].id
            await self._catalog.write(_abort_due, name, page)


def _find_due(
    sql: Sql, name: str, prefix: str, after: Position, now: Moment
) -> tuple[list[Entry], Position | None]:
    bucket = buckets.get(sql, name)
    entries = versions.page(sql, name, prefix, after, PAGE_ENTRIES)
    due = [entry for entry in entries if lifecycle.is_due(sql, bucket, entry, now)]
    return due, entries[-1].position if len(entries) == PAGE_ENTRIES else None


def _end(name: str, due: list[Entry], tx: Transaction, outbox: Outbox) -> int:
    removal, count = edits.Removal(tx, outbox, name, "expired"), 0
    # Oldest first, because a version's age counts from the one that followed it.
    for seen in reversed(due):
        entry = versions.find(tx.sql, name, seen.key, seen.version)
        if entry and lifecycle.is_due(tx.sql, removal.bucket, entry, tx.moment):
            count += 1
            if entry.is_current:
                edits.delete(tx, outbox, name, entry.key)
            else:
                removal.remove(entry, locks.WRITER)
    removal.finish()
    return count


def _abort_due(tx: Transaction, name: str, listed: list[uploads.Upload]) -> None:
    bucket = buckets.get(tx.sql, name)
    for upload in listed:
        if lifecycle.is_upload_due(bucket, upload, tx.moment):
            uploads.remove(tx, upload.id)
