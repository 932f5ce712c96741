"""A whole solve in compiled code: by the loop, by refinement over a factor, or by active sets."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from ..algebra.gram_schmidt import PseudoInverse, apply_pseudo_inverse
from ..algebra.matrices import Dense, multiply, stored_entries
from ..algebra.triangles import Triangles, substitute
from ..algebra.vectors import accumulate, assign
from ..loop import Corrections, Loop, iterate
from ..state import COLUMNS, MAXITER, NEVER, NOT_FINITE, ROWS, RUNNING, SOLVED, STALLED, Tolerances
from ..stopping.judge import Records
from ..stopping.refinement import Sizes, has_stagnated, refinement_progress, relative_change
from ..stopping.verdict import Limits, verdict
from ..toolchain.compiler import Array, exchange, generic, inline, kernel, signed
from .bounded import ByActiveSet, advance
from .iterates import Equations, Iterates, Norms, begin, confine, load
from .review import Sketching, measure, review, set_tolerance, sizes_of, to_dual_residual, weigh


class ByLoop(NamedTuple):
    sketching: Sketching
    norms: Norms
    corrections: Corrections
    loop: Loop


class Halves(NamedTuple):
    """ZZᴴ, kept apart: their product would be lost in rounding where κ² is near 1/ε."""

    root: Dense
    middle: Array  # one row


class ByFactor(NamedTuple):
    side: int
    inverse: Dense | Triangles | Halves | PseudoInverse
    solved: Array  # one row
    work: Array
    limits: Limits
    relaxation: float


class Handle(NamedTuple):
    equations: Equations
    iterates: Iterates
    records: Records
    way: ByLoop | ByFactor | ByActiveSet
    roots: Array = np.empty(0)  # of the weights, if there are any
    busy: Array = np.zeros(1, np.int64)  # while a thread is in `solve_into`; each needs its own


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


@generic
def solve_by(way: ByFactor, equations: Equations, iterates: Iterates, records: Records) -> None:
    run, task, x, move = records.runs[0], records.tasks[0], iterates.x[0], iterates.base[0]
    task.misfit, earlier = math.inf, Sizes(math.inf, math.inf)
    while True:
        measure(equations, iterates, records)
        set_tolerance(task, run.iterations == 0, task.plain_residual)
        if task.residual <= task.tolerance and not task.to_rounding_level:
            run.status = SOLVED
            return
        iterates.wanted[0], task.from_zero = True, False
        multiply(equations.matrix, True, iterates.residuals, iterates.gradients, iterates.wanted)
        seen = weigh(equations, way.limits, iterates, task, 0, True)
        _correct(way, equations, iterates, run.iterations == 0)
        size = sizes_of(equations, iterates, move)
        task.test_flops += 8.0 * stored_entries(equations.matrix)
        whole = sizes_of(equations, iterates, x)
        change = relative_change(size, whole, task.residual)
        last_change = relative_change(earlier, whole, task.residual)
        stagnant = change == 0 or has_stagnated(run.iterations, change, last_change, way.relaxation)
        progress = refinement_progress(task, way.limits, change, stagnant)
        run.status = verdict(task, way.limits, seen, progress)
        if run.status == RUNNING and run.iterations >= run.maxiter:
            run.status = MAXITER
        if run.status == RUNNING and (stagnant or not size.plain * task.x_unit < math.inf):
            run.status = STALLED
        if run.status != RUNNING:
            return
        accumulate(x, way.relaxation, move)
        confine(equations, iterates.cell, task.x_unit, x)
        run.iterations, earlier = run.iterations + 1, size


@solve_by.register(ByLoop)
def _iterate(way: ByLoop, equations: Equations, iterates: Iterates, records: Records) -> None:
    while review(equations, way.sketching, way.norms, iterates, records, way.corrections):
        iterate(way.loop, records, way.corrections, records.runs[0].maxiter, math.inf)


@solve_by.register(ByActiveSet)
def _walk(way: ByActiveSet, equations: Equations, iterates: Iterates, records: Records) -> None:
    advance(equations, way, iterates, records, NEVER, math.inf)


def _check_types(iterates: Iterates, b: Array, x: Array) -> None:
    return


def _refuse(iterates: Iterates, b: Array, x: Array) -> None:
    if len(iterates.cell):
        raise TypeError("solve_into: x must have the Solver's dtype, and b be real if that is")


@overload(_check_types, strict=False)  # type: ignore[untyped-decorator]
def _pass_or_refuse(iterates: Any, b: Any, x: Any) -> Any:
    """An x of another type would round the answer after it was verified."""
    held = iterates[iterates.fields.index("cell")].dtype
    widened = isinstance(b.dtype, types.Complex) and not isinstance(held, types.Complex)
    return _refuse if widened or x.dtype != held else _check_types


@kernel
def solve_into(handle: Handle, b: Array, x: Array, rtol: float, maxiter: int) -> tuple[int, int]:
    """Solve for ``b`` from inside a function compiled with ``numba.njit``.

    It allocates nothing, waits for nothing, and cannot be interrupted.

    Parameters
    ----------
    handle
        From `Solver.handle`. It serves one thread at a time; a second one gets a RuntimeError.
    b : (m,) array
        The right-hand side.
    x : (n,) array of ``Solver.dtype``
        Holds the start, and gets the answer.
    rtol : float
        As in `Solver.solve`.
    maxiter : int
        The most projections to make; ``np.inf`` for no limit.

    Returns
    -------
    status, iterations : int
        The status compares equal to a member of `Status`.
    """
    equations, iterates, records, way, roots, busy = handle
    if len(b) != iterates.b.shape[1]:
        raise ValueError("solve_into: b must have one entry for each row of A")
    if len(x) != iterates.x.shape[1]:
        raise ValueError("solve_into: x must have one entry for each column of A")
    if not (0 <= rtol < math.inf and maxiter >= 0):
        raise ValueError(
            "solve_into: rtol must be finite and non-negative, and maxiter non-negative"
        )
    _check_types(iterates, b, x)
    if exchange(busy, 1):
        raise RuntimeError(
            "solve_into: this handle is in use by another thread, or its last solve raised an "
            "exception; take one from Solver.handle() for each thread"
        )
    from_zero = load(iterates, b, x)
    for i in range(len(roots)):
        iterates.b[0, i] *= roots[i]
    run = records.runs[0]
    no = rtol < 0  # False, and not a literal, for which `begin` would compile again
    tolerances = Tolerances(float(rtol), 0.0, signed(min(maxiter, NEVER)), no, no)
    begin(equations, iterates, records, tolerances, from_zero)
    if run.status == NOT_FINITE:
        exchange(busy, 0)
        raise ValueError("solve_into: b or x holds a NaN or an infinity")
    solve_by(way, equations, iterates, records)
    for j in range(len(x)):
        x[j] = iterates.x[0, j] * records.tasks[0].x_unit
    status, iterations = run.status, run.iterations
    exchange(busy, 0)
    return status, iterations
