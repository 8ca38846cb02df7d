"""Reed–Solomon coding and fingerprints over GF(2^8). Nothing here does I/O.

It imports no other package of ours.
"""

from raidpoly.codec.buffers import Buffer
from raidpoly.codec.errors import CodecUsageError, DecodeError
from raidpoly.codec.fingerprint import FINGERPRINT_BYTES, SEED_BYTES, Fingerprint, miss_probability
from raidpoly.codec.kernel import kernel_name
from raidpoly.codec.known_answer import self_check
from raidpoly.codec.reed_solomon import Codec, Correction

__all__ = [
    "FINGERPRINT_BYTES",
    "SEED_BYTES",
    "Buffer",
    "Codec",
    "CodecUsageError",
    "Correction",
    "DecodeError",
    "Fingerprint",
    "kernel_name",
    "miss_probability",
    "self_check",
]
