"""Names what is wrong with one shard, from the evidence about it. No I/O."""

from collections.abc import Mapping
from typing import NamedTuple

from coordinator.catalog.storage.segments import Segment
from coordinator.upkeep.audit.download import Download
from raidpoly.errors import FormatError
from raidpoly.protocol.audit_messages import Answer, Claim
from raidpoly.protocol.messages import Problem
from raidpoly.protocol.reports.audit import Kind
from raidpoly.shards.footer import Footer
from raidpoly.shards.geometry import Geometry, payload_bytes
from raidpoly.shards.names import ShardName, shard_name, shard_names


class Evidence(NamedTuple):
    answer: Answer
    off_codeword: bool = False
    matches_own_footer: bool = False
    """The node's own word. It is asked whenever anything else is amiss."""
    download: Download | None = None


class Diagnosis(NamedTuple):
    kind: Kind
    detail: str
    contradiction: bool = False
    """It rests on two readings that disagree, as they also would if repair came in between."""


def has_true_footer(segment: Segment, index: int, answer: Answer) -> bool:
    """By the node's account. The length counts, because fingerprints do not see trailing zeros."""
    seal, profile, claim = segment.seal, segment.layout.profile, answer.claim
    return (
        claim is not None
        and (claim.root, claim.digest) == (seal.root, seal.digest)
        and claim.name == shard_name(seal.id, profile, index)
        and answer.payload_bytes == payload_bytes(profile, seal.size)
    )


def are_all_as_recorded(segment: Segment, answers: Mapping[int, Answer]) -> bool:
    """Whether every shard has answered, with a true footer and no complaint."""
    seal, profile = segment.seal, segment.layout.profile
    length = payload_bytes(profile, seal.size)
    return len(answers) == profile.n and [
        (a.problem, a.failed_check, a.payload_bytes, a.claim) for _, a in sorted(answers.items())
    ] == [
        (None, False, length, Claim(name, seal.root, seal.digest))
        for name in shard_names(seal.id, profile)
    ]


def diagnose(segment: Segment, index: int, evidence: Evidence) -> Diagnosis | None:
    """None for a good shard."""
    answer, download = evidence.answer, evidence.download
    problem = answer.problem or (download.problem if download else None)
    if problem is Problem.MISSING:
        return Diagnosis("missing", "the disk does not have it")
    if problem:
        return Diagnosis("unreadable", "reading it gives an I/O error")
    payload_is_false = download.payload_is_true is False if download else evidence.off_codeword
    if not has_true_footer(segment, index, answer):
        return _with_false_footer(segment, index, evidence, payload_is_false)
    if download and not download.good:
        if evidence.matches_own_footer:
            return Diagnosis("tampered", "the node vouches for bytes that fail their digests", True)
        if not payload_is_false:
            return Diagnosis("footer", "its footer is damaged")
    if payload_is_false:
        return Diagnosis("rotted", "its bytes have changed since the upload")
    if download and download.fingerprint not in (None, answer.fingerprint):
        return Diagnosis("tampered", "the node's fingerprint is not that of its bytes", True)
    return None


def _with_false_footer(
    segment: Segment, index: int, evidence: Evidence, payload_is_false: bool
) -> Diagnosis:
    seal, answer = segment.seal, evidence.answer
    name = shard_name(seal.id, segment.layout.profile, index)
    if answer.claim and answer.claim.name != name:
        return Diagnosis("misplaced", f"it holds {_whose(answer.claim, seal.id)}")
    if answer.claim and answer.claim.root != seal.root and evidence.matches_own_footer:
        return Diagnosis("tampered", "it was changed and its checksums were recomputed")
    geometry = Geometry(segment.layout.profile, seal.size)
    footer = Footer(name, seal.size, seal.digest, bytes(geometry.table_bytes))
    expected = geometry.payload_bytes + len(footer.encode())
    if answer.size < expected:
        return Diagnosis("truncated", f"it has {answer.size} of its {expected} bytes")
    if payload_is_false:
        return Diagnosis("rotted", "its bytes and its footer have changed since the upload")
    if answer.size > expected:
        return Diagnosis("footer", f"it is {answer.size - expected} bytes too long")
    return Diagnosis("footer", "its footer is damaged")


def _whose(claim: Claim, segment: bytes) -> str:
    try:
        other = ShardName.parse(claim.name)
    except FormatError:
        return "something that is no shard"
    owner = "the same segment" if other.segment == segment else f"segment {other.segment.hex()}"
    return f"shard {other.position} of {owner}"
