"""What an audit asks of a node. Transport and signing are those of raidpoly.protocol.messages.

POST /v1/disks/{disk}/fingerprint   Challenge -> Answers
POST /v1/disks/{disk}/inventory     TakeInventory -> InventorySums
POST /v1/disks/{disk}/checkpack     List -> ListReply, naming the small shards that are damaged
POST /v1/disks/{disk}/salvage       Empty -> Empty, once all that surrounds the shards is sound
"""

from typing import Annotated

from msgspec import Meta, Struct

from raidpoly.codec.fingerprint import FINGERPRINT_BYTES, SEED_BYTES
from raidpoly.protocol.messages import Batch, Count, Label, Name, Problem
from raidpoly.shards.names import NAME_BYTES

MAX_POWERS = 128
NAME_BITS = 8 * NAME_BYTES

Seed = Annotated[bytes, Meta(min_length=SEED_BYTES, max_length=SEED_BYTES)]
Coordinate = Annotated[bytes, Meta(max_length=2048)]
Residue = Annotated[bytes, Meta(max_length=20)]


class Question(Struct, frozen=True, array_like=True):
    name: Name
    payload_bytes: Count
    """How much to read if the shard has no footer to say so."""
    check: bool
    """Whether the node should also hold the payload against the shard's own footer."""


class Challenge(Struct, frozen=True):
    seed: Seed
    questions: Annotated[list[Question], Batch]


class Claim(Struct, frozen=True, array_like=True):
    """What an intact footer says."""

    name: Name
    root: bytes
    digest: bytes


class Answer(Struct, frozen=True, array_like=True):
    problem: Problem | None = None
    size: Count = 0
    payload_bytes: Count = 0
    """How many bytes the fingerprint covers."""
    fingerprint: Annotated[
        bytes, Meta(min_length=FINGERPRINT_BYTES, max_length=FINGERPRINT_BYTES)
    ] = bytes(FINGERPRINT_BYTES)
    claim: Claim | None = None
    failed_check: bool = False


class Answers(Struct, frozen=True):
    answers: list[Answer]


class TakeInventory(Struct, frozen=True):
    """Where to evaluate the inventory polynomial. Numbers are big-endian."""

    seed: Seed
    powers: Annotated[int, Meta(ge=0, le=MAX_POWERS)] = 0
    point: Annotated[list[Coordinate], Meta(min_length=NAME_BITS, max_length=NAME_BITS)] | None = (
        None
    )
    partial: bool = False
    """As for a listing."""


class InventorySums(Struct, frozen=True):
    shards: Count
    at_seed: Residue
    power_sums: Annotated[list[Residue], Meta(max_length=MAX_POWERS)]
    at_point: Annotated[bytes, Meta(max_length=1 << 20)]
    unlisted: list[Label] = []
    """Why some shards may have been left out."""
