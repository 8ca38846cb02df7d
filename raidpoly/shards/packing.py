"""Typed values to msgpack and back. Whatever is unpacked is checked against its type."""

from typing import TypeVar

import msgpack
import msgspec

from raidpoly.codec import Buffer
from raidpoly.errors import FormatError

T = TypeVar("T")


def pack(value: object) -> bytes:
    # msgpack's default buffer is large enough to be slow to allocate.
    packer = msgpack.Packer(buf_size=1024)
    packed: bytes = packer.pack(msgspec.to_builtins(value, builtin_types=(bytes,)))
    return packed


def unpack(data: Buffer, kind: type[T]) -> T:
    try:
        return msgspec.convert(msgpack.unpackb(data), kind, builtin_types=(bytes,))
    except (ValueError, TypeError, msgspec.ValidationError, msgpack.UnpackException) as error:
        raise FormatError(f"malformed msgpack: {str(error)[:200]}") from None


def packed_length(data: bytes) -> int:
    """Of the value that `data` begins with, or 0 if there is none."""
    unpacker = msgpack.Unpacker()
    unpacker.feed(data)
    try:
        unpacker.skip()
    except (ValueError, msgpack.UnpackException):
        return 0
    return int(unpacker.tell())
