"""Typed values to msgpack and back. Whatever is unpacked is checked against its type."""

import functools
from typing import Any, TypeVar, cast

import msgpack
import msgspec

from raidpoly.codec import Buffer
from raidpoly.errors import FormatError

T = TypeVar("T")

pack = msgspec.msgpack.Encoder().encode


def unpack(data: Buffer, kind: type[T]) -> T:
    try:
        value: T = _decoder(cast(Any, kind)).decode(data)
    except (ValueError, RecursionError, msgspec.MsgspecError) as error:
        raise FormatError(f"malformed msgpack: {str(error)[:200]}") from None
    return value


@functools.cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


def packed_length(data: bytes) -> int:
    """Of the value that `data` begins with, or 0 if there is none."""
    unpacker = msgpack.Unpacker()
    unpacker.feed(data)
    try:
        unpacker.skip()
    except (ValueError, msgpack.UnpackException):
        return 0
    return int(unpacker.tell())
