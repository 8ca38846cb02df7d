"""Where a disk's files lie, and the names of its shard files."""

import os
import re
from pathlib import Path

from raidpoly.errors import FormatError, RaidpolyError
from raidpoly.shards.names import SEGMENT_ID_BYTES, ShardName

SHARDS = "shards"
INCOMING = "incoming"
FOLDERS = [f"{number:02x}" for number in range(256)]
_FILE_NAME = re.compile(r"([0-9a-f]{32})\.([0-9]{1,3})\+([0-9]{1,3})\.([0-9]{1,3})")


class DiskError(RaidpolyError):
    """A directory cannot serve as a disk."""


def shard_path(root: str | Path, name: bytes) -> str:
    """Where the shard is if it is a file. The folder is the last byte of its segment id."""
    parsed = ShardName.parse(name)
    return f"{root}/{SHARDS}/{FOLDERS[parsed.segment[-1]]}/{parsed}"


def shard_files(root: str | Path, folder: str) -> list[bytes]:
    """The names of the shards in one of FOLDERS. Files that are not named as shards are ignored."""
    try:
        entries = os.listdir(f"{root}/{SHARDS}/{folder}")
    except FileNotFoundError:
        return []
    names = []
    for entry in entries:
        if not (match := _FILE_NAME.fullmatch(entry)):
            continue
        try:
            name = bytes.fromhex(match[1]) + bytes(map(int, match.groups()[1:]))
            if (
                str(ShardName.parse(name)) == entry
                and FOLDERS[name[SEGMENT_ID_BYTES - 1]] == folder
            ):
                names.append(name)
        except (ValueError, FormatError):
            continue
    return names
