"""Challenges the disks for the fingerprints of a batch of segments: one call to each disk."""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from coordinator.catalog.storage.segments import Segment
from coordinator.pool.link import SLOWEST_BYTES_PER_SECOND, DiskLink
from coordinator.pool.pool import Pool
from coordinator.topology.disks import Membership
from coordinator.upkeep.audit.disk_calls import SHARD_PROBLEMS, DiskCalls, DiskUnreachableError
from raidpoly.codec.fingerprint import SEED_BYTES
from raidpoly.protocol.audit_messages import Answer, Answers, Challenge, Question
from raidpoly.shards.geometry import payload_bytes
from raidpoly.shards.names import shard_names

# The slowest disk that is waited for.
SECONDS_PER_SHARD = 0.02


class ShardAnswers(NamedTuple):
    seed: bytes
    answers: dict[int, Answer]
    """By shard index. A shard on an unreachable disk has none."""


def links_of(pool: Pool, segment: Segment) -> dict[int, DiskLink]:
    """By shard index, without the shards that have no disk in the cluster."""
    return {
        index: link
        for index, disk in segment.layout.slots
        if (link := pool.disks.get(disk)) and link.row.membership is not Membership.REMOVED
    }


async def challenge(pool: Pool, calls: DiskCalls, batch: Sequence[Segment]) -> list[ShardAnswers]:
    """One node of each segment, drawn at random, also checks its shard against its own footer.

    The same change in every shard is itself a codeword, so fingerprints alone would pass it.
    """
    seed = secrets.token_bytes(SEED_BYTES)
    answers_by_segment = [ShardAnswers(seed, {}) for _ in batch]
    asked: dict[DiskLink, list[tuple[ShardAnswers, int, Question]]] = defaultdict(list)
    known: dict[bytes, tuple[dict[int, DiskLink], list[int]]] = {}
    draws = memoryview(secrets.token_bytes(4 * len(batch))).cast("I")
    for segment, shard_answers, draw in zip(batch, answers_by_segment, draws, strict=True):
        if (layout := segment.layout).key not in known:
            links = links_of(pool, segment)
            known[layout.key] = links, [i for i, link in links.items() if link.online] or [0]
        links, online = known[layout.key]
        length = payload_bytes(layout.profile, segment.seal.size)
        names, checker = shard_names(segment.seal.id, layout.profile), online[draw % len(online)]
        for index, link in links.items():
            question = Question(names[index], length, index == checker)
            asked[link].append((shard_answers, index, question))

    async def ask(link: DiskLink) -> None:
        questions = [question for _, _, question in asked[link]]
        seconds = sum(
            q.payload_bytes / SLOWEST_BYTES_PER_SECOND + SECONDS_PER_SHARD for q in questions
        )
        try:
            message = Challenge(seed, questions)
            answers = (await calls.call(link, "fingerprint", message, Answers, seconds)).answers
        except DiskUnreachableError:
            return
        if len(answers) != len(questions):
            calls.give_up(link, "its answers do not match the questions")
            return
        for (shard_answers, index, _), answer in zip(asked[link], answers, strict=True):
            if answer.problem is None or answer.problem in SHARD_PROBLEMS:
                shard_answers.answers[index] = answer
            else:
                calls.give_up(link, f"it stopped working ({answer.problem})")

    await asyncio.gather(*map(ask, asked))
    return answers_by_segment
