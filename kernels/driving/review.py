"""From the loop's move to x, from x to the true residual, and from that to the judge.

Each product with A serves a whole panel of right-hand sides in one pass. Damping is least
squares on [A; damp·I].
"""

import math
from typing import NamedTuple

from ..algebra.matrices import multiply, multiply_rows, squared_norms, stored_entries
from ..algebra.vectors import accumulate, assign, clear, norm, scattered, square
from ..loop import Exchange
from ..residuals.whiteners import Whitener, unwhiten, whiten, whitening_flops
from ..state import FINAL, NO_LOSS, NOT_DUE, RUNNING, START, Run
from ..stopping.judge import Criteria, Evidence, is_best, is_periodic, judge, open_plan
from ..toolchain.compiler import Array, bits_of, by_reference, float_of, inline, kernel, part
from .iterates import Equations, Iterates, confine

# What a method sketches, and how x follows from η = Wᴴy.
ROWS = 0  # r, and x moves by Aᴴη
COLUMNS = 1  # Aᴴr, and x moves by η
COORDINATES = 2  # r, and x moves by η


class Frame(NamedTuple):
    """How one plan sees the equations."""

    side: int
    whitener: Whitener
    lengths: Array  # with bounds: the loop's move for a unit move of each x_j
    criteria: Criteria


@part
def _trimmed_norm(values: Array, residual: Array, cut: float, scratch: Array) -> float:
    for i in range(len(values)):
        scratch[i] = values[i] if abs(residual[i]) <= cut else 0
    return norm(scratch)


@part
def _order_statistic(residual: Array, rank: int) -> float:
    """The rank-th smallest magnitude, by bisection on its bits."""
    low, high = 0, bits_of(math.inf)
    while low < high:
        middle = low + (high - low) // 2
        cut, count = float_of(middle), 0
        for i in range(len(residual)):
            count += abs(residual[i]) <= cut
        low, high = (low, middle) if count >= rank else (middle + 1, high)
    return float_of(low)


@inline
def _column_squares(equations: Equations, squares: Array) -> None:
    if len(squares) and math.isnan(squares[0]):
        squared_norms(equations.matrix, True, squares)


@part
def _gradient_norms(
    equations: Equations, unit: float, x: Array, gradient: Array, squares: Array
) -> tuple[float, float, float]:
    """Two norms of the gradient, without what points out of the box; and the weight of x."""
    bounds, total, unitless, weight = equations.bounds, 0.0, 0.0, 0.0
    for j in range(len(x)):
        here, slope = x[j].real * unit, square(gradient[j])
        if bounds.shape[1] and (
            here <= bounds[0, j] if gradient[j].real < 0 else here >= bounds[1, j]
        ):
            slope = 0.0
        column = squares[j] + equations.damp**2
        total += slope
        unitless += slope / column if column > 0 else 0.0
        weight += column * square(x[j])
    return math.sqrt(total), math.sqrt(unitless / max(len(x), 1)), math.sqrt(weight)


@inline
def _determines_x(equations: Equations, iterates: Iterates, c: int, cut: float, mix: Array) -> bool:
    """Whether the rows that fit meet every unknown: if not, they prove nothing about it."""
    matrix, reach, squares = equations.matrix, iterates.gradients[c], iterates.column_squares
    for i in range(len(mix)):
        mix[i] = 1 + scattered(i) if abs(iterates.residuals[c, i]) <= cut else 0
    clear(reach)
    multiply_rows(matrix, not matrix.adjoint, 0, matrix.height, mix, reach)
    _column_squares(equations, squares)
    missed = 0
    for j in range(len(reach)):
        missed += reach[j] == 0 and squares[j] > 0
    return missed == 0


@part
def _set_limits(
    bounds: Array, lengths: Array, unit: float, x: Array, target: Array, limits: Array
) -> float:
    """Bounds on the loop's move. Returns the level of the clipped steps, for columns."""
    total = 0.0
    for j in range(len(x)):
        limits[0, j] = (bounds[0, j] / unit - x[j].real) * lengths[j]
        limits[1, j] = (bounds[1, j] / unit - x[j].real) * lengths[j]
    for j in range(min(len(x), len(target))):
        total += min(max(target[j].real, limits[0, j]), limits[1, j]) ** 2
    return math.sqrt(total)


