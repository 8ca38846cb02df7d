"""What a node does for each call on one of its disks. All of these block."""

import contextlib
from collections.abc import Callable
from typing import Any

from nodes import audit
from nodes.bay import problem_of
from nodes.channel import Channel
from nodes.disk.disk import Disk
from raidpoly import audit_messages, messages
from raidpoly.messages import Empty, NodeError, Problem

MAX_SHARD_BYTES = 128 << 20


def receive_shard(channel: Channel, disk: Disk, name: bytes) -> None:
    """A body that breaks off leaves nothing behind."""
    draft = disk.begin()
    try:
        for chunk in channel.chunks():
            if draft.size > MAX_SHARD_BYTES:
                raise NodeError(Problem.REFUSED, "the shard is longer than any segment's")
            disk.append(draft, chunk)
        disk.commit(draft, name)
    finally:
        draft.discard()


def send_shard(channel: Channel, disk: Disk, name: bytes, offset: int, length: int) -> None:
    with contextlib.closing(disk.open(name)) as shard:
        if isinstance(shard.content, bytes):
            channel.reply(200, shard.read(offset, length))
        else:
            channel.reply_from_file(shard.content, offset, max(0, min(length, shard.size - offset)))


def _write(disk: Disk, message: messages.Write) -> Empty:
    disk.write_small(message.shards, message.marks)
    return Empty()


def _read(disk: Disk, message: messages.Read) -> messages.ReadReply:
    results = disk.read_many(message.spans)
    return messages.ReadReply(
        [(problem_of(r), b"") if isinstance(r, OSError) else (None, r) for r in results]
    )


def _delete(disk: Disk, message: messages.Delete) -> Empty:
    disk.delete(message.names, message.mark)
    return Empty()


def _list(disk: Disk, message: messages.List) -> messages.ListReply:
    return messages.ListReply(*disk.list_page(message.cursor))


def _correct_id(disk: Disk, message: messages.CorrectId) -> Empty:
    disk.correct_id(message.disk)
    return Empty()


def _check(disk: Disk, message: messages.Check) -> messages.CheckReply:
    return messages.CheckReply(disk.check(message.name))


# By the verb in POST /v1/disks/{disk}/{verb}: the message's type, and what answers it.
CALLS: dict[str, tuple[type, Callable[[Disk, Any], object]]] = {
    "write": (messages.Write, _write),
    "read": (messages.Read, _read),
    "delete": (messages.Delete, _delete),
    "list": (messages.List, _list),
    "marks": (Empty, lambda disk, _: messages.Marks(disk.marks())),
    "check": (messages.Check, _check),
    "correctid": (messages.CorrectId, _correct_id),
    "fingerprint": (audit_messages.Challenge, audit.fingerprint),
    "inventory": (audit_messages.TakeInventory, audit.take_inventory),
    "checkpack": (messages.List, audit.check_small_shards),
    "salvage": (Empty, audit.salvage),
}
