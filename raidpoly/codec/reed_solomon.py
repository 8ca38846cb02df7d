"""A systematic Reed–Solomon code in evaluation form."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from raidpoly.codec.berlekamp_welch import correct_errors
from raidpoly.codec.buffers import Buffer, byte_view
from raidpoly.codec.errors import CodecUsageError, DecodeError
from raidpoly.codec.field import interpolation_matrix
from raidpoly.codec.kernel import active_kernel

# One shard for each element of the field, less one.
MAX_SHARDS = 255


class Correction(NamedTuple):
    shards: list[Buffer]
    """All n shards, corrected, with the erasures filled in."""
    damaged: list[int]
    """The sorted indices of the shards that were present and wrong."""


class Codec:
    """Splits data into k data shards and m parity shards, any k of which give it back.

    In each byte column, shard i holds P(i) for the polynomial P of degree < k through the data
    bytes. Inputs are never modified, and one codec may be shared between threads.
    """

    __slots__ = ("_k", "_kernel", "_m", "_parity_matrix")

    def __init__(self, k: int, m: int) -> None:
        if type(k) is not int or type(m) is not int or k < 1 or m < 1 or k + m > MAX_SHARDS:
            raise CodecUsageError(
                f"{k!r}+{m!r} is not a profile. "
                f"Use whole numbers with k ≥ 1, m ≥ 1 and k+m ≤ {MAX_SHARDS}."
            )
        self._k = k
        self._m = m
        self._kernel = active_kernel()
        self._parity_matrix = interpolation_matrix(bytes(range(k)), bytes(range(k, k + m)))

    @property
    def k(self) -> int:
        return self._k

    @property
    def m(self) -> int:
        return self._m

    @property
    def n(self) -> int:
        return self._k + self._m

    def __repr__(self) -> str:
        return f"Codec({self._k}, {self._m})"

    def __reduce__(self) -> tuple[type["Codec"], tuple[int, int]]:
        # The process that unpickles a codec picks its own kernel.
        return type(self), (self._k, self._m)

    def encode(self, data: Buffer) -> list[memoryview]:
        """n shards of ceil(len(data) / k) bytes: the data, zero padded, and then the parity.

        A data shard that needs no padding is a view of `data`, and changes if `data` does.
        """
        view = byte_view(data)
        length = -(-len(view) // self._k)
        shards = [view[index * length : (index + 1) * length] for index in range(self._k)]
        if len(view) % self._k:
            for index in range(len(view) // length, self._k):
                short = shards[index]
                shards[index] = memoryview(b"".join((short, bytes(length - len(short)))))
        shards += map(memoryview, self._kernel.multiply(self._parity_matrix, shards))
        return shards

    def decode(self, shards: Sequence[Buffer | None], size: int) -> bytes:
        """The first `size` bytes of the data, from any k shards. None marks an erasure.

        The shards are trusted. Pass them through `correct` first if they may be wrong.
        """
        present = self._present(shards)
        length = len(next(iter(present.values())))
        if not isinstance(size, int) or not 0 <= size <= self._k * length:
            raise CodecUsageError(
                f"The size is {size!r}, but these shards hold 0 to {self._k * length} bytes. "
                "Pass the length of the data that was encoded."
            )
        if size == 0:
            return b""
        needed = range(-(-size // length))
        data = present | self._interpolate(present, needed)
        return b"".join([memoryview(data[index])[: size - index * length] for index in needed])

    def rebuild(
        self, shards: Sequence[Buffer | None], wanted: Iterable[int] | None = None
    ) -> list[Buffer | None]:
        """The n shards, with the erasures at the `wanted` indices (default: all) filled in."""
        indices = range(self.n) if wanted is None else list(wanted)
        for index in indices:
            if not isinstance(index, int) or not 0 <= index < self.n:
                raise CodecUsageError(f"There is no shard {index!r}. Use 0 to {self.n - 1}.")
        rebuilt = self._interpolate(self._present(shards), indices)
        return [rebuilt.get(index, shard) for index, shard in enumerate(shards)]

    def correct(self, shards: Sequence[Buffer | None]) -> Correction:
        """Finds and corrects errors at unknown places, and fills in the erasures.

        Exact when each byte column has 2·errors + erasures ≤ m, even if every shard is damaged.
        Past that bound it raises DecodeError, unless the damage happens to land near another
        codeword, which no decoder can notice: check the result against a digest.
        """
        present = self._present(shards)
        corrected = correct_errors(self._kernel, self._k, present)
        known: dict[int, Buffer] = {**present, **corrected}
        known |= self._interpolate(known, range(self.n))
        return Correction(
            [
                known[index] if shard is None or index in corrected else shard
                for index, shard in enumerate(shards)
            ],
            sorted(corrected),
        )

    def _present(self, shards: Sequence[Buffer | None]) -> dict[int, memoryview]:
        if len(shards) != self.n:
            raise CodecUsageError(
                f"{self._k}+{self._m} has {self.n} shards, but {len(shards)} were given. "
                "Pass None in the place of each missing shard."
            )
        present = {
            index: byte_view(shard) for index, shard in enumerate(shards) if shard is not None
        }
        if len(set(map(len, present.values()))) > 1:
            lengths = {index: len(shard) for index, shard in present.items()}
            raise CodecUsageError(
                f"The shards differ in length: {lengths}. Pass None for a truncated shard."
            )
        if len(present) < self._k:
            missing = ", ".join(str(index) for index in range(self.n) if index not in present)
            raise DecodeError(
                f"Too few shards: {len(present)} present, {self._k} needed. "
                f"Supply {self._k - len(present)} more of the missing shards {missing}."
            )
        return present

    def _interpolate(
        self, present: Mapping[int, Buffer], indices: Iterable[int]
    ) -> dict[int, bytes]:
        wanted = bytes(sorted(set(indices).difference(present)))
        if not wanted:
            return {}
        known = bytes(present.keys())[: self._k]
        matrix = interpolation_matrix(known, wanted)
        rebuilt = self._kernel.multiply(matrix, [present[index] for index in known])
        return dict(zip(wanted, rebuilt, strict=True))
