"""Least squares in a box: max-distance picks, and projections on the block of free variables.

This is the method of Lawson and Hanson. Pick the variable with the largest loss, let it join the
block, and project on the block. If that would leave the box, go as far as the first bound, drop
that variable, and project again. ‖r‖ falls between picks, so no block comes twice.

One *walk* finds a move of x from its true residual. Columns are scaled to unit norm here, and A
stands for [A; damp·I].
"""

import math
from typing import NamedTuple, Protocol

from .algebra.block_factor import (
    BlockFactor,
    extend_by_basis,
    extend_by_gram,
    join,
    leave,
    solve_upper,
    split_off,
    whiten_members,
)
from .algebra.matrices import Matrix, multiply_rows, read_column, stored_entries
from .algebra.vectors import accumulate, assign, clear, inner
from .state import Run
from .stopping.verdict import DOUBLE_EPSILON
from .toolchain.compiler import Array, at, bits_of, float_of, inline, part

_INDEX = 2**32 - 1  # the low bits of a loss give way to its index, so that one maximum finds both
# A large block takes in a sixteenth more at a time, since each projection then reads much of G.
_LARGE_BLOCK, _GROWTH = 32, 16


class Walk(Protocol):
    """The scalars of the search."""

    free: int  # the variables in the block
    fresh: int  # its last so many members have not moved yet
    projected: bool  # x is the best that the block allows
    by_basis: bool  # the block is factored by QR, and not from the Gram matrix
    resolution: float  # a move whose image is below this share of its length is rounding
    residual: float  # ‖r‖ at the start
    floor: float  # below this, r is rounding
    gain: float  # the share of ‖r‖² that is gone
    travelled: float  # the length of x's path
    last_step: int
    doubt: bool  # it has passed over a variable that might have lowered ‖r‖
    rounds: int  # the walks so far with this kind of factor


class Columns(NamedTuple):
    """The work on A alone."""

    lengths: Array
    scales: Array  # their inverses; 0 for an empty column
    gram: Array  # of the unit columns; it may be empty


class Variables(NamedTuple):
    """Each has an entry for each variable."""

    low: Array  # the bounds on the move
    high: Array
    move: Array
    pending: Array  # the part of the move that the slopes do not have yet
    slopes: Array  # Aᵀr
    losses: Array  # integers: see _INDEX


class Search(NamedTuple):
    columns: Columns
    variables: Variables
    factor: BlockFactor
    direction: Array  # the projection's move, for each member
    walks: Array  # one record


@inline
def aim(search: Search, walk: Walk) -> None:
    """Begin with the last walk's block, once the slopes and the remainder are the true ones."""
    factor = search.factor
    if walk.by_basis:
        split_off(factor.basis, walk.free, factor.remainder, factor.along)
    else:
        whiten_members(
            factor.upper, factor.members, walk.free, search.variables.slopes, factor.along
        )
    walk.fresh, walk.projected, walk.doubt, walk.gain, walk.travelled = 0, False, False, 0.0, 0.0


@inline
def _catch_up(search: Search, j: int) -> None:
    """slopes ← slopes − G_j·(the move of x_j)."""
    slopes, row, moved = (
        search.variables.slopes,
        search.columns.gram[at(j)],
        search.variables.pending[at(j)],
    )
    search.variables.pending[at(j)] = 0
    for k in range(len(slopes)):
        slopes[k] -= moved * row[k]


@part
def _slopes_by_product(matrix: Matrix, damp: float, search: Search, size: int) -> None:
    factor, slopes, scales = search.factor, search.variables.slopes, search.columns.scales
    remainder = factor.remainder
    split_off(factor.basis, size, remainder, factor.column)
    clear(slopes)
    multiply_rows(matrix, not matrix.adjoint, 0, matrix.height, remainder, slopes)
    if damp != 0:
        accumulate(slopes, damp, remainder[len(remainder) - len(slopes) :])
    for j in range(len(slopes)):
        slopes[j] *= scales[j]


@inline
def _find_losses(matrix: Matrix, damp: float, search: Search, walk: Walk, run: Run) -> None:
    """After a whole projection. A variable outside the block has a loss if it can move downhill."""
    (low, high, move, _, slopes, losses), members = search.variables, search.factor.members
    if walk.by_basis:
        _slopes_by_product(matrix, damp, search, walk.free)
        run.step_flops += 2.0 * stored_entries(matrix)
    else:
        for i in range(walk.free):
            _catch_up(search, members[i])
        run.step_flops += 2.0 * (walk.free + 1) * len(slopes)
    for j in range(len(slopes)):
        movable = (slopes[j] > 0) & (move[j] < high[j]) | (slopes[j] < 0) & (move[j] > low[j])
        losses[j] = (bits_of(abs(slopes[j])) | _INDEX) - j if movable else 0
    for i in range(walk.free):
        losses[at(members[i])] = 0
    walk.projected = True


