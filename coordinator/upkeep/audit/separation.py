"""What the algebra makes of one segment's fingerprints. No I/O."""

import contextlib
import threading
from collections.abc import Iterable, Mapping, Sequence

from coordinator.upkeep.audit.fallback import falling_back
from raidpoly.codec import Buffer, DecodeError
from raidpoly.codec.fingerprint import FINGERPRINT_BYTES
from raidpoly.shards.encoder import codec_for
from raidpoly.shards.profile import Profile

CURVES = 2

Fingerprints = Mapping[int, bytes]
"""By shard index."""

# galois compiles its kernels on first use, and two threads must not both do that.
_GALOIS = threading.Lock()


def culprits(profile: Profile, fingerprints: Fingerprints) -> list[int] | None:
    """Berlekamp–Welch: the shards that are off the codeword.

    None unless more than k are left on it, because any k values lie on some polynomial.
    """
    if len(fingerprints) <= profile.k:
        return None
    with falling_back("Berlekamp-Welch"), contextlib.suppress(DecodeError):
        damaged = codec_for(profile).correct(_spread(profile, fingerprints, fingerprints)).damaged
        if len(fingerprints) - len(damaged) > profile.k:
            return damaged
    return None


def are_codewords(profile: Profile, columns: Sequence[Sequence[bytes]]) -> bool:
    """Whether the n fingerprints of each of these segments are one. A single product shows it."""
    rows = [b"".join(row) for row in zip(*columns, strict=True)]
    with falling_back("The check of codewords"):
        return codec_for(profile).encode(b"".join(rows[: profile.k])) == rows
    return False


def may_separate(profile: Profile, fingerprints: Fingerprints) -> bool:
    """Whether there is room for a group that is sure to be found, and for a second one."""
    return len(fingerprints) >= CURVES * (profile.k - 1) + 1 + profile.k + 1


def groups(profile: Profile, fingerprints: Fingerprints) -> list[list[int]] | None:
    """Ar–Lipton–Rubinfeld–Sudan: the sets of more than k shards that each lie on one codeword.

    Every group larger than 2(k − 1) + noise is found. None if the algebra fails. Blocks, for
    seconds on first use.
    """
    with falling_back("Mixed-data reconstruction"):
        return _groups(profile, fingerprints)
    return None


def _groups(profile: Profile, fingerprints: Fingerprints) -> list[list[int]]:
    from raidpoly.algebra import AlgebraError, separate_curves

    found: list[list[int]] = []
    indices = sorted(fingerprints)
    previous = None
    # In one byte column a point falls on a foreign curve once in 256 times. So a curve counts only
    # if the whole fingerprints bear it out, and a further column is tried while that finds more.
    for column in range(FINGERPRINT_BYTES):
        points = [(index, fingerprints[index][column]) for index in indices]
        try:
            with _GALOIS:
                curves = separate_curves(
                    points, degree=profile.k - 1, curves=CURVES, field="2^8"
                ).curves
        except AlgebraError:
            curves = ()
        for curve in curves:
            group = _on_codeword(profile, fingerprints, [indices[at] for at in curve.points])
            if len(group) > profile.k and group not in found:
                found.append(group)
        if len(found) == CURVES or (column >= 3 and len(found) == previous):
            break
        previous = len(found)
    return sorted(found)


def _on_codeword(profile: Profile, fingerprints: Fingerprints, members: list[int]) -> list[int]:
    if len(members) < profile.k:
        return []
    codeword = codec_for(profile).rebuild(_spread(profile, fingerprints, members[: profile.k]))
    return [index for index in sorted(fingerprints) if codeword[index] == fingerprints[index]]


def _spread(
    profile: Profile, fingerprints: Fingerprints, indices: Iterable[int]
) -> list[Buffer | None]:
    spread: list[Buffer | None] = [None] * profile.n
    for index in indices:
        spread[index] = fingerprints[index]
    return spread
