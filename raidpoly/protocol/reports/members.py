"""Changes to a cluster's nodes, disks and profiles."""

from typing import Literal

from msgspec import Struct, field

from raidpoly.protocol.reports.jobs import RepairReport


class Change(Struct, frozen=True, kw_only=True):
    """A movement of data that is under way."""

    kind: Literal["drain", "rebalance", "recode"]
    subject: str
    """The disk's id for a drain, the bucket for a recode, and empty for a rebalance."""
    done: int
    total: int
    unit: Literal["bytes", "objects"]
    problem: str | None
    """What holds it up."""


class Invitation(Struct, frozen=True, kw_only=True):
    token: str
    """Holds one node's secret if it was asked for by name, and otherwise the cluster's."""
    coordinators: list[str]


class MembersRecord(Struct, frozen=True, kw_only=True):
    """Of the list of disks, which a recovery reads from the disks themselves."""

    problem: str | None
    """Why the disks do not have it as it is now. It is written as soon as they can take it."""


class RetireReport(RepairReport, kw_only=True):
    """Of moving or rebuilding what some disks held, and perhaps removing them."""

    disks: list[str] = field(default_factory=list)
    successor: str | None = None
    """The disk that takes their place."""
    removed: bool = False
    remaining_bytes: int = 0
    """Data that could not be taken off them."""


class ChangeReport(Struct, kw_only=True):
    """Of a rebalance, in bytes, or of a recode, in objects."""

    done: int = 0
    total: int = 0
