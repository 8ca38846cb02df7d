"""Exact polynomial algorithms: interpolation, mixed data, identity testing and matchings.

It does no I/O, and imports no other package of ours.
"""

from raidpoly.algebra import hitting_sets
from raidpoly.algebra.codes import (
    Correction,
    berlekamp_welch,
    erasure_decode,
    erasure_encode,
    interpolate,
)
from raidpoly.algebra.curves import Curve
from raidpoly.algebra.errors import AlgebraError, ConditionError
from raidpoly.algebra.factoring import Factorization, monic_factors
from raidpoly.algebra.field import Field
from raidpoly.algebra.fitting import fit_curves
from raidpoly.algebra.identity import ZeroTest, schwartz_zippel, sparse_zero_test
from raidpoly.algebra.list_decoding import list_decode
from raidpoly.algebra.matching import edmonds_test, maximum_matching, perfect_matching, tutte_test
from raidpoly.algebra.mixed import (
    Separation,
    separate_black_box,
    separate_curves,
    separate_unordered,
)
from raidpoly.algebra.multivariate import separate_multivariate
from raidpoly.algebra.polynomial import Polynomial, RationalFunction
from raidpoly.algebra.power_sums import recover_terms
from raidpoly.algebra.sparse import SparseInterpolation, sparse_interpolate

__all__ = [
    "AlgebraError",
    "ConditionError",
    "Correction",
    "Curve",
    "Factorization",
    "Field",
    "Polynomial",
    "RationalFunction",
    "Separation",
    "SparseInterpolation",
    "ZeroTest",
    "berlekamp_welch",
    "edmonds_test",
    "erasure_decode",
    "erasure_encode",
    "fit_curves",
    "hitting_sets",
    "interpolate",
    "list_decode",
    "maximum_matching",
    "monic_factors",
    "perfect_matching",
    "recover_terms",
    "schwartz_zippel",
    "separate_black_box",
    "separate_curves",
    "separate_multivariate",
    "separate_unordered",
    "sparse_interpolate",
    "sparse_zero_test",
    "tutte_test",
]
