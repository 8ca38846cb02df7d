"""A seeded GF(2^8)-linear map from a shard to eight bytes, defined in docs/reference/codec.md."""

import hashlib
from functools import lru_cache

from raidpoly.codec.buffers import Buffer, byte_view
from raidpoly.codec.errors import CodecUsageError
from raidpoly.codec.kernel import active_kernel

FINGERPRINT_BYTES = 8
SEED_BYTES = 32

_TILE_ROWS = 256
_WIDTH_BYTES = 128
_TILE_BYTES = _TILE_ROWS * _WIDTH_BYTES
_FOLDED_TILE_BYTES = FINGERPRINT_BYTES * _WIDTH_BYTES
# The last two folds take one folded tile down to 256 bytes, and then to eight.
_CLOSING_WIDTHS_BYTES = (32, 1)
# One call's worth of input, so that a huge update does not make a huge intermediate.
_STEP_BYTES = 128 * _TILE_BYTES


@lru_cache(maxsize=256)
def _matrix(seed: bytes, level: int) -> bytes:
    stream = hashlib.shake_128(b"raidpoly fingerprint 1" + seed + bytes([level]))
    return stream.digest(FINGERPRINT_BYTES * _TILE_ROWS)


class Fingerprint:
    """Streams one shard. Under one seed, the fingerprints of a codeword's shards are a codeword.

    A change made without knowledge of the seed goes unseen with probability at most
    `miss_probability(length)`. Zeros at the end may go unseen, so compare lengths separately.
    """

    __slots__ = ("_kernel", "_pending", "_seed")

    def __init__(self, seed: bytes) -> None:
        self._seed = bytes(byte_view(seed))
        if len(self._seed) != SEED_BYTES:
            raise CodecUsageError(
                f"The seed has {len(self._seed)} bytes. Pass {SEED_BYTES} random bytes."
            )
        self._kernel = active_kernel()
        # For each level, the input that does not fill a tile yet.
        self._pending = [bytearray()]

    def update(self, buffer: Buffer) -> None:
        view = byte_view(buffer)
        for start in range(0, len(view), _STEP_BYTES):
            self._feed(0, view[start : start + _STEP_BYTES])

    def digest(self) -> bytes:
        """The fingerprint of the input so far. More input may follow."""
        folded = b""
        level = 0
        while level < len(self._pending) - 1:
            folded = self._fold(level, self._pending[level] + folded)
            level += 1
        folded = b"".join((self._pending[level], folded))
        if len(folded) > _FOLDED_TILE_BYTES:
            folded = self._fold(level, folded)
            level += 1
        for width in _CLOSING_WIDTHS_BYTES:
            folded = self._fold(level, folded, width)
            level += 1
        return folded or bytes(FINGERPRINT_BYTES)

    def _feed(self, level: int, view: memoryview) -> None:
        if level == len(self._pending):
            self._pending.append(bytearray())
        pending = self._pending[level]
        if len(pending) + len(view) < _TILE_BYTES:
            pending += view
            return
        start = -len(pending) % _TILE_BYTES
        end = len(view) - (len(view) - start) % _TILE_BYTES
        folded = self._fold(level, pending + view[:start]) + self._fold(level, view[start:end])
        self._pending[level] = bytearray(view[end:])
        self._feed(level + 1, memoryview(folded))

    def _fold(self, level: int, data: Buffer, width: int = _WIDTH_BYTES) -> bytes:
        return self._kernel.fold(_matrix(self._seed, level), data, width)


def fingerprint_of(seed: bytes, data: Buffer) -> bytes:
    """What `Fingerprint` gives for these bytes, in fewer steps."""
    fold, level = active_kernel().fold, 0
    while len(data) > _FOLDED_TILE_BYTES:
        data, level = fold(_matrix(seed, level), data, _WIDTH_BYTES), level + 1
    wide, narrow = _CLOSING_WIDTHS_BYTES
    folded = fold(_matrix(seed, level + 1), fold(_matrix(seed, level), data, wide), narrow)
    return folded or bytes(FINGERPRINT_BYTES)


def miss_probability(length: int) -> float:
    """A bound on the chance that a changed shard of `length` bytes keeps its fingerprint.

    Each fold loses a nonzero difference with probability at most 256^-8: the Schwartz–Zippel
    lemma for eight independent linear forms. The folds' chances add.
    """
    if length < 0:
        raise CodecUsageError(f"The length is {length}. Pass a shard's length in bytes.")
    folds = len(_CLOSING_WIDTHS_BYTES)
    while length > _FOLDED_TILE_BYTES:
        length = -(-length // _TILE_BYTES) * _FOLDED_TILE_BYTES
        folds += 1
    return folds * 256.0**-FINGERPRINT_BYTES
