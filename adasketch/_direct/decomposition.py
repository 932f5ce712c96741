"""What every library's factorisation of a square matrix is reduced to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .._input.checks import Array
from .._input.storage import probe
from ..kernels.algebra.triangles import Triangles

Solve = Callable[[Array], Array]  # of a vector, or of a panel with a column for each

# A probe whose growth is so far short of what matters would have to be orthogonal to a singular
# direction to seven digits, to hide it.
_CLEAR_MARGIN = 1e-7


class Decomposition(NamedTuple):
    name: str
    solve: Solve
    solve_adjoint: Solve
    flops: float
    entries: float  # that a solve reads
    triangles: Triangles | None = None  # for compiled code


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


def rescaled(decomposition: Decomposition, before: Array, after: Array) -> Decomposition:
    """Of M, from that of diag(before)·M·diag(after). A zero leaves its row or column out."""
    solve, solve_adjoint = decomposition.solve, decomposition.solve_adjoint
    triangles = decomposition.triangles
    if triangles is not None:
        sources, targets = triangles.sources, triangles.targets
        triangles = triangles._replace(before=before[sources], after=after[targets])
    return decomposition._replace(
        solve=lambda right: scale_rows(after, solve(scale_rows(before, right))),
        solve_adjoint=lambda right: scale_rows(before, solve_adjoint(scale_rows(after, right))),
        triangles=triangles,
    )


def least_singular_value(solve: Solve, solve_adjoint: Solve, lengths: Array, floor: float) -> float:
    """About that of D⁻¹MD⁻¹, for D = diag(lengths), by inverse iteration. NaN if it overflows.

    It is a rough estimate where it is clearly above the ``floor`` that the caller will ask about.
    """
    vector = lengths * solve(lengths * probe(len(lengths)))
    growth = norm(vector)
    if not growth * floor < _CLEAR_MARGIN:
        growth = norm(lengths * solve_adjoint(vector * (lengths / growth)))
    return 1 / growth if growth else np.inf
