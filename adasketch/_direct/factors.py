"""From a decomposition to the projection on all equations, if it is sound enough to refine with."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._input.blas import norm
from .._input.checks import Array
from .._input.precision import rank_cutoff
from .._input.storage import probe
from .._problem.problem import Problem
from ..kernels.algebra.triangles import Triangles
from ..kernels.state import COLUMNS, COORDINATES, ROWS
from .decomposition import Decomposition, Solve, least_singular_value, rescaled

Decompose = Callable[[Array | None], Decomposition | None]  # with shifts of the diagonal

_REFINABLE = 1e-13  # the least eigenvalue, at unit diagonal, at which a step gains a few digits
_DATA_NOISE = 10  # ε by which rounding A could have moved a singular value
# The shift of a singular matrix: far enough above rounding that a few filters clear the null
# space, and as far below the other eigenvalues as that allows.
_SHIFT, _GRAM_SHIFT = 1e-9, 1e-10
_GROWTH = 0.25  # for each entry in a row of L and U: what LU leaves of a random dense matrix
_LEAST_GAIN = 10  # in a step, or else some eigenvalue is too near the shift
_GONE = 1e-8  # a probe of entries near 1 that falls to this had no part in a null space


class Factor(NamedTuple):
    """``solve`` takes the residual that its ``side`` sketches, and gives the move."""

    name: str
    side: int
    solve: Solve
    flops: float
    solve_flops: float
    column_squares: Array | None = None  # of [A; damp·I], where they came free
    triangles: Triangles | None = None
    growth: float = 0.0  # the ε of backward error that pivoting adds
    condition: float = math.inf  # of A with its columns scaled, where it is known
    root: Callable[[], Array] | None = None  # Z, where ``solve`` applies ZZᴴ
    remake: "Callable[[], Factor | None] | None" = None  # in a format that has ``triangles``


def _name(decomposition: Decomposition, side: int) -> str:
    of_what = {ROWS: "the Gram matrix of the rows", COLUMNS: "the Gram matrix of the columns"}
    return f"{decomposition.name} of {of_what.get(side, 'A')}"


def definite(problem: Problem, side: int, diagonal: Array, decompose: Decompose) -> Factor | None:
    """From a Cholesky factor of A itself, or of a Gram matrix plus damp²·I."""
    shifts, live = None, None
    if problem.damp:
        shifts = np.full(len(diagonal), problem.damp**2)
        diagonal = diagonal + shifts
    if np.count_nonzero(diagonal) < len(diagonal):
        live = diagonal > 0
        shifts = 1.0 - live
    decomposition = decompose(shifts)
    if decomposition is None:
        return None
    solve, noise = decomposition.solve, _DATA_NOISE * problem.epsilon
    floor = max(_REFINABLE, noise if side == COORDINATES else noise * noise)
    least = least_singular_value(solve, solve, np.sqrt(diagonal), floor)
    if not least > floor:
        return None
    if live is not None:
        decomposition = rescaled(decomposition, live * 1.0, live * 1.0)
    return Factor(
        _name(decomposition, side),
        side,
        decomposition.solve,
        decomposition.flops,
        2 * decomposition.entries,
        diagonal if side == COLUMNS else None,
        decomposition.triangles,
        condition=1 / least if side == COORDINATES else 1 / math.sqrt(least),
    )


def regular(
    decomposition: Decomposition | None,
    size: int,
    scales: tuple[Array, Array] | float,
    least_allowed: float,
) -> Factor | None:
    """From LU of a square A, whose rows and columns were multiplied by ``scales`` to unit norm.

    If they were alike, and were left alone, ``scales`` is their usual norm.
    """
    if decomposition is None:
        return None
    lengths = np.full(size, 1.0 if isinstance(scales, tuple) else math.sqrt(scales))
    solves = decomposition.solve, decomposition.solve_adjoint
    least = least_singular_value(*solves, lengths, least_allowed)
    if not least > least_allowed:
        return None
    if isinstance(scales, tuple):
        decomposition = rescaled(decomposition, *scales)
    return Factor(
        _name(decomposition, COORDINATES),
        COORDINATES,
        decomposition.solve,
        decomposition.flops,
        2 * decomposition.entries,
        triangles=decomposition.triangles,
        growth=_GROWTH * decomposition.entries / size,
        condition=1 / least,
    )


def semidefinite(
    problem: Problem, side: int, diagonal: Array, decompose: Decompose
) -> Factor | None:
    """For an A of deficient rank, from S = (H + δI)⁻¹, where H is A itself or a Gram matrix.

    S is nearly H⁺ on the range of H, but magnifies rounding in its null space by 1/δ. The filter
    I − δS, which is nearly the projection on the range, takes that out again.
    """
    if side == COORDINATES:
        share = max(_SHIFT, 2000 * problem.epsilon)
    else:
        share = max(_GRAM_SHIFT, problem.epsilon)
    shift = share * diagonal.max()
    decomposition = decompose(np.full(len(diagonal), shift)) if shift else None
    if decomposition is None:
        return None
    invert = decomposition.solve

    def filtered(vectors: Array) -> Array:
        return vectors - shift * invert(vectors)

    def solve(gradient: Array) -> Array:
        """(AᴴA)⁺·gradient, which is H⁺ of it, or H⁺H⁺, or AᴴH⁺H⁺A."""
        if side == COLUMNS:
            return filtered(filtered(invert(gradient)))
        if side == COORDINATES:
            return filtered(filtered(invert(filtered(invert(gradient)))))
        return problem.times(invert(filtered(invert(problem.times(gradient)))), True)

    if not _has_gap(problem, solve):
        return None
    name = f"shifted {_name(decomposition, side)}"
    return Factor(name, COLUMNS, solve, decomposition.flops, 8 * decomposition.entries)


def _has_gap(problem: Problem, solve: Solve) -> bool:
    """Whether each singular value is either well above the shift, or rounding.

    Refinement on Az = 0 from a probe then goes quickly to a true null vector, or to zero.
    """
    lengths = np.sqrt(problem.squares(True))
    vector = (probe(len(lengths)) * (lengths > 0)).astype(problem.double)
    cutoff, earlier = rank_cutoff(problem.epsilon, sum(problem.shape)), np.inf
    while True:
        image = problem.times(vector)
        size = norm(image)
        if size <= cutoff * norm(lengths * vector) or norm(vector) <= _GONE:
            return True
        if not size < earlier / _LEAST_GAIN:
            return False
        vector, earlier = vector - solve(problem.times(image, True)), size
