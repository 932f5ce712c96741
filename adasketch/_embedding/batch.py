"""One call on a planned problem. Several right-hand sides go in panels, spread over threads.

A factor's panels are cut without regard to ``workers``, because the rounding of a matrix-matrix
product depends on its shape. In the loop, a column's arithmetic ignores its neighbours.
"""

import contextlib
from collections import Counter
from typing import Any

import numpy as np

from .._driver.drive import drive
from .._driver.messages import describe
from .._driver.report import Reported, report, with_warnings
from .._driver.watchers import ProgressBar
from .._input.checks import Array, as_numbers, require_finite
from .._input.storage import column_panels
from .._input.workers import allowing, count_workers
from .._planning.call import Call, check_unknowns, request_for, watcher_for
from .._planning.planner import Planner
from .._problem.request import Request
from .._result import Status
from .._steppers.iteration import FEW_DIGITS
from .._steppers.stepper import Outcome, Stepper
from .many import Many


def solve_planned(planner: Planner, given_b: Any, call: Call) -> Reported:
    b, problem = as_numbers("b", given_b), planner.problem
    height, width = problem.shape
    if b.ndim not in (1, 2) or len(b) != height:
        raise ValueError(
            f"b must have shape ({height},) or ({height}, k) for A of shape {problem.shape}; "
            f"got {b.shape}"
        )
    x0 = None if call.x0 is None else check_unknowns("x0", call.x0, problem.shape, b)
    request, workers = request_for(planner, b, x0, call), count_workers(call.workers)
    watcher = watcher_for(planner, b, request, call)
    bar = None if watcher is None else watcher.bar
    with bar or contextlib.nullcontext(), np.errstate(all="ignore"):
        if b.ndim == 2:
            starts = None if x0 is None else np.broadcast_to(x0.T, (b.shape[1], width)).T
            return Batch(planner, problem.weigh(b), starts, request).solve(workers, bar)
        with allowing(workers):
            answer = planner.answer(problem.weigh(b), x0, request, watcher)
        if bar is not None:
            outcome = answer.outcome
            is_done = outcome.status <= Status.LEAST_SQUARES
            bar.show_residual(is_done, outcome.iterations, outcome.relative_residual)
        history = None if watcher is None else watcher.history()
        return report(answer, request, planner.options.is_open, history)


class Batch(Many):
    """Solves for each column of ``b``. Those that a panel leaves unfinished go on alone."""

    plural, singular = "right-hand sides", "column"

    def __init__(self, planner: Planner, b: Array, x0: Array | None, request: Request) -> None:
        super().__init__(b.shape[1], planner.problem.shape[1], request)
        self._planner, self._b, self._x0, self._seeds = planner, b, x0, request.seeds()
        planner.problem.survey()
        is_early = request.stops_early
        self._first = planner.for_early_stopping() if is_early else planner.first(self.count)
        self._alone: dict[int, tuple[Stepper, float]] = {}  # what made each x, and its error

    def _start(self, index: int | slice) -> Array | None:
        return None if self._x0 is None else self._x0[:, index]

    def _request_for(self, index: int | slice) -> Request:
        noise = self._request.noise
        noise = float(noise[index]) if np.ndim(noise) else noise
        return self._request._replace(noise=noise, seeds=lambda: self._seeds[index])

    def _solve_part(self, part: slice) -> None:
        left = np.arange(*part.indices(self.count))
        if len(left) > 1:
            b, x0, request = self._b[:, part], self._start(part), self._request_for(part)
            outcome = drive(self._first, b, x0, request)
            self._store(part, outcome)
            is_final = outcome.is_final | self._planner.has_one_plan(self._first)
            left = left[~np.broadcast_to(is_final, len(left))]
        for column in left.tolist():
            b, x0, request = self._b[:, column], self._start(column), self._request_for(column)
            stepper, outcome, _ = self._planner.answer(b, x0, request, columns=self.count)
            self._store(column, outcome)
            self._alone[column] = stepper, outcome.error

    def _name_column_with_nan(self) -> None:
        for name, given in ("b", self._b), ("x0", self._x0):
            if given is not None:
                for column in np.flatnonzero(~np.isfinite(given.sum(axis=0))).tolist():
                    require_finite(name, given[:, column], f" in column {column}")

    def _panel_width(self, workers: int) -> int:
        if self._request.stops_early:
            return 1
        if self._first.is_direct:
            return self._first.panel_width
        if self._planner.is_default:  # it looks at the pace of each column
            return 1
        return max(min(self._first.panel_width, -(-self.count // workers)), 1)

    def _describe(self, column: int) -> str:
        stepper, error = self._alone.get(column, (self._first, 0.0))
        outcome = Outcome(self._x[column], *self._reports.item(column))
        outcome.error = error
        return describe(stepper, outcome, self._request_for(column), self._planner.options.is_open)

    def solve(self, workers: int, bar: ProgressBar | None) -> Reported:
        workers = int(min(workers, self._first.most_workers))
        try:
            self._solve_parts(
                column_panels(1, self.count, self._panel_width(workers)), workers, bar
            )
        except ValueError:
            self._name_column_with_nan()
            raise
        alone = sorted(self._alone.items())
        served = Counter({self._first: self.count - len(alone)})
        served.update(stepper for _, (stepper, _) in alone)
        usual, setup_flops = served.most_common(1)[0][0], sum(each.setup_flops for each in served)
        result = self._result(self._x.T, usual.plan, setup_flops, self._describe)
        unsure = [column for column, (_, error) in alone if error > FEW_DIGITS]
        if unsure and result.converged:
            result.message = (
                f"{result.message[:-1]}; column {unsure[0]}: {self._describe(unsure[0])}"
            )
        return with_warnings(result, usual, self._request, bool(unsure))
