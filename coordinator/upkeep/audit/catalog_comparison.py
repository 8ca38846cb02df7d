"""Holds the catalog against the records on the disks, while both may be changing."""

import asyncio
import itertools
from collections.abc import AsyncIterator

from coordinator.catalog.access import encryption
from coordinator.catalog.catalog import Catalog
from coordinator.catalog.storage.segments import Segment, shards_of
from coordinator.catalog.upkeep import audit_scope, record_comparison
from coordinator.catalog.upkeep.audit_scope import Limits, Scope
from coordinator.objects.store import Store
from coordinator.topology.disks import Membership
from raidpoly.batching import batched
from raidpoly.protocol.reports.audit import Disagreement
from raidpoly.recovery.disks import ReadableDisk
from raidpoly.recovery.key_search import KeySources
from raidpoly.recovery.survey import Current, Survey
from raidpoly.shards.fetching import ShardUnavailableError
from raidpoly.shards.keys.key_file import read_key_file
from raidpoly.shards.names import ShardName
from raidpoly.shards.records import subject

BATCH_RECORDS = 128


def key_sources(catalog: Catalog, file_secret: bytes | None = None) -> KeySources:
    """What this coordinator brings to a survey. A `file_secret` comes before its own key file."""
    known, path = encryption.known_key(catalog.keyring), catalog.key_opener.key_file
    if file_secret and known and known.key.wrap(file_secret) in known.wraps:
        return KeySources(known)
    if file_secret or known or not path:
        return KeySources(None if file_secret else known, file_secret)
    return KeySources(None, read_key_file(path), path)


async def unknown_to_catalog(
    store: Store, survey: Survey, scope: Scope
) -> AsyncIterator[Disagreement]:
    """What the disks say and the catalog does not. The survey has been taken."""
    members = (d for d in store.pool.disks.values() if d.row.membership is not Membership.REMOVED)
    absent = sum(link.id not in survey.disks for link in members)
    subjects = ((current, *subject(current.record)) for current in survey.current())
    newest = (current for current, bucket, key in subjects if bucket and scope.covers(bucket, key))
    for batch in batched(newest, BATCH_RECORDS):
        for current, reason in await store.catalog.scan(record_comparison.contradicted, batch):
            if await _most_disks_hold(survey, current, absent):
                bucket, key = subject(current.record)
                yield Disagreement(bucket=bucket, key=key, detail=reason)


async def unknown_to_disks(
    store: Store, survey: Survey, scope: Scope, written: Limits
) -> AsyncIterator[Disagreement]:
    """The catalog's records of which no copy is left. `written` is from before the survey."""
    catalog = store.catalog
    cursor: bytes | None = b""
    while cursor is not None:
        page, cursor = await catalog.scan(audit_scope.page, scope, cursor, written, catalog.writer)
        unlisted = [s for s in page if s.layout.record and s.bucket and not survey.copies(s.id)]
        gone = [segment for segment in unlisted if await _is_gone(survey, segment)]
        # One that has been moved or deleted meanwhile is no longer the same in the catalog.
        for segment in await catalog.read(audit_scope.by_ids, [s.id for s in gone]):
            if segment in gone:
                detail = "the catalog has it, and no disk has its record"
                yield Disagreement(bucket=segment.bucket, key=segment.key, detail=detail)


async def _most_disks_hold(survey: Survey, current: Current, absent: int) -> bool:
    """Asked anew, as it may have been collected since. What few disks hold is a stray."""
    copies = survey.copies(current.segment)
    holders = sum(await asyncio.gather(*itertools.starmap(_holds, copies)))
    return bool(holders) and 2 * holders > ShardName.parse(copies[0][0]).profile.n - absent


async def _is_gone(survey: Survey, segment: Segment) -> bool:
    """A record that has yet to be sent, or that a disk which is away may hold, is not."""
    shards = shards_of(segment.id, segment.layout)
    if len(segment.layout.owed) == len(segment.layout.disks):
        return False
    if any(disk not in survey.disks for _, disk in shards):
        return False
    return not any(await asyncio.gather(*(_holds(n, survey.disks[disk]) for n, disk in shards)))


async def _holds(name: bytes, disk: ReadableDisk) -> bool:
    try:
        await disk.read(name, 0, 1)
    except ShardUnavailableError:
        return False
    return True
