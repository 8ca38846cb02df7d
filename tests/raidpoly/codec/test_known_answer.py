import hashlib

import pytest

from raidpoly.codec import known_answer, self_check
from raidpoly.codec.numpy_kernel import NumpyKernel
from raidpoly.errors import RaidpolyError
from tests.raidpoly.codec import reference


def test_the_known_answers_are_those_of_galois():
    shards = reference.encode(5, 5, known_answer.SAMPLE)
    assert hashlib.sha256(b"".join(shards)).hexdigest() == known_answer.SHARDS_SHA256
    fingerprint = reference.fingerprint(bytes(32), known_answer.SAMPLE)
    assert fingerprint.hex() == known_answer.FINGERPRINT_HEX


@pytest.mark.usefixtures("every_kernel")
def test_a_sound_kernel_passes():
    assert self_check() is None


@pytest.mark.parametrize(
    ("method", "spoil"),
    [
        ("multiply", lambda rows: [row[:-1] + b"\0" for row in rows]),
        ("fold", lambda folded: folded[::-1]),
        ("first_nonzero", lambda column: -1),
        ("solve_columns", lambda errors: None),
        ("solve_columns", lambda errors: bytes(len(errors))),
    ],
)
def test_a_faulty_kernel_is_caught(method, spoil, force_kernel, monkeypatch):
    sound = getattr(NumpyKernel, method)
    monkeypatch.setattr(NumpyKernel, method, lambda *arguments: spoil(sound(*arguments)))
    force_kernel("numpy")
    with pytest.raises(RaidpolyError, match="numpy kernel gave a wrong answer"):
        self_check()
