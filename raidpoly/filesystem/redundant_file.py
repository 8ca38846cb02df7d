"""A small JSON file that outlives damage: it holds its fields in several checksummed copies.

The whole file is still one JSON object, with the fields once more in plain at its end, so that
people and earlier releases can read it. Those plain fields are never believed.
"""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from blake3 import blake3

from raidpoly.filesystem.sectors import SECTOR_BYTES, read_what_is_readable

COPIES = 4
MAX_BYTES = 16 << 20
_COPY = re.compile(rb'\{"blake3":"([0-9a-f]{32})","bytes":([0-9]{1,8}),"fields":')


class Reading(NamedTuple):
    fields: dict[str, Any] | None
    """None if no copy passes its checksum, as in a file that never had copies."""
    intact: bool
    """If not, and there are fields, writing them again mends the file."""
    content: bytes
    """With zeros for the sectors that could not be read."""


def encode(fields: Mapping[str, Any]) -> bytes:
    """No two copies share a sector. The first opens the file, so that it outlives a cut tail."""
    body = msgspec.json.encode(fields, order="sorted")
    checksum = blake3(body).hexdigest(16).encode()
    copy = b'{"blake3":"%s","bytes":%d,"fields":%s}' % (checksum, len(body), body)
    content = b'{"copies":[' + copy
    for _ in range(COPIES - 1):
        content += b"," + b" " * (-(len(content) + 2) % SECTOR_BYTES) + b"\n" + copy
    return content + b"]," + msgspec.json.format(body)[1:] + b"\n"


def decode(content: bytes) -> dict[str, Any] | None:
    for head in _COPY.finditer(content):
        body = content[head.end() : head.end() + int(head[2])]
        if blake3(body).hexdigest(16).encode() == head[1]:
            with contextlib.suppress(msgspec.MsgspecError):
                return msgspec.json.decode(body, type=dict)
    return None


def read(path: Path) -> Reading:
    """Raises OSError if the file cannot be opened, or if read errors may hide every good copy."""
    content, _, failure = read_what_is_readable(path, length=MAX_BYTES)
    fields = decode(content)
    if fields is None and failure:
        raise failure
    return Reading(fields, fields is not None and content == encode(fields), content)
