"""Iterative refinement over a factor, in compiled code: x ← x + ω·A⁺(b − Ax)."""

import math
from typing import NamedTuple

from ..algebra.gram_schmidt import PseudoInverse, apply_pseudo_inverse
from ..algebra.matrices import Dense, multiply, stored_entries
from ..algebra.triangles import Triangles, substitute
from ..algebra.vectors import accumulate, assign
from ..state import COLUMNS, MAXITER, ROWS, RUNNING, SOLVED, STALLED
from ..stopping.refinement import Sizes, has_stagnated, refinement_progress, relative_change
from ..stopping.verdict import verdict
from ..toolchain.compiler import Array, generic, inline, kernel
from ..toolchain.handles import Address, Handle, read
from .iterates import Equations, Iterates, confine, with_matrix
from .review import measure, set_tolerance, sizes_of, to_dual_residual, weigh


class Halves(NamedTuple):
    """ZZᴴ, kept apart: their product would be lost in rounding where κ² is near 1/ε."""

    root: Dense
    middle: Array  # one row


class ByFactor(NamedTuple):
    side: int
    inverse: Dense | Triangles | Halves | PseudoInverse
    solved: Array  # one row
    work: Array
    relaxation: float


@generic
def _invert(inverse: Dense, way: ByFactor, vectors: Array, wanted: Array) -> None:
    multiply(inverse, False, vectors, way.solved, wanted)


@_invert.register(Halves)
def _invert_twice(inverse: Halves, way: ByFactor, vectors: Array, wanted: Array) -> None:
    multiply(inverse.root, True, vectors, inverse.middle, wanted)
    multiply(inverse.root, False, inverse.middle, way.solved, wanted)


@_invert.register(Triangles)
def _substitute(inverse: Triangles, way: ByFactor, vectors: Array, wanted: Array) -> None:
    substitute(inverse, vectors, way.work, way.solved)


@_invert.register(PseudoInverse)
def _project(inverse: PseudoInverse, way: ByFactor, vectors: Array, wanted: Array) -> None:
    apply_pseudo_inverse(inverse, vectors[0], way.solved[0])


@inline
def _correct(way: ByFactor, equations: Equations, iterates: Iterates, first: bool) -> None:
    """base ← the projection's move of x. With damp, rows move the duals too."""
    by_duals = way.side == ROWS and equations.damp != 0
    if by_duals:
        to_dual_residual(equations, iterates, 0, first)
    sketched = iterates.gradients if way.side == COLUMNS else iterates.residuals
    _invert(way.inverse, way, sketched, iterates.wanted)
    if way.side != ROWS:
        assign(iterates.base[0], 1.0, way.solved[0])
        return
    multiply(equations.matrix, True, way.solved, iterates.base, iterates.wanted)
    if by_duals:
        accumulate(iterates.duals[0], way.relaxation * equations.damp, way.solved[0])
        if first:
            accumulate(iterates.base[0], -1 / way.relaxation, iterates.x[0])


@kernel
def refine(handle: Handle, own: Address, pause: int, flops: float) -> bool:
    """It takes only a few steps, and so never pauses."""
    equations, iterates, records, _, _ = read(handle)
    matrix, way = read(own)
    equations = with_matrix(equations, matrix)
    run, task, x, move = records.runs[0], records.tasks[0], iterates.x[0], iterates.base[0]
    task.misfit, earlier = math.inf, Sizes(math.inf, math.inf)
    while True:
        measure(equations, iterates, records)
        set_tolerance(task, run.iterations == 0, task.plain_residual)
        if task.residual <= task.tolerance and not task.to_rounding_level:
            run.status = SOLVED
            return False
        iterates.wanted[0], task.from_zero = True, False
        multiply(equations.matrix, True, iterates.residuals, iterates.gradients, iterates.wanted)
        seen = weigh(equations, iterates, task, 0, True)
        _correct(way, equations, iterates, run.iterations == 0)
        size = sizes_of(equations, iterates, move)
        task.test_flops += 8.0 * stored_entries(equations.matrix)
        whole = sizes_of(equations, iterates, x)
        change = relative_change(size, whole, task.residual)
        last_change = relative_change(earlier, whole, task.residual)
        stagnant = change == 0 or has_stagnated(run.iterations, change, last_change, way.relaxation)
        progress = refinement_progress(task, equations.limits, change, stagnant)
        run.status = verdict(task, equations.limits, seen, progress)
        if run.status == RUNNING and run.iterations >= run.maxiter:
            run.status = MAXITER
        if run.status == RUNNING and (stagnant or not size.plain * task.x_unit < math.inf):
            run.status = STALLED
        if run.status != RUNNING:
            return False
        accumulate(x, way.relaxation, move)
        confine(equations, iterates.cell, task.x_unit, x)
        run.iterations, earlier = run.iterations + 1, size
