"""What every library's factorisation of a square matrix is reduced to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .._input.checks import Array
from .._input.storage import probe
from ..kernels.algebra.cholesky import Triangles

Solve = Callable[[Array], Array]  # of a vector, or of a panel with a column for each

# A probe that grows by less cannot hide a singular direction: it would have to be orthogonal to
# it to seven digits.
_CLEARLY_REGULAR = 1e6


class Decomposition(NamedTuple):
    name: str
    solve: Solve
    solve_adjoint: Solve
    flops: float
    entries: float  # that a solve reads
    triangles: Callable[[], Triangles] | None = None  # for compiled code


def norm(vectors: Array) -> float:
    """Of a vector; of a panel, an array with that of each column."""
    if vectors.ndim == 1:
        return (blas.dznrm2 if vectors.dtype.kind == "c" else blas.dnrm2)(vectors)  # type: ignore[no-any-return]
    squares = np.einsum("ij,ij->j", vectors.real, vectors.real)
    if vectors.dtype.kind == "c":
        squares += np.einsum("ij,ij->j", vectors.imag, vectors.imag)
    return np.sqrt(squares)  # type: ignore[no-any-return]


def scale_rows(scales: Array, vectors: Array) -> Array:
    return vectors * (scales if vectors.ndim == 1 else scales[:, None])


def least_singular_value(solve: Solve, solve_adjoint: Solve, lengths: Array) -> float:
    """About that of D⁻¹MD⁻¹, for D = diag(lengths), by inverse iteration. NaN if it overflows."""
    vector = lengths * solve(lengths * probe(len(lengths)))
    growth = norm(vector)
    if not growth < _CLEARLY_REGULAR:
        growth = norm(lengths * solve_adjoint(vector * (lengths / growth)))
    return 1 / growth if growth else np.inf
