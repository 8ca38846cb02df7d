"""What the codec accepts as bytes, and buffers to receive them in."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from raidpoly.codec.errors import CodecUsageError

Buffer: TypeAlias = bytes | bytearray | memoryview

_NEW_BYTEARRAY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)
_uncleared: Callable[[int], bytearray] = partial(
    _NEW_BYTEARRAY(("PyByteArray_FromStringAndSize", ctypes.pythonapi)), None
)
_WORTH_NOT_CLEARING_BYTES = 128 << 10


def unfilled(size: int) -> bytearray:
    """It may hold anything, so none of it may be used that has not been written."""
    return _uncleared(size) if size >= _WORTH_NOT_CLEARING_BYTES else bytearray(size)


def byte_view(buffer: Buffer) -> memoryview:
    """A flat view of the bytes of any contiguous buffer, with no copy."""
    try:
        view = memoryview(buffer)
    except TypeError:
        raise CodecUsageError(
            f"Expected bytes or another buffer, not {type(buffer).__name__}."
        ) from None
    if not view.nbytes:
        return memoryview(b"")
    if not view.c_contiguous:
        raise CodecUsageError("The buffer is not contiguous. Pass bytes(buffer) instead.")
    return view.cast("B")
