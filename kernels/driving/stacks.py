"""A stack of small systems, each prepared and solved in turn.

A system whose scale or rank needs more care than this is *declined*, and left to the planner.
"""

import math
from typing import NamedTuple

from ..algebra.gram_schmidt import PseudoInverse, complete, orthogonalise
from ..algebra.matrices import Dense, squared_norms
from ..algebra.vectors import assign, inner
from ..state import NEVER, TOO_SLOW, Tolerances
from ..stopping.verdict import Limits
from ..toolchain.compiler import Array, by_reference, generic, inline, kernel
from ..toolchain.handles import Handle, call, read, write
from .bounded import ByActiveSet, lightness, scale_columns
from .factored import ByFactor
from .iterates import ADVANCE, Equations, begin, hand_back, load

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
    matrix: Dense  # a view of those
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
def _prepare(way: ByFactor, stack: Stack, squares: Array) -> bool:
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
        squared_norms(stack.matrix, False, stack.row_squares)
        if largest > _UNEVEN * least or _has_heavy_rows(stack.row_squares, rank):
            return False
    return complete(inverse, rank)


@_prepare.register(ByActiveSet)
def _form_gram(way: ByActiveSet, stack: Stack, squares: Array) -> bool:
    gram, columns = way.search.columns.gram, stack.columns
    for i in range(len(gram)):
        for j in range(i + 1, len(gram)):
            gram[i, j] = inner(columns[i], columns[j])
    scale_columns(way.search.columns, squares, 0.0)
    squared_norms(stack.matrix, False, stack.row_squares)
    return lightness(stack.row_squares, len(squares)) == 1


@inline
def _with_norm(equations: Equations, norm: float, width: int) -> Equations:
    like, typical = equations.limits, norm / math.sqrt(width)
    limits = Limits(
        like.epsilon, norm, typical, 0.0, like.accelerated, like.bounded_drift, 0.0, 1.0 * width
    )
    return Equations(equations.matrix, 0, 0.0, equations.bounds, 0, limits)


@kernel
def solve_stack(
    stack: Stack,
    way: ByFactor | ByActiveSet,
    handle: Handle,
    tolerances: Tolerances,
    b: Array,
    x: Array,
    reports: Array,
) -> None:
    """The handle solves by ``way``. x holds the starts, and then the answers."""
    equations, iterates, records, _, _ = workspace = read(handle)
    workspace, squares = by_reference(workspace), iterates.column_squares
    for s in range(len(b)):
        reports[s].status = DECLINED
        total = _read(stack, s, squares)
        if math.isnan(total) or not _prepare(way, stack, squares):
            continue
        write(handle, _with_norm(equations, math.sqrt(total), len(squares)))
        for side in range(2):
            assign(equations.bounds[side], 1.0, stack.bounds[s % len(stack.bounds), side])
        load(workspace, 0, b[s], x[s])
        if not begin(workspace, 0, tolerances):
            continue
        call(handle, ADVANCE, NEVER, math.inf)
        if len(stack.row_squares) > b.shape[1]:
            residual = iterates.residuals[0, : b.shape[1]]
            records.tasks[0].plain_residual = math.sqrt(inner(residual, residual))
        hand_back(workspace, 0, x[s], reports[s])
