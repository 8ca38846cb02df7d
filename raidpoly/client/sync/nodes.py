"""What either side has under one name, in the same terms."""

from typing import Literal

from msgspec import Struct

Kind = Literal["file", "link", "folder", "unknown"]

# As in rclone, a link is an object with this at the end of its name, and its target as content.
LINK_SUFFIX = ".rclonelink"
# An object that names no mode counts as having these.
USUAL_MODES: dict[Kind, int] = {"file": 0o644, "link": 0o777, "folder": 0o755}


class Node(Struct, gc=False):
    name: str
    """Its key below the folder. A folder's ends in a slash, and a link's in LINK_SUFFIX."""
    kind: Kind
    """`unknown` is a local name that was not read. Nothing at or below it may be touched."""
    size_bytes: int = 0
    mtime_ns: int = 0
    mode: int | None = None
    """The permission bits."""
    etag: str = ""
    stored_ns: int = 0
    is_empty: bool = False
    """For a local folder: whether it holds nothing that is synced."""

    @property
    def path(self) -> str:
        """Below the local directory."""
        return self.name.removesuffix(LINK_SUFFIX if self.kind == "link" else "/")
