"""Long operations, and the report of a repair."""

from typing import Any, Literal

from msgspec import Struct


class Job(Struct, frozen=True, kw_only=True):
    id: str
    kind: str
    state: Literal["running", "done", "failed"]
    started_ns: int
    ended_ns: int | None
    error: str | None
    report: dict[str, Any]
    """The kind's own report, as far as it has got. Empty in a list of jobs if it is long."""


class Loss(Struct, frozen=True, kw_only=True):
    bucket: str
    key: str
    ranges: list[tuple[int, int]]
    """Each is [start, end) in the object's bytes."""
    reason: str
    version: str | None = None


class RepairReport(Struct, kw_only=True):
    pending_segments: int = 0
    mended_segments: int = 0
    failed_segments: int = 0
    written_bytes: int = 0
    last_error: str = ""
    degraded_segments: int = 0
    """Data segments and records still short of full protection at the end."""
    disk_errors: list[str] = []
    """Why some working disks could not be looked through."""
    losses: list[Loss] = []
