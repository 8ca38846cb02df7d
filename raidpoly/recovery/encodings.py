"""Works out, from shards alone, how a segment is stored and which footers to believe."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from raidpoly.codec import Buffer
from raidpoly.errors import FormatError
from raidpoly.recovery.disks import FoundShards, ReadableDisk
from raidpoly.shards.encoder import UNKNOWN_ROOT, Seal, SegmentEncoder, in_stripes
from raidpoly.shards.fetching import ShardUnavailableError
from raidpoly.shards.footer import Footer, max_footer_bytes
from raidpoly.shards.geometry import Geometry
from raidpoly.shards.names import ShardName
from raidpoly.shards.profile import Profile
from raidpoly.shards.reader import SegmentReader, UnreadableError
from raidpoly.shards.records import Extent

Copy = tuple[bytes, ReadableDisk]
"""A shard's name, and a disk that lists it."""


@dataclass(frozen=True)
class Encoding:
    """One segment's shards of one profile, each on a disk of its own."""

    extent: Extent
    profile: Profile
    disks: dict[int, ReadableDisk]
    roots: dict[int, bytes]
    """What each intact footer claims."""

    @property
    def margin(self) -> int:
        return len(self.disks) - self.profile.k

    @property
    def claims(self) -> list[bytes]:
        """The roots claimed, the commonest first."""
        return [root for root, _ in Counter(self.roots.values()).most_common()]

    async def verify(self, sink: Callable[[int, Buffer], object] | None = None) -> bytes:
        """Read the content, prove it against the record's digest, and return its true root.

        The sink gets offsets and bytes. It starts again at 0 if a footer has led it astray.
        """
        extent = self.extent
        failure = UnreadableError(f"segment {extent.segment.hex()} does not match its digest")
        for claim in self.claims or [UNKNOWN_ROOT]:
            try:
                seal = await self._encode(claim, sink)
            except UnreadableError as error:
                failure = error
                continue
            if seal.digest == extent.digest:
                return seal.root
        raise failure

    async def _encode(self, root: bytes, sink: Callable[[int, Buffer], object] | None) -> Seal:
        segment, size = self.extent.segment, self.extent.size
        source = FoundShards(segment, self.profile, self.disks)
        reader = SegmentReader(Seal(segment, size, self.extent.digest, root), self.profile, source)
        encoder = SegmentEncoder(segment, self.profile)
        async with contextlib.aclosing(reader.read(0, size)) as chunks:
            async for stripe in in_stripes(chunks, reader.geometry.stripe_bytes):
                if sink:
                    sink(encoder.size, stripe)
                encoder.add(stripe)
        return encoder.seal()


async def encodings_of(extent: Extent, copies: Sequence[Copy]) -> list[Encoding]:
    """The best protected first. A recode that was under way leaves two."""
    roots = await asyncio.gather(*(_claimed_root(extent, *copy) for copy in copies))
    by_profile: defaultdict[Profile, list[tuple[Copy, bytes | None]]] = defaultdict(list)
    for copy, root in zip(copies, roots, strict=True):
        by_profile[ShardName.parse(copy[0]).profile].append((copy, root))
    found = [_assign(extent, profile, claims) for profile, claims in by_profile.items()]
    return sorted(found, key=lambda encoding: -encoding.margin)


def _assign(
    extent: Extent, profile: Profile, claims: Iterable[tuple[Copy, bytes | None]]
) -> Encoding:
    """A move that was under way leaves a shard on two disks, or two shards on one."""
    claims = list(claims)
    votes = Counter(root for _, root in claims if root)
    holders = Counter(name for (name, _), _ in claims)
    encoding = Encoding(extent, profile, {}, {})
    for (name, disk), root in sorted(claims, key=lambda c: (-votes[c[1] or b""], holders[c[0][0]])):
        index = ShardName.parse(name).position
        if index not in encoding.disks and disk not in encoding.disks.values():
            encoding.disks[index] = disk
            if root:
                encoding.roots[index] = root
    return encoding


async def _claimed_root(extent: Extent, name: bytes, disk: ReadableDisk) -> bytes | None:
    geometry = Geometry(ShardName.parse(name).profile, extent.size)
    try:
        footer = Footer.decode(
            await disk.read(name, geometry.payload_bytes, max_footer_bytes(geometry))
        )
    except (ShardUnavailableError, FormatError):
        return None
    is_this = (footer.name, footer.size, footer.digest) == (name, extent.size, extent.digest)
    return footer.root if is_this else None
