"""Reads a segment from its shards. No byte leaves here without matching its seal."""

import asyncio
import itertools
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence

from blake3 import blake3

from raidpoly.codec import Buffer, DecodeError
from raidpoly.errors import FormatError, RaidpolyError
from raidpoly.shards.encoder import Seal, SegmentEncoder, codec_for
from raidpoly.shards.fetching import ShardSource, gather
from raidpoly.shards.footer import Footer, block_digest, max_footer_bytes, table_entry
from raidpoly.shards.geometry import Geometry
from raidpoly.shards.profile import Profile

WINDOW_BYTES = 4 << 20
# With no digest table, each guess at which shards are good costs a pass over the segment.
MAX_GUESSES = 256

Blocks = dict[int, Buffer]
"""Blocks of one stripe, by shard index."""
Decrypt = Callable[[int, Sequence[Buffer]], Buffer]
"""Takes an offset and the verified bytes that begin there."""


class UnreadableError(RaidpolyError):
    """Too few good blocks are within reach."""


class SegmentReader:
    __slots__ = ("_decrypt", "_source", "geometry", "profile", "seal", "table")

    def __init__(
        self,
        seal: Seal,
        profile: Profile,
        source: ShardSource,
        table: bytes | None = None,
        decrypt: Decrypt | None = None,
    ) -> None:
        self.seal = seal
        self.profile = profile
        self.geometry = Geometry(profile, seal.size)
        self.table = table
        """The verified digest table, once known."""
        self._source = source
        self._decrypt = decrypt

    async def read_at_once(self, start: int, end: int) -> list[Buffer]:
        """The content's bytes [start, end), all of which are then in memory."""
        size, stripe_bytes = self.seal.size, self.geometry.stripe_bytes
        is_small = size <= stripe_bytes and (2 * (end - start) > size or start == end)
        if is_small and (content := await self._read_by_content_digest()) is not None:
            return self._opened(start, [content[start:end]])
        if self.table is None:
            await self.load_table()
        stripes = range(start // stripe_bytes, -(-end // stripe_bytes))
        return await self._read_window(stripes, start, end)

    async def read(
        self, start: int, end: int, window_bytes: Callable[[], int] = lambda: WINDOW_BYTES
    ) -> AsyncGenerator[Buffer, None]:
        """The content's bytes [start, end). One window is fetched while the last is consumed."""
        geometry = self.geometry
        if geometry.stripes == 1:
            for piece in await self.read_at_once(start, end):
                yield piece
            return
        await self.load_table()
        stop = -(-end // geometry.stripe_bytes)

        def window_from(first: int) -> range:
            return range(first, min(first + max(1, window_bytes() // geometry.stripe_bytes), stop))

        window = window_from(start // geometry.stripe_bytes)
        pieces = await self._read_window(window, start, end)
        while window := window_from(window.stop):
            ahead = asyncio.ensure_future(self._read_window(window, start, end))
            try:
                for piece in pieces:
                    yield piece
                pieces = await ahead
            finally:
                if not ahead.cancel() and not ahead.cancelled():
                    ahead.exception()
        for piece in pieces:
            yield piece

    async def unreadable_ranges(self) -> list[tuple[int, int]]:
        """The ranges [start, end) of the content that cannot be read now."""
        try:
            await self.load_table()
        except UnreadableError:
            return [(0, self.seal.size)]
        ranges: list[tuple[int, int]] = []
        for stripe in range(self.geometry.stripes):
            start = stripe * self.geometry.stripe_bytes
            end = start + self.geometry.content_length(stripe)
            try:
                await self._read_window(range(stripe, stripe + 1), start, end)
            except UnreadableError:
                if ranges and ranges[-1][1] == start:
                    start = ranges.pop()[0]
                ranges.append((start, end))
        return ranges

    async def load_table(self) -> bytes:
        """The digest table: any footer's copy that the root covers, or else one worked out anew."""
        if self.table is None and self.seal.root:
            await self._fetch_table()
        if self.table is None:
            self.table = await self._derive_table()
        return self.table

    async def _read_by_content_digest(self) -> Buffer | None:
        """A one-stripe segment needs no table while all is well: one digest covers it."""
        k, size, length = self.profile.k, self.seal.size, self.geometry.payload_bytes
        chosen = self._source.order()[:k]
        blocks = await self._source.read_promptly(chosen, length)
        if len(blocks) < k or set(map(len, blocks.values())) != {length}:
            return None
        if max(chosen) < k:
            content = b"".join(map(blocks.__getitem__, range(k)))[:size]
        else:
            content = codec_for(self.profile).decode(self._spread(blocks), size)
        return content if blake3(content).digest() == self.seal.digest else None

    async def _fetch_unverified(self, stripe: int, order: Sequence[int]) -> Blocks:
        span = self.geometry.span(range(stripe, stripe + 1))
        blocks: Blocks = {}

        def take(index: int, data: Buffer) -> bool:
            if len(data) != span[1]:
                self._source.damaged(index)
                return False
            blocks[index] = data
            return True

        await gather(self._source, order, span, take, lambda _: len(order) - len(blocks))
        return blocks

    async def _fetch_table(self) -> None:
        def take(index: int, tail: Buffer) -> bool:
            try:
                footer = Footer.decode(tail)
                if footer.root == self.seal.root:
                    self.table = footer.table
                    return True
            except FormatError:
                pass
            self._source.damaged(index)
            return False

        span = self.geometry.payload_bytes, max_footer_bytes(self.geometry)
        await gather(self._source, self._source.order(), span, take, lambda _: self.table is None)

    async def _derive_table(self) -> bytes:
        """Decode with no block digests to go by, and let the content's digest judge the result.

        The first guess is Berlekamp–Welch over all shards; the others each trust k of them.
        """
        order, codec = self._source.order(), codec_for(self.profile)
        answered = await self._fetch_unverified(0, order)
        if len(answered) < self.profile.k:
            raise self._unreadable(answered, 0, self.seal.size)
        subsets = itertools.combinations(sorted(answered), self.profile.k)
        for guess in itertools.chain([tuple(answered)], itertools.islice(subsets, MAX_GUESSES)):
            encoder = SegmentEncoder(self.seal.id, self.profile)
            try:
                for stripe in range(self.geometry.stripes):
                    blocks = await self._fetch_unverified(stripe, guess)
                    corrected = await asyncio.to_thread(codec.correct, self._spread(blocks))
                    length = self.geometry.content_length(stripe)
                    encoder.add(codec.decode(corrected.shards, length))
            except DecodeError:
                continue
            if encoder.seal().digest == self.seal.digest:
                return encoder.table
        raise self._unreadable({}, 0, self.seal.size)

    async def _read_window(self, stripes: range, start: int, end: int) -> list[Buffer]:
        """Fetch as few shards as will do, and look at single blocks only if the result is wrong."""
        k, span = self.profile.k, self.geometry.span(stripes)
        wanted = self._blocks_covering(stripes, start, end)
        order = self._source.order()
        if direct := set(wanted).issubset(order[:k]):
            order = [*wanted, *(index for index in order if index not in wanted)]
        fetched: dict[int, Buffer] = {}
        whole: dict[int, memoryview] = {}

        def take(index: int, data: Buffer) -> bool:
            fetched[index] = data
            if len(data) == span[1]:
                whole[index] = memoryview(data)
            return index in whole

        def lacking(troubled: bool) -> int:
            absent = sum(index not in whole for index in wanted)
            return absent and (absent if direct and not troubled else max(0, k - len(whole)))

        await gather(self._source, order, span, take, lacking)
        pieces = None
        if len(whole) == len(fetched) and not lacking(True):
            pieces = self._if_sound(stripes, whole, start, end)
        if pieces is None:
            untried = [index for index in order if index not in fetched]
            pieces = await self._read_around_damage(stripes, fetched, untried, start, end)
        return pieces

    def _if_sound(
        self, stripes: range, fetched: dict[int, memoryview], start: int, end: int
    ) -> list[Buffer] | None:
        """What is rebuilt is checked, so the blocks it is rebuilt from need be only if it fails."""
        wanted, step = self._blocks_covering(stripes, start, end), self.geometry.block_bytes
        absent = [index for index in wanted if index not in fetched]
        pieces: list[Buffer] = []
        for number, stripe in enumerate(stripes):
            at = number * step
            blocks: Blocks = {index: data[at : at + step] for index, data in fetched.items()}
            if absent:
                rebuilt = codec_for(self.profile).rebuild(self._spread(blocks), absent)
                blocks = {index: block for index, block in enumerate(rebuilt) if block is not None}
            for index in wanted:
                if not self._matches(index, stripe, blocks[index]):
                    return None
            pieces += self._cut(stripe, blocks, wanted, start, end)
        return pieces

    async def _read_around_damage(
        self, stripes: range, fetched: Blocks, untried: list[int], start: int, end: int
    ) -> list[Buffer]:
        geometry, span = self.geometry, self.geometry.span(stripes)
        wanted = self._blocks_covering(stripes, start, end)
        good: dict[int, Blocks] = {stripe: {} for stripe in stripes}
        bad: dict[int, Blocks] = {stripe: {} for stripe in stripes}

        def take(index: int, data: Buffer) -> bool:
            view, whole = memoryview(data), True
            for stripe in stripes:
                at = (stripe - stripes.start) * geometry.block_bytes
                block = view[at : at + geometry.block_bytes]
                if len(block) != geometry.block_length(stripe):
                    whole = False
                elif self._matches(index, stripe, block):
                    good[stripe][index] = block
                else:
                    whole, bad[stripe][index] = False, block
            if not whole:
                self._source.damaged(index)
            return whole

        def lacking(_: bool) -> int:
            short = (b for b in good.values() if any(index not in b for index in wanted))
            return max([0, *(self.profile.k - len(blocks) for blocks in short)])

        for answer in fetched.items():
            take(*answer)
        await gather(self._source, untried, span, take, lacking)
        pieces: list[Buffer] = []
        for stripe in stripes:
            blocks = good[stripe]
            if any(index not in blocks for index in wanted):
                blocks = await self._recover(stripe, blocks, bad[stripe], wanted)
            pieces += self._cut(stripe, blocks, wanted, start, end)
        return pieces

    def _cut(
        self, stripe: int, blocks: Blocks, wanted: range, start: int, end: int
    ) -> list[Buffer]:
        """What a stripe's verified blocks hold of the bytes [start, end)."""
        base, length = stripe * self.geometry.stripe_bytes, self.geometry.block_length(stripe)
        pieces: list[Buffer] = []
        for index in wanted:
            at = base + index * length
            if at < end and at + length > start:
                pieces.append(memoryview(blocks[index])[max(start - at, 0) : end - at])
        return self._opened(max(start, base), pieces)

    def _opened(self, offset: int, pieces: list[Buffer]) -> list[Buffer]:
        return [self._decrypt(offset, pieces)] if self._decrypt and pieces else pieces

    def _blocks_covering(self, stripes: range, start: int, end: int) -> range:
        if len(stripes) > 1:
            return range(self.profile.k)
        base = stripes.start * self.geometry.stripe_bytes
        length = self.geometry.block_length(stripes.start)
        return range(max(start - base, 0) // length, min(-((base - end) // length), self.profile.k))

    async def _recover(self, stripe: int, good: Blocks, bad: Blocks, wanted: range) -> Blocks:
        """Interpolate from k good blocks; with fewer, correct by Berlekamp–Welch."""
        absent, codec = [index for index in wanted if index not in good], codec_for(self.profile)
        try:
            if len(good) >= self.profile.k:
                blocks = codec.rebuild(self._spread(good), absent)
            else:
                spread = self._spread(good | bad)
                blocks = list((await asyncio.to_thread(codec.correct, spread)).shards)
        except DecodeError:
            pass
        else:
            found = {index: block for index in absent if (block := blocks[index]) is not None}
            if all(self._matches(index, stripe, found[index]) for index in absent):
                return good | found
        start = stripe * self.geometry.stripe_bytes
        raise self._unreadable(good, start, start + self.geometry.content_length(stripe))

    def _matches(self, index: int, stripe: int, block: Buffer) -> bool:
        assert self.table is not None
        digest = block_digest(self.seal.id, self.profile, index, stripe, block)
        return digest == table_entry(self.table, self.profile, index, stripe)

    def _spread(self, blocks: Blocks) -> list[Buffer | None]:
        return [blocks.get(index) for index in range(self.profile.n)]

    def _unreadable(self, good: Iterable[int], start: int, end: int) -> UnreadableError:
        usable = set(good)
        others = [self._source.describe(i) for i in range(self.profile.n) if i not in usable]
        return UnreadableError(
            f"bytes {start}-{end - 1} of segment {self.seal.id.hex()} need {self.profile.k} good "
            f"shards of {self.profile.n} and have {len(usable)}. Missing or damaged: "
            f"{'; '.join(others)}. Bring those disks back and try again."
        )
