"""Takes one segment from the layout it has to the layout it should have.

This one routine serves repair, drain, rebalance and recode: write the shards that are new, commit,
and leave the old ones to garbage collection. A shard for which there is no shortcut is encoded from
verified content. Any number of coordinators may run it at once, because the commit goes through
only if the segment is unchanged.
"""

import asyncio
import contextlib
import itertools
import secrets
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from dataclasses import dataclass

from coordinator.catalog.namespace import holders
from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep import losses
from coordinator.errors import UnavailableError
from coordinator.objects.store import Store
from coordinator.pool.link import DiskLink
from coordinator.pool.segment_writer import SegmentWriter
from coordinator.topology.layout import Layout
from coordinator.upkeep.repair.plan import record_beside, to_write
from coordinator.upkeep.repair.shortcuts import take_shortcuts
from raidpoly.batching import batched
from raidpoly.codec import Buffer
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.messages import Check, CheckReply, Mark
from raidpoly.shards.encoder import UNKNOWN_ROOT, Seal, in_stripes
from raidpoly.shards.geometry import payload_bytes, stripe_bytes
from raidpoly.shards.names import shard_name, writer_of
from raidpoly.shards.profile import Profile
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.records import decode_record

# How many records move in one commit with the segment that they share. The others follow alone.
MAX_RECORDS_ALONG = 16


class OvertakenError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("the segment changed while it was being mended")


@dataclass
class _Change:
    segment: Segment
    wanted: Layout
    root: bytes = UNKNOWN_ROOT

    @property
    def before(self) -> set[tuple[bytes, str]]:
        return set(segments.shards_of(self.segment.id, self.segment.layout))

    @property
    def after(self) -> set[tuple[bytes, str]]:
        return set(segments.shards_of(self.segment.id, self.wanted))


async def mend(store: Store, segment: Segment, wanted: Layout, source: Layout | None = None) -> int:
    """Returns the bytes written. Raises a RaidpolyError if the segment is left as it was.

    An object's record goes along with its anchor, in the same commit. `source` says where to read
    the shards, if not where the catalog places them.
    """
    catalog = store.catalog
    store.pool.require_current_catalog()
    changes = await catalog.read(_with_record, segment, wanted)
    disks = store.pool.view() if len(changes) > 1 or segment.anchor else {}
    for change in changes:
        if change.segment.anchor:
            change.wanted = record_beside(change.segment.layout, change.wanted, disks)
    changes = [change for change in changes if change.wanted != change.segment.layout]
    if not changes:
        return 0
    token = catalog.writer.id + secrets.token_bytes(8)
    is_reserved = False

    async def reserve() -> None:
        """Not before the content has been read: a stray at a target may be a last copy."""
        nonlocal is_reserved
        if not is_reserved:
            is_reserved = True
            if any(change.after - change.before for change in changes):
                await catalog.write(_reserve, changes, token)

    try:
        written = [await _write(store, change, source, reserve) for change in changes]
        await catalog.write(_commit, changes, token)
    except BaseException:
        if is_reserved:
            await asyncio.gather(catalog.write(_give_up, changes, token), return_exceptions=True)
        raise
    if segment.holders > MAX_RECORDS_ALONG and wanted.disks != segment.layout.disks:
        await _bring_records_along(store, segment)
    return sum(written)


async def _bring_records_along(store: Store, moved: Segment) -> None:
    """Those that were too many for one commit. One that fails stays whole where it is."""
    record_ids = await store.catalog.scan(lambda sql: list(holders.record_ids(sql, moved)))

    async def bring(record_id: bytes) -> None:
        with contextlib.suppress(RaidpolyError):
            record = await store.catalog.read(segments.get, record_id)
            if record and record.anchor == moved.id:
                await mend(store, record, record.layout)

    for batch in batched(record_ids, MAX_RECORDS_ALONG):
        await asyncio.gather(*map(bring, batch))


async def require_stored(seal: Seal, profile: Profile, links: Mapping[int, DiskLink]) -> None:
    """Before old shards are given up, the disks read the new ones back."""
    checks = (
        link.call("check", Check(shard_name(seal.id, profile, index)), CheckReply)
        for index, link in links.items()
    )
    if any(reply.root != seal.root for reply in await asyncio.gather(*checks)):
        raise UnavailableError("a disk did not store its new shard as it was sent")


async def find_loss(store: Store, segment: Segment, reason: str) -> bool:
    """Record which of the segment's bytes cannot be read, and return whether there are any."""
    ranges = await store.readers.reader(segment).unreadable_ranges()
    if ranges:
        await store.catalog.write(losses.put, segment.id, ranges, reason)
    else:
        await store.catalog.write(losses.clear, segment.id)
    return bool(ranges)


