"""The node's HTTP server. The protocol is described in raidpoly.protocol.messages."""

import asyncio
import contextlib
import math
import re
import secrets
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar

from aiohttp import web

from nodes.api.calls import CALLS, WRITING_VERBS, receive_shard, send_shard
from nodes.api.channel import BrokenChannelError, Channel, Channels, Request
from nodes.api.connections import NewConnection
from nodes.disk.disk import Disk
from nodes.disk.served_directory import OpenDisk, ServedDirectory, problem_of
from nodes.settings import DEFAULT_PROBE_SECONDS
from raidpoly.codec import kernel_name
from raidpoly.errors import RaidpolyError
from raidpoly.protocol import messages
from raidpoly.protocol.messages import (
    CHANNEL_PATH,
    MAX_MESSAGE_BYTES,
    Empty,
    NodeError,
    Problem,
    SignatureError,
    Signer,
)
from raidpoly.shards.directory import DiskError
from raidpoly.shards.marker import FORMAT, Marker, format_disk, read_marker, restore_marker
from raidpoly.shards.names import ShardName
from raidpoly.shards.packing import pack, unpack

M = TypeVar("M")

BODY_SECONDS = 60
ATTACH_SECONDS = 10
_DISK_ROUTE = re.compile(r"/v1/disks/([0-9a-f]{12})/([a-z]+)")
_SHARD_ROUTE = re.compile(
    r"/v1/disks/([0-9a-f]{12})/shards/([0-9a-f]{38})(?:/([0-9]{1,18})/([0-9]{1,18})(/uncached)?)?"
)
_STATUS = {
    Problem.MISSING: 404,
    Problem.NO_DISK: 410,
    Problem.FENCED: 409,
    Problem.REFUSED: 400,
    Problem.FULL: 507,
}


class Node:
    def __init__(self, name: str, cluster: str, secret: str, open_disk: OpenDisk = Disk) -> None:
        self.probe_seconds = DEFAULT_PROBE_SECONDS
        self.name = name
        self.cluster = cluster
        self.signer = Signer(cluster, secret)
        self.directories: dict[Path, ServedDirectory] = {}
        self.requests = 0
        self._run = secrets.token_hex(8)
        self._open_disk = open_disk
        self._disk_calls = dict(CALLS)
        self._channels = Channels(self._answer)
        self._node_calls: dict[str, tuple[type, Callable[[Any], Awaitable[object]]]] = {}
        self.on_node("status", Empty, self._status)
        self.on_node("attach", messages.Attach, self._attach)
        self.on_node("detach", messages.Attach, self._detach)
        self.on_node("identify", messages.Identify, self._identify)
        self.on_node("release", messages.Release, self._release)

    def on_node(self, verb: str, kind: type[M], call: Callable[[M], Awaitable[object]]) -> None:
        """Answer POST /v1/{verb} on the event loop."""
        self._node_calls[f"/v1/{verb}"] = kind, call

    def on_disk(self, verb: str, kind: type[M], call: Callable[[Disk, M], object]) -> None:
        """Answer POST /v1/disks/{disk}/{verb} on the channel's thread."""
        self._disk_calls[verb] = kind, call

    def add_directory(self, path: Path, *, added: bool = True) -> ServedDirectory:
        if path not in self.directories:
            self.directories[path] = ServedDirectory(
                path, self.cluster, self._open_disk, added=added, probe_seconds=self.probe_seconds
            )
        return self.directories[path]

    def find(self, disk_id: str) -> tuple[ServedDirectory, Disk]:
        for directory in list(self.directories.values()):
            if (disk := directory.disk) and disk.id == disk_id and directory.original is None:
                return directory, disk
        raise NodeError(Problem.NO_DISK, f"node {self.name} does not have disk {disk_id}")

    async def close(self, patience_seconds: float = 0.0) -> None:
        await self._channels.close(patience_seconds)
        await asyncio.gather(*(directory.close() for directory in self.directories.values()))

    def accept(self, http: web.Server) -> asyncio.Protocol:
        """The protocol for a new connection. Unless it opens a channel, it goes to `http`."""
        return NewConnection(http, self._channels, self.signer)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        """The calls on the node itself."""
        try:
            body = await self._signed_body(request)
            if request.raw_path == CHANNEL_PATH:
                if not self._channels.has_room():
                    raise NodeError(Problem.BUSY, "the node has too many connections")
                raise NodeError(Problem.REFUSED, "only a first request can open a channel")
            if request.method != "POST" or request.raw_path not in self._node_calls:
                raise _unknown_call()
            kind, call = self._node_calls[request.raw_path]
            return web.Response(body=pack(await call(unpack(body, kind))))
        except (RaidpolyError, OSError) as error:
            status, body = _failure(error)
            return web.Response(status=status, body=body)

    async def _signed_body(self, request: web.BaseRequest) -> bytes:
        header = request.headers.get("Authorization", "")
        self.signer.moment_of(header)
        if request.body_exists and (request.content_length or math.inf) > MAX_MESSAGE_BYTES:
            raise NodeError(
                Problem.REFUSED, f"a message states a length of {MAX_MESSAGE_BYTES} or less"
            )
        try:
            async with asyncio.timeout(BODY_SECONDS):
                body = await request.content.read()
        except Exception:  # aiohttp does not say what it raises for a body that is cut or garbled.
            raise NodeError(Problem.REFUSED, "the request broke off") from None
        self.signer.verify(header, request.method, request.raw_path, body)
        return body

    def _answer(self, channel: Channel, request: Request) -> None:
        """The calls on a disk. This runs on the channel's thread."""
        try:
            body = request.body or b""
            self.signer.verify(request.authorization, request.method, request.path, body)
            self.requests += 1
            self._call_disk(channel, request)
        except (RaidpolyError, OSError) as error:
            channel.reply(*_failure(error))
            if request.body is None:  # The rest of it is still to come.
                channel.linger()
                raise BrokenChannelError from None

    def _call_disk(self, channel: Channel, request: Request) -> None:
        method, path, body = request.method, request.path, request.body
        if method == "POST" and body is not None:
            match = _DISK_ROUTE.fullmatch(path)
            if not match or match[2] not in self._disk_calls:
                raise _unknown_call()
            kind, call = self._disk_calls[match[2]]
            directory, disk = self.find(match[1])
            with directory, disk.evidence.watching(writing=match[2] in WRITING_VERBS):
                reply = call(disk, unpack(body, kind))
            channel.reply(200, pack(reply))
            return
        match = _SHARD_ROUTE.fullmatch(path)
        if not match or (method, body) != (("GET", b"") if match[3] else ("PUT", None)):
            raise _unknown_call()
        ShardName.parse(name := bytes.fromhex(match[2]))
        directory, disk = self.find(match[1])
        with directory, disk.evidence.watching(writing=not match[3]):
            if match[3]:
                span = int(match[3]), int(match[4])
                send_shard(channel, disk, name, span, uncached=bool(match[5]))
            else:
                receive_shard(channel, disk, name)
                channel.reply(200, pack(messages.Changed(disk.progress.value)))

    async def _status(self, _: Empty) -> messages.NodeStatus:
        directories = list(self.directories.values())
        statuses = await asyncio.gather(*(directory.status() for directory in directories))
        disks = _without_copies(dict(zip(directories, statuses, strict=True)))
        return messages.NodeStatus(self.name, kernel_name(), disks, self._run, FORMAT)

    async def _identify(self, message: messages.Identify) -> Empty:
        marker = Marker(FORMAT, self.cluster, message.disk)
        await asyncio.to_thread(restore_marker, self._served_at(message.path).path, marker)
        return Empty()

    def _served_at(self, path: str) -> ServedDirectory:
        if (directory := self.directories.get(Path(path))) is None:
            raise DiskError(f"Node {self.name} does not serve {path}.")
        return directory

    async def _release(self, message: messages.Release) -> Empty:
        directory = self._served_at(message.path)
        if message.cancel:
            directory.take_back()
        else:
            await directory.release()
        return Empty()

    async def _attach(self, message: messages.Attach) -> messages.DiskStatus:
        path = Path(message.path)
        if not path.is_absolute() or "\0" in message.path:
            raise DiskError(f"{message.path!r} is not an absolute path on node {self.name}.")
        for other in self.directories:
            if other != path and (path.is_relative_to(other) or other.is_relative_to(path)):
                raise DiskError(f"{path} and {other} overlap. Give each disk its own directory.")
        if message.format:
            await asyncio.to_thread(_format_unless_disk, path, self.cluster)
        directory = self.add_directory(path)
        directory.take_back()
        await directory.status(ATTACH_SECONDS)  # This one may have begun before the formatting.
        return await directory.status(ATTACH_SECONDS)

    async def _detach(self, message: messages.Attach) -> Empty:
        if directory := self.directories.pop(Path(message.path), None):
            await directory.close()
        return Empty()


