"""How repair mends a part of a shard. Transport and signing are those of `messages`.

POST /v1/disks/{disk}/examine       Examine -> Examined
POST /v1/disks/{disk}/patch         Patch -> Changed
"""

from typing import Annotated

from msgspec import Meta, Struct

from raidpoly.protocol.messages import Name
from raidpoly.shards.geometry import MAX_SEGMENT_BYTES


class Examine(Struct, frozen=True):
    name: Name
    size: Annotated[int, Meta(gt=0, le=MAX_SEGMENT_BYTES)]
    """Of the segment's content. The shard's footer may be too damaged to say."""


class Examined(Struct, frozen=True):
    """Digests of what the medium gives. What cannot be read counts as empty."""

    blocks: list[bytes]
    tail: bytes
    """Of what follows the payload."""


class Patch(Struct, frozen=True):
    footer: bytes
    """The true one, which names the shard."""
    blocks: list[tuple[int, bytes]]
    """Each with its stripe. The disk has the others."""
