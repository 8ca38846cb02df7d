"""S3's checksums: of a stream, and of an object from those of its parts."""

import base64
import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import xxhash

from coordinator.api.auth.errors import Fields
from coordinator.api.s3.errors import S3Error, not_implemented
from raidpoly.codec import Buffer
from raidpoly.shards.records import Checksum

FULL_OBJECT, COMPOSITE = "FULL_OBJECT", "COMPOSITE"


class Hasher(Protocol):
    def update(self, data: Buffer, /) -> None: ...

    def digest(self) -> bytes: ...


# Unlike CRCs, those of an object's parts do not give that of the whole.
_HASHES: dict[str, Callable[[], Hasher]] = {
    "MD5": functools.partial(hashlib.md5, usedforsecurity=False),
    "SHA1": hashlib.sha1,
    "SHA256": hashlib.sha256,
    "SHA512": hashlib.sha512,
    "XXHASH3": xxhash.xxh3_64,
    "XXHASH64": xxhash.xxh64,
    "XXHASH128": xxhash.xxh3_128,
}
# For each algorithm, the types that a multipart upload may have. The first is the default.
TYPES = {
    "CRC32": (COMPOSITE, FULL_OBJECT),
    "CRC32C": (COMPOSITE, FULL_OBJECT),
    "CRC64NVME": (FULL_OBJECT,),
    **dict.fromkeys(_HASHES, (COMPOSITE,)),
}
HEADERS = {algorithm: f"x-amz-checksum-{algorithm.lower()}" for algorithm in TYPES}
ALGORITHMS = {header: algorithm for algorithm, header in HEADERS.items()}

_CRC_MODELS = {"CRC32": ("CRC32", 4), "CRC32C": ("CRC32C", 4), "CRC64NVME": ("CRC64-NVME", 8)}


@functools.cache
def _crc_model(name: str) -> Any:
    import anycrc  # Not at start-up: it builds its catalogue of models on import.

    return anycrc.Model(name)


class _Crc:
    def __init__(self, algorithm: str) -> None:
        name, self._width_bytes = _CRC_MODELS[algorithm]
        self._model = _crc_model(name)
        self._value = 0  # Each of the three gives 0 for no bytes.

    def update(self, data: Buffer, /) -> None:
        self._value = self._model.calc(data, self._value)

    def append(self, digest: bytes, size: int) -> None:
        """As if updated with `size` bytes that have this CRC."""
        if size:
            self._value = self._model.combine(self._value, int.from_bytes(digest), size)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._width_bytes)


def new_hasher(algorithm: str) -> Hasher:
    return _Crc(algorithm) if algorithm in _CRC_MODELS else _HASHES[algorithm]()


def value_of(hasher: Hasher) -> str:
    return base64.b64encode(hasher.digest()).decode()


def parse_algorithm(name: str) -> str:
    if name.upper() not in TYPES:
        raise not_implemented(
            f"the checksum {name!a}; it has {', '.join(TYPES)}", "x-amz-checksum-algorithm"
        )
    return name.upper()


def stated(headers: Mapping[str, str]) -> tuple[str, str] | None:
    """The algorithm and the value of the one checksum among the headers."""
    found = [(ALGORITHMS[name], value) for name, value in headers.items() if name in ALGORITHMS]
    if len(found) > 1:
        raise S3Error("InvalidRequest", "Send one x-amz-checksum- header, not several.")
    return found[0] if found else None


def of_parts(algorithm: str, kind: str, parts: Sequence[tuple[str, int]]) -> Checksum:
    """From each part's checksum and size."""
    if kind == FULL_OBJECT:
        crc = _Crc(algorithm)
        for value, size in parts:
            crc.append(base64.b64decode(value), size)
        return Checksum(algorithm, value_of(crc), kind)
    hasher = new_hasher(algorithm)
    hasher.update(b"".join(base64.b64decode(value) for value, _ in parts))
    return Checksum(algorithm, f"{value_of(hasher)}-{len(parts)}", kind)


def as_headers(checksum: Checksum | None) -> dict[str, str]:
    if checksum is None:
        return {}
    return {HEADERS[checksum.algorithm]: checksum.value, "x-amz-checksum-type": checksum.type}


def as_fields(checksum: Checksum | None) -> dict[str, str]:
    if checksum is None:
        return {}
    return {f"Checksum{checksum.algorithm}": checksum.value, "ChecksumType": checksum.type}


def mismatch(what: str, fields: Fields | None = None) -> S3Error:
    return S3Error(
        "BadDigest", f"The {what} does not match what was received. Send it again.", fields
    )
