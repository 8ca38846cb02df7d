"""Encodes one segment and writes its shards, for uploads and for repair alike."""

import asyncio
import contextlib
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine, Mapping, Sequence
from typing import Any, Self

from coordinator.errors import TooFewDisksError
from coordinator.pool.answers import Answers
from coordinator.pool.link import CALL_SECONDS, DiskLink
from coordinator.pool.quorum import wait_for_quorum
from raidpoly.codec import Buffer
from raidpoly.errors import FormatError
from raidpoly.protocol.messages import SMALL_BYTES, Changed, Mark, NodeError, Problem
from raidpoly.protocol.peer import Connection, Peer
from raidpoly.shards.encoder import SegmentEncoder
from raidpoly.shards.footer import Footer
from raidpoly.shards.geometry import stripe_bytes
from raidpoly.shards.packing import unpack
from raidpoly.shards.profile import Profile

# Below this, handing a stripe to a thread costs more than hashing and encoding it.
INLINE_BYTES = 64 << 10

Observer = Callable[[Buffer], object]
"""Sees each stripe's content in order, perhaps on another thread and beside its encoding."""


class _Stream:
    """One shard on its way to a node, as a chunked PUT."""

    def __init__(self, link: DiskLink, peer: Peer, connection: Connection, path: str) -> None:
        self._link = link
        self._peer = peer
        self.connection = connection
        connection.expect(0)
        connection.send([peer.head("PUT", path, None)])

    def send(self, piece: Buffer) -> None:
        self.connection.send([b"%x\r\n" % len(piece), piece, b"\r\n"])

    @property
    def blocked(self) -> bool:
        return self.connection.congested or self.connection.reply.done()

    async def unblocked(self) -> None:
        changed = asyncio.Event()
        self.connection.on_change = changed.set
        while self.connection.congested and not self.connection.reply.done():
            await changed.wait()
            changed.clear()
        if self.connection.reply.done():
            # An answer before the end is a refusal. Whatever it claims, the shard is not there.
            self.connection.abort()
            await self._peer.finish(self.connection, 0)
            raise NodeError(Problem.REFUSED, "the node answered before the shard was sent")

    async def finish(self, footer: bytes) -> None:
        await self.unblocked()
        self.send(footer)
        self.connection.send([b"0\r\n\r\n"])
        answer = await self._peer.finish(self.connection, CALL_SECONDS)
        with contextlib.suppress(FormatError):
            self._link.note_progress(unpack(answer, Changed).progress)


class SegmentWriter:
    """Add stripes, then finish. Shards that are left unfinished leave nothing on the disks.

    Disks that fail or lag drop out. When fewer than `needed` remain, the write fails with
    TooFewDisksError, whose message includes the `absent` ones.
    """

    def __init__(
        self,
        segment: bytes,
        profile: Profile,
        targets: Mapping[int, DiskLink],
        needed: int,
        absent: Sequence[str] = (),
        observe: Observer | None = None,
        encrypt: Callable[[int, Sequence[Buffer]], Buffer] | None = None,
    ) -> None:
        self.encoder = SegmentEncoder(segment, profile)
        self._targets = dict(targets)
        self._needed = needed
        self._absent = list(absent)
        self._observe = observe
        self._encrypt = encrypt
        self._observing: asyncio.Future[object] | None = None
        self._streams: dict[int, _Stream] = {}
        self._small: Sequence[Buffer] = ()
        self._require_enough()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for stream in self._streams.values():
            stream.connection.abort()

    async def add(self, stripe: Buffer) -> None:
        is_first = not self.encoder.size
        if self._observing:
            await self._observing
        if len(stripe) <= INLINE_BYTES:
            if self._observe:
                self._observe(stripe)
            blocks = self._encode(stripe)
        else:
            loop = asyncio.get_running_loop()
            if self._observe:  # MD5 takes longer than all the rest, which goes on meanwhile.
                self._observing = loop.run_in_executor(None, self._observe, stripe)
            blocks = await loop.run_in_executor(None, self._encode, stripe)
        if is_first:
            if len(stripe) < stripe_bytes(self.encoder.profile) and len(blocks[0]) <= SMALL_BYTES:
                self._small = blocks
                return
            await self._step({index: self._open(index) for index in self._targets})
        # Back-pressure: a block is sent only when its disk has taken most of the one before.
        blocked = {i: stream for i, stream in self._streams.items() if stream.blocked}
        if blocked:
            await self._step({index: stream.unblocked() for index, stream in blocked.items()})
        for index, stream in self._streams.items():
            stream.send(blocks[index])

    async def finish(self, mark: Mark | None = None) -> set[int]:
        """Returns the indices of the shards that are now durable."""
        footers = self.encoder.footers()
        if self._small:
            answers: Answers[None] = Answers(len(self._targets))
            names = self.encoder.names
            for index, link in self._targets.items():
                shard = b"".join((self._small[index], footers[index]))
                link.write(answers, index, names[index], shard, mark)
            await self._drop_failures(answers, self._targets)
        else:
            await self._step({i: stream.finish(footers[i]) for i, stream in self._streams.items()})
            self._streams.clear()
        if self._observing:
            await self._observing
        return set(self._targets)

    def _encode(self, stripe: Buffer) -> Sequence[Buffer]:
        if self._encrypt:
            stripe = self._encrypt(self.encoder.size, [stripe])
        return self.encoder.add(stripe)

    async def _open(self, index: int) -> None:
        link = self._targets[index]
        peer, path = link.peer, link.shard_path(self.encoder.names[index])
        self._streams[index] = _Stream(link, peer, await peer.connect(channel=True), path)

    async def _step(self, calls: Mapping[int, Coroutine[Any, Any, None]]) -> None:
        answers: Answers[None] = Answers(len(calls))
        for index, call in calls.items():
            answers.follow(index, call)
        await self._drop_failures(answers, {index: self._targets[index] for index in calls})

    async def _drop_failures(self, answers: Answers[None], asked: Mapping[int, DiskLink]) -> None:
        needed = self._needed - (len(self._targets) - len(asked))
        for index, reason in (await wait_for_quorum(answers, asked, needed)).items():
            self._absent.append(self._targets.pop(index).describe(reason))
            if stream := self._streams.pop(index, None):
                stream.connection.abort()
        self._require_enough()

    def _require_enough(self) -> None:
        if len(self._targets) < self._needed:
            raise TooFewDisksError(self._needed, len(self._targets), self._absent)


async def write_shard(
    link: DiskLink,
    footer: Footer,
    payload: AsyncIterable[Buffer],
    ready: Callable[[], Awaitable[None]],
) -> None:
    """One shard that is encoded already. It is stored only after `ready` has returned."""

    async def step(begin: Callable[[Answers[None]], object]) -> None:
        begin(answers := Answers[None](1))
        if failed := await wait_for_quorum(answers, {0: link}, 1):
            raise TooFewDisksError(1, 0, [link.describe(failed[0])])

    if footer.geometry.payload_bytes <= SMALL_BYTES:
        shard = b"".join([*[piece async for piece in payload], footer.encode()])
        await ready()
        await step(lambda answers: link.write(answers, 0, footer.name, shard, None))
        return
    connection = await link.peer.connect(channel=True)
    try:
        stream = _Stream(link, link.peer, connection, link.shard_path(footer.name))
        async for piece in payload:
            if stream.blocked:
                await step(lambda answers: answers.follow(0, stream.unblocked()))
            stream.send(piece)
        await ready()
        await step(lambda answers: answers.follow(0, stream.finish(footer.encode())))
    except BaseException:
        connection.abort()
        raise