def _without_copies(
    statuses: dict[ServedDirectory, messages.DiskStatus],
) -> list[messages.DiskStatus]:
    """Of directories that hold one disk, the one that has come furthest serves, or the oldest."""

    def rank(directory: ServedDirectory) -> tuple[int, int]:
        return (
            (-d.progress.value.now.count, d.marker_changed_ns) if (d := directory.disk) else (0, 0)
        )

    served: dict[str, ServedDirectory] = {}
    for directory in sorted(statuses, key=rank):
        disk = statuses[directory].id
        original = served.setdefault(disk, directory) if disk else directory
        directory.original = None if original is directory else original
        if directory.original:
            problem = f"{directory.path} holds a copy of disk {disk}, which is at {original.path}."
            statuses[directory] = messages.DiskStatus(
                str(directory.path), problem=f"{problem} It is not used."
            )
    return list(statuses.values())


def _unknown_call() -> NodeError:
    return NodeError(Problem.REFUSED, "this node does not know that call")


def _failure(error: Exception) -> tuple[int, bytes]:
    """The status and body of the reply."""
    problem, message = Problem.REFUSED, str(error)
    if isinstance(error, NodeError):
        problem = error.problem
    elif isinstance(error, ConnectionError | TimeoutError):
        message = "the request broke off"
    elif isinstance(error, OSError):
        problem, message = problem_of(error), error.strerror or "I/O error"
    status = 401 if isinstance(error, SignatureError) else _STATUS.get(problem, 503)
    return status, pack(messages.Failure(problem, message.encode(errors="replace").decode()))


def _format_unless_disk(path: Path, cluster: str) -> None:
    with contextlib.suppress(DiskError):  # With a damaged marker, it is refused as not empty.
        if read_marker(path):
            return
    format_disk(path, cluster)
