"""Turns a segment's content into shards."""

import functools
from collections.abc import AsyncIterable, AsyncIterator, Sequence

from blake3 import blake3
from msgspec import Struct

from raidpoly.codec import Buffer, Codec
from raidpoly.shards.footer import Footer, stripe_digests, table_root
from raidpoly.shards.geometry import stripe_bytes
from raidpoly.shards.names import shard_names
from raidpoly.shards.profile import Profile

MAX_PIECES = 256
UNKNOWN_ROOT = b""


@functools.cache
def codec_for(profile: Profile) -> Codec:
    return Codec(*profile)


class Seal(Struct, frozen=True):
    """What is recorded about a segment at upload, and every later read is checked against."""

    id: bytes
    size: int
    digest: bytes
    """Of the content. It does not depend on the profile."""
    root: bytes
    """Of the digest table. UNKNOWN_ROOT if no footer could say; the digest then decides."""


class SegmentEncoder:
    """Feed it full stripes and at most one short one; then take the seal and the footers."""

    def __init__(self, segment: bytes, profile: Profile) -> None:
        self.segment = segment
        self.profile = profile
        self.names = shard_names(segment, profile)
        self.size = 0
        self._stripes = 0
        self._content = blake3()
        self._table = bytearray()

    def add(self, stripe: Buffer) -> Sequence[Buffer]:
        """Returns the stripe's n blocks."""
        blocks: Sequence[Buffer]
        if self.profile.k == 1:  # The polynomial is a constant.
            blocks = [stripe] * len(self.names)
        else:
            blocks = codec_for(self.profile).encode(stripe)
        self._table += stripe_digests(self.names, self._stripes, blocks)
        self._content.update(stripe)
        self._stripes += 1
        self.size += len(stripe)
        return blocks

    @property
    def table(self) -> bytes:
        return bytes(self._table)

    def seal(self) -> Seal:
        root = table_root(self.segment, self.profile, self.size, self._table)
        return Seal(self.segment, self.size, self._content.digest(), root)

    def footers(self) -> list[bytes]:
        return Footer(self.names[0], self.size, self._content.digest(), self.table).encode_as(
            self.names
        )


def encode_segment(segment: bytes, profile: Profile, content: Buffer) -> tuple[Seal, list[bytes]]:
    """The seal and the n whole shards of a segment that fits in memory."""
    encoder, stripes = _encoded(segment, profile, content)
    return encoder.seal(), list(map(b"".join, zip(*stripes, encoder.footers(), strict=True)))


def seal_of(segment: bytes, profile: Profile, content: Buffer) -> Seal:
    return _encoded(segment, profile, content)[0].seal()


def _encoded(
    segment: bytes, profile: Profile, content: Buffer
) -> tuple[SegmentEncoder, list[Sequence[Buffer]]]:
    encoder = SegmentEncoder(segment, profile)
    view, step = memoryview(content), stripe_bytes(profile)
    return encoder, [encoder.add(view[at : at + step]) for at in range(0, len(view), step)]


async def in_stripes(chunks: AsyncIterable[Buffer], size: int) -> AsyncIterator[Buffer]:
    """The same bytes in runs of `size`, and a last shorter one."""
    pieces: list[Buffer] = []
    held = 0
    async for chunk in chunks:
        while held + len(chunk) >= size:
            view, cut = memoryview(chunk), size - held
            stripe = b"".join([*pieces, view[:cut]]) if pieces else view[:cut]
            pieces, held, chunk = [], 0, view[cut:]
            yield stripe
        if chunk:
            pieces.append(chunk)
            held += len(chunk)
            if len(pieces) > MAX_PIECES:  # A trickle of tiny chunks must not cost more than bytes.
                pieces = [b"".join(pieces)]
    if held:
        yield b"".join(pieces)
