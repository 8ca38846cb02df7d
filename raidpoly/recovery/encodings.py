"""Works out, from shards alone, how a segment is stored and which footers to believe."""

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from blake3 import blake3

from raidpoly.codec import Buffer
from raidpoly.recovery.disks import Copy, FoundShards, ReadableDisk, read_together
from raidpoly.shards.encoder import UNKNOWN_ROOT, Seal, SegmentEncoder, codec_for, in_stripes
from raidpoly.shards.footer import footers_among, max_footer_bytes
from raidpoly.shards.geometry import Geometry, payload_bytes, stripe_bytes
from raidpoly.shards.names import SEGMENT_ID_BYTES, ShardName
from raidpoly.shards.profile import Profile
from raidpoly.shards.reader import SegmentReader, UnreadableError
from raidpoly.shards.records import Extent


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


async def read_if_sound(segments: Sequence[tuple[Extent, Sequence[Copy]]]) -> list[bytes | None]:
    """Each content, if it is one stripe and the first k shards give it. Its digest is the proof."""
    chosen = [_first_k(*segment) for segment in segments]
    contents: list[bytes | None] = []
    for (extent, _), spans, blocks in zip(
        segments, chosen, await read_together(chosen), strict=True
    ):
        content = None
        if spans and set(map(len, blocks)) == {spans[0][2]}:
            names = [name for (name, _), _, _ in spans]
            profile = ShardName.parse(names[0]).profile
            by_index = {name[-1]: block for name, block in zip(names, blocks, strict=True)}
            shards = [by_index.get(index) for index in range(profile.n)]
            content = codec_for(profile).decode(shards, extent.size)
        contents.append(content if content and blake3(content).digest() == extent.digest else None)
    return contents


def _first_k(extent: Extent, copies: Sequence[Copy]) -> list[tuple[Copy, int, int]]:
    """The spans of their payloads. None at all unless k shards of one profile hold one stripe."""
    by_name = dict(copies)
    names = sorted(by_name)
    if not names:
        return []
    profile = ShardName.parse(names[0]).profile
    if len(names) < profile.k or names[profile.k - 1][:-1] != names[0][:-1]:
        return []
    length, is_one = payload_bytes(profile, extent.size), extent.size <= stripe_bytes(profile)
    return [((name, by_name[name]), 0, length) for name in names[: profile.k] if is_one]


async def encodings_of(extent: Extent, copies: Sequence[Copy]) -> list[Encoding]:
    """The best protected first. A recode that was under way leaves two."""
    return (await encodings_of_each([(extent, copies)]))[0]


async def encodings_of_each(
    segments: Sequence[tuple[Extent, Sequence[Copy]]],
) -> list[list[Encoding]]:
    spans = [
        [(copy, *_footer_span(copy[0][SEGMENT_ID_BYTES:], extent.size)) for copy in copies]
        for extent, copies in segments
    ]
    tails = await read_together(spans)
    return [_encodings(*segment, read) for segment, read in zip(segments, tails, strict=True)]


@functools.lru_cache(maxsize=4096)
def _footer_span(name_ending: bytes, size: int) -> tuple[int, int]:
    geometry = Geometry(Profile(*name_ending[:2]), size)
    return geometry.payload_bytes, max_footer_bytes(geometry)


def _encodings(extent: Extent, copies: Sequence[Copy], tails: list[Buffer]) -> list[Encoding]:
    footers = footers_among([name for name, _ in copies], tails)
    roots = {
        footer: footer.root
        for footer in set(footers)
        if footer and (footer.size, footer.digest) == (extent.size, extent.digest)
    }
    by_profile: defaultdict[bytes, list[tuple[Copy, bytes | None]]] = defaultdict(list)
    for copy, footer in zip(copies, footers, strict=True):
        by_profile[copy[0][SEGMENT_ID_BYTES:-1]].append(
            (copy, roots.get(footer) if footer else None)
        )
    found = [_assign(extent, Profile(*profile), claims) for profile, claims in by_profile.items()]
    return sorted(found, key=lambda encoding: -encoding.margin) if len(found) > 1 else found


def _assign(extent: Extent, profile: Profile, claims: list[tuple[Copy, bytes | None]]) -> Encoding:
    """A move that was under way leaves a shard on two disks, or two shards on one."""
    disks = {name[-1]: disk for (name, disk), _ in claims}
    if len(set(disks.values())) == len(claims):
        roots = {name[-1]: root for (name, _), root in claims if root}
        return Encoding(extent, profile, disks, roots)
    votes = Counter(root for _, root in claims if root)
    holders = Counter(name for (name, _), _ in claims)
    encoding = Encoding(extent, profile, {}, {})
    for (name, disk), root in sorted(claims, key=lambda c: (-votes[c[1] or b""], holders[c[0][0]])):
        index = name[-1]
        if index not in encoding.disks and disk not in encoding.disks.values():
            encoding.disks[index] = disk
            if root:
                encoding.roots[index] = root
    return encoding
