"""What is known of an object without reading it."""

import mimetypes
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from email.utils import parsedate_to_datetime

from raidpoly.client.errors import RequestError

METADATA_PREFIX = "x-amz-meta-"


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One line of a listing. A folder, in a listing that is not recursive, has only a key."""

    key: str
    size_bytes: int = 0
    etag: str = ""
    modified: datetime | None = None
    is_folder: bool = False


@dataclass(frozen=True, kw_only=True)
class Version(Entry):
    """One line of a listing of versions."""

    version: str = ""
    """Its id, which is `null` if it was written while versioning was not on."""
    is_latest: bool = False
    is_delete_marker: bool = False


@dataclass(frozen=True, kw_only=True)
class ObjectInfo:
    key: str
    size_bytes: int
    etag: str
    modified: datetime
    """When it was stored."""
    content_type: str
    metadata: dict[str, str]
    version: str | None = None
    """None in a bucket that has never had versioning."""


def guess_content_type(key: str) -> str | None:
    kind, encoding = mimetypes.guess_type(f"/{key}")
    return None if encoding else kind


def parse_info(key: str, headers: Mapping[str, str]) -> ObjectInfo:
    """From the headers of a GET or HEAD."""
    try:
        size = headers.get("Content-Range", "").rpartition("/")[2] or headers["Content-Length"]
        return ObjectInfo(
            key=key,
            size_bytes=int(size),
            etag=headers["ETag"].strip('"'),
            modified=parsedate_to_datetime(headers["Last-Modified"]),
            content_type=headers.get("Content-Type", ""),
            version=headers.get("x-amz-version-id"),
            metadata={
                name.lower().removeprefix(METADATA_PREFIX): value
                for name, value in headers.items()
                if name.lower().startswith(METADATA_PREFIX)
            },
        )
    except (KeyError, ValueError):
        raise RequestError("The answer does not describe an object. Check the endpoint.") from None
