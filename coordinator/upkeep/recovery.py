"""Rebuilds the catalog from the nodes. Recovery deletes nothing from any disk."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator, Collection

from blake3 import blake3

from coordinator.catalog.access import encryption
from coordinator.catalog.namespace import buckets
from coordinator.catalog.storage import garbage, segments
from coordinator.catalog.storage.records import Outbox
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.upkeep import audit_scope, expected_shards, losses, rebuild
from coordinator.catalog.upkeep.audit_scope import Scope
from coordinator.catalog.upkeep.rebuild import Found, Unplaced
from coordinator.errors import CatalogDamagedError, RefusedError, UnavailableError
from coordinator.objects.store import Store
from coordinator.pool.catalog_trust import marks_of
from coordinator.topology.disks import Membership
from coordinator.topology.layout import Layout
from coordinator.upkeep.audit.catalog_comparison import (
    key_sources,
    unknown_to_catalog,
    unknown_to_disks,
)
from coordinator.upkeep.membership.claims import refuse_false_claims, undo_unapproved_moves
from raidpoly.batching import batched
from raidpoly.protocol.messages import Attach, CorrectId, DiskStatus, Empty, NodeError
from raidpoly.protocol.reports.recovery import RecoverReport, Unsaved
from raidpoly.recovery.encodings import Encoding, encodings_of_each
from raidpoly.recovery.key_search import KeySources
from raidpoly.recovery.survey import MAY_HAVE_MISSED_WRITES, Current, Survey
from raidpoly.shards.encoder import UNKNOWN_ROOT, Seal, seal_of
from raidpoly.shards.marker import is_misspelt
from raidpoly.shards.names import is_record
from raidpoly.shards.profile import Profile
from raidpoly.shards.reader import UnreadableError
from raidpoly.shards.records import BucketRecord, Extent, ObjectRecord, Record, extents_of, subject

BATCH_SEGMENTS = 256
MAX_LISTED = 10_000
# Longer than a node's pause between its announcements.
NODES_SECONDS = 3.0


async def recover(store: Store, report: RecoverReport, file_secret: bytes | None = None) -> None:
    pool, catalog = store.pool, store.catalog
    if pool.recovering:
        raise RefusedError("A recovery is running already. Wait for it to end.")
    pool.recovering = True
    try:
        with contextlib.suppress(CatalogDamagedError):
            await catalog.verify()
        await catalog.write(lambda _: None)  # Damage that was just found is set aside first.
        pool.recheck_marks()
        await pool.refresh()
        if catalog.distrust and _may_have_lost_nodes(store):
            await asyncio.sleep(NODES_SECONDS)
            await pool.refresh()
        if not any(link.online for link in pool.disks.values()):
            raise UnavailableError("No disk is online. Start the nodes, and recover again.")
        keys = key_sources(catalog, file_secret)
        report.needed = await _is_known_to_be_needed(store) or await _disagrees(store, report, keys)
        if report.needed:
            await catalog.let_other_leases_expire()
            await catalog.write(rebuild.require_sole_coordinator)
            await _rebuild(store, report, keys)
            await pool.refresh()
            await pool.recount()
    finally:
        pool.recovering = False


async def discard_strays(store: Store) -> None:
    """Let collection have the shards of unknown origin, unless a recovery might claim them."""
    catalog, report, after = store.catalog, RecoverReport(), b""
    if not await catalog.read(garbage.any_kept):
        return
    await store.pool.refresh()
    if await _disagrees(store, report, key_sources(catalog)) or not report.conclusive:
        raise RefusedError(
            "No strays were discarded, because they may belong to objects that the catalog lacks. "
            "Bring missing disks back or remove them, and run: raidpoly recover"
        )
    while names := await catalog.scan(garbage.kept_names, after):
        after = names[-1]
        sound = {id_ for id_, disk in store.pool.view().items() if disk.counts and not disk.behind}
        await catalog.write(expected_shards.discard_kept, names, sound)


def _may_have_lost_nodes(store: Store) -> bool:
    return not store.pool.nodes or any(link.node is None for link in store.keys.members())


async def _is_known_to_be_needed(store: Store) -> bool:
    """Also when an earlier recovery lacked disks, which may be back now."""
    return bool(
        store.pool.outdated_by
        or any(len(layout.slots) < layout.k for layout, *_ in await store.pool.recount())
        or await store.catalog.read(garbage.any_kept)
    )


async def _disagrees(store: Store, report: RecoverReport, keys: KeySources) -> bool:
    """Whether the disks know better. A rebuild would lose what only the catalog has."""
    written = await store.catalog.read(audit_scope.written_so_far)
    async with _surveyed(store, report, keys) as survey:
        async for _ in unknown_to_catalog(store, survey, Scope()):
            return True
        async for item in unknown_to_disks(store, survey, Scope(), written):
            reason = f"{item.detail}; write it again with: raidpoly audit --repair"
            _note_unsaved(report, Unsaved(bucket=item.bucket, key=item.key, reason=reason))
        profiles = [bucket.profile for bucket in await store.catalog.read(buckets.list_all)]
        _conclude(store, survey, report, profiles, silent=set())
    return False


async def _rebuild(store: Store, report: RecoverReport, keys: KeySources) -> None:
    catalog = store.catalog
    distrust = catalog.distrust
    await catalog.stop_serving()
    async with _surveyed(store, report, keys) as survey:
        corrected = await refuse_false_claims(store, survey.cluster)
        corrected |= await _correct_misspelt_disks(store, survey)
        corrected |= await _serve_added_directories(store, survey)
        if not corrected:
            await _Rebuild(store, survey, report).run()
    if corrected:
        async with _surveyed(store, report, keys) as survey:
            await _Rebuild(store, survey, report).run()
    if distrust and distrust.kept_file:
        report.warnings.append(f"The old catalog is kept as {distrust.kept_file}.")
    if distrust and (distrust.state == "damaged" or distrust.kept_file):
        report.warnings.append(
            "The access keys that could be read were kept. One that was made or revoked just "
            "before the damage may need that again. See: raidpoly key list"
        )


async def _correct_misspelt_disks(store: Store, survey: Survey) -> bool:
    """The lost catalog would have known a disk whose format-1 marker has a bad digit."""
    recorded = {member.disk for member in survey.cluster.members} if survey.cluster else set()
    corrected = []
    for disk in survey.disks.keys() - recorded:
        for known in recorded - survey.disks.keys():
            if is_misspelt(disk, known):
                with contextlib.suppress(NodeError):
                    await store.pool.disks[disk].call("correctid", CorrectId(known), Empty)
                    corrected.append(disk)
    if corrected:
        await store.pool.refresh()  # So that no status with the old id is still on its way.
        await store.catalog.write(rebuild.forget_disks, corrected)
        await store.pool.refresh()
    return bool(corrected)


async def _serve_added_directories(store: Store, survey: Survey) -> bool:
    """A node that started while the catalog was lost was not reminded of them."""
    is_any_new = False
    for name, path in survey.cluster.added_directories if survey.cluster else []:
        node = store.pool.nodes.get(name)
        if node and node.status and all(disk.path != path for disk in node.status.disks):
            with contextlib.suppress(NodeError):
                await node.call("attach", Attach(path), DiskStatus)
                is_any_new = True
    if is_any_new:
        await store.pool.refresh()
    return is_any_new


@contextlib.asynccontextmanager
async def _surveyed(store: Store, report: RecoverReport, keys: KeySources) -> AsyncIterator[Survey]:
    def count_record() -> None:
        report.records_read += 1

    online = [link for link in store.pool.disks.values() if link.online]
    report.disks, report.records_read = len(online), 0
    with contextlib.closing(Survey(online, keys)) as survey:
        await survey.take(count_record)
        yield survey


def _note_unsaved(report: RecoverReport, unsaved: Unsaved) -> None:
    report.unsaved_objects += 1
    if len(report.unsaved) < MAX_LISTED:
        report.unsaved.append(unsaved)


def _conclude(
    store: Store,
    survey: Survey,
    report: RecoverReport,
    profiles: Collection[Profile],
    silent: set[str],
) -> bool:
    """Say how much was read. Returns whether even a degraded write must have been seen."""
    report.warnings += filter(
        None, [*survey.problems, survey.newer_format, *survey.reader.warnings]
    )
    members = [d for d in store.pool.disks.values() if d.row.membership is not Membership.REMOVED]
    report.missing_disks = [d.describe("missing") for d in members if d.id not in survey.disks]
    profiles = profiles or [
        Profile.parse(report.profile) if report.profile else store.default_profile
    ]
    # Without the cluster's record, the profiles and the nodes say how many disks there must be.
    directories = sum(len(node.status.disks) for node in store.pool.nodes.values() if node.status)
    at_least = max(directories, *(profile.n for profile in profiles))
    unknown = 0 if survey.cluster else at_least - len(members)
    missing = len(report.missing_disks) + max(0, unknown)
    absent = missing + len(survey.doubtful_disks)
    fewest_copies = min(profile.fewest_copies for profile in profiles)
    report.unreadable_records = survey.unreadable_records(missing, fewest_copies)
    is_counted = not survey.lacks_unknown_disks()
    report.conclusive = is_counted and absent <= min(profile.m for profile in profiles)
    saw_every_record = is_counted and absent + len(silent) < fewest_copies
    if report.conclusive and not saw_every_record:
        report.warnings.append(MAY_HAVE_MISSED_WRITES)
    return saw_every_record


class _Rebuild:
    def __init__(self, store: Store, survey: Survey, report: RecoverReport) -> None:
        self._catalog = store.catalog
        self._store = store
        self._pool = store.pool
        self._default_profile = store.default_profile
        self._survey = survey
        self._report = report
        self._profiles: dict[str, Profile] = {}
        self._downloads = asyncio.Semaphore(4)

    async def run(self) -> None:
        survey, report, catalog = self._survey, self._report, self._catalog
        answers = await marks_of(self._pool.disks[disk] for disk in survey.disks)
        marks = [mark for marks in answers.values() for mark in marks]
        highest = max([survey.highest_sequence, *(mark.sequence for mark in marks)])
        await catalog.start_over()
        await catalog.write(rebuild.begin, highest)
        recorded = survey.cluster.members if survey.cluster else []
        await catalog.write(rebuild.enter_members, recorded, survey.disks)
        if survey.cluster:
            await catalog.write(rebuild.enter_settings, survey.cluster, survey.revoked_keys())
        if survey.highest_sequence:
            await catalog.write(encryption.adopt, survey.reader.found, self._default_profile.k)
        await self._pool.sync()
        for batch in batched(survey.current(), BATCH_SEGMENTS):
            await self._enter(batch)
        report.buckets = len(await catalog.read(buckets.list_all))
        report.profile = survey.cluster.profile if survey.cluster else None
        silent = survey.disks.keys() - answers.keys()
        saw_all = _conclude(self._store, survey, report, self._profiles.values(), silent)
        await self._account_for_shards(saw_all and not report.unreadable_records)
        await catalog.write(rebuild.finish, marks, saw_every_record=saw_all)
        report.warnings += await undo_unapproved_moves(self._store, survey.cluster)

    async def _account_for_shards(self, knows_all_holders: bool) -> None:
        for shards in batched(self._survey.segments(), BATCH_SEGMENTS):
            judged = []
            for id_, listed in shards:
                live = self._survey.is_live(id_)
                self._report.unclaimed_segments += live is None and not is_record(id_)
                # A record that was not seen may be that of a copy, which shares the data.
                is_proven = knows_all_holders or is_record(id_)
                judged.append(Unplaced(id_, listed, live if live or is_proven else None))
            await self._catalog.write(rebuild.account_for, judged)

    async def _enter(self, batch: list[Current]) -> None:
        for current in batch:
            if isinstance(current.record, BucketRecord):
                self._profiles[current.record.bucket] = Profile.parse(current.record.profile)
        found = await self._locate(batch)
        # A bucket whose own record is lost gets a new one, which repair then writes.
        outbox = Outbox(
            lambda profile, _: Layout.on(1, [None] * profile.n, record=True), guards_threshold=False
        )
        await self._catalog.write(rebuild.enter, outbox, found)
        for writer, record_id in outbox.ids:
            writer.settle(record_id)
        for current, _, data in found:
            if isinstance(current.record, ObjectRecord):
                await self._tally(current.record, data)

    async def _tally(self, record: ObjectRecord, data: list[Segment]) -> None:
        report = self._report
        short = [s for s in data if len(s.layout.slots) < s.layout.k or not s.seal.root]
        if not short:
            report.objects += 1
            report.size_bytes += record.size
            return
        reason = "too few of its shards were found; bring more disks back, and recover again"
        version = record.version or None
        _note_unsaved(
            report, Unsaved(bucket=record.bucket, key=record.key, version=version, reason=reason)
        )
        await asyncio.gather(
            *(self._catalog.write(losses.put, s.id, [(0, s.seal.size)], reason) for s in short)
        )

    async def _locate(self, batch: list[Current]) -> list[Found]:
        survey, located = self._survey, []
        extents = ((e, current.record) for current in batch for e in extents_of(current.record))
        for some in batched(extents, BATCH_SEGMENTS):
            located += await self._locate_data(some)
        data, own, contents = [], [], []
        for current in batch:
            count = len(extents_of(current.record))
            data.append(located[:count])
            del located[:count]
            copies = survey.copies(current.segment)
            if count:
                # Where a move left two sets of copies, the one beside the data is preferred.
                beside = segments.shards_of(current.segment, data[-1][0].layout.for_record)
                copies.sort(key=lambda copy: (copy[0], copy[1].id) not in beside)
            contents.append(stored := survey.stored_form(current))
            own.append((Extent(current.segment, len(stored), blake3(stored).digest()), copies))
        found = []
        for current, held, stored, (best, *_) in zip(
            batch, data, contents, await encodings_of_each(own), strict=True
        ):
            seal = seal_of(current.segment, best.profile, stored)
            layout, anchor = _layout(best, seal.root, record=True), held[0].id if held else None
            found.append(
                Found(current, Segment(seal, layout, *subject(current.record), anchor), held)
            )
        return found

    async def _locate_data(self, extents: list[tuple[Extent, Record]]) -> list[Segment]:
        each = await encodings_of_each([(e, self._survey.copies(e.segment)) for e, _ in extents])
        known = {
            at: (found[0], root)
            for at, found in enumerate(each)
            if found and (root := self._evident_root(found[0]))
        }
        doubtful = [at for at, found in enumerate(each) if found and at not in known]
        proofs = await asyncio.gather(*(self._proven(each[at]) for at in doubtful))
        known.update(zip(doubtful, proofs, strict=True))
        data = []
        for at, (extent, record) in enumerate(extents):
            bucket, key = subject(record)
            profile = self._profiles.get(bucket, self._default_profile)
            best, root = known.get(at) or (Encoding(extent, profile, {}, {}), UNKNOWN_ROOT)
            seal = Seal(extent.segment, extent.size, extent.digest, root)
            data.append(Segment(seal, _layout(best, root, record=False), bucket, key))
        return data

    def _evident_root(self, encoding: Encoding) -> bytes | None:
        """The record's word counts first. Next, footers that all agree, unless the cluster is
        under a key file and so trusts no number of nodes."""
        recorded, found = encoding.extent.root, self._survey.reader.found
        claims = set(encoding.roots.values())
        if recorded and recorded in claims:
            return recorded
        agree = len(claims) == 1 and len(encoding.roots) >= max(2, encoding.profile.k)
        return claims.pop() if agree and not (recorded and found and found.wraps) else None

    async def _proven(self, found: list[Encoding]) -> tuple[Encoding, bytes]:
        """The best encoding whose root is evident, or whose content shows it."""
        for encoding in found:
            with contextlib.suppress(UnreadableError):
                async with self._downloads:
                    return encoding, self._evident_root(encoding) or await encoding.verify()
        return found[0], UNKNOWN_ROOT


def _layout(encoding: Encoding, root: bytes, *, record: bool) -> Layout:
    disks: list[str | None] = [None] * encoding.profile.n
    for index, disk in encoding.disks.items():
        disks[index] = disk.id
    good = [index for index, claim in encoding.roots.items() if claim == root]
    return _layout_on(encoding.profile.k, tuple(disks), record=record).holding_only(good)


_layout_on = functools.lru_cache(maxsize=1024)(Layout.on)
