"""An exact solve under bounds: walks of the active-set method, each from the true residual.

The first walk finds the answer, and later ones refine it. They use the Gram matrix until one
moves x by next to nothing. If that does not happen soon, or the Gram matrix could not tell a
column from those in the block, they go on by QR. The walks and their steps are limited in number,
so not even rounding can make it cycle.
"""

import math
from typing import NamedTuple

from ..active_set import Columns, Search, Walk, aim, walk_on
from ..algebra.matrices import multiply, stored_entries
from ..algebra.vectors import assign, clear
from ..state import (
    BROKEN,
    LOOK,
    MAXITER,
    NO_PROGRESS,
    NOT_DUE,
    PERIODIC,
    PRECISION,
    RUNNING,
    SOLVED,
    STALLED,
    START,
    Run,
    Task,
)
from ..stopping.judge import Records
from ..stopping.verdict import (
    EXHAUSTED,
    FALLING,
    GIVING_UP,
    STAGNANT,
    is_beyond_precision,
    verdict,
)
from ..toolchain.compiler import Array, by_reference, inline, kernel, part
from ..toolchain.handles import Address, Handle, read
from .iterates import Equations, Iterates, confine, with_matrix
from .review import measure, set_tolerance, weigh

_GRAM_RESOLUTION = 1e-6  # its square is a few thousand ε
_NEGLIGIBLE = 1e-8  # after a correction of this relative size, about its square is left
_SLACK = 4  # rounding errors in r, in units of ε·(‖b‖ + the weight of x)
_GRAM_ROUNDS, _BASIS_ROUNDS = 5, 12  # walks; the second lets an x0 be far too large
_STEPS_A_VARIABLE, _SPARE_STEPS = 10, 100  # of one walk, which seldom needs three a variable
_HEAVY = 1e12  # a squared norm so far above the next leaves the light rows under ten digits
_TILE = 32  # rows and columns that are mirrored together


class ByActiveSet(NamedTuple):
    search: Search
    cutoff: float  # a singular value of unit columns below this counts as zero
    lightness: Array  # one number: see `lightness`


@kernel
def lightness(row_squares: Array, width: int) -> float:
    """1; or less, to lower the level of rounding where a few rows are far heavier than the rest."""
    largest, least_heavy, below, heavy, live = 0.0, math.inf, 0.0, 0, 0
    for square in row_squares:
        largest = max(largest, square)
    for square in row_squares:
        live += square > 0
        if _HEAVY * square > largest:
            least_heavy, heavy = min(least_heavy, square), heavy + 1
        else:
            below = max(below, square)
    few = heavy < width and 2 * heavy <= live
    return math.sqrt(min(_HEAVY * below / least_heavy, 1.0)) if few and below > 0 else 1.0


@kernel
def scale_columns(columns: Columns, squares: Array, damp: float) -> None:
    """From A's squared column norms, and the upper triangle of AᵀA in ``columns.gram``."""
    lengths, scales, gram = columns
    for j in range(len(squares)):
        lengths[j] = math.sqrt(squares[j] + damp * damp)
        scales[j] = 1 / lengths[j] if lengths[j] > 0 else 0.0
    for first in range(0, len(gram), _TILE):
        for i in range(min(first + _TILE, len(gram))):
            for j in range(max(first, i), min(first + _TILE, len(gram))):
                gram[i, j] = gram[j, i] = gram[i, j] * scales[i] * scales[j] if j > i else 1.0


@inline
def _begin_walk(
    equations: Equations, way: ByActiveSet, iterates: Iterates, task: Task, run: Run
) -> None:
    """``iterates.gradients`` holds Aᵀr."""
    search, x, gradient = way.search, iterates.x[0], iterates.gradients[0]
    (low, high, move, pending, slopes, _), (lengths, scales, _) = search.variables, search.columns
    walk, bounds, inverse_unit = search.walks[0], equations.bounds, 1 / task.x_unit
    for j in range(len(x)):
        slopes[j] = (gradient[j] - equations.damp**2 * x[j]) * scales[j]
    for j in range(len(x)):  # NaN for an empty column without bounds, which then never moves
        low[j] = (bounds[0, j] * inverse_unit - x[j]) * lengths[j]
        high[j] = (bounds[1, j] * inverse_unit - x[j]) * lengths[j]
    assign(iterates.base[0], 1.0, x)
    clear(move)
    clear(pending)
    walk.resolution = way.cutoff if walk.by_basis else max(way.cutoff, _GRAM_RESOLUTION)
    if walk.by_basis:
        remainder, height = search.factor.remainder, iterates.b.shape[1]
        assign(remainder[:height], 1.0, iterates.residuals[0])
        assign(remainder[height:], -equations.damp, x)
    walk.residual, walk.rounds, run.reason = task.residual, walk.rounds + 1, NOT_DUE
    walk.last_step = min(run.iterations + _STEPS_A_VARIABLE * len(x) + _SPARE_STEPS, run.maxiter)
    aim(search, walk)


@inline
def _end_walk(equations: Equations, way: ByActiveSet, iterates: Iterates, task: Task) -> None:
    """x ← base + the move. A variable that has reached a bound equals it exactly."""
    (low, high, move, _, _, _), scales = way.search.variables, way.search.columns.scales
    x, base, bounds = iterates.x[0], iterates.base[0], equations.bounds
    for j in range(len(x)):
        x[j] = base[j]
        if move[j] != 0:
            x[j] += move[j] * scales[j]
            if move[j] == low[j] or move[j] == high[j]:
                x[j] = bounds[int(move[j] > 0), j] / task.x_unit
    confine(equations, iterates.cell, task.x_unit, x)


