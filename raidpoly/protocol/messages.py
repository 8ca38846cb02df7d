"""What the coordinator and the nodes say to each other, and how they sign it.

Each message is msgpack in the body of a POST. Shards too large for a batch travel as the raw
body of a PUT or GET instead. Calls on a disk are made on a channel: a connection whose opening
request is to CHANNEL_PATH.

    POST /v1/channel
    POST /v1/status                     Empty -> NodeStatus
    POST /v1/attach                     Attach -> DiskStatus
    POST /v1/detach                     Attach -> Empty
    POST /v1/identify                   Identify -> Empty
    POST /v1/release                    Release -> Empty
    POST /v1/disks/{disk}/write         Write -> Changed
    POST /v1/disks/{disk}/read          Read -> ReadReply
    POST /v1/disks/{disk}/delete        Delete -> Changed
    POST /v1/disks/{disk}/list          List -> ListReply
    POST /v1/disks/{disk}/marks         Empty -> Marks
    POST /v1/disks/{disk}/check         Check -> CheckReply
    POST /v1/disks/{disk}/correctid     CorrectId -> Empty
    POST /v1/disks/{disk}/getkey        Empty -> HeldKey
    POST /v1/disks/{disk}/putkey        PutKey -> Stamp
    PUT  /v1/disks/{disk}/shards/{name}  -> Changed
    GET  /v1/disks/{disk}/shards/{name}/{offset}/{length}[/uncached]
"""

import hmac
import time
from enum import StrEnum
from typing import Annotated

from blake3 import blake3
from msgspec import Meta, Struct

from raidpoly.codec import Buffer
from raidpoly.errors import RaidpolyError
from raidpoly.shards.keys.disk_key import DiskKey, Stamp
from raidpoly.shards.names import NAME_BYTES, WRITER_BYTES

MAX_MESSAGE_BYTES = 16 << 20
MAX_BATCH_ITEMS = 1024
# Shards up to this size are batched into the disk's log. Longer ones are streamed into files.
SMALL_BYTES = 64 << 10
MAX_CLOCK_SKEW_SECONDS = 900
CHANNEL_PATH = "/v1/channel"
DISKS_PATH = "/v1/disks/"
RELEASED = "it was released, and may be unmounted"
ANNOUNCE_PATH = "/_node/announce"

