"""How a cluster is encrypted."""

from typing import Literal

from msgspec import Struct

Progress = Literal["off", "converting", "on"]


class EncryptionStatus(Struct, frozen=True, kw_only=True):
    state: Progress
    summary: str
    """One sentence: what it takes to read the data."""
    disks_needed: int | None = None
    """So many disks give the key back. None if no number of them does."""
    nodes_needed: int | None = None
    """The fewest nodes that have so many."""
    key_files: int = 0
    """How many open the key."""
    notes: list[str] = []
    """What is under way, and what it waits for."""


class EncryptionReport(Struct, kw_only=True):
    """Of the conversion of a plain cluster."""

    done_bytes: int = 0
    total_bytes: int = 0
