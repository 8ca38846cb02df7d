"""The codec's answers, worked out from their definitions with galois."""

import hashlib
from functools import cache

import numpy as np


@cache
def field():
    """Not made on import: it takes seconds, and every worker imports every test."""
    import galois

    # The compiled modes spend seconds in the JIT. One table of products is all the bulk work needs.
    return galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate")


@cache
def products():
    return np.array(np.multiply.outer(field().elements, field().elements), np.uint8)


def elements(buffer):
    return np.frombuffer(buffer, np.uint8)


def multiply(matrix, inputs):
    stacked = np.stack([elements(row) for row in inputs])
    return [
        np.bitwise_xor.reduce(products()[row[:, None], stacked]).tobytes()
        for row in elements(matrix).reshape(-1, len(inputs))
    ]


@cache
def generator_matrix(k, n):
    """From P(0), …, P(k-1) to P(0), …, P(n-1), by inverting a Vandermonde matrix."""
    vandermonde = field()(np.arange(n))[:, None] ** np.arange(k)
    return np.array(vandermonde @ np.linalg.inv(vandermonde[:k]), np.uint8).tobytes()


def encode(k, m, data):
    length = -(-len(data) // k)
    padded = data.ljust(k * length, b"\0")
    blocks = [padded[index * length : (index + 1) * length] for index in range(k)]
    return multiply(generator_matrix(k, k + m), blocks)


def fold(matrix, data, width):
    folded = []
    for start in range(0, len(data), 256 * width):
        tile = data[start : start + 256 * width].ljust(256 * width, b"\0")
        folded += multiply(matrix, [tile[row * width : (row + 1) * width] for row in range(256)])
    return b"".join(folded)


def fingerprint(seed, data):
    matrices = (
        hashlib.shake_128(b"raidpoly fingerprint 1" + seed + bytes([level])).digest(2048)
        for level in range(256)
    )
    while len(data) > 1024:
        data = fold(next(matrices), data, 128)
    data = fold(next(matrices), data.ljust(1024, b"\0"), 32)
    return fold(next(matrices), data, 1)
