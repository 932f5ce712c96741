"""What every library's factorisation of a square matrix is reduced to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._input.blas import norm, scale_rows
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