def _with_record(sql: Sql, segment: Segment, wanted: Layout) -> list[_Change]:
    """An anchored record is given its anchor's layout, for `record_beside` to work from."""
    if segment.anchor:
        anchor = segments.get(sql, segment.anchor)
        return [_Change(segment, anchor.layout)] if anchor else []
    changes = [_Change(segment, wanted)]
    if not segment.layout.record:
        for record_id in itertools.islice(holders.record_ids(sql, segment), MAX_RECORDS_ALONG):
            record = segments.get(sql, record_id)
            if record and record.anchor == segment.id:
                changes.append(_Change(record, wanted))
    return changes


async def _write(
    store: Store, change: _Change, source: Layout | None, reserve: Callable[[], Awaitable[None]]
) -> int:
    segment, wanted = change.segment, change.wanted
    indices = to_write(segment.layout, wanted)
    links = {index: store.pool.disks[disk] for index, disk in wanted.slots if index in indices}
    seal, written = segment.seal, {}
    # Only reading all of a segment shows whether its loss has ended.
    is_like = seal.root and wanted.profile == segment.layout.profile and not wanted.record
    if is_like and not source and not await store.catalog.read(losses.has, segment.id):
        written = await take_shortcuts(store, segment, links, reserve)
    # Shards rewritten in place each help by themselves. A move needs all, as it gives up others.
    moving = bool(change.before - change.after)
    rest = {index: link for index, link in links.items() if index not in written}
    if rest or not written:
        needed = len(rest) if moving else min(1, len(rest)) * (not written)
        seal, stored = await _rebuild(store, change, source, rest, needed=needed, reserve=reserve)
        written |= dict.fromkeys(stored, payload_bytes(wanted.profile, seal.size))
    if moving and not wanted.record:
        await require_stored(seal, wanted.profile, {index: links[index] for index in written})
    change.wanted, change.root = wanted.owing(links.keys() - written.keys()), seal.root
    return sum(written.values())


async def _rebuild(
    store: Store,
    change: _Change,
    source: Layout | None,
    links: Mapping[int, DiskLink],
    *,
    needed: int,
    reserve: Callable[[], Awaitable[None]],
) -> tuple[Seal, set[int]]:
    segment, wanted = change.segment, change.wanted
    root = segment.seal.root if wanted.profile == segment.layout.profile else UNKNOWN_ROOT
    mark = None
    if segment.layout.record:
        content = await store.catalog.read(segments.record_content, segment.id)
        if content is None:
            raise OvertakenError
        mark = Mark(writer_of(segment.id), decode_record(content)[0])
        if segments.is_encrypted_record(segment, content):
            content = (await store.catalog.key()).encrypt_record(segment.id, content)
        chunks = _once(content)
    else:
        readable = segment._replace(layout=source) if source else segment
        chunks = store.readers.reader(readable).read(0, segment.seal.size)
    with SegmentWriter(segment.id, wanted.profile, links, needed) as writer:
        async with contextlib.aclosing(chunks):
            async for stripe in in_stripes(chunks, stripe_bytes(wanted.profile)):
                await writer.add(stripe)
        seal = writer.encoder.seal()
        # No shard is complete, and so none is replaced, until its footer follows this check.
        if seal.digest != segment.seal.digest or root not in (seal.root, UNKNOWN_ROOT):
            raise UnreadableError(f"segment {segment.id.hex()} does not match its upload's digests")
        await reserve()
        return seal, await writer.finish(mark)


async def _once(content: bytes) -> AsyncGenerator[Buffer, None]:
    yield content


def _current(tx: Transaction, change: _Change) -> Segment:
    """The segment as it is now: on the same disks, though perhaps with more damage known."""
    now, then = segments.get(tx.sql, change.segment.id), change.segment.layout
    if now is None or (now.layout.k, now.layout.disks) != (then.k, then.disks):
        raise OvertakenError
    return now


def _reserve(tx: Transaction, changes: list[_Change], token: bytes) -> None:
    for change in changes:
        _current(tx, change)
        garbage.reserve(tx, change.after - change.before, token)


def _commit(tx: Transaction, changes: list[_Change], token: bytes) -> None:
    for change in changes:
        now, layout = _current(tx, change), change.wanted
        if layout.profile == now.layout.profile:
            rewritten = to_write(change.segment.layout, layout)
            layout = layout.owing(now.layout.owed.difference(rewritten))
        elif holders.profile_for(tx.sql, now) not in (None, layout.profile):
            raise OvertakenError  # A copy in another bucket has come to share it.
        garbage.redeem(tx, change.after - change.before, token)
        garbage.add(tx, change.before - change.after)
        segments.set_layout(tx, now, layout, change.root)
        losses.clear(tx, now.id)


def _give_up(tx: Transaction, changes: list[_Change], token: bytes) -> None:
    """What was written may have outlived its garbage row, or been a deleted segment's shard."""
    for change in changes:
        garbage.forfeit(tx, change.after - change.before, token)
        now = segments.get(tx.sql, change.segment.id)
        live = segments.shards_of(now.id, now.layout) if now else []
        garbage.add_if_absent(tx, change.after.difference(live))