@inline
def _has_moved(run: Run) -> bool:
    return run.status == RUNNING and run.reason != START and run.reason != FINAL


@inline
def _lift(equations: Equations, frame: Frame, iterates: Iterates, exchange: Exchange) -> None:
    """x ← base + the loop's move."""
    runs, by_product = exchange.runs, frame.side == ROWS and not exchange.by_image
    for c in range(len(runs)):
        iterates.wanted[c] = _has_moved(runs[c]) and not runs[c].restart
        if iterates.wanted[c] and not exchange.by_image:
            out = iterates.residuals[c] if by_product else iterates.x[c]
            unwhiten(frame.whitener, exchange.moves[c], out)
    if by_product:
        multiply(equations.matrix, True, iterates.residuals, iterates.x, iterates.wanted)
    for c in range(len(runs)):
        if iterates.wanted[c]:
            x, base = iterates.x[c], iterates.base[c]
            move = exchange.moves[c] if exchange.by_image else x
            for j in range(len(x)):
                x[j] = base[j] + move[j]
            confine(equations, iterates.cell, runs[c].x_unit, x)
            if by_product and equations.damp != 0:
                assign(iterates.duals[c], 1.0, iterates.base_duals[c])
                accumulate(iterates.duals[c], equations.damp, iterates.residuals[c])


@inline
def _measure(equations: Equations, iterates: Iterates, exchange: Exchange) -> None:
    """r ← b − Ax, and its norms."""
    runs = exchange.runs
    for c in range(len(runs)):
        iterates.wanted[c] = runs[c].status == RUNNING and not runs[c].from_zero
    multiply(equations.matrix, False, iterates.x, iterates.residuals, iterates.wanted)
    for c in range(len(runs)):
        run, b, residual = runs[c], iterates.b[c], iterates.residuals[c]
        if run.status != RUNNING:
            continue
        for i in range(len(b)):
            residual[i] = b[i] if run.from_zero else b[i] - residual[i]
        run.residual = run.plain_residual = norm(residual)
        if equations.damp != 0:
            run.residual = math.hypot(run.residual, equations.damp * norm(iterates.x[c]))


@inline
def _weigh(
    equations: Equations, frame: Frame, iterates: Iterates, exchange: Exchange, c: int
) -> Evidence:
    """Sketch the residual for a restart, and gather what the judge needs."""
    run, target, criteria = exchange.runs[c], exchange.targets[c], frame.criteria
    x, residual, gradient = iterates.x[c], iterates.residuals[c], iterates.gradients[c]
    slope, unitless, weight = math.inf, math.inf, 0.0
    if iterates.wanted[c]:
        accumulate(gradient, -(equations.damp**2), x)
        slope = norm(gradient)
        # Column norms cost a pass, and matter only where the gradient may pass a test.
        generous = criteria.frobenius * (run.residual + criteria.frobenius * norm(x))
        if equations.bounds.shape[1] or slope <= max(100 * criteria.epsilon, run.rtol) * generous:
            squares = iterates.column_squares
            _column_squares(equations, squares)
            projected, unitless, weight = _gradient_norms(
                equations, run.x_unit, x, gradient, squares
            )
            slope = projected if equations.bounds.shape[1] else slope
    if frame.side == ROWS and equations.damp != 0:
        if run.reason == START:  # the dual form holds only from a start in the row space
            clear(iterates.duals[c])
            assign(residual, 1.0, iterates.b[c])
        accumulate(residual, -equations.damp, iterates.duals[c])
    whiten(frame.whitener, gradient if frame.side == COLUMNS else residual, target)
    level = norm(target)
    if equations.kept:
        cut = _order_statistic(residual, equations.kept)
        level = _trimmed_norm(target, residual, cut, exchange.moves[c])
    if equations.bounds.shape[1]:
        limits = exchange.limits[c]
        clipped = _set_limits(equations.bounds, frame.lengths, run.x_unit, x, target, limits)
        level = clipped if frame.side == COLUMNS else level

    moved = 0.0
    if is_periodic(run):
        accumulate(iterates.earlier[c], -1.0, x)
        moved = norm(iterates.earlier[c])
    if is_periodic(run) or run.reason == START:
        assign(iterates.earlier[c], 1.0, x)
    return Evidence(run.residual, slope, unitless, level, weight, moved)


