"""Alerts: where they go, and what they say."""

from typing import Literal

from msgspec import Struct

Kind = Literal["disk", "damage", "space", "writes", "scrub", "test"]


class Target(Struct, frozen=True, kw_only=True):
    id: str
    url: str
    """Without the parts that may be secret."""
    waiting: int = 0
    """Messages that have yet to get through."""
    last_error: str | None = None


class AffectedDisk(Struct, frozen=True, kw_only=True):
    id: str
    node: str
    path: str


class Message(Struct, frozen=True, kw_only=True):
    """The body of the POST to an http or https URL."""

    id: str
    """A message that is tried again keeps it."""
    cluster: str
    kind: Kind
    state: Literal["firing", "resolved"]
    time_ns: int
    title: str
    text: str
    """All of it, for people. Chat services show this field."""
    disks: list[AffectedDisk] = []
    survives_disks: int | None = None
    """How many more disk failures the weakest object survives."""
    command: str | None = None
