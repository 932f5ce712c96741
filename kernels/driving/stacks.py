"""A stack of small systems, each prepared and solved in turn.

A system whose scale or rank needs more care than this is *declined*, and left to the planner.
"""

import math
from typing import NamedTuple

from ..algebra.gram_schmidt import PseudoInverse, complete, orthogonalise
from ..algebra.matrices import squared_norms
from ..algebra.vectors import assign, inner
from ..state import RUNNING, TOO_SLOW, Tolerances
from ..stopping.verdict import Limits
from ..toolchain.compiler import Array, generic, inline, kernel
from .bounded import ByActiveSet, lightness, scale_columns
from .embedded import ByFactor, Handle, solve_by
from .iterates import Equations, begin, hand_back, load

DECLINED = TOO_SLOW
_SAFE = 1e100  # ‖A‖² within this and its inverse keeps every product in range
_FAINT = 1e-20  # a column with this share of ‖A‖² may be noise, and call for a warning
_CLEAR_GAP = 100  # the rank is plain if no length is within this factor above the cutoff
# Below full rank, norms that differ by more than a hundredfold make rounding matter.
_UNEVEN = 1e4


class Stack(NamedTuple):
    matrices: Array
    bounds: Array  # of each system, or one pair for all
    cutoff: float  # see `ByActiveSet`
    columns: Array  # of the system in hand, with the rows of damp·I below it
    row_squares: Array


@inline
def _read(stack: Stack, s: int, squares: Array) -> float:
    """Returns ‖A‖_F², or NaN if it is out of range."""
    matrix, columns, total, blank = stack.matrices[s], stack.columns, 0.0, True
    for j in range(len(columns)):
        for i in range(len(matrix)):
            columns[j, i] = matrix[i, j]
        squares[j] = inner(columns[j], columns[j])
        total += squares[j]
    if total == 0:
        for value in columns.flat:
            blank &= value == 0
    return total if 1 / _SAFE < total < _SAFE or (total == 0 and blank) else math.nan


@inline
def _spread(squares: Array) -> tuple[float, float]:
    """The least that is not zero, and the largest."""
    least, largest = math.inf, 0.0
    for square in squares:
        least, largest = min(least, square) if square > 0 else least, max(largest, square)
    return least, largest


@inline
def _has_heavy_rows(squares: Array, rank: int) -> bool:
    largest, heavy, live = _spread(squares)[1], 0, 0
    for square in squares:
        heavy, live = heavy + (_UNEVEN * square > largest), live + (square > 0)
    return heavy < min(max(rank + 1, live // 2), live)


@generic
def _prepare(way: ByFactor, stack: Stack, equations: Equations, squares: Array) -> bool:
    """The work on one A. Returns whether it can be relied on."""
    inverse: PseudoInverse = way.inverse  # type: ignore[assignment]
    least, largest = _spread(squares)
    for j in range(len(squares)):
        inverse.scales[j] = 1 / math.sqrt(squares[j]) if squares[j] > 0 else 0.0
        assign(inverse.columns.basis[j], inverse.scales[j], stack.columns[j])
    rank, taken = orthogonalise(inverse.columns, len(squares), stack.cutoff)
    if taken <= _CLEAR_GAP * stack.cutoff or least < _FAINT * largest:
        return False
    live = 0
    for square in squares:
        live += square > 0
    if rank < min(live, len(stack.row_squares)):
        squared_norms(equations.matrix, False, stack.row_squares)
        if largest > _UNEVEN * least or _has_heavy_rows(stack.row_squares, rank):
            return False
    return complete(inverse, rank)


@_prepare.register(ByActiveSet)
def _form_gram(way: ByActiveSet, stack: Stack, equations: Equations, squares: Array) -> bool:
    gram, columns = way.search.columns.gram, stack.columns
    for i in range(len(gram)):
        for j in range(i + 1, len(gram)):
            gram[i, j] = inner(columns[i], columns[j])
    scale_columns(way.search.columns, squares, 0.0)
    squared_norms(equations.matrix, False, stack.row_squares)
    return lightness(stack.row_squares, len(squares)) == 1


@inline
def _limits(like: Limits, norm: float, width: int) -> Limits:
    typical = norm / math.sqrt(width)
    return Limits(
        like.epsilon, norm, typical, 0.0, like.accelerated, like.bounded_drift, 0.0, 1.0 * width
    )


@generic
def _with_norm(way: ByFactor, norm: float, width: int) -> ByFactor:
    limits = _limits(way.limits, norm, width)
    return ByFactor(way.side, way.inverse, way.solved, way.work, limits, way.relaxation)


@_with_norm.register(ByActiveSet)
def _bounded_with_norm(way: ByActiveSet, norm: float, width: int) -> ByActiveSet:
    return ByActiveSet(way.search, _limits(way.limits, norm, width), way.cutoff, way.lightness)


@kernel
def solve_stack(
    stack: Stack,
    handle: Handle,
    tolerances: Tolerances,
    b: Array,
    x: Array,
    reports: Array,
) -> None:
    """The handle's matrix is a view of ``stack.columns``. x holds the starts, then the answers."""
    equations, iterates, records, way = handle[:4]
    run, task, squares = records.runs[0], records.tasks[0], iterates.column_squares
    for s in range(len(b)):
        reports[s].status = DECLINED
        total = _read(stack, s, squares)
        if math.isnan(total) or not _prepare(way, stack, equations, squares):
            continue
        for side in range(2):
            assign(equations.bounds[side], 1.0, stack.bounds[s % len(stack.bounds), side])
        from_zero = load(iterates, b[s], x[s])
        begin(equations, iterates, records, tolerances, from_zero)
        if run.status != RUNNING:
            continue
        solve_by(_with_norm(way, math.sqrt(total), len(squares)), equations, iterates, records)
        if len(stack.row_squares) > b.shape[1]:
            residual = iterates.residuals[0, : b.shape[1]]
            task.plain_residual = math.sqrt(inner(residual, residual))
        hand_back(iterates, records, x[s], reports[s])
