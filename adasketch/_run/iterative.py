"""Runs the compiled loop on right-hand sides, in pieces short enough for Ctrl-C."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._input.blas import norm
from .._input.checks import Array
from .._input.lazy import lazy
from .._sketching.iteration import Iteration
from .._sketching.workspace import all_records, new_corrections, new_iterates, new_loop
from ..kernels import state
from ..kernels.driving.iterates import Iterates, Norms, begin
from ..kernels.driving.review import review
from ..kernels.loop import Corrections, Loop, iterate
from ..kernels.residuals.whiteners import apply_whitener
from ..kernels.state import COLUMNS, NEVER, ROWS, Run, Task, Tolerances
from ..kernels.stopping.judge import Records
from ..kernels.stopping.schedule import Schedule
from ..kernels.toolchain.compiler import INTERPRETED, specialised
from ..kernels.toolchain.numba_private import fingerprint
from .accuracy import (
    SQUARABLE,
    UNEVEN_FOR_LEAST_NORM,
    Polishing,
    estimate_error,
    log_sums,
    over_least,
    over_usual,
    unresolved_error,
)
from .lookout import LEAVE, SETTLE, Lookout
from .prepared import Outcome, Request, Seeds, refuse_right_hand_side
from .watchers import Sighting, Watcher

NO_NORMS = Norms(np.empty(0), np.empty(0))
_PIECE = 1e7  # flops between two returns to Python
_WIDEST = 32  # right-hand sides whose vectors stay in cache beside a tile of A
_PANEL_BYTES = 1 << 25


class Kernels(NamedTuple):
    begin: Callable[..., None]
    review: Callable[..., bool]
    iterate: Callable[..., bool]


class Workspace(NamedTuple):
    """All that one thread changes."""

    iterates: Iterates
    records: Records
    corrections: Corrections
    loop: Loop


_SPECIALISED: dict[bytes, Kernels] = {}


class IterativePlan(Iteration):
    @lazy
    def _pools(self) -> dict[tuple[np.dtype[Any], int], list[tuple[Workspace, Kernels]]]:
        return {}

    @property
    def panel_width(self) -> int:
        """Right-hand sides can share one loop if it keeps nothing across a stopping test."""
        if self.accelerate or self.rule._keeps_order:
            return 1
        height, width = self.problem.shape
        return max(min(_WIDEST, _PANEL_BYTES // (32 * height + 56 * width + 1)), 1)

    @property
    def column_squares(self) -> Array:
        return self.problem.squares(True)

    def new_workspace(self, dtype: np.dtype[Any], columns: int) -> Workspace:
        iterates = new_iterates(self.problem, dtype, columns)
        corrections = new_corrections(self, iterates.x.dtype, columns)
        return Workspace(
            iterates, all_records(columns), corrections, new_loop(self, dtype.kind == "c")
        )

    def _kernels(self, work: Workspace) -> Kernels:
        """Numba takes longer to find the types of these arguments than a small solve takes to run.

        So they are found once. The parts in the key fix the types of all the rest.
        """
        equations, sketching = self.equations, self.sketching
        iterates, records, corrections, loop = work
        varying = equations.matrix, sketching.whitener, loop.system, loop.rule, loop.search
        key = None if INTERPRETED else fingerprint((*varying, iterates.cell))
        if key is None:
            return Kernels(begin, review, iterate)
        if key not in _SPECIALISED:
            _SPECIALISED[key] = Kernels(
                specialised(
                    begin, equations, iterates, records, Tolerances(0.0, 0.0, 0, True, True), True
                ),
                specialised(review, equations, sketching, NO_NORMS, iterates, records, corrections),
                specialised(iterate, loop, records, corrections, 0, 0.0),
            )
        return _SPECIALISED[key]

    def run(
        self,
        b: Array,
        x0: Array | None,
        request: Request,
        seeds: Seeds,
        watcher: Watcher | None = None,
        lookout: Lookout | None = None,
    ) -> Outcome:
        columns = 1 if b.ndim == 1 else b.shape[1]
        pool = self._pools.setdefault((request.dtype, columns), [])
        try:
            work, kernels = pool.pop()
        except IndexError:
            work = self.new_workspace(request.dtype, columns)
            kernels = self._kernels(work)
        iterates, records = work.iterates, work.records
        iterates.b[:] = b.T
        if x0 is not None:
            iterates.x[:] = x0.T
        if self.rule._random:
            records.runs["random"] = seeds()
        records.tasks["persistent"] = request.sweeps is not None
        if request.to_rounding_level:
            iterates.column_squares[:] = self.column_squares
        kernels.begin(self.equations, iterates, records, request.tolerances, x0 is None)
        if state.NOT_FINITE in records.runs["status"].tolist():
            refuse_right_hand_side(b, x0)
        polishing = self._drive(work, kernels, request, watcher, lookout)
        outcome = outcome_of(iterates, records, b.ndim == 1)
        if request.to_rounding_level and outcome.status <= state.LEAST_SQUARES:
            self.assess(outcome, iterates, records, polishing)
        pool.append((work, kernels))
        return outcome

    def _drive(
        self,
        work: Workspace,
        kernels: Kernels,
        request: Request,
        watcher: Watcher | None,
        lookout: Lookout | None,
    ) -> Polishing:
        iterates, records, corrections, loop = work
        norms = self.problem.norms if request.to_rounding_level else NO_NORMS
        arguments = self.equations, self.sketching, norms, iterates, records, corrections
        runs, tasks, polishing = records.runs, records.tasks, Polishing()

        def sighting() -> Sighting:
            """x and its residual, without a test."""
            reason, runs["reason"] = runs["reason"][0], state.NOT_DUE
            kernels.review(*arguments)
            runs["reason"] = reason
            return sighting_of(iterates, records)

        going = kernels.review(*arguments)
        if watcher is not None:
            watcher.enter(self, sighting_of(iterates, records))
        while going:
            pause = min(NEVER if each is None else each.pause for each in (watcher, lookout))
            due = kernels.iterate(loop, records, corrections, pause, _PIECE)
            if watcher is not None:
                watcher.follow(records)
                if runs["iterations"][0] >= watcher.pause and watcher.look(self, sighting()):
                    runs["status"] = state.STOPPED
                    break
            if request.cancelled is not None and request.cancelled.is_set():
                raise KeyboardInterrupt
            if lookout is not None and not due and runs["iterations"][0] >= lookout.pause:
                if consult(lookout, records, self.sketching.limits.rounding) == LEAVE:
                    sighting()
                    runs["status"] = state.TOO_SLOW
                    break
                due = runs["reason"][0] != state.NOT_DUE
            if due:
                going = kernels.review(*arguments)
                if tasks["accepted_at"][0] >= 0:
                    polishing.note_accepted(iterates.x[0], tasks["residual"][0])
                    if lookout is not None:
                        lookout.note_accepted(tasks["accepted_at"][0])
        return polishing

    @lazy
    def imbalance(self) -> float:
        """The κ that uneven norms suggest, and that the plan has not scaled away."""
        rows, columns = self.problem.squares(False), self.column_squares + self.problem.damp**2
        if len(rows) < len(columns):
            return max(over_least(rows + self.problem.damp**2), over_usual(log_sums(columns)))
        scaled = self.sketches.side == COLUMNS and not self.rule._keeps_scale
        # In a square system every row counts, however light.
        by_rows = over_least(rows) if len(rows) == len(columns) else over_usual(log_sums(rows))
        return max(by_rows, 1.0 if scaled else over_least(columns))

    def assess(
        self, outcome: Outcome, iterates: Iterates, records: Records, polishing: Polishing
    ) -> None:
        """Estimate the error of a thorough solve that has converged."""
        task: Task = state.read(records.tasks)
        # G has a unit diagonal on average, and is A itself or a Gram matrix.
        condition = 1 / max(records.runs["least_curvature"][0], 1e-300)
        condition = max(condition if self.sketches.hermitian else math.sqrt(condition), 1.0)
        fits = task.misfit <= self.sketching.limits.rounding
        imbalance = noise = weight = 0.0
        if not fits:
            weight = math.sqrt(iterates.column_squares @ abs(iterates.x[0]) ** 2)
            imbalance, noise = self.imbalance, task.residual / (weight + task.residual)
        outcome.error, outcome.doubtful = estimate_error(
            self.problem.epsilon, condition, imbalance, task.misfit, noise, task.verified, fits
        )
        outcome.doubtful |= condition > SQUARABLE and not self.sketches.hermitian
        if len(self.sketching.null_space):
            outcome.doubtful |= over_least(self.column_squares) > UNEVEN_FOR_LEAST_NORM
        if not task.verified:
            x, limits = iterates.x[0], self.sketching.limits
            unresolved = unresolved_error(
                limits, task.residual, task.least_gradient, weight, norm(x)
            )
            outcome.error = max(outcome.error, polishing.error(x, task.residual), unresolved)

    def expected_loss(self, residual: Array, squared_norm: Callable[[Array], float]) -> float:
        if self.accelerate or self.bounded:
            return math.nan
        sketches, sketched = self.sketches, np.empty(self.sketches.size, residual.dtype)
        source = self.problem.times(residual, True) if sketches.side == COLUMNS else residual
        apply_whitener(self.sketching.whitener, source, sketched)
        losses = abs(sketched) ** 2
        if sketches.starts is not None:
            losses = np.add.reduceat(losses, sketches.starts[:-1])
        return self.rule._expected_loss(losses, sketches)

    @property
    def hands_over(self) -> bool:
        return self.sketches.side == ROWS and self.count > 1 and not self.accelerate


def consult(lookout: Lookout, records: Records, rounding: float) -> int:
    """Ask whether to go on. If the run is to settle for what it has, make its last test due."""
    run: Run = state.read(records.runs)
    task: Task = state.read(records.tasks)
    schedule: Schedule = state.read(records.schedules)
    further = rounding / task.rtol if task.to_rounding_level and task.misfit == math.inf else 1.0
    advice = lookout.look(
        run.iterations, schedule.lowest, max(further * schedule.goal, schedule.floor)
    )
    if advice == SETTLE:
        records.tasks["give_up"], records.runs["reason"] = True, state.PERIODIC
    return advice


def sighting_of(iterates: Iterates, records: Records) -> Sighting:
    run: Run = state.read(records.runs)
    task: Task = state.read(records.tasks)
    counts = run.iterations, run.index, run.step_flops, task.plain_residual
    return Sighting(*counts, iterates.x[0], iterates.b[0], task.x_unit, task.b_unit)


def outcome_of(iterates: Iterates, records: Records, single: bool) -> Outcome:
    run: Run = state.read(records.runs) if single else records.runs.copy().view(np.recarray)
    task: Task = state.read(records.tasks) if single else records.tasks.copy().view(np.recarray)
    x = (iterates.x[0] if single else iterates.x.T) * task.x_unit
    return Outcome(
        x.astype(iterates.cell.dtype, copy=False),
        run.status,
        task.cause,
        run.iterations,
        task.plain_residual * task.b_unit,
        task.residual / (task.reference + (task.reference == 0)),
        run.step_flops + task.test_flops,
    )
