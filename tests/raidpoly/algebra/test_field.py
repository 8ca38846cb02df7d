import importlib.util
import os
import pickle
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest

from raidpoly.algebra import AlgebraError, Field, Polynomial, RationalFunction


@pytest.mark.parametrize(
    ("text", "order"),
    [("Q", None), ("q", None), ("10007", 10007), ("2^61-1", 2**61 - 1), ("GF(7)", 7), ("2^8", 256)],
)
def test_fields_are_read_as_people_write_them(text, order):
    assert Field(text).order == order


@pytest.mark.parametrize("order", [0, 1, -7, 10, 36, "R", "", "2^", "9^9999", "2^128", 7.0, None])
def test_what_is_no_supported_field_is_refused(order):
    with pytest.raises(AlgebraError, match="field"):
        Field(order)


def test_the_byte_field_is_the_codecs():
    assert Field("2^8").modulus == 0x11D
    assert Polynomial([0, 0x80], "2^8")(2) == 0x1D


def test_another_modulus_gives_another_field():
    aes = Field(256, modulus=0x11B)
    assert aes != Field(256)
    assert Polynomial([0, 0x57], aes)(0x83) == 0xC1
    with pytest.raises(AlgebraError, match="reducible"):
        Field(256, modulus=0x101)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [("Q", 0.5, "not an exact"), (256, 256, "0 to 255"), (7, Fraction(1, 7), "denominator")],
)
def test_values_outside_the_field_are_refused(field, value, cause):
    with pytest.raises(AlgebraError, match=cause):
        Polynomial([value], field)


def test_polynomials_are_plain_values():
    polynomial = Polynomial([-1, Fraction(1, 2), 7, 0], 7)
    assert polynomial.coefficients == (6, 4)
    assert pickle.loads(pickle.dumps(polynomial)) == polynomial
    assert str(Polynomial([-1, Fraction(1, 2), 0, -1])) == "-x^3 + 1/2*x - 1"
    assert str(Polynomial([])) == "0"


def test_a_pole_is_named():
    function = RationalFunction(Polynomial([1]), Polynomial([-2, 1]))
    assert function(4) == Fraction(1, 2)
    with pytest.raises(AlgebraError, match="pole at x = 2"):
        function(2)


@pytest.mark.needs("mount namespaces")
def test_the_byte_field_works_where_nothing_can_be_written(tmp_path):
    """As under a unit's or a container's read-only root, where numba has no place for a cache."""
    script = 'for path; do mount --bind -o ro "$path" "$path" || exit; done; exec "$0" -c "$CODE"'
    code = "from raidpoly import algebra; print(algebra.interpolate([(0, 7), (2, 0)], field=256))"
    galois = Path(importlib.util.find_spec("galois").origin).parent
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "TMPDIR"], str(tmp_path))
    done = subprocess.run(
        [
            "unshare",
            "--map-root-user",
            "--mount",
            "sh",
            "-c",
            script,
            sys.executable,
            galois,
            tmp_path,
        ],
        env=os.environ | places | {"CODE": code},
        capture_output=True,
        text=True,
    )
    assert (done.stdout, done.stderr) == ("141*x + 7\n", "")
