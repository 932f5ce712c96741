"""Runs one plan over MPI ranks, under the serial stopping test.

That test needs of A and b only ‖r‖, Aᴴr and the level of the losses. So it is shown a *summary*:
the one equation with residual ‖r‖ and row (Aᴴr)ᴴ/‖r‖, which has the same gradient.

The MPI standard gives all ranks the same sum, but libraries have failed to, and processors of two
kinds round a kernel differently. So rank 0's x is the one tested, and its record of the run
replaces the others' before any branch is taken on it.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._input.checks import Array
from .._input.precision import double, flop_weight
from .._input.storage import frozen
from .._methods import Kaczmarz
from .._planning.options import Options
from .._problem.problem import Problem
from .._problem.stored import StoredProblem
from .._result import Result, Snapshot, Status
from .._run.accuracy import Polishing, log_sums, over_least, over_usual
from .._run.iterative import NO_NORMS, IterativePlan, consult, outcome_of, sighting_of
from .._run.lookout import Lookout
from .._run.messages import describe
from .._run.prepared import Request
from .._sketching import sketch_set
from ..kernels import state
from ..kernels.algebra.matrices import Dense, product
from ..kernels.driving.distributed import end_shared_leg, length
from ..kernels.driving.iterates import begin
from ..kernels.driving.review import review
from ..kernels.residuals.whiteners import Scales
from ..kernels.state import ROWS
from ._ranks import Ranks
from ._share import Extent, Share
from ._steps import ColumnSweeps, GreedyRows


def outline(whole: Extent, width: int, damp: float) -> Problem:
    """The whole A without its entries: enough to plan for, and no room for a Gram matrix."""
    problem = StoredProblem(
        np.empty((0, 0), whole.dtype), math.ldexp(damp, -whole.exponent), None, -1
    )
    problem.shape, problem.exponent = (whole.height, width), whole.exponent
    problem.frobenius = math.hypot(whole.norm, math.sqrt(width) * problem.damp)
    return problem


def _summary_plan(problem: Problem, options: Options, row: Array, level: Array) -> IterativePlan:
    """A plan with the limits and pace of the whole system, and the arrays of the summary."""
    method, rule = options.method, options.rule
    assert method is not None and rule is not None
    height, width = problem.shape
    problem.matrix = Dense(frozen(row[None]), 1, width, False, True)
    if isinstance(method, Kaczmarz):
        sketches = sketch_set.SketchSet(problem, method, ROWS, Scales(level), height, height)
    else:
        sketches = sketch_set.unscaled(problem, method)
    plan = IterativePlan(
        sketches, rule, options.accelerate, options.relaxation, options.bounds, 1, True
    )
    if sketches.side == ROWS:
        sketches.size, plan.by_image = 1, True
    return plan


class Driver:
    """Setting it up does not communicate; `run` and `result` do."""

    def __init__(
        self, ranks: Ranks, share: Share, whole: Extent, summary: Problem, options: Options
    ) -> None:
        self._ranks, self._share, self._peak = ranks, share, whole.peak
        self._problem = problem = share.rescale(whole)
        held, (height, width) = double(whole.dtype), problem.shape
        self._b, self._residual = share.b.astype(held, copy=False), np.empty(height, held)
        self._row, self._level, self._norms = np.zeros(width, held), np.zeros(1), NO_NORMS
        self._plan = _summary_plan(summary, options, self._row, self._level)
        shape, summary.shape = summary.shape, (1, width)
        self._iterates, self._records, self._corrections, loop = self._plan.new_workspace(
            whole.dtype, 1
        )
        summary.shape = shape
        self.column_squares = self._iterates.column_squares
        self.column_squares[:] = problem.squares(True)
        runs, self._test_flops, self._polishing = self._records.runs, 0.0, Polishing()
        self._run, self._task = runs[0], self._records.tasks[0]
        self._steps = (
            GreedyRows(ranks, problem, loop, runs, self._residual, whole.longest)
            if isinstance(options.method, Kaczmarz)
            else ColumnSweeps(ranks, problem, loop, runs, self._corrections)
        )

    def run(
        self, request: Request, stops: Callable[[Snapshot], bool] | None, every: int | None
    ) -> None:
        """``stops`` is asked every so many steps, and must give all ranks the same answer."""
        run, every = self._run, every or max(self._plan.count, 1)
        pause = every if stops else math.inf
        lookout = Lookout(lambda _: False, lambda: False, self._plan.count)  # nothing is factored
        self._begin(request)
        while run["status"] == state.RUNNING:
            if run["reason"] != state.NOT_DUE:
                self._test()
                if self._task["accepted_at"] >= 0:
                    lookout.note_accepted(self._task["accepted_at"])
                    self._polishing.note_accepted(self._iterates.x[0], self._task["residual"])
                continue
            self._advance(pause)
            if stops and run["iterations"] >= pause:
                pause = (int(run["iterations"]) // every + 1) * every
                self._measure()
                if stops(sighting_of(self._iterates, self._records).snapshot(request.dtype)):
                    run["status"] = state.STOPPED
            is_due = run["reason"] != state.NOT_DUE
            if request.to_rounding_level and not is_due and run["iterations"] >= lookout.pause:
                consult(lookout, self._records, self._plan.sketching.limits.rounding)
                self._agree()
        self._agree()
        self._ranks.share(self._iterates.x)

    def result(self, request: Request, chosen: bool) -> tuple[Result, float]:
        """Also the estimated error of a thorough solve."""
        plan, outcome = self._plan, outcome_of(self._iterates, self._records, True)
        if request.to_rounding_level and outcome.status <= state.LEAST_SQUARES:
            plan.imbalance = self._imbalance()
            plan.assess(outcome, self._iterates, self._records, self._polishing)
            outcome.error = self._ranks.gather(outcome.error)[0]
        counts = self._ranks.gather((self._steps.flops + self._test_flops, self._problem.entries))
        flops, entries = map(sum, zip(*counts, strict=True))
        status, size, weight = Status(outcome.status), self._ranks.size, flop_weight(request.dtype)
        result = Result(
            outcome.x,
            status <= Status.LEAST_SQUARES,
            status,
            describe(plan, outcome, request, chosen),
            outcome.iterations,
            outcome.residual_norm,
            weight * flops,
            weight * 4.0 * entries,
            dataclasses.replace(plan.plan, residuals=f"rows on {size} rank{'s' * (size != 1)}"),
            None,
        )
        return result, outcome.error

    def _imbalance(self) -> float:
        """As for a tall A on one machine; a wide one is judged by the usual column."""
        rows, summary = log_sums(self._problem.squares(False)), self._plan.problem
        self._ranks.add(rows)
        columns, (height, width) = self.column_squares + summary.damp**2, summary.shape
        by_columns = over_least(columns) if height >= width else over_usual(log_sums(columns))
        return max(over_usual(rows), by_columns)

    def _agree(self) -> None:
        shared = np.concatenate([records.view(np.uint8) for records in self._records])
        self._ranks.share(shared)
        for records in self._records:
            records.view(np.uint8)[:], shared = shared[: records.nbytes], shared[records.nbytes :]

    def _review(self) -> None:
        self._task["from_zero"] = True  # the summary's b is its residual, whatever x is
        plan, arguments = self._plan, (self._iterates, self._records, self._corrections)
        review(plan.equations, plan.sketching, self._norms, *arguments)

    def _begin(self, request: Request) -> None:
        iterates, x0, task = self._iterates, self._share.x0, self._task
        self._ranks.add(iterates.column_squares)
        iterates.b[:], iterates.x[:] = self._peak, 0 if x0 is None else x0  # to choose units by
        begin(self._plan.equations, iterates, self._records, request.tolerances, x0 is None)
        self._agree()
        self._b *= 1 / task["b_unit"]
        task["reference"] = self._ranks.norm(length(self._b))
        if request.to_rounding_level:  # the summary has no rows to weigh, so that is done here
            self._norms = NO_NORMS._replace(balanced_columns=self._problem.norms[1].copy())
            self._ranks.add(self._norms.balanced_columns)
            task["row_reference"] = self._row_norm(self._b)

    def _row_norm(self, vector: Array) -> float:
        return self._ranks.norm(length(vector * np.sqrt(self._problem.norms.inverse_rows)))

    def _advance(self, pause: float) -> None:
        """Step to the end of a leg, or to the pause."""
        run, leg = self._run, self._plan.leg
        if run["restart"]:
            self._steps.restart()
        room = min(pause, run["maxiter"]) - run["iterations"]
        made, idle = self._steps.advance(int(min(leg - run["leg_steps"], room)))
        run["iterations"] += made
        run["leg_steps"] += made
        if idle or run["leg_steps"] >= leg:
            end_shared_leg(self._plan.pace, self._records, *self._steps.sums(), idle)
            self._agree()
        elif run["iterations"] >= run["maxiter"]:
            run["reason"] = state.PERIODIC

    def _measure(self) -> float:
        """Bring x up to date, and recompute r = b − Ax. Returns ‖r‖."""
        run, x, reason = self._run, self._iterates.x[0], self._run["reason"]
        if reason not in (state.START, state.FINAL):
            np.multiply(self._steps.move(), run["scale"], out=self._corrections.moves[0])
            run["reason"] = state.NOT_DUE
            self._review()
            run["reason"] = reason
        self._ranks.share(x)
        product(self._problem.matrix, False, x, self._residual)
        np.subtract(self._b, self._residual, out=self._residual)
        size = self._task["plain_residual"] = self._ranks.norm(length(self._residual))
        self._task["residual"] = math.hypot(size, self._plan.equations.damp * length(x))
        return size

    def _test(self) -> None:
        size = self._iterates.b[:] = self._measure()
        if self._task["to_rounding_level"]:
            self._task["row_residual"] = self._row_norm(self._residual)
            if self._task["row_reference"] == 0:
                self._task["row_reference"] = self._task["row_residual"]
        product(self._problem.matrix, True, self._residual, self._row)
        self._ranks.add(self._row)
        self._row.view(np.float64)[:] /= size or 1
        if isinstance(self._steps, GreedyRows):
            level = self._ranks.norm(length(self._steps.sketched_residual()))
            self._level[0] = level / (size or 1)
        self._test_flops += 4 * self._problem.entries
        self._review()
        self._agree()
