"""A node's part in an audit: it reads its own disks and answers in a few bytes.

It reads the medium: the page cache may still hold what the medium has lost.
"""

import contextlib

from msgspec.structs import replace

from nodes.disk.disk import Disk
from nodes.disk.served_directory import problem_of
from nodes.disk.stored_shard import StoredShard
from raidpoly.batching import batched
from raidpoly.codec import Fingerprint
from raidpoly.codec.fingerprint import fingerprint_of
from raidpoly.errors import FormatError
from raidpoly.protocol.audit_messages import (
    Answer,
    Answers,
    Challenge,
    Claim,
    InventorySums,
    Question,
    TakeInventory,
)
from raidpoly.protocol.inventory_polynomial import InventoryPolynomial
from raidpoly.protocol.messages import Empty, List, ListReply
from raidpoly.shards.footer import TRAILER, Footer, payload_matches, read_trailer, verified_footer

# Small enough to be folded while it is still in the processor's cache.
READ_BYTES = 512 << 10
SMALL_SHARDS_AT_ONCE = 128


def fingerprint(disk: Disk, challenge: Challenge) -> Answers:
    answers = []
    for questions in batched(challenge.questions, SMALL_SHARDS_AT_ONCE):
        small = disk.open_small([question.name for question in questions], uncached=True)
        for question in questions:
            if question.name in small and (answer := _of_small(small, challenge.seed, question)):
                answers.append(answer)
                continue
            try:
                with contextlib.closing(_open(disk, question.name, small)) as shard:
                    answers.append(_answer(shard, challenge.seed, question))
                disk.evidence.succeeded(writing=False)
            except OSError as error:
                disk.evidence.failed(error, writing=False)
                answers.append(Answer(problem_of(error)))
        if small:
            disk.evidence.succeeded(writing=False)
    return Answers(answers)


def take_inventory(disk: Disk, request: TakeInventory) -> InventorySums:
    polynomial = InventoryPolynomial(request)
    unlisted: list[str] = []
    polynomial.add(disk.names(unlisted if request.partial else None))
    return replace(polynomial.sums(), unlisted=unlisted)


def check_small_shards(disk: Disk, request: List) -> ListReply:
    """Those of one page of the small shards that do not match their own footers."""
    page, cursor = disk.list_page(request.cursor or b"p")
    damaged = []
    for names in batched(page, SMALL_SHARDS_AT_ONCE):
        small = disk.open_small(names, uncached=True)
        damaged += [name for name in names if _is_damaged(disk, name, small)]
    return ListReply(damaged, cursor)


def salvage(disk: Disk, _: Empty) -> Empty:
    disk.verify()
    return Empty()


def _open(disk: Disk, name: bytes, small: dict[bytes, bytes]) -> StoredShard:
    return StoredShard(small[name]) if name in small else disk.open(name, uncached=True)


def _of_small(small: dict[bytes, bytes], seed: bytes, question: Question) -> Answer | None:
    """What `_answer` gives for a shard of the log that is as it should be."""
    name, length = question.name, question.payload_bytes
    shard = small[name]
    try:
        footer = Footer.decode(shard)
    except FormatError:
        return None
    if footer.name != name or len(shard) != length + read_trailer(shard)[1] + TRAILER.size:
        return None
    if question.check and not (
        footer.geometry.payload_bytes == length
        and payload_matches(footer, lambda at, size: shard[at : at + size])
    ):
        return None
    claim = Claim(name, footer.root, footer.digest)
    return Answer(None, len(shard), length, fingerprint_of(seed, shard[:length]), claim)


def _answer(shard: StoredShard, seed: bytes, question: Question) -> Answer:
    folded = Fingerprint(seed)

    def read_and_fold(offset: int, length: int) -> bytes:
        folded.update(piece := shard.read(offset, length))
        return piece

    try:
        footer = shard.footer()
        claim = Claim(footer.name, footer.root, footer.digest)
        # Its own length, so that another segment's shards still form a codeword.
        end = shard.size - TRAILER.size
        length = end - read_trailer(shard.read(end, TRAILER.size))[1]
    except FormatError:
        footer, claim, length = None, None, min(question.payload_bytes, shard.size)
    is_good = False
    if question.check and footer and footer.geometry.payload_bytes == length:
        is_good = payload_matches(footer, read_and_fold) and footer.name == question.name
    else:
        for offset in range(0, length, READ_BYTES):
            read_and_fold(offset, min(READ_BYTES, length - offset))
    failed_check = question.check and not is_good
    return Answer(
        problem=None,
        size=shard.size,
        payload_bytes=length,
        fingerprint=folded.digest(),
        claim=claim,
        failed_check=failed_check,
    )


def _is_damaged(disk: Disk, name: bytes, small: dict[bytes, bytes]) -> bool:
    try:
        with contextlib.closing(_open(disk, name, small)) as shard:
            return verified_footer(name, shard.size, shard.read) is None
    except OSError as error:
        disk.evidence.failed(error, writing=False)
        return True
