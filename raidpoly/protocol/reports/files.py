"""Objects as files: the listing that `sync` compares by, and the reports of `sync` and `du`."""

from typing import Literal

from msgspec import Struct, field

from raidpoly.protocol.reports.objects import BatchReport

# With this header, a copy's result has that element: when its source was stored, in nanoseconds.
# Given that number, the header makes a change that has If-Match depend on that very write.
STORED_HEADER, STORED_ELEMENT = "x-raidpoly-stored-ns", "SourceStoredNs"


class StoredFile(Struct, frozen=True, array_like=True, gc=False):
    key: str
    size_bytes: int
    etag: str
    modified_ns: int
    """When it was stored."""
    mtime: str | None
    """This and `mode` are the text of its metadata, which any client may have written."""
    mode: str | None


class FilePage(Struct, frozen=True):
    files: list[StoredFile]
    is_last: bool


class SyncChange(Struct, frozen=True):
    action: Literal["send", "update", "delete"]
    """To update is to change a mode or a time, and move no data."""
    name: str


class SyncReport(BatchReport):
    """`objects` and `size_bytes` are what was sent, or would be."""

    dry_run: bool = False
    unchanged: int = 0
    updated: int = 0
    deleted: int = 0
    changes: list[SyncChange] = field(default_factory=list)
    """The first thousand."""


class Usage(Struct, kw_only=True):
    name: str
    objects: int = 0
    size_bytes: int = 0


class UsageReport(Usage, kw_only=True):
    folders: list[Usage] = field(default_factory=list)
