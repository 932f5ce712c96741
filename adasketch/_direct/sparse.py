"""Sparse Gram matrices, orderings and factorisations: LAPACK's for a band, and SuperLU's."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from .._input.checks import Array
from .._input.storage import double, frozen, to_array, to_kernel
from ..kernels.algebra.cholesky import Triangles, count_factor, eliminate, substitute
from ..kernels.algebra.graphs import postorder, search_breadth
from ..kernels.algebra.matrices import Sparse
from ..kernels.algebra.ordering import Graph, order_by_degree
from ..kernels.algebra.survey import add_outer_products, form_gram, scatter_rows
from .decomposition import Decomposition

MOST_ENTRIES = 2**29  # of a matrix or a factor: SuperLU and the ordering count in 32 bits

_CACHED_FACTOR = 20_000  # entries; a smaller one gains nothing from a postorder


class Ordering(NamedTuple):
    order: Array
    entries: float  # of a Cholesky factor in that order
    flops: float


def gram(rows: Sparse, columns: Sparse, most_entries: int) -> Sparse:
    """MMᴴ, with unsorted rows."""
    size, dtype = rows.height, double(rows.values.dtype)
    starts, indices = np.empty(size + 1, np.uint32), np.empty(most_entries + 1, np.uint32)
    values = np.empty(most_entries, dtype)
    draft = Sparse(starts, indices, values, size, size, False, False)
    used = form_gram(rows, columns, draft, np.empty(size, np.int32), np.zeros(size, dtype))
    arrays = frozen(starts), frozen(indices[:used]), frozen(values[:used])
    return Sparse(*arrays, size, size, False, False)


def search_from(matrix: Sparse, seen: Array, floors: Array) -> int:
    """Extend ``seen`` to all that it leads to. Returns the size of the widest level."""
    sources, queue = np.flatnonzero(seen), np.empty(len(seen), np.int64)
    queue[: len(sources)] = sources
    return search_breadth(matrix, floors, seen, queue, len(sources))


def widest_level(matrix: Sparse) -> int:
    """Of a search from the shortest row: about the largest set that a factor must join densely."""
    lengths, seen = np.diff(matrix.starts), np.zeros(matrix.height, bool)
    seen[np.where(lengths > 1, lengths, matrix.height).argmin()] = True
    return search_from(matrix, seen, np.zeros(matrix.height))


def order_of(rows: Sparse, columns: Sparse, most_entries: float, most_flops: float) -> Ordering:
    """For the pattern of M + Mᴴ. Its entries and flops are ∞ if they would pass either limit."""
    size, edges = rows.height, len(rows.indices) + len(columns.indices)
    pools = np.empty(edges + 1, np.int32), np.empty(edges + 2 * size, np.int32)
    graph = Graph(*pools, *np.empty((len(Graph._fields) - 2, size), np.int32))
    order = np.empty(size, np.int32)
    limit = float(min(most_entries, MOST_ENTRIES))
    entries, flops = order_by_degree(rows, columns, graph, order, limit, most_flops)
    if _CACHED_FACTOR < entries < math.inf:
        postorder(rows, columns, order, np.zeros((4, size + 1), np.int32))
    return Ordering(order, entries, flops)


def spread_out(matrix: Sparse, width: int, skew: int = 0, shift: int = 0) -> Array:
    """In Fortran order, the transpose of the matrix; with ``skew``, that of its band."""
    out = np.zeros((matrix.height, width), double(matrix.values.dtype))
    scatter_rows(matrix, skew, shift, out)
    return out.T


def lower_part(matrix: Sparse, of_gram: bool, width: int | None = None) -> Array:
    """The lower triangle, or the band of that width, of a Hermitian M or of MᴴM, for LAPACK."""
    depth, skew = (matrix.width, 0) if width is None else (width + 1, 1)
    if not of_gram:
        return spread_out(matrix._replace(conjugated=not matrix.conjugated), depth, skew)
    out = np.zeros((matrix.width, depth), double(matrix.values.dtype))
    add_outer_products(matrix, skew, out)
    return out.T


def band_cholesky(band: Array, shifts: Array | None) -> Decomposition | None:
    if shifts is not None:
        band[0] += shifts
    width, size = len(band) - 1, band.shape[1]
    if width == 1:
        pttrf, pttrs = lapack.get_lapack_funcs(("pttrf", "pttrs"), (band,))
        diagonal, above, failed = pttrf(band[0].real, band[1, :-1].conj())
    else:
        pbtrf, pbtrs = lapack.get_lapack_funcs(("pbtrf", "pbtrs"), (band,))
        band, failed = pbtrf(band, lower=1, overwrite_ab=1)
    if failed:
        return None

    def solve(right: Array) -> Array:
        solved = pttrs(diagonal, above, right) if width == 1 else pbtrs(band, right, lower=1)
        return solved[0]  # type: ignore[no-any-return]

    return Decomposition("band Cholesky", solve, solve, size * width**2, 2 * size * (width + 1))


def band_lu(columns: Sparse, below: int, above: int) -> Decomposition | None:
    """Of the matrix whose adjoint has these rows."""
    transposed = columns._replace(conjugated=not columns.conjugated)
    band = spread_out(transposed, 2 * below + above + 1, 1, below + above)
    gbtrf, gbtrs = lapack.get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    band, pivots, failed = gbtrf(band, below, above, overwrite_ab=1)
    if failed:
        return None

    def solve(right: Array, adjoint: int = 0) -> Array:
        return gbtrs(band, below, above, right, pivots.copy(), adjoint)[0]  # type: ignore[no-any-return]

    flops = 2.0 * columns.height * below * (below + above)
    return Decomposition("band LU", solve, lambda right: solve(right, 2), flops, band.size)


def light_cholesky(
    matrix: Sparse, shifts: Array | None, ordering: Ordering
) -> Decomposition | None:
    size, order, dtype = matrix.height, ordering.order, double(matrix.values.dtype)
    lists, starts = np.empty((5, size), np.int32), np.empty(size + 1, np.uint32)
    count_factor(matrix, order, lists, starts)
    indices, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1], dtype)
    upper, inverse = Sparse(starts, indices, values, size, size, False, False), np.empty(size)
    shifts = np.zeros(size) if shifts is None else shifts
    if not eliminate(matrix, shifts, order, lists, upper, inverse, np.zeros(size, dtype)):
        return None
    upper = Sparse(frozen(starts), frozen(indices), frozen(values), size, size, False, False)
    ones, inverse = np.ones(size), inverse.astype(dtype, copy=False)
    triangles = Triangles(order, ones, upper, inverse, upper, inverse, order, ones)

    def solve(right: Array) -> Array:
        vectors = np.array(right.T, dtype, order="C", ndmin=2)
        substitute(triangles, vectors, np.empty(size, dtype), vectors)
        return vectors[0] if right.ndim == 1 else vectors.T  # type: ignore[no-any-return]

    entries = 2 * len(values) + size
    return Decomposition(
        "sparse Cholesky", solve, solve, ordering.flops, entries, lambda: triangles
    )


def superlu(
    matrix: Sparse, shifts: Array | None, ordering: Ordering, pivot_threshold: float
) -> Decomposition | None:
    """In the given order of columns. A row is swapped in where the diagonal entry is below
    ``pivot_threshold`` of the largest; with 0 the matrix must be positive definite."""
    from scipy.sparse.linalg import splu

    order, dtype = ordering.order, double(matrix.values.dtype)
    array = to_array(matrix).astype(dtype, copy=False)
    if shifts is not None:
        array = array + scipy.sparse.diags_array(shifts)
    options = {"SymmetricMode": True, "Equil": False}
    try:
        factors = splu(array[order].tocsc()[:, order], "NATURAL", pivot_threshold, options=options)
    except (RuntimeError, MemoryError):  # a zero pivot, or more fill than pivoting was to cause
        return None

    def solve(right: Array, transpose: str = "N") -> Array:
        out = np.empty(right.shape, dtype)
        out[order] = factors.solve(right[order].astype(dtype, copy=False), transpose)
        return out

    def triangles() -> Triangles:
        lower, upper, ones = factors.L.conj().T, factors.U, np.ones(len(order))
        return Triangles(
            order[np.argsort(factors.perm_r)],
            ones,
            _above_diagonal(lower),
            ones.astype(dtype),
            _above_diagonal(upper),
            1 / upper.diagonal(),
            order[np.argsort(factors.perm_c)],
            ones,
        )

    flops, entries = 2 * ordering.flops, 2 * ordering.entries
    return Decomposition(
        "SuperLU", solve, lambda right: solve(right, "H"), flops, entries, triangles
    )


def _above_diagonal(matrix: Any) -> Sparse:
    return to_kernel(scipy.sparse.triu(matrix, 1))  # type: ignore[return-value]
