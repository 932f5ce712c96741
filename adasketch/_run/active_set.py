"""Runs the compiled active-set method on right-hand sides, in pieces short enough for Ctrl-C."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._input.checks import Array
from .._input.precision import rank_cutoff
from .._input.storage import adjoint_of
from .._problem.problem import Problem
from .._result import Plan
from .._rules import RULES
from .._sketching.workspace import all_records, new_iterates
from ..kernels import state
from ..kernels.active_set import Columns, Search, Variables, Walk
from ..kernels.algebra.block_factor import BlockFactor
from ..kernels.driving.bounded import ByActiveSet, lightness, scale_columns, solve_panel
from ..kernels.driving.embedded import Handle
from ..kernels.driving.iterates import Equations
from ..kernels.state import NEVER, Report, new_records
from .lookout import Lookout
from .prepared import Outcome, Request, Seeds, refuse_right_hand_side
from .watchers import Sighting, Watcher

EXACT = Plan("auto", "auto", False, "max-distance picks, and projections on the free variables")
_PIECE = 1e8  # flops between two returns to Python
_WIDEST, _PANEL_BYTES = 512, 1 << 20  # a panel's copies stay in the second-level cache
_CHEAP_COPY = 1 << 20  # entries of a dense A that is worth storing by columns


def largest_block(shape: tuple[int, int], damp: float) -> tuple[int, int]:
    """The rank that [A; damp·I] can have, and the length of its columns."""
    length = shape[0] + (shape[1] if damp else 0)
    return min(length, shape[1]), length


def new_search(columns: Columns, size: int, basis_size: int, length: int) -> Search:
    """Most of a factor is never touched, and so takes no memory."""
    width = len(columns.lengths)
    low, high, move, pending, slopes = np.empty((5, width))
    along, column, direction = np.empty((3, size))
    upper, basis = np.empty((size, size)), np.empty((basis_size, length))
    return Search(
        columns,
        Variables(low, high, move, pending, slopes, np.empty(width, np.int64)),
        BlockFactor(np.empty(size, np.int64), upper, along, column, basis, np.empty(length)),
        direction,
        new_records(Walk, 1),
    )


class ActiveSetPlan:
    """``gram`` is the upper triangle of AᵀA, which it takes over; with None it goes by QR alone."""

    plan, method, rule = EXACT, None, RULES["max_distance"]
    count, kept, hands_over = 1, 0, False

    def __init__(self, problem: Problem, bounds: Array, gram: Array | None) -> None:
        height, width = problem.shape
        self.problem, self.setup_flops = problem, 0.0
        if gram is None:
            self.column_squares, gram = problem.squares(True), np.empty((0, 0))
        else:
            self.column_squares = gram.diagonal().copy()
            self.setup_flops = problem.entries**2 / max(height, 1)
        self._columns = Columns(np.empty(width), np.empty(width), gram)
        scale_columns(self._columns, self.column_squares, problem.damp)
        # The factor of the block comes first, then its basis, and then what is only quicker.
        size, length = largest_block(problem.shape, problem.damp)
        room = problem.memory_limit / 8 - gram.size - size * size
        self._basis_size = int(max(min(size, room / (length + 1)), 0))
        room -= self._basis_size * length
        matrix = problem.matrix
        if problem.sparse or (problem.entries <= min(_CHEAP_COPY, room) and not problem.on_disk):
            matrix = adjoint_of(problem.rows(True))  # a product then skips the zeros of x
            room -= problem.entries
        self.most_workers = 1 + max(room, 0) / (size * size + self._basis_size * length + 1)
        self._equations = Equations(matrix, problem.exponent, problem.damp, bounds, 0)
        self._judging = (
            problem.limits(),
            rank_cutoff(problem.epsilon, height + width),
            lightness(problem.squares(False), width),
        )
        self.panel_width = max(min(_WIDEST, _PANEL_BYTES // (8 * (height + width) + 1)), 1)
        self._pool: list[Handle] = []

    def new_handle(self) -> Handle:
        problem = self.problem
        size, length = largest_block(problem.shape, problem.damp)
        iterates, records = new_iterates(problem, problem.dtype, 1), all_records(1)
        iterates.column_squares[:] = self.column_squares
        way = ByActiveSet(new_search(self._columns, size, self._basis_size, length), *self._judging)
        return Handle(self._equations, iterates, records, way)

    def expected_loss(self, residual: Array, squared_norm: Callable[[Array], float]) -> float:
        return math.nan

    def run(
        self,
        b: Array,
        x0: Array | None,
        request: Request,
        seeds: Seeds,
        watcher: Watcher | None = None,
        lookout: Lookout | None = None,
    ) -> Outcome:
        try:
            handle = self._pool.pop()
        except IndexError:
            handle = self.new_handle()
        rows = np.array(b.T, np.float64, order="C", ndmin=2)
        x, reports = np.zeros((len(rows), self.problem.shape[1])), new_records(Report, len(rows))
        if x0 is not None:
            x[:] = x0.T
        runs, done, pause = handle.records.runs, 0, NEVER if watcher is None else 0
        while True:
            flops = _PIECE + (runs["step_flops"][0] if runs["status"][0] == state.RUNNING else 0)
            done = solve_panel(handle, request.tolerances, rows, x, reports, done, pause, flops)
            if runs["status"][0] == state.NOT_FINITE:
                refuse_right_hand_side(b, x0)
            if done == len(rows):
                break
            if request.cancelled is not None and request.cancelled.is_set():
                raise KeyboardInterrupt
            if watcher is not None and runs["iterations"][0] >= pause:
                seen = self._sighting(handle)
                if pause == 0:
                    watcher.enter(self, seen)
                elif watcher.look(self, seen):
                    return self._stopped(seen, handle, request)
                watcher.follow(handle.records)
                pause = watcher.pause
        if watcher is not None and pause == 0:  # x0 was the answer
            watcher.enter(self, self._sighting(handle))
        self._pool.append(handle)
        return outcome_of(x.astype(request.dtype, copy=False), reports, b.ndim == 1)

    def _sighting(self, handle: Handle) -> Sighting:
        run, task = map(state.read, handle.records[:2])
        x, b, way = handle.iterates.x[0], handle.iterates.b[0], handle.way
        if run.status == state.RUNNING and isinstance(way, ByActiveSet):
            x = x + way.search.variables.move * self._columns.scales
            x = np.clip(x, *self._equations.bounds / task.x_unit)
        residual = float(np.linalg.norm(b - self.problem.times(x)))
        counts = run.iterations, run.index, run.step_flops, residual
        return Sighting(*counts, x, b, task.x_unit, task.b_unit)

    def _stopped(self, seen: Sighting, handle: Handle, request: Request) -> Outcome:
        last, task = seen.snapshot(request.dtype), state.read(handle.records.tasks)
        numbers = last.residual_norm, seen.residual / (task.reference or 1.0)
        flops = seen.flops + task.test_flops
        return Outcome(last.x, state.STOPPED, state.NO_STALL, seen.iterations, *numbers, flops)


def outcome_of(x: Array, reports: Array, single: bool) -> Outcome:
    """From a row of x and a `Report` for each run."""
    if single:
        return Outcome(x[0], *reports.item(0))
    fields: list[Any] = [reports[name] for name in reports.dtype.names or ()]
    return Outcome(x.T, *fields)
