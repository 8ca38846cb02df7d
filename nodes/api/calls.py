"""What a node does for each call on one of its disks. All of these block."""

import contextlib
import errno
from collections.abc import Callable
from typing import Any

from nodes.api import audit, patching
from nodes.api.channel import BrokenChannelError, Channel
from nodes.disk.disk import Disk
from nodes.disk.served_directory import problem_of
from raidpoly.protocol import audit_messages, messages, patch_messages
from raidpoly.protocol.messages import Changed, Empty, NodeError, Problem
from raidpoly.shards.keys.disk_key import Stamp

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


def send_shard(
    channel: Channel, disk: Disk, name: bytes, span: tuple[int, int], *, uncached: bool
) -> None:
    offset, length = span
    with contextlib.closing(disk.open(name, uncached=uncached)) as shard:
        length = max(0, min(length, shard.size - offset))
        if isinstance(shard.content, bytes) or uncached:
            channel.reply(200, shard.read(offset, length))
            return
        try:
            channel.reply_from_file(shard.content, offset, length)
        except BrokenChannelError as error:
            if isinstance(cause := error.__cause__, OSError) and cause.errno == errno.EIO:
                disk.evidence.failed(cause, writing=False)
            raise
    disk.evidence.succeeded(writing=False)


def _write(disk: Disk, message: messages.Write) -> Changed:
    disk.write_small(message.shards, message.marks)
    return Changed(disk.progress.value)


def _read(disk: Disk, message: messages.Read) -> messages.ReadReply:
    results: list[tuple[Problem | None, bytes]] = []
    for result in disk.read_many(message.spans, uncached=message.uncached):
        if isinstance(result, OSError):
            disk.evidence.failed(result, writing=False)
            results.append((problem_of(result), b""))
        else:
            results.append((None, result))
    if any(problem is None for problem, _ in results):
        disk.evidence.succeeded(writing=False)
    return messages.ReadReply(results)


def _delete(disk: Disk, message: messages.Delete) -> Changed:
    if not (kept := disk.delete(message.names, message.mark)):
        return Changed(disk.progress.value)
    error = next(iter(kept.values()))
    if not message.partial:
        raise error
    reason = f"{error.strerror} ({error.filename})" if error.filename else str(error.strerror)
    return Changed(disk.progress.value, list(kept), reason)


def _list(disk: Disk, message: messages.List) -> messages.ListReply:
    unlisted: list[str] = []
    names, cursor = disk.list_page(message.cursor, unlisted if message.partial else None)
    return messages.ListReply(names, cursor, unlisted, has_gaps=cursor is None and disk.has_gaps())


def _correct_id(disk: Disk, message: messages.CorrectId) -> Empty:
    disk.correct_id(message.disk)
    return Empty()


def _put_key(disk: Disk, message: messages.PutKey) -> Stamp | None:
    """A disk that fails at this alone still serves reads, so it is no evidence against it."""
    try:
        return disk.put_key(message)
    except OSError as error:
        raise NodeError(problem_of(error), error.strerror or "I/O error") from None


def _check(disk: Disk, message: messages.Check) -> messages.CheckReply:
    return messages.CheckReply(disk.check(message.name))


WRITING_VERBS = {"write", "delete", "patch"}
# By the verb in POST /v1/disks/{disk}/{verb}: the message's type, and what answers it.
CALLS: dict[str, tuple[type, Callable[[Disk, Any], object]]] = {
    "write": (messages.Write, _write),
    "read": (messages.Read, _read),
    "delete": (messages.Delete, _delete),
    "list": (messages.List, _list),
    "marks": (Empty, lambda disk, _: messages.Marks(disk.marks())),
    "check": (messages.Check, _check),
    "examine": (patch_messages.Examine, patching.examine),
    "patch": (patch_messages.Patch, patching.patch),
    "correctid": (messages.CorrectId, _correct_id),
    "getkey": (Empty, lambda disk, _: messages.HeldKey(disk.key.value)),
    "putkey": (messages.PutKey, _put_key),
    "fingerprint": (audit_messages.Challenge, audit.fingerprint),
    "inventory": (audit_messages.TakeInventory, audit.take_inventory),
    "checkpack": (messages.List, audit.check_small_shards),
    "salvage": (Empty, audit.salvage),
}
