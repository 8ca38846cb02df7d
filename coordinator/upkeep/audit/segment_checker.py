"""Audits segments in batches, and hands what is damaged to repair."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from coordinator.catalog.storage import disk_history, segments
from coordinator.catalog.storage.segments import Segment
from coordinator.catalog.transactions.database import Sql
from coordinator.catalog.transactions.transaction import Transaction
from coordinator.catalog.upkeep import losses
from coordinator.objects.store import Store
from coordinator.upkeep.audit import download, separation
from coordinator.upkeep.audit.damage_search import DamageSearch, Outcome
from coordinator.upkeep.audit.diagnosis import are_all_as_recorded
from coordinator.upkeep.audit.disk_calls import DiskCalls
from coordinator.upkeep.audit.download import Downloader
from coordinator.upkeep.audit.fingerprints import ShardAnswers, challenge, links_of
from coordinator.upkeep.audit.report_builder import ReportBuilder
from coordinator.upkeep.repair.reconciler import first_batch
from raidpoly.codec.fingerprint import miss_probability
from raidpoly.protocol.reports.audit import MixedSegment
from raidpoly.shards.geometry import payload_bytes
from raidpoly.shards.names import shard_name
from raidpoly.shards.profile import Profile

BATCH_BYTES = 512 << 20
BATCH_SHARDS = 4096
BATCH_SEGMENTS = 512


def batches(page: Sequence[Segment]) -> Iterator[list[Segment]]:
    """Runs of segments that the disks can read in a few seconds."""
    batch: list[Segment] = []
    size = shards = 0
    for segment in page:
        batch.append(segment)
        size, shards = size + segment.seal.size, shards + len(segment.layout.disks)
        if size >= BATCH_BYTES or shards >= BATCH_SHARDS or len(batch) == BATCH_SEGMENTS:
            yield batch
            batch, size, shards = [], 0, 0
    if batch:
        yield batch


class SegmentChecker:
    def __init__(
        self, store: Store, calls: DiskCalls, builder: ReportBuilder, *, deep: bool
    ) -> None:
        self._store = store
        self._calls = calls
        self._builder = builder
        self._deep = deep

    async def examine(self, batch: list[Segment]) -> None:
        answers_by_segment: dict[bytes, ShardAnswers] = {}
        doubtful = batch
        if self._deep:
            self._builder.used("digests", download.MISS_PROBABILITY)
        else:
            longest = max(payload_bytes(s.layout.profile, s.seal.size) for s in batch)
            self._builder.used("fingerprint", miss_probability(longest))
            given = await challenge(self._store.pool, self._calls, batch)
            doubtful, sound = [], _sound_among(batch, given)
            for segment, shard_answers in zip(batch, given, strict=True):
                if segment.seal.id in sound:
                    self._count(segment, len(shard_answers.answers))
                else:
                    doubtful.append(segment)
                    answers_by_segment[segment.id] = shard_answers
        while step := first_batch(doubtful):
            doubtful = doubtful[len(step) :]
            await asyncio.gather(*(self._look_into(s, answers_by_segment.get(s.id)) for s in step))

    async def _look_into(self, listed: Segment, shard_answers: ShardAnswers | None) -> None:
        """A segment that is deleted meanwhile is dropped, and one that changes is asked anew."""
        catalog = self._store.catalog
        segment: Segment | None = listed
        contradicted = False
        while segment := await catalog.read(segments.get, listed.id):
            if not _same_disks(segment, listed) or listed.layout.owed - segment.layout.owed:
                listed, shard_answers = segment, None
            outcome, answered = await self._search(segment, shard_answers)
            shard_answers = None
            if not contradicted and any(d.contradiction for d, _ in outcome.damage.values()):
                contradicted = True
                continue
            if (
                set(outcome.damage) - segment.layout.owed
                or outcome.proven_good & segment.layout.owed
            ):
                newly_owed = await catalog.write(_enter, segment, outcome)
                self._store.readers.damage_found += newly_owed or 0
                stands = newly_owed is not None
            else:
                stands = await catalog.read(_current, segment) is not None
            if stands:
                self._count(segment, answered)
                self._tell(segment, outcome)
                return

    async def _search(
        self, segment: Segment, shard_answers: ShardAnswers | None
    ) -> tuple[Outcome, int]:
        """The outcome, and how many shards it covers."""
        store, downloader = self._store, None
        if self._deep:
            links = links_of(store.pool, segment)
            downloader = Downloader(store.readers, self._calls, segment, links)
            await downloader.fetch(links)
            if all(result.good for result in downloader.downloads.values()):
                return Outcome({}, set(downloader.downloads), []), len(downloader.downloads)
        if shard_answers is None:
            (shard_answers,) = await challenge(store.pool, self._calls, [segment])
        search = DamageSearch(
            store=store,
            calls=self._calls,
            builder=self._builder,
            segment=segment,
            shard_answers=shard_answers,
            downloader=downloader,
        )
        outcome = await search.run()
        return outcome, sum(not answer.problem for answer in shard_answers.answers.values())

    def _count(self, segment: Segment, shards: int) -> None:
        report = self._builder.report
        report.checked_bytes += shards * payload_bytes(segment.layout.profile, segment.seal.size)
        report.checked_records += segment.layout.record
        report.checked_segments += not segment.layout.record
        report.done_bytes = min(report.total_bytes, report.done_bytes + segment.seal.size)

    def _tell(self, segment: Segment, outcome: Outcome) -> None:
        layout, links = segment.layout, links_of(self._store.pool, segment)
        for index, disk in enumerate(layout.disks):
            name = shard_name(segment.id, layout.profile, index)
            link = self._store.pool.disks.get(disk or "")
            if index not in links:
                detail = "its disk has left the cluster" if disk else "no disk was free to take it"
                self._builder.found(name, segment, link, "missing", "inventory", detail)
            elif index in outcome.damage:
                diagnosis, method = outcome.damage[index]
                self._builder.found(name, segment, link, diagnosis.kind, method, diagnosis.detail)
        if len(outcome.groups) > 1:
            self._builder.separated(
                MixedSegment(
                    bucket=segment.bucket,
                    key=segment.key,
                    segment=segment.id.hex(),
                    groups=outcome.groups,
                )
            )


def _sound_among(batch: Sequence[Segment], given: Sequence[ShardAnswers]) -> set[bytes]:
    by_profile: defaultdict[Profile, dict[bytes, list[bytes]]] = defaultdict(dict)
    for segment, (_, answers) in zip(batch, given, strict=True):
        if not segment.layout.owed and are_all_as_recorded(segment, answers):
            fingerprints = [answers[index].fingerprint for index in range(len(answers))]
            by_profile[segment.layout.profile][segment.seal.id] = fingerprints
    sound: set[bytes] = set()
    for profile, columns in by_profile.items():
        is_all = separation.are_codewords(profile, list(columns.values()))
        sound.update(
            id_
            for id_, column in columns.items()
            if is_all or separation.culprits(profile, dict(enumerate(column))) == []
        )
    return sound


def _same_disks(one: Segment, other: Segment) -> bool:
    return (one.layout.k, one.layout.disks) == (other.layout.k, other.layout.disks)


def _current(sql: Sql, segment: Segment) -> Segment | None:
    now = segments.get(sql, segment.id)
    return now if now and _same_disks(now, segment) else None


def _enter(tx: Transaction, segment: Segment, outcome: Outcome) -> int | None:
    """Owe what is damaged, and no longer owe what proved good.

    Returns how many bad shards are news, or None if the segment has moved.
    """
    now = _current(tx.sql, segment)
    if now is None:
        return None
    cleared = outcome.proven_good & segment.layout.owed
    layout = replace(now.layout, owed=now.layout.owed - cleared).owing(outcome.damage)
    if layout != now.layout:
        segments.set_layout(tx, now, layout, now.seal.root)
    if not layout.owed:
        losses.clear(tx, now.id)
    news = layout.owed - now.layout.owed
    return disk_history.count_damage(tx, [disk for index, disk in layout.slots if index in news])
