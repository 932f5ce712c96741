"""Dense Gram matrices and factorisations, from BLAS and LAPACK."""

import numpy as np
from scipy.linalg import blas, lapack

from .._input.checks import Array
from .._input.storage import column_panels, stored_part, suits_blas
from .._problem.problem import Problem
from .decomposition import Decomposition


def gram(problem: Problem, of_columns: bool) -> Array:
    """The lower triangle of AᴴA or AAᴴ, in Fortran order."""
    values, real = problem.matrix.values, problem.double is np.float64
    across = of_columns != problem.matrix.adjoint  # the stored rows are summed over
    # BLAS reads a row-major array as its transpose.
    update, flag = (blas.dsyrk, int(not across)) if real else (blas.zherk, 2 * (not across))
    if suits_blas(problem.matrix):
        total = update(1.0, values.T, 0.0, None, flag, 1)
    else:
        size = problem.shape[of_columns]
        total = np.zeros((size, size), problem.double, order="F")
        for part in column_panels(size, problem.shape[not of_columns], problem.panel):
            stored = stored_part(problem.matrix, *((part,) if across else (slice(None), part)))
            total = update(1.0, stored.T, 1.0, total, flag, 1, 1)
    return total if real or problem.matrix.adjoint else np.conjugate(total, out=total)  # type: ignore[no-any-return]


def cholesky(matrix: Array, shifts: Array | None) -> Decomposition | None:
    """Of the lower triangle of a Fortran array, which it overwrites; None unless it is definite."""
    size, real = len(matrix), matrix.dtype.kind == "f"
    if shifts is not None:
        matrix.T.reshape(-1)[:: size + 1] += shifts
    lower, failed = (lapack.dpotrf if real else lapack.zpotrf)(matrix, 1, 0, 1)
    if failed:
        return None
    trsv, potrs = (blas.dtrsv, lapack.dpotrs) if real else (blas.ztrsv, lapack.zpotrs)

    def solve(right: Array) -> Array:
        if right.ndim == 1:  # potrs would copy the factor into panels
            return trsv(lower, trsv(lower, right, 1, 0, 1), 1, 0, 1, 2)  # type: ignore[no-any-return]
        return potrs(lower, right, 1)[0]  # type: ignore[no-any-return]

    return Decomposition("dense Cholesky", solve, solve, size**3 / 3, size * size)


def lu(matrix: Array) -> Decomposition | None:
    """Of a contiguous array, which it overwrites; None if a pivot is zero."""
    size, transposed = len(matrix), not matrix.flags.f_contiguous
    getrf, getrs = lapack.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, failed = getrf(matrix.T if transposed else matrix, 1)
    if failed:
        return None

    # SciPy changes the pivots in place during a call, so threads cannot share them.
    def solve(right: Array) -> Array:
        return getrs(factors, pivots.copy(), right, transposed)[0]  # type: ignore[no-any-return]

    def solve_adjoint(right: Array) -> Array:
        return getrs(factors, pivots.copy(), right.conj(), not transposed)[0].conj()  # type: ignore[no-any-return]

    return Decomposition("dense LU", solve, solve_adjoint, 2 * size**3 / 3, size * size)