@inline
def _conclude(
    equations: Equations, frame: Frame, iterates: Iterates, exchange: Exchange, c: int
) -> None:
    run, x = exchange.runs[c], iterates.x[c]
    starting = run.reason == START
    if starting:
        open_plan(run)
    seen = Evidence(run.residual, math.inf, math.inf, 0.0, 0.0, 0.0)
    if not run.residual <= run.tolerance:
        seen = _weigh(equations, frame, iterates, exchange, c)
    best = is_best(run, seen.residual, seen.gradient)
    judge(run, frame.criteria, seen)
    if best:
        run.best_residual, run.best_gradient = seen.residual, seen.gradient
        assign(iterates.best[c], 1.0, x)
    run.from_zero = False
    if run.status == RUNNING and run.reason == FINAL:
        if run.cause != NO_LOSS:
            assign(x, 1.0, iterates.best[c])
    elif run.status == RUNNING and run.restart:
        assign(iterates.base[c], 1.0, x)
        if frame.side == ROWS and equations.damp != 0:
            assign(iterates.base_duals[c], 1.0, iterates.duals[c])
            if starting:
                clear(iterates.base[c])


@kernel
def review(equations: Equations, frame: Frame, iterates: Iterates, exchange: Exchange) -> bool:
    """Bring x and ‖r‖ up to date, and judge each run that is due. Returns whether any goes on."""
    equations, frame = by_reference(equations), by_reference(frame)
    iterates, exchange = by_reference(iterates), by_reference(exchange)
    runs, product = exchange.runs, 2.0 * stored_entries(equations.matrix)
    _lift(equations, frame, iterates, exchange)
    _measure(equations, iterates, exchange)
    for c in range(len(runs)):
        run, residual = runs[c], iterates.residuals[c]
        iterates.wanted[c] = False
        if run.status != RUNNING or run.reason == NOT_DUE:
            continue
        cut = 0.0
        if equations.kept:
            cut = _order_statistic(residual, equations.kept)
            run.residual = _trimmed_norm(residual, residual, cut, exchange.moves[c])
            run.reference = _trimmed_norm(iterates.b[c], residual, cut, exchange.moves[c])
        if run.reason == START and run.iterations == 0:
            run.start_residual = run.plain_residual if not equations.kept else run.residual
        if run.reference == 0:
            run.reference = run.start_residual
        run.tolerance = max(run.rtol * run.reference, run.atol)
        if equations.kept and run.residual <= run.tolerance:
            cut = max(cut, run.tolerance)
            if not _determines_x(equations, iterates, c, cut, exchange.moves[c]):
                run.tolerance = -1.0
        # A row method needs the gradient only once ‖r‖ has stopped falling.
        slow = run.reason != START and not run.residual <= 0.5 * run.best_residual
        needed = frame.side == COLUMNS or equations.damp != 0 or (slow and not equations.kept)
        iterates.wanted[c] = needed and not run.residual <= run.tolerance
        lifted = _has_moved(run) and frame.side == ROWS and not exchange.by_image
        products = int(lifted) + int(not run.from_zero) + int(iterates.wanted[c])
        run.test_flops += products * product + 2 * whitening_flops(frame.whitener)
    multiply(equations.matrix, True, iterates.residuals, iterates.gradients, iterates.wanted)
    going = False
    for c in range(len(runs)):
        if runs[c].status == RUNNING and runs[c].reason != NOT_DUE:
            _conclude(equations, frame, iterates, exchange, c)
        going |= runs[c].status == RUNNING
    return going
