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
from .._input.operand import Operand
from .._input.storage import double, frozen
from .._methods import Kaczmarz
from .._planning.options import Options
from .._result import Result, Snapshot, Status
from .._run.iterative import Request, new_iterates
from .._run.messages import describe
from .._run.watchers import answer, flop_weight, residual_norm
from .._sketching import sketch_set
from .._sketching.iteration import Stage
from .._sketching.workspace import new_engine, new_exchange
from ..kernels import state
from ..kernels.algebra.matrices import Dense, product
from ..kernels.driving.distributed import end_shared_leg, length
from ..kernels.driving.iterates import begin
from ..kernels.driving.review import ROWS, review
from ..kernels.residuals.whiteners import Scales
from ._ranks import Ranks
from ._share import Extent, Share
from ._steps import ColumnSweeps, GreedyRows


def outline(whole: Extent, width: int, damp: float) -> Operand:
    """The whole A without its entries: enough to plan for, and no room for a Gram matrix."""
    operand = Operand(np.empty((0, 0), whole.dtype), math.ldexp(damp, -whole.exponent), -1)
    operand.shape, operand.exponent = (whole.height, width), whole.exponent
    operand.frobenius = math.hypot(whole.norm, math.sqrt(width) * operand.damp)
    return operand


def _summary_stage(operand: Operand, options: Options, row: Array, level: Array) -> Stage:
    """A stage with the criteria and pace of the whole system, and the arrays of the summary."""
    method, rule = options.method, options.rule
    assert method is not None and rule is not None
    height, width = operand.shape
    operand.matrix = Dense(frozen(row[None]), 1, width, False, True)
    if isinstance(method, Kaczmarz):
        sketches = sketch_set.SketchSet(operand, method, ROWS, Scales(level), height, height)
    else:
        sketches = sketch_set.unscaled(operand, method)
    stage = Stage(sketches, rule, options.accelerate, options, 1, precise=True)
    operand.shape = 1, width
    if sketches.side == ROWS:
        sketches.size, stage.by_image = 1, True
    return stage


class Driver:
    """Setting it up does not communicate; `run` and `result` do."""

    def __init__(
        self, ranks: Ranks, share: Share, whole: Extent, summary: Operand, options: Options
    ) -> None:
        self._ranks, self._share, self._peak = ranks, share, whole.peak
        self._operand = operand = share.rescale(whole)
        held, (height, width) = double(whole.dtype), operand.shape
        self._b, self._residual = share.b.astype(held, copy=False), np.empty(height, held)
        self._row, self._level = np.zeros(width, held), np.zeros(1)
        self._stage = _summary_stage(summary, options, self._row, self._level)
        self._iterates = new_iterates(summary, whole.dtype, 1)
        self._iterates.column_squares[:] = operand.squares(True)
        engine = new_engine(self._stage, whole.dtype.kind == "c")
        exchange = new_exchange(self._stage, self._iterates.x.dtype, 1)
        self._pace, self._exchange, self._runs = engine.pace, exchange, exchange.runs
        self._run, self._test_flops = self._runs[0], 0.0
        self._steps = (
            GreedyRows(ranks, operand, engine, exchange, self._residual, whole.longest)
            if isinstance(options.method, Kaczmarz)
            else ColumnSweeps(ranks, operand, engine, exchange)
        )

    def run(
        self, request: Request, stops: Callable[[Snapshot], bool] | None, every: int | None
    ) -> None:
        """``stops`` is asked every so many steps, and must give all ranks the same answer."""
        run, every = self._run, every or max(self._stage.sketches.count, 1)
        pause = every if stops else math.inf
        self._begin(request)
        while run["status"] == state.RUNNING:
            if run["reason"] != state.NOT_DUE:
                self._test()
                continue
            self._advance(pause)
            if stops and run["iterations"] >= pause:
                now = int(run["iterations"])
                pause = (now // every + 1) * every
                self._measure()
                seen = state.read(self._runs)
                if stops(Snapshot(answer(self._iterates, seen), now, residual_norm(seen))):
                    run["status"] = state.STOPPED
        self._agree()
        self._ranks.share(self._iterates.x)

    def result(self, chosen: bool) -> Result:
        run, stage, weight = (
            state.read(self._runs),
            self._stage,
            flop_weight(self._iterates.cell.dtype),
        )
        counts = self._ranks.gather((self._steps.flops + self._test_flops, self._operand.entries))
        flops, entries = map(sum, zip(*counts, strict=True))
        status, size = Status(run.status), self._ranks.size
        return Result(
            answer(self._iterates, run),
            status <= Status.LEAST_SQUARES,
            status,
            describe(stage, run, chosen),
            run.iterations,
            residual_norm(run),
            weight * flops,
            weight * 4.0 * entries,
            dataclasses.replace(stage.plan, residuals=f"rows on {size} rank{'s' * (size != 1)}"),
            None,
        )

    def _agree(self) -> None:
        self._ranks.share(self._runs.view(np.uint8))

    def _review(self) -> None:
        self._run["from_zero"] = True  # the summary's b is its residual, whatever x is
        review(self._stage.equations, self._stage.frame, self._iterates, self._exchange)

    def _begin(self, request: Request) -> None:
        iterates, x0 = self._iterates, self._share.x0
        self._ranks.add(iterates.column_squares)
        iterates.b[:], iterates.x[:] = self._peak, 0 if x0 is None else x0  # to choose units by
        begin(self._stage.equations, iterates, self._runs, *request[:4], x0 is None)
        self._agree()
        self._b *= 1 / self._run["b_unit"]
        self._run["reference"] = self._ranks.norm(length(self._b))

    def _advance(self, pause: float) -> None:
        """Step to the end of a leg, or to the pause."""
        run, leg = self._run, self._pace.leg
        if run["restart"]:
            self._steps.restart()
        room = min(pause, run["maxiter"]) - run["iterations"]
        made, idle = self._steps.advance(int(min(leg - run["leg_steps"], room)))
        run["iterations"] += made
        run["leg_steps"] += made
        if idle or run["leg_steps"] >= leg:
            end_shared_leg(self._pace, self._runs, *self._steps.sums(), idle)
            self._agree()
        elif run["iterations"] >= run["maxiter"]:
            run["reason"] = state.PERIODIC

    def _measure(self) -> float:
        """Bring x up to date, and recompute r = b − Ax. Returns ‖r‖."""
        run, x, reason = self._run, self._iterates.x[0], self._run["reason"]
        if reason not in (state.START, state.FINAL):
            np.multiply(self._steps.move(), run["scale"], out=self._exchange.moves[0])
            run["reason"] = state.NOT_DUE
            self._review()
            run["reason"] = reason
        self._ranks.share(x)
        product(self._operand.matrix, False, x, self._residual)
        np.subtract(self._b, self._residual, out=self._residual)
        size = run["plain_residual"] = self._ranks.norm(length(self._residual))
        run["residual"] = math.hypot(size, self._stage.equations.damp * length(x))
        return size

    def _test(self) -> None:
        size = self._iterates.b[:] = self._measure()
        product(self._operand.matrix, True, self._residual, self._row)
        self._ranks.add(self._row)
        self._row.view(np.float64)[:] /= size or 1
        if isinstance(self._steps, GreedyRows):
            level = self._ranks.norm(length(self._steps.sketched_residual()))
            self._level[0] = level / (size or 1)
        self._test_flops += 4 * self._operand.entries
        self._review()
        self._agree()
