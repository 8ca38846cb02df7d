"""A node's part in an audit: it reads its own disks and answers in a few bytes."""

import contextlib

from nodes.bay import problem_of
from nodes.disk.disk import Disk
from raidpoly.audit_messages import (
    Answer,
    Answers,
    Challenge,
    Claim,
    InventorySums,
    Question,
    TakeInventory,
)
from raidpoly.codec import Fingerprint
from raidpoly.errors import FormatError
from raidpoly.inventory import InventoryPolynomial
from raidpoly.messages import Empty, List, ListReply
from raidpoly.shards.footer import TRAILER, read_trailer

# Small enough to be folded while it is still in the processor's cache.
READ_BYTES = 512 << 10


def fingerprint(disk: Disk, challenge: Challenge) -> Answers:
    answers = []
    for question in challenge.questions:
        try:
            answers.append(_answer(disk, challenge.seed, question))
        except OSError as error:
            answers.append(Answer(problem_of(error)))
    return Answers(answers)


def take_inventory(disk: Disk, request: TakeInventory) -> InventorySums:
    polynomial = InventoryPolynomial(request)
    polynomial.add(disk.names())
    return polynomial.sums()


def check_small_shards(disk: Disk, request: List) -> ListReply:
    """Those of one page of the small shards that do not match their own footers."""
    names, cursor = disk.list_page(request.cursor or b"p")
    return ListReply([name for name in names if _is_damaged(disk, name)], cursor)


def salvage(disk: Disk, _: Empty) -> Empty:
    disk.probe()
    disk.verify()
    return Empty()


def _answer(disk: Disk, seed: bytes, question: Question) -> Answer:
    with contextlib.closing(disk.open(question.name)) as shard:
        try:
            footer = shard.footer()
            claim = Claim(footer.name, footer.root, footer.digest)
            # Its own length, so that another segment's shards still form a codeword.
            end = shard.size - TRAILER.size
            length = end - read_trailer(shard.read(end, TRAILER.size))[1]
        except FormatError:
            claim, length = None, min(question.payload_bytes, shard.size)
        folded = Fingerprint(seed)
        for offset in range(0, length, READ_BYTES):
            folded.update(shard.read(offset, min(READ_BYTES, length - offset)))
    failed_check = question.check and disk.check(question.name) is None
    return Answer(None, shard.size, length, folded.digest(), claim, failed_check)


def _is_damaged(disk: Disk, name: bytes) -> bool:
    try:
        return disk.check(name) is None
    except OSError:
        return True
