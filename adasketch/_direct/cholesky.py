"""One block of all rows, columns or coordinates: a Cholesky factor of its Gram matrix."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .._input.checks import Array
from .._input.operand import Operand
from .._input.storage import column_panels, double, shape_of, to_array
from ..kernels.algebra.cholesky import (
    Factors,
    densify,
    eliminate,
    order_by_degree,
    smallest_eigenvalue,
)
from ..kernels.algebra.matrices import Matrix, Sparse, Triangle
from ..kernels.residuals.whiteners import Cholesky

BLAS_SPEEDUP = 16  # of a flop in a matrix-matrix product, over one in a sparse pass
LARGEST_GRAPH = 20_000
TOO_COSTLY = "too costly"


class Factorisation(NamedTuple):
    whitener: Cholesky
    flops: float
    complete: bool  # no row was left out, except empty ones


def dense_cost(size: int) -> float:
    """That of a dense Cholesky factor, in flops of a sparse pass."""
    return size**3 / (2 * BLAS_SPEEDUP) + 6 * size**2


def _verified(factor: Factorisation, diagonal: Array, noise: float) -> Factorisation | None:
    """The factor, if its rows are independent by a margin at which refinement converges."""
    whitener = factor.whitener
    work = np.empty((2, len(diagonal)), whitener.above.values.dtype)
    least = smallest_eigenvalue(whitener, diagonal, work[0], work[1])
    return factor if least > max(noise, 1e-13) else None


def _noise(epsilon: float, hermitian: bool) -> float:
    """The eigenvalue of the scaled Gram matrix that rounding A could account for."""
    return 10 * epsilon if hermitian else (10 * epsilon) ** 2


def _dense_gram(matrix: Matrix, panel: int) -> Array:
    """The lower triangle of MMᴴ, in Fortran order."""
    size, width = shape_of(matrix)
    dtype = double(matrix.values.dtype)
    update, adjoint = (blas.dsyrk, 1) if dtype is np.float64 else (blas.zherk, 2)
    gram = np.zeros((size, size), dtype, order="F")
    # BLAS reads a row-major array as its transpose, and so forms the conjugate of its Gram matrix.
    for part in column_panels(size, width, panel):
        stored = matrix.values[part] if matrix.adjoint else matrix.values[:, part]
        stored = np.asarray(stored, dtype).T
        gram = update(1.0, stored, 1.0, gram, 0 if matrix.adjoint else adjoint, 1, 1)
    return gram if matrix.conjugated or dtype is np.float64 else np.conjugate(gram, out=gram)


def _factor_dense(gram: Array, flops: float, noise: float) -> Factorisation | None:
    size = len(gram)
    entries = gram.T.reshape(-1)[:: size + 1]
    diagonal = entries.real.copy()
    empty = diagonal == 0
    entries += empty
    potrf = lapack.dpotrf if gram.dtype.kind == "f" else lapack.zpotrf
    lower, failed = potrf(gram, 1, 0, 1)
    if failed:
        return None
    inverse = ~empty / lower.diagonal().real
    whitener = Cholesky(Triangle(lower.T, True), inverse, np.arange(size))
    return _verified(Factorisation(whitener, flops + size**3 / 3, True), diagonal, noise)


def factor_rows(matrix: Matrix, epsilon: float, panel: int, shift: float) -> Factorisation | None:
    """Factor MMᴴ + shift·I for a dense M."""
    size, width = shape_of(matrix)
    gram = _dense_gram(matrix, panel)
    if shift:
        gram[np.diag_indices(size)] += shift
    return _factor_dense(gram, float(size) * size * width, _noise(epsilon, False))


def _factor_sparse(gram: Factors, dtype: Any, limit: float, room: float) -> tuple[Any, ...] | None:
    size = gram.rows.height
    graph = np.zeros((size, (size + 63) // 64), np.uint64)
    order = np.empty(size, np.int64)
    entries = order_by_degree(gram, graph, np.empty(size, np.int32), order, limit)
    if entries < 0 or entries * (np.dtype(dtype).itemsize + 8) > room:
        return None
    arrays = np.empty(size + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries, dtype)
    whitener = Cholesky(Sparse(*arrays, size, size, False, False), np.empty(size), order)
    diagonal, lists = np.empty(size), np.empty(2 * size + 2 + entries, np.int32)
    dependent, flops = eliminate(gram, graph, whitener, diagonal, np.empty(size, dtype), lists)
    return whitener, diagonal, dependent, flops


def factor_block(
    operand: Operand, of_columns: bool, hermitian: bool, limit: float = math.inf
) -> Factorisation | str | None:
    """Factor the Gram matrix of A's rows or columns, or a Hermitian A itself.

    TOO_COSTLY if that would not fit in memory or within ``limit``; None if it is near singular.
    """
    size, dtype = operand.shape[of_columns], double(operand.dtype)
    shift, noise = operand.damp**2, _noise(operand.epsilon, hermitian)
    fits = size * size * np.dtype(dtype).itemsize <= operand.memory_limit
    fits = fits and dense_cost(size) <= limit
    if not operand.sparse:
        if not fits:
            return TOO_COSTLY
        if hermitian:
            return _factor_dense(np.array(to_array(operand.matrix), dtype, order="F"), 0.0, noise)
        matrix = operand.operator(of_columns)
        whole = matrix.values.dtype == dtype and not operand.on_disk
        return factor_rows(matrix, operand.epsilon, 2**30 if whole else operand.panel, shift)

    rows: Any = operand.rows(of_columns)
    columns: Any = rows if hermitian else operand.rows(not of_columns)
    gram = Factors(rows, columns, hermitian, shift)
    counts = np.subtract(columns.starts[1:], columns.starts[:-1], dtype=np.float64)
    forming = 0.0 if hermitian else 2 * float(counts @ counts)
    if forming > limit:
        return TOO_COSTLY
    # Ordering is wasted where the Gram matrix is mostly full to begin with.
    full = fits and forming > 4 * size * size
    if not full and size <= LARGEST_GRAPH and size * size / 8 <= operand.memory_limit:
        budget = min(limit, dense_cost(size) / 2) if fits else limit
        if parts := _factor_sparse(gram, dtype, budget, operand.memory_limit):
            whitener, diagonal, dependent, flops = parts
            factor = Factorisation(whitener, forming + flops, not dependent)
            return _verified(factor, diagonal, noise)
    if not fits:
        return TOO_COSTLY
    transposed = np.zeros((size, size), dtype)
    densify(gram, transposed)
    return _factor_dense(transposed.T, forming, noise)
