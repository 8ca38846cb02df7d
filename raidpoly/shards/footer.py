"""Digests, and the footer that follows each shard's payload."""

import functools
import struct
from collections.abc import Callable, Sequence

from blake3 import blake3
from msgspec import Struct

from raidpoly.codec import Buffer
from raidpoly.errors import FormatError
from raidpoly.shards.geometry import DIGEST_BYTES, MAX_SEGMENT_BYTES, Geometry
from raidpoly.shards.names import NAME_BYTES, SEGMENT_ID_BYTES, ShardName, shard_name
from raidpoly.shards.packing import pack, unpack
from raidpoly.shards.profile import Profile

FORMAT = 1
MAGIC = b"RPLY"
TRAILER = struct.Struct(">16sIH4s")  # checksum and length of the footer's body, format, magic
_STRIPE = struct.Struct(">I9x")
_NAME_AT = 3  # In a footer's body: after the headers of the array and of the name.
_ROOT_KEY = struct.Struct(">16sBBQ2x4s")


def block_digest(segment: bytes, profile: Profile, index: int, stripe: int, block: Buffer) -> bytes:
    """The key names the block's place, so a valid block in the wrong place fails."""
    return blake3(block, key=shard_name(segment, profile, index) + _STRIPE.pack(stripe)).digest()


def stripe_digests(names: Sequence[bytes], stripe: int, blocks: Sequence[Buffer]) -> bytes:
    """The `block_digest` of each of a stripe's n blocks: one row of the table."""
    place = _STRIPE.pack(stripe)
    pairs = zip(names, blocks, strict=True)
    return b"".join([blake3(block, key=name + place).digest() for name, block in pairs])


def table_root(segment: bytes, profile: Profile, size: int, table: Buffer) -> bytes:
    return blake3(table, key=_ROOT_KEY.pack(segment, *profile, size, b"root")).digest()


def table_entry(table: bytes, profile: Profile, index: int, stripe: int) -> bytes:
    at = (stripe * profile.n + index) * DIGEST_BYTES
    return table[at : at + DIGEST_BYTES]


def blocks_match(
    table: bytes, segment: bytes, geometry: Geometry, index: int, stripes: range, data: Buffer
) -> bool:
    """Whether `data` is what one shard holds of these stripes."""
    view, size, profile = memoryview(data), geometry.block_bytes, geometry.profile
    return all(
        block_digest(segment, profile, index, stripe, view[at * size :][:size])
        == table_entry(table, profile, index, stripe)
        for at, stripe in enumerate(stripes)
    )


def max_footer_bytes(geometry: Geometry) -> int:
    return geometry.table_bytes + 128 + TRAILER.size


class Footer(Struct, frozen=True, array_like=True):
    name: bytes
    size: int
    """Of the segment's content."""
    digest: bytes
    """Of the segment's content."""
    table: bytes
    """The digest of every block of every shard, stripe by stripe."""

    def encode(self) -> bytes:
        return self.encode_as([self.name])[0]

    def encode_as(self, names: Sequence[bytes]) -> list[bytes]:
        """The same footer under each of these names."""
        body = pack(self)
        before, after, length = body[:_NAME_AT], body[_NAME_AT + NAME_BYTES :], len(body)
        bodies = [before + name + after for name in names]
        return [b + TRAILER.pack(blake3(b).digest(16), length, FORMAT, MAGIC) for b in bodies]

    @classmethod
    def decode(cls, tail: Buffer) -> "Footer":
        """Read the footer that ends `tail`. This proves it intact, not true: the root does that."""
        end = len(tail) - TRAILER.size
        checksum, length, version = read_trailer(tail)
        body = tail[max(end - length, 0) : end]
        # A checksum of the body alone is what makes a footer format 1. Any other number is damage.
        if length > end or version != FORMAT or blake3(body).digest(16) != checksum:
            raise FormatError("the footer fails its checksum")
        footer = unpack(body, cls)
        if not 0 < footer.size <= MAX_SEGMENT_BYTES:
            raise FormatError("the footer's size is out of range")
        if len(footer.table) != _table_bytes(footer.name[SEGMENT_ID_BYTES:], footer.size):
            raise FormatError("the footer's digest table has the wrong length")
        return footer

    @property
    def geometry(self) -> Geometry:
        return Geometry(ShardName.parse(self.name).profile, self.size)

    @property
    def root(self) -> bytes:
        segment, k, m = self.name[:SEGMENT_ID_BYTES], self.name[-3], self.name[-2]
        return table_root(segment, Profile(k, m), self.size, self.table)


@functools.lru_cache(maxsize=4096)
def _table_bytes(name_ending: bytes, size: int) -> int:
    profile = ShardName.parse(bytes(SEGMENT_ID_BYTES) + name_ending).profile
    return Geometry(profile, size).table_bytes


def footers_among(names: Sequence[bytes], tails: Sequence[Buffer]) -> list[Footer | None]:
    """Of shards of one segment, the footer that ends each, if it is intact and has its name.

    Footers that differ in nothing but the index are decoded once, and share that one's name.
    """
    footers: list[Footer | None] = []
    alike: dict[bytes, bytes] = {}
    latest = None
    for name, tail in zip(names, tails, strict=True):
        if (ending := alike.get(name)) and tail[-len(ending) :] == ending:
            footers.append(latest)
            continue
        try:
            footer = Footer.decode(tail)
        except FormatError:
            footer = None
        if footer and footer.name == name:
            latest, siblings = footer, [other for other in names if other[:-1] == name[:-1]]
            alike = dict(zip(siblings, footer.encode_as(siblings), strict=True))
        footers.append(footer if footer is latest else None)
    return footers


def read_trailer(tail: Buffer) -> tuple[bytes, int, int]:
    """The checksum, length and format of the footer's body, from a shard's last bytes."""
    if len(tail) < TRAILER.size:
        raise FormatError("the footer is cut short")
    checksum, length, version, magic = TRAILER.unpack_from(tail, len(tail) - TRAILER.size)
    if magic != MAGIC:
        raise FormatError("the shard does not end in a footer")
    return checksum, length, version


def verified_footer(name: bytes, size: int, read: Callable[[int, int], bytes]) -> Footer | None:
    """A shard's footer, if it has that name and the payload matches it.

    `read` takes an offset and a length, within the shard's `size` bytes.
    """
    try:
        footer = read_footer(size, read)
    except FormatError:
        return None
    return footer if footer.name == name and payload_matches(footer, read) else None


def payload_matches(footer: Footer, read: Callable[[int, int], bytes]) -> bool:
    """Reads the whole payload, in order."""
    segment, profile, index = ShardName.parse(footer.name)
    geometry, matches = footer.geometry, True
    for stripe in range(geometry.stripes):
        block = read(*geometry.span(range(stripe, stripe + 1)))
        digest = block_digest(segment, profile, index, stripe, block)
        matches &= digest == table_entry(footer.table, profile, index, stripe)
    return matches


def read_footer(size: int, read: Callable[[int, int], bytes]) -> Footer:
    length = read_trailer(read(max(0, size - TRAILER.size), TRAILER.size))[1] + TRAILER.size
    return Footer.decode(read(max(0, size - length), length))


def matches_its_footer(name: bytes, shard: bytes) -> bool:
    return verified_footer(name, len(shard), lambda at, size: shard[at : at + size]) is not None