@inline
def _try_to_join(matrix: Matrix, damp: float, search: Search, walk: Walk, run: Run, j: int) -> None:
    factor, size, slope = search.factor, walk.free, search.variables.slopes[at(j)]
    if walk.by_basis:
        column, scale = factor.basis[size], search.columns.scales[j]
        read_column(matrix, j, column)
        if damp != 0:
            column[len(column) - len(search.variables.slopes) + j] = damp
        assign(column, scale, column)
        distance, along = extend_by_basis(factor, size)
        run.step_flops += 16.0 * size * len(column)
    else:
        distance, along = extend_by_gram(factor, size, search.columns.gram[at(j)], slope)
        run.step_flops += size * size
    if not distance > walk.resolution:
        walk.doubt |= not walk.by_basis
    elif along * slope > 0:
        join(factor, size, j, distance, along, walk.by_basis)
        walk.free, walk.fresh, walk.projected, run.index = size + 1, walk.fresh + 1, False, j


@inline
def _pick(matrix: Matrix, damp: float, search: Search, walk: Walk, run: Run) -> None:
    """Max-distance. It leaves ``walk.projected`` set if no variable can lower ‖r‖."""
    factor, losses, room = search.factor, search.variables.losses, len(search.factor.members)
    if walk.by_basis:
        left = math.sqrt(inner(factor.remainder, factor.remainder))
        noise, room = DOUBLE_EPSILON * left, len(factor.basis)
    else:
        left = walk.residual * math.sqrt(max(1 - walk.gain, 0.0))
        noise = DOUBLE_EPSILON * (walk.residual + walk.travelled)
    if left <= walk.floor:
        walk.doubt |= not walk.by_basis  # there it is known only by a difference
        return
    while walk.fresh <= (walk.free // _GROWTH if walk.free >= _LARGE_BLOCK else 0):
        largest = 0
        for k in range(len(losses)):
            largest = max(largest, losses[k])
        if not float_of(largest & ~_INDEX) > noise:
            return
        if walk.free == room:
            walk.doubt |= room < len(factor.remainder)
            return
        j = _INDEX - (largest & _INDEX)
        losses[at(j)] = 0
        _try_to_join(matrix, damp, search, walk, run, j)


@inline
def _go(search: Search, walk: Walk, run: Run) -> float:
    """Move as far along the direction as the box allows. Returns the share of the way."""
    (low, high, move, pending, _, _), factor = search.variables, search.factor
    members, direction, share, first = factor.members, search.direction, 1.0, -1
    for i in range(walk.free):
        j = at(members[i])
        room = (high[j] if direction[i] > 0 else low[j]) - move[j]
        if abs(room) < share * abs(direction[i]):
            share, first = abs(room / direction[i]), i
    for i in range(walk.free):
        factor.along[i] *= 1 - share
    for i in range(walk.free - 1, -1, -1):
        j = at(members[i])
        moved, bound = move[j] + share * direction[i], high[j] if direction[i] > 0 else low[j]
        arrived = i == first or (direction[i] != 0 and (moved >= bound) == (direction[i] > 0))
        moved = bound if arrived else moved
        pending[j], move[j] = pending[j] + (moved - move[j]), moved
        if arrived:
            if not walk.by_basis:
                _catch_up(search, members[i])
            leave(factor, walk.free, i, walk.by_basis)
            run.step_flops += 3.0 * (walk.free - i) ** 2
            walk.free -= 1
    return share


@inline
def _project(matrix: Matrix, damp: float, search: Search, walk: Walk, run: Run) -> None:
    factor, direction, size = search.factor, search.direction, walk.free
    solve_upper(factor.upper, size, factor.along, direction)
    length = image = 0.0
    for i in range(size):
        length, image = length + direction[i] ** 2, image + factor.along[i] ** 2
    length, image = math.sqrt(length), math.sqrt(image)
    run.step_flops += size * size
    if walk.fresh and not image > walk.resolution * length:  # it made the block singular
        leave(factor, size, size - 1, walk.by_basis)
        walk.free, walk.fresh, walk.projected = size - 1, walk.fresh - 1, walk.fresh == 1
        walk.doubt |= not walk.by_basis
        return
    share, walk.fresh = 1.0, 0
    if image > 0:
        share = _go(search, walk, run)
        walk.gain += share * (2 - share) * (image / walk.residual) ** 2
        walk.travelled += share * length
        run.iterations += 1
    if share == 1:
        _find_losses(matrix, damp, search, walk, run)


@inline
def walk_on(
    matrix: Matrix, damp: float, search: Search, walk: Walk, run: Run, pause: int, flops: float
) -> bool:
    """Until the walk is over, which it returns; or until so many steps or flops are reached."""
    while run.iterations < pause and run.step_flops < flops:
        if walk.projected:
            _pick(matrix, damp, search, walk, run)
            if walk.projected:
                return True
        if run.iterations >= walk.last_step:
            walk.doubt = True
            return True
        _project(matrix, damp, search, walk, run)
    return False
