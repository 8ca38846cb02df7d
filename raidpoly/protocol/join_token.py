"""The join token: all that a node needs to find a cluster and to be trusted by it."""

import base64
import binascii
from typing import Annotated

from blake3 import blake3
from msgspec import Meta, Struct

from raidpoly.errors import FormatError, NewerFormatError
from raidpoly.shards.packing import pack, unpack

FORMAT = 1
MAX_CHARACTERS = 64 << 10
_PREFIX = "raidpoly"
_CHECK_BYTES = 4


class JoinToken(Struct, frozen=True, array_like=True):
    coordinators: Annotated[list[str], Meta(min_length=1)]
    cluster_id: str
    cluster_secret: str
    """Or, if the token is for one node, that node's own secret."""
    authority: str = ""
    """PEM certificates to check the coordinators against; empty for the system's."""
    node: str = ""
    """The one name that it is good for, if any."""

    def encode(self) -> str:
        """One word that needs no quoting in a shell, an environment file or TOML."""
        body = pack(self)
        word = base64.urlsafe_b64encode(body + _check(body)).decode().rstrip("=")
        return f"{_PREFIX}{FORMAT}.{word}"

    @classmethod
    def decode(cls, text: str) -> "JoinToken":
        """Line breaks, which mail and terminals put into long words, are ignored."""
        head, _, word = "".join(text[:MAX_CHARACTERS].split()).partition(".")
        version = head.removeprefix(_PREFIX)
        if version != head and version.isdecimal() and len(version) < 6:
            if int(version) > FORMAT:
                raise NewerFormatError("The join token", int(version), FORMAT)
            try:
                raw = base64.urlsafe_b64decode(word + "==")
                if raw[-_CHECK_BYTES:] == _check(raw[:-_CHECK_BYTES]):
                    return unpack(raw[:-_CHECK_BYTES], cls)
            except (binascii.Error, ValueError, FormatError):
                pass
        raise FormatError(
            "The join token is damaged or cut short. Copy it again from: raidpoly node add NAME"
        )

    def __repr__(self) -> str:
        return f"JoinToken(cluster_id={self.cluster_id!r})"


def _check(body: bytes) -> bytes:
    return blake3(body).digest(_CHECK_BYTES)
