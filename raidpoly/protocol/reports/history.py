"""What a bucket held at some moment, and the report of a restore."""

from typing import Literal

from msgspec import Struct

RestoreAction = Literal["returned", "reverted", "deleted"]


class PastObject(Struct, frozen=True, kw_only=True):
    key: str
    version: str
    size_bytes: int
    etag: str
    modified_ns: int
    doubt: str | None
    """Why another version may have been the current one."""


class PastPage(Struct, frozen=True, kw_only=True):
    objects: list[PastObject]
    incomplete: str | None
    """Why there may have been objects that no page lists."""
    after: str | None
    """Where the next page starts, if there is one. A page may be empty and still have a next."""


class RestoredKey(Struct, frozen=True, kw_only=True):
    key: str
    action: RestoreAction


class RestoreReport(Struct, kw_only=True):
    bucket: str
    path: str
    """An object's key or a folder. Empty for the whole bucket."""
    at_ns: int
    dry_run: bool = False
    began_ns: int = 0
    """A restore to this moment undoes it."""
    total_keys: int = 0
    done_keys: int = 0
    returned: int = 0
    """Objects that had been deleted since."""
    reverted: int = 0
    deleted: int = 0
    """Newer objects, which got a delete marker."""
    unchanged: int = 0
    written_meanwhile: int = 0
    """Keys that were written after the restore began, and so were left alone."""
    changes: list[RestoredKey] = []
    """The first thousand."""