Name = Annotated[bytes, Meta(min_length=NAME_BYTES, max_length=NAME_BYTES)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Batch = Meta(max_length=MAX_BATCH_ITEMS)
DiskId = Annotated[str, Meta(pattern="^[0-9a-f]{12}$")]
Label = Annotated[str, Meta(max_length=4096)]


class Problem(StrEnum):
    MISSING = "missing"
    """The disk works and does not hold the shard."""
    IO = "io"
    FULL = "full"
    BUSY = "busy"
    FENCED = "fenced"
    NO_DISK = "no-disk"
    REFUSED = "refused"
    UNREACHABLE = "unreachable"
    """Never sent: it stands for the lack of an answer."""


class NodeError(RaidpolyError):
    def __init__(self, problem: Problem, message: str) -> None:
        super().__init__(message)
        self.problem = problem


class SignatureError(NodeError):
    def __init__(self, message: str) -> None:
        super().__init__(Problem.REFUSED, message)


class Failure(Struct, frozen=True):
    """The body of every reply whose status is not 200."""

    problem: Problem
    message: str


class Empty(Struct, frozen=True):
    pass


class Announcement(Struct, frozen=True):
    """From a node to the coordinator's ANNOUNCE_PATH, again and again."""

    node: Label
    url: Label
    zone: Label
    generation: Annotated[int, Meta(ge=-1, lt=10**9)] | None = None
    """Of the node's own secret, if it has one. See raidpoly.protocol.node_secret."""


class Welcome(Struct, frozen=True):
    """The answer to an announcement. A node that may not have its name is FENCED instead."""

    is_new: bool
    """Whether the node has never had a disk."""
    directories: list[Label]
    """Those that were added to the node while it ran, for it to serve again."""


class Condition(StrEnum):
    WORKING = "working"
    READ_ONLY = "read-only"
    FULL = "full"
    FAILING = "failing"
    GONE = "gone"


class Position(Struct, frozen=True, array_like=True):
    """How many changes a disk had acknowledged, and in which of its runs the latest was made."""

    run: Annotated[bytes, Meta(max_length=8)]
    count: Count

    def astuple(self) -> tuple[bytes, int]:
        return self.run, self.count


class Progress(Struct, frozen=True, array_like=True):
    now: Position
    resumed: Position | None = None
    """Where the disk stood when this run began."""

    def includes(self, seen: Position) -> bool:
        """Whether the disk still has all that it had then."""
        return any(
            p and p.run == seen.run and p.count >= seen.count for p in (self.now, self.resumed)
        )


class DiskStatus(Struct, frozen=True):
    path: Label
    id: DiskId | None = None
    problem: str | None = None
    """None while the disk works, if only for reads."""
    total_bytes: Count = 0
    free_bytes: Count = 0
    """What is left for shards, after the disk's reserve."""
    probe_seconds: float = 0.0
    added: bool = False
    """The directory is not in the node's settings, so the catalog has to remember it."""
    condition: Condition | None = None
    """A node of format 1 sends nothing from here on."""
    cause: str = ""
    """Of a condition that is no problem, such as being read-only."""
    answers: bool = True
    """False while calls on it would hang."""
    device: Label = ""
    file_system: Label = ""
    errors: Count = 0
    """Since the node started."""
    last_error: str = ""
    progress: Progress | None = None
    lost_its_id: bool = False
    """The directory has a marker, and it is past reading."""
    kept_bytes: Count = 0
    """In damaged packs of format 1 that were set aside."""
    key: Stamp | None = None


class NodeStatus(Struct, frozen=True):
    node: Label
    kernel: Label
    disks: list[DiskStatus]
    run: Label = ""
    """Random for each start, which tells apart two nodes that have one name."""
    format: int = 1
    """The newest stored format that the node knows."""


class Attach(Struct, frozen=True):
    path: Label
    format: bool = False


class Identify(Struct, frozen=True):
    """For a directory that has lost its id: the disk that the catalog knows there."""

    path: Label
    disk: DiskId


class Release(Struct, frozen=True):
    path: Label
    cancel: bool = False


class Mark(Struct, frozen=True, array_like=True):
    """Evidence that a writer reached a sequence. A catalog that knows less is outdated."""

    writer: Annotated[bytes, Meta(min_length=WRITER_BYTES, max_length=WRITER_BYTES)]
    sequence: Count


class Marks(Struct, frozen=True):
    marks: list[Mark]


class Write(Struct, frozen=True):
    """Stores all the shards or none, under one fsync."""

    shards: Annotated[list[tuple[Name, bytes]], Batch]
    marks: Annotated[list[Mark], Batch] = []


class Changed(Struct, frozen=True):
    """The answer to a write or a delete."""

    progress: Progress | None = None
    kept: list[Name] = []
    """The shards that a partial delete could not remove."""
    reason: str = ""


class Read(Struct, frozen=True):
    spans: Annotated[list[tuple[Name, Count, Annotated[int, Meta(ge=0, le=SMALL_BYTES)]]], Batch]
    """Name, offset and length."""
    uncached: bool = False


class ReadReply(Struct, frozen=True):
    results: list[tuple[Problem | None, bytes]]


class Delete(Struct, frozen=True):
    """Refused if the disk has seen a later delete: its sender may have been paused."""

    names: Annotated[list[Name], Batch]
    mark: Mark
    partial: bool = False
    """Whether the sender looks at what was kept. If not, one such shard fails the call."""


class List(Struct, frozen=True):
    cursor: Annotated[bytes, Meta(max_length=NAME_BYTES + 1)] = b""
    partial: bool = False
    """Whether the sender looks at what could not be listed. If not, that fails the call."""


class ListReply(Struct, frozen=True):
    names: list[Name]
    cursor: bytes | None
    """None after the last page."""
    unlisted: list[Label] = []
    """Why some shards may have been left out."""
    has_gaps: bool = False
    """On the last page: whether the disk may have lost small shards since it was last salvaged."""


class CorrectId(Struct, frozen=True):
    """For a disk whose format-1 marker had one bad digit: the id that the cluster knows it by."""

    disk: DiskId


class PutKey(Struct, frozen=True):
    """Answered once the disk has read it back."""

    key: DiskKey
    keep_others: bool
    """Whether shares of other dealings stay."""
    mark: Mark | None = None


class HeldKey(Struct, frozen=True):
    key: DiskKey | None


class Check(Struct, frozen=True):
    name: Name


class CheckReply(Struct, frozen=True):
    root: bytes | None
    """The root of the shard's footer if its payload matches that footer."""


class Signer:
    """Signs requests with the cluster's secret. A streamed shard is signed with an empty body."""

    def __init__(self, cluster: str, secret: str) -> None:
        material = f"{cluster}\n{secret}".encode()
        self._key = blake3(material, derive_key_context="raidpoly node requests 1").digest()

    def sign(self, method: str, path: str, body: Buffer = b"") -> str:
        """The value of the Authorization header."""
        return self._signature(method, path, body, int(time.time()))

    def verify(self, header: str, method: str, path: str, body: Buffer = b"") -> None:
        moment = self.moment_of(header)
        expected = self._signature(method, path, body, moment)
        if not hmac.compare_digest(expected, header):
            raise SignatureError("wrong signature; check the cluster's id and secret")

    @staticmethod
    def moment_of(header: str) -> int:
        """When the header was signed. This much can be refused before a body is read."""
        words = header.split(" ") if header.isascii() and len(header) < 128 else []
        if len(words) != 3 or not words[1].isdigit():
            raise SignatureError("the request is not signed with the cluster's secret")
        if abs(int(words[1]) - time.time()) > MAX_CLOCK_SKEW_SECONDS:
            raise SignatureError("the clocks differ by over 15 minutes; set them")
        return int(words[1])

    def _signature(self, method: str, path: str, body: Buffer, moment: int) -> str:
        head = f"{method} {path} {moment}\n".encode(errors="surrogateescape")
        return f"Raidpoly {moment} {blake3(head, key=self._key).update(body).hexdigest()}"
