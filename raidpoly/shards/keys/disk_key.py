"""What one disk holds of the cluster's key: shares of it, or the key wrapped by key files."""

import contextlib
from pathlib import Path
from typing import Annotated

import msgspec
from blake3 import blake3
from msgspec import Meta, Struct

from raidpoly.errors import NewerFormatError
from raidpoly.filesystem import redundant_file
from raidpoly.shards.packing import pack

FORMAT = 1
# No number of copies in one file outlives a cut near its start.
KEY_FILES = "raidpoly-key.json", "raidpoly-key.spare.json"
MAX_ITEMS = 64

Hex = Annotated[str, Meta(pattern=r"\A[0-9a-f]{1,160}\Z")]
Number = Annotated[int, Meta(ge=0, le=2**62)]


class Share(Struct, frozen=True):
    dealing: Number
    """Shares add up only with those of the same dealing."""
    threshold: Annotated[int, Meta(ge=1, le=255)]
    x: Annotated[int, Meta(ge=1, le=2**62)]
    y: Hex


class Terms(Struct, frozen=True):
    """What every disk is told alike."""

    generation: Number
    """Grows with each change."""
    complete: bool
    """Whether all that counts is encrypted, so that a plain record is not to be believed."""
    wraps: Annotated[list[Hex], Meta(max_length=MAX_ITEMS)]


class Stamp(Struct, frozen=True, array_like=True):
    """Says what a disk holds, and gives none of it away."""

    key_id: Hex
    generation: Number
    parts: Annotated[list[Hex], Meta(max_length=MAX_ITEMS + 1)]


class DiskKey(Struct, frozen=True):
    key_id: Hex
    terms: Terms
    proof: Hex
    """Of the terms, by the key."""
    shares: Annotated[list[Share], Meta(max_length=MAX_ITEMS)]
    format: int = FORMAT

    def __repr__(self) -> str:
        return f"DiskKey(key_id={self.key_id!r})"

    @property
    def stamp(self) -> Stamp:
        parts = [(self.terms, self.proof), *self.shares]
        digests = [blake3(pack(part)).hexdigest(8) for part in parts]
        return Stamp(self.key_id, self.terms.generation, digests)

    def encode(self) -> bytes:
        return redundant_file.encode(msgspec.to_builtins(self))


def read_disk_key(root: Path) -> DiskKey | None:
    """The later of its two files, of those that have a good copy."""
    found = []
    for name in KEY_FILES:
        with contextlib.suppress(OSError, msgspec.ValidationError):
            fields = redundant_file.read(root / name).fields or {}
            if isinstance(version := fields.get("format"), int) and version > FORMAT:
                raise NewerFormatError(str(root / name), version, FORMAT)
            found.append(msgspec.convert(fields, DiskKey))
    return max(found, key=lambda held: held.terms.generation, default=None)
