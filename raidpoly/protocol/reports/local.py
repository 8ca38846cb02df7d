"""The reports of up, down, service and demo."""

from msgspec import Struct

from raidpoly.protocol.reports.status import Status


class UpReport(Struct, frozen=True, kw_only=True):
    endpoint: str
    home: str
    status: Status


class DownReport(Struct, frozen=True, kw_only=True):
    stopped: bool
    """False if nothing was running."""


class ServiceReport(Struct, frozen=True, kw_only=True):
    unit: str | None
    """The file that was written or removed, if any."""


class Scene(Struct, kw_only=True):
    name: str
    ok: bool
    nodes: list[str]
    """By shard index, for the object's first segment."""
    states: list[str]
    """Of those shards: good, owed, offline or damaged."""
    seconds: float
    sha256: str | None = None
    """Of what was read back."""
    stripe: int | None = None
    """The one that is damaged."""
    amount: int = 0
    """Bytes damaged in each shard, shards found damaged, or bytes written by the repair."""


class DemoReport(Struct, frozen=True, kw_only=True):
    ok: bool
    file: str
    sha256: str
    scenes: list[Scene]
