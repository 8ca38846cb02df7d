"""Where a segment's bytes sit in its stripes and shards."""

import functools

from raidpoly.shards.profile import Profile

MAX_BLOCK_BYTES = 256 << 10
MAX_SEGMENT_BYTES = 64 << 20
DIGEST_BYTES = 32


@functools.cache
def block_bytes(profile: Profile) -> int:
    """256 KiB, halved until a stripe's n blocks fit in 4 MiB."""
    size = MAX_BLOCK_BYTES
    while size * profile.n > 4 << 20:
        size //= 2
    return size


def stripe_bytes(profile: Profile) -> int:
    """How many of a segment's bytes a full stripe holds."""
    return profile.k * block_bytes(profile)


def payload_bytes(profile: Profile, size: int) -> int:
    """The length of each shard before its footer."""
    return -(-size // profile.k)


class Geometry:
    __slots__ = ("block_bytes", "payload_bytes", "profile", "size", "stripe_bytes", "stripes")

    def __init__(self, profile: Profile, size: int) -> None:
        self.profile = profile
        self.size = size
        self.block_bytes = block_bytes(profile)
        self.stripe_bytes = profile.k * self.block_bytes
        self.stripes = -(-size // self.stripe_bytes)
        self.payload_bytes = payload_bytes(profile, size)

    @property
    def table_bytes(self) -> int:
        return self.stripes * self.profile.n * DIGEST_BYTES

    def content_length(self, stripe: int) -> int:
        return min(self.stripe_bytes, self.size - stripe * self.stripe_bytes)

    def block_length(self, stripe: int) -> int:
        return min(self.block_bytes, self.payload_bytes - stripe * self.block_bytes)

    def span(self, stripes: range) -> tuple[int, int]:
        """The offset and length of these stripes' blocks in any shard."""
        offset = stripes.start * self.block_bytes
        return offset, min(len(stripes) * self.block_bytes, self.payload_bytes - offset)
