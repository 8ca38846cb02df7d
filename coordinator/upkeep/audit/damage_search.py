"""Finds out what is wrong with one segment, by the cheapest method that can tell.

Berlekamp–Welch on the fingerprints, then mixed-data reconstruction, then download and digests.
The algebra only points: liars can make it point at an honest node. So a shard is named only when
its own node admits the damage, or when its bytes fail their digests here.
"""

import asyncio
import contextlib
from typing import NamedTuple

from coordinator.catalog.storage.segments import Segment
from coordinator.objects.store import Store
from coordinator.pool.link import SLOWEST_BYTES_PER_SECOND
from coordinator.upkeep.audit import separation
from coordinator.upkeep.audit.diagnosis import Diagnosis, Evidence, diagnose, has_true_footer
from coordinator.upkeep.audit.disk_calls import DiskCalls, DiskUnreachableError
from coordinator.upkeep.audit.download import Downloader
from coordinator.upkeep.audit.fingerprints import ShardAnswers, links_of
from coordinator.upkeep.audit.report_builder import ReportBuilder
from raidpoly.protocol.audit_messages import Answer, Answers, Challenge, Question
from raidpoly.protocol.reports.audit import Group, Method
from raidpoly.shards.geometry import payload_bytes
from raidpoly.shards.names import shard_name


class Outcome(NamedTuple):
    damage: dict[int, tuple[Diagnosis, Method]]
    """By shard index."""
    proven_good: set[int]
    """Downloaded whole and found true."""
    groups: list[Group]


class DamageSearch:
    def __init__(
        self,
        store: Store,
        calls: DiskCalls,
        builder: ReportBuilder,
        segment: Segment,
        shard_answers: ShardAnswers,
        downloader: Downloader | None = None,
    ) -> None:
        self._calls = calls
        self._builder = builder
        self._segment = segment
        self._profile = segment.layout.profile
        self._payload_bytes = payload_bytes(self._profile, segment.seal.size)
        self._seed, self._answers = shard_answers
        self._links = links_of(store.pool, segment)
        self._downloader = downloader or Downloader(store.readers, calls, segment, self._links)
        self._downloads = self._downloader.downloads
        self._present = [
            i
            for i, answer in sorted(self._answers.items())
            if not answer.problem and i in self._links
        ]
        self._matches_own_footer: dict[int, bool] = {}
        self._groups: list[list[int]] = []

    async def run(self) -> Outcome:
        culprits, method = await self._locate()
        false_footers = {i for i in self._present if not self._has_true_footer(i)}
        await self._ask_about(false_footers.union(culprits or []))
        suspects = false_footers.union(culprits or [])
        if (
            culprits is None
            or any(self._vouches_for(index) for index in culprits)
            or any(self._answers[i].failed_check for i in self._present if i not in suspects)
        ):
            await self._download(self._present)
            culprits, method = [], "digests"
        # What is owed stays owed until its bytes have been seen to be true.
        await self._download([i for i in self._segment.layout.owed if i not in suspects])
        await self._ask_about({i for i, download in self._downloads.items() if not download.good})
        damage: dict[int, tuple[Diagnosis, Method]] = {}
        for index, answer in sorted(self._answers.items()):
            if index not in self._links or self._links[index].id in self._calls.given_up:
                continue
            own_word = self._matches_own_footer.get(index, False)
            evidence = Evidence(answer, index in culprits, own_word, self._downloads.get(index))
            if diagnosis := diagnose(self._segment, index, evidence):
                otherwise: Method = "digests" if index in self._downloads else "fingerprint"
                damage[index] = diagnosis, method if index in culprits else otherwise
        good = {i for i, download in self._downloads.items() if download.good and i not in damage}
        return Outcome(damage, good, [self._describe(group) for group in self._groups])

    async def _locate(self) -> tuple[list[int] | None, Method]:
        """The shards that are off the true codeword, or None if the algebra cannot tell."""
        fingerprints = {
            index: self._answers[index].fingerprint
            for index in self._present
            # A shard that is cut short is known to be bad, and an erasure costs half an error.
            if self._answers[index].claim or self._answers[index].size >= self._payload_bytes
        }
        culprits = separation.culprits(self._profile, fingerprints)
        if culprits == [] or len(fingerprints) <= self._profile.k:
            return culprits, "fingerprint"
        self._builder.used("berlekamp-welch")
        if culprits:
            return culprits, "berlekamp-welch"
        if self._segment.layout.record or not separation.may_separate(self._profile, fingerprints):
            return None, "digests"
        groups = await asyncio.to_thread(separation.groups, self._profile, fingerprints)
        if groups is None:
            return None, "digests"
        self._builder.used("mixed-data")
        self._groups = groups
        for group in sorted(self._groups, key=lambda g: -sum(map(self._has_true_footer, g))):
            # k true shards fix the codeword, and with it the whole group.
            sample = group[: self._profile.k]
            await self._download(sample)
            if all(self._is_true(index) for index in sample):
                return [index for index in fingerprints if index not in group], "mixed-data"
        return None, "digests"

    async def _download(self, indices: list[int]) -> None:
        if wanted := [index for index in indices if index in self._present]:
            self._builder.used("digests")
            await self._downloader.fetch(wanted, self._seed)

    async def _ask_about(self, indices: set[int]) -> None:
        """Have these nodes hold their shards against their own footers."""

        async def ask(index: int) -> None:
            name = shard_name(self._segment.id, self._profile, index)
            message = Challenge(self._seed, [Question(name, self._payload_bytes, True)])
            seconds = 2 * self._payload_bytes / SLOWEST_BYTES_PER_SECOND
            with contextlib.suppress(DiskUnreachableError):
                link = self._links[index]
                reply = await self._calls.call(link, "fingerprint", message, Answers, seconds)
                self._matches_own_footer[index] = any(map(_passed_check, reply.answers))

        unasked = indices.intersection(self._present).difference(self._matches_own_footer)
        await asyncio.gather(*map(ask, unasked))

    def _has_true_footer(self, index: int) -> bool:
        return has_true_footer(self._segment, index, self._answers[index])

    def _vouches_for(self, index: int) -> bool:
        return self._has_true_footer(index) and self._matches_own_footer.get(index, False)

    def _is_true(self, index: int) -> bool:
        """Whether the payload is the upload's, and the fingerprint given was really of it."""
        download = self._downloads.get(index)
        if download is None or not download.payload_is_true:
            return False
        return download.fingerprint in (None, self._answers[index].fingerprint)

    def _describe(self, group: list[int]) -> Group:
        return Group(
            indices=group,
            nodes=[self._links[index].row.node for index in group],
            disks=[self._links[index].id for index in group],
            true=sum(map(self._is_true, group)) >= self._profile.k,
        )


def _passed_check(answer: Answer) -> bool:
    return answer.problem is None and not answer.failed_check
