"""QR of a tall dense A by two Cholesky factors, at the speed of matrix-matrix products.

The factor L of a slightly shifted AᴴA exists whatever κ is, and Q = AL⁻ᴴ has a κ some million
times smaller, so the Gram matrix of Q is sound (Fukaya, Kannan, Nakatsukasa, Yamamoto, Yanagisawa).
"""

import math

import numpy as np
from scipy.linalg import blas

from .._input.checks import Array
from .._input.precision import rank_cutoff
from .._input.storage import to_array
from .._problem.problem import Problem
from .._problem.stored import StoredProblem
from ..kernels.state import COORDINATES
from . import dense
from .decomposition import least_singular_value
from .factors import Factor

_SHIFT = 1e-12  # of the diagonal: above the rounding of a Gram matrix of any likely size
_SOUND = 1e-11  # the least eigenvalue of QᴴQ at which two steps of refinement reach rounding


def two_passes(problem: Problem, gram: Array) -> Factor | None:
    """``gram`` is the lower triangle of AᴴA, and is overwritten. None unless A has full rank."""
    height, width = problem.shape
    if dense.cholesky(gram, _SHIFT * gram.diagonal().real) is None:
        return None
    trsm = blas.get_blas_funcs("trsm", (gram,))
    rows = np.array(to_array(problem.matrix), problem.double, order="C")
    basis = StoredProblem(
        trsm(1.0, gram.conj(), rows.T, lower=1, overwrite_b=1).T, memory_limit=math.inf
    )
    second = dense.cholesky(dense.gram(basis, True), None)
    if second is None:
        return None
    rounding = rank_cutoff(problem.epsilon, height + width) ** 2 * width
    floor = max(_SOUND, rounding / _SHIFT)
    if not least_singular_value(second.solve, second.solve, np.ones(width), floor) > floor:
        return None

    def solve(residual: Array) -> Array:
        move = second.solve(basis.times(residual, True))
        return trsm(1.0, gram, move.reshape(width, -1), lower=1, trans_a=2).reshape(move.shape)  # type: ignore[no-any-return]

    flops = 3.0 * height * width**2
    return Factor(
        "QR of A from two Cholesky factors", COORDINATES, solve, flops, 2.0 * height * width
    )
