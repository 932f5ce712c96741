"""Least squares in a box, exactly, by the active-set method of Lawson and Hanson.

The variable with the largest loss joins the free ones F, and x_F ← x_F + A_F⁺r, as far as the box
allows. `kernels/active_set.py` has the steps; `kernels/driving/bounded.py` refines and verifies.
"""

from typing import Any

import numpy as np

from .._input.blas import norm
from .._input.checks import Array
from .._input.precision import rank_cutoff
from .._input.storage import adjoint_of
from .._problem.problem import Problem
from .._problem.request import Request, refuse_right_hand_side
from .._result import Plan
from .._sketching.workspace import all_records, new_iterates
from ..kernels import state
from ..kernels.active_set import Columns, Search, Variables, Walk
from ..kernels.algebra.block_factor import BlockFactor
from ..kernels.driving.bounded import ByActiveSet, lightness, scale_columns, solve_panel
from ..kernels.driving.embedded import Handle
from ..kernels.state import Report, new_records
from ..kernels.stopping.judge import Records
from .stepper import Observation, Outcome, Run, Stepper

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


class ActiveSet(Stepper):
    """``gram`` is the upper triangle of AᵀA, which it takes over; with None it goes by QR alone."""

    plan = EXACT
    is_direct = suits_handle = True

    def __init__(self, problem: Problem, gram: Array | None) -> None:
        height, width = problem.shape
        self.problem, self.limits = problem, problem.limits()
        if gram is None:
            self._squares, gram = problem.squares(True), np.empty((0, 0))
        else:
            self._squares = gram.diagonal().copy()
            self.setup_flops = problem.entries**2 / max(height, 1)
        self._columns = Columns(np.empty(width), np.empty(width), gram)
        scale_columns(self._columns, self._squares, problem.damp)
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
        self._equations = problem.equations()._replace(matrix=matrix)
        self._cutoff = rank_cutoff(problem.epsilon, height + width)
        self._lightness = lightness(problem.squares(False), width)
        self.panel_width = max(min(_WIDEST, _PANEL_BYTES // (8 * (height + width) + 1)), 1)
        self.pool: list[Handle] = []

    def new_handle(self, dtype: np.dtype[Any]) -> Handle:
        problem = self.problem
        iterates = new_iterates(problem.shape, problem.damp > 0, dtype, 1)
        iterates.column_squares[:] = self._squares
        size, length = largest_block(problem.shape, problem.damp)
        search = new_search(self._columns, size, self._basis_size, length)
        way = ByActiveSet(search, self.limits, self._cutoff, self._lightness)
        return Handle(self._equations, iterates, all_records(1), way)

    def start(self, b: Array, x0: Array | None, request: Request) -> Run:
        return _Walks(self, b, x0, request)


class _Walks(Run):
    records: Records

    def __init__(self, stepper: ActiveSet, b: Array, x0: Array | None, request: Request) -> None:
        self._stepper, self._given, self._request = stepper, (b, x0), request
        try:
            self._handle = stepper.pool.pop()
        except IndexError:
            self._handle = stepper.new_handle(request.dtype)
        self.records, self._b = self._handle.records, np.array(b.T, np.float64, order="C", ndmin=2)
        self._x = np.zeros((len(self._b), stepper.problem.shape[1]))
        if x0 is not None:
            self._x[:] = x0.T
        self._reports, self._done = new_records(Report, len(self._b)), -1

    def advance(self, pause: int) -> bool:
        runs, first = self.records.runs, max(self._done, 0)
        flops = _PIECE + (runs["step_flops"][0] if runs["status"][0] == state.RUNNING else 0)
        panel = self._b, self._x, self._reports
        self._done = solve_panel(
            self._handle, self._request.tolerances, *panel, first, pause, flops
        )
        if runs["status"][0] == state.NOT_FINITE:
            refuse_right_hand_side(*self._given)
        self.is_running, self.iterations = self._done < len(self._b), runs["iterations"][0]
        return False

    def observe(self) -> Observation:
        if self._done < 0:  # it has not begun
            self.advance(0)
        (equations, iterates, _, way, *_), problem = self._handle, self._stepper.problem
        run, task = state.read(self.records.runs), state.read(self.records.tasks)
        x, b = iterates.x[0], iterates.b[0]
        if self.is_running and isinstance(way, ByActiveSet):
            x = x + way.search.variables.move * way.search.columns.scales
            x = np.clip(x, *equations.bounds / task.x_unit)
        counts = run.iterations, run.index, run.step_flops, norm(b - problem.times(x))
        return Observation(*counts, x, b, task.x_unit, task.b_unit)

    def stop(self, status: int) -> None:
        seen, task = self.observe(), state.read(self.records.tasks)
        residuals = seen.residual * seen.b_unit, seen.residual / (task.reference or 1.0)
        flops = seen.flops + task.test_flops
        self._reports[0] = status, state.NO_STALL, seen.iterations, *residuals, flops
        self._x[0], self.records.runs["status"] = seen.x * seen.x_unit, status
        self.is_running = False

    def finish(self) -> Outcome:
        self._stepper.pool.append(self._handle)
        x, reports = self._x.astype(self._request.dtype, copy=False), self._reports
        if self._given[0].ndim == 1:
            return Outcome(x[0], *reports.item(0))
        fields: list[Any] = [reports[name] for name in reports.dtype.names or ()]
        return Outcome(x.T, *fields)