@inline
def _size(way: ByActiveSet, x: Array, task: Task) -> float:
    """What the rounding in r is relative to."""
    total, lengths = 0.0, way.search.columns.lengths
    for j in range(len(x)):
        total += (lengths[j] * x[j]) ** 2
    return math.sqrt(total) + task.reference


@part
def _gradient(equations: Equations, iterates: Iterates, task: Task) -> None:
    iterates.wanted[0] = True
    multiply(equations.matrix, True, iterates.residuals, iterates.gradients, iterates.wanted)
    task.test_flops += 2.0 * stored_entries(equations.matrix)


@inline
def _judge(
    equations: Equations,
    way: ByActiveSet,
    iterates: Iterates,
    task: Task,
    walk: Walk,
    progress: int,
) -> int:
    x, gradient = iterates.x[0], iterates.gradients[0]
    if progress == EXHAUSTED and not walk.by_basis:
        # The walk has carried the true gradient over a move so small that G's rounding is nothing.
        slopes, lengths = way.search.variables.slopes, way.search.columns.lengths
        for j in range(len(x)):
            gradient[j] = slopes[j] * lengths[j] + equations.damp**2 * x[j]
    else:
        _gradient(equations, iterates, task)
    seen = weigh(equations, iterates, task, 0, True)
    status = verdict(task, equations.limits, seen, EXHAUSTED if seen.gradient == 0 else progress)
    if status == RUNNING and progress != FALLING:
        task.cause = PRECISION if is_beyond_precision(task, equations.limits, seen) else NO_PROGRESS
    return status


@inline
def _drop_poor_start(equations: Equations, way: ByActiveSet, x: Array, task: Task) -> bool:
    """If x0 fits worse than the box's shortest point surely does, begin at that point.

    Such an x0 saves nothing, and its size could stay in x along a null space.
    """
    bounds, lengths, worst, moved = equations.bounds, way.search.columns.lengths, 0.0, False
    for j in range(len(x)):
        worst += lengths[j] * max(bounds[0, j], -bounds[1, j], 0.0) / task.x_unit
    for j in range(len(x) if task.residual > task.reference + 2 * worst else 0):
        nearest = min(max(0.0, bounds[0, j]), bounds[1, j]) / task.x_unit
        moved, x[j] = moved or x[j] != nearest, nearest
    return moved


@inline
def _review(equations: Equations, way: ByActiveSet, iterates: Iterates, records: Records) -> None:
    """From a recomputed r: end the run, or begin the next walk."""
    run, task, walk, x = records.runs[0], records.tasks[0], way.search.walks[0], iterates.x[0]
    if run.reason == START and run.maxiter > 0 and _drop_poor_start(equations, way, x, task):
        return
    set_tolerance(task, run.reason == START, task.plain_residual)
    task.test_flops += 0.0 if task.from_zero else 2.0 * stored_entries(equations.matrix)
    size, task.from_zero = _size(way, x, task), False
    noise = _SLACK * equations.limits.epsilon * size
    if run.reason == PERIODIC and not task.residual <= walk.residual + noise + walk.floor:
        assign(x, 1.0, iterates.base[0])
        run.reason = BROKEN
        return
    if task.residual <= task.tolerance and not task.to_rounding_level:
        run.status = SOLVED
        return
    walk.floor = way.lightness[0] * noise
    still = walk.travelled <= max(_NEGLIGIBLE * size, noise)
    still |= walk.by_basis and math.sqrt(walk.gain) * walk.residual <= noise
    still &= run.reason == PERIODIC
    closed = still and (not walk.doubt or task.residual <= walk.floor)
    spent = still or run.reason == BROKEN
    spent |= walk.rounds >= (_BASIS_ROUNDS if walk.by_basis else _GRAM_ROUNDS)
    last, limited = spent and walk.by_basis, run.iterations >= run.maxiter
    if closed or last or limited:
        exhausted = STAGNANT if last else EXHAUSTED
        progress = exhausted if closed else FALLING if limited else GIVING_UP
        run.status = _judge(equations, way, iterates, task, walk, progress)
        if run.status == RUNNING and (last or limited):
            run.status = MAXITER if limited else STALLED
    if run.status == RUNNING:
        if spent:
            walk.by_basis, walk.free, walk.rounds = True, 0, 0
        _gradient(equations, iterates, task)
        _begin_walk(equations, way, iterates, task, run)


@kernel
def advance_walks(handle: Handle, own: Address, pause: int, flops: float) -> bool:
    equations, iterates, records = read(handle)[:3]
    matrix, way = read(own)
    run, task, walk = records.runs[0], records.tasks[0], way.search.walks[0]
    equations, way = by_reference(with_matrix(equations, matrix)), by_reference(way)
    iterates, records = by_reference(iterates), by_reference(records)
    if run.reason == START:
        walk.by_basis, task.misfit = len(way.search.columns.gram) == 0, math.inf
        walk.free = walk.rounds = 0
    flops += run.step_flops
    while run.status == RUNNING:
        if run.reason == NOT_DUE:
            is_over = walk_on(equations.matrix, equations.damp, way.search, walk, run, pause, flops)
            if not (is_over or pause == LOOK):
                return True
            _end_walk(equations, way, iterates, task)
            run.reason = PERIODIC if is_over else NOT_DUE
        measure(equations, iterates, records)
        if run.reason == NOT_DUE:
            return True
        _review(equations, way, iterates, records)
    return False
