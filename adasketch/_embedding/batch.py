"""Many right-hand sides: panels of columns, spread over threads.

A factor's panels are cut without regard to ``workers``, because the rounding of a matrix-matrix
product depends on its shape. In the loop, a column's arithmetic ignores its neighbours.
"""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._driver.drive import Answer, drive
from .._driver.messages import describe
from .._driver.report import Reported, has_failed, with_warnings
from .._driver.watchers import ProgressBar
from .._input.checks import Array, require_finite
from .._input.precision import flop_weight
from .._planning.planner import Planner
from .._problem.request import Request
from .._result import Result, Status
from .._steppers.accuracy import FEW_DIGITS
from .._steppers.stepper import Outcome


class Batch:
    """Solves for each column of ``b``. Those that a panel leaves unfinished go on ``alone``."""

    def __init__(self, planner: Planner, b: Array, x0: Array | None, request: Request) -> None:
        self._planner, self._b, self._x0, self._seeds = planner, b, x0, request.seeds()
        self._request, count = request._replace(cancelled=threading.Event()), b.shape[1]
        planner.problem.survey()
        self._first = planner.for_early_stopping() if request.stops_early else planner.first(count)
        self.x = np.empty((count, planner.problem.shape[1]), request.dtype).T
        self.status, self.iterations = np.empty((2, count), np.int64)
        self.residual_norm, self.flops = np.empty((2, count))
        self.alone: dict[int, Answer] = {}

    def _store(self, index: int | slice, outcome: Outcome) -> None:
        self.x[:, index], self.status[index] = outcome.x, outcome.status
        self.iterations[index], self.flops[index] = outcome.iterations, outcome.flops
        self.residual_norm[index] = outcome.residual_norm

    def _start(self, index: int | slice) -> Array | None:
        return None if self._x0 is None else self._x0[:, index]

    def _request_for(self, index: int | slice) -> Request:
        noise = self._request.noise
        noise = float(noise[index]) if np.ndim(noise) else noise
        return self._request._replace(noise=noise, seeds=lambda: self._seeds[index])

    @np.errstate(all="ignore")
    def _solve_panel(self, panel: slice) -> int:
        columns = left = np.arange(*panel.indices(len(self.status)))
        if len(columns) > 1:
            b, x0, request = self._b[:, panel], self._start(panel), self._request_for(panel)
            outcome = drive(self._first, b, x0, request)
            self._store(panel, outcome)
            left = columns[~np.broadcast_to(outcome.is_final, len(columns))]
            if self._planner.has_one_plan(self._first):
                for column in left[:1].tolist():  # it is kept for the message
                    failure = _column_of(outcome, column - columns[0])
                    self.alone[column] = Answer(self._first, failure, 0.0)
                return len(columns)
        for column in left.tolist():
            b, x0, request = self._b[:, column], self._start(column), self._request_for(column)
            answer = self._planner.answer(b, x0, request, columns=len(self.status))
            self._store(column, answer.outcome)
            answer.outcome.x = self.x[:, column]
            self.alone[column] = answer
        return len(columns)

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
        return max(min(self._first.panel_width, -(-len(self.status) // workers)), 1)

    def solve(self, workers: int, bar: ProgressBar | None) -> Reported:
        workers = int(min(workers, self._first.most_workers))
        count, width = len(self.status), self._panel_width(workers)
        panels = [slice(first, first + width) for first in range(0, count, width)]
        pool = ThreadPoolExecutor(workers) if workers > 1 else None
        try:
            done = 0
            for solved in (pool.map if pool else map)(self._solve_panel, panels):
                done += solved
                if bar is not None:
                    bar.show(done / count, f"{done} of {count} right-hand sides")
        except ValueError:
            self._name_column_with_nan()
            raise
        finally:
            if pool is not None:
                assert self._request.cancelled is not None
                self._request.cancelled.set()
                pool.shutdown(cancel_futures=True)
        return self._report()

    def _report(self) -> Reported:
        count, alone = len(self.status), sorted(self.alone.items())
        failed = np.flatnonzero(has_failed(self.status)).tolist()
        unsure = [column for column, answer in alone if answer.outcome.error > FEW_DIGITS]
        converged = np.count_nonzero(self.status <= Status.LEAST_SQUARES)
        message = f"All {count} right-hand sides converged."
        if converged < count:
            message = f"{count - converged} of {count} right-hand sides stopped after their sweeps."
        if failed or unsure:
            column = (failed or unsure)[0]
            stepper, outcome, _ = self.alone[column]
            chosen = self._planner.options.is_open
            detail = describe(stepper, outcome, self._request_for(column), chosen)
            what = f"{len(failed)} of {count} did not converge" if failed else message[:-1]
            message = f"{what}; column {column}: {detail}"
        served = Counter({self._first: count - len(alone)})
        served.update(answer.stepper for _, answer in alone)
        usual, weight = max(served, key=served.__getitem__), flop_weight(self._request.dtype)
        result = Result(
            x=self.x,
            converged=bool(converged == count),
            status=self.status,
            message=message,
            iterations=self.iterations,
            residual_norm=self.residual_norm,
            flops=weight * float(self.flops.sum()),
            setup_flops=weight * float(sum(stepper.setup_flops for stepper in served)),
            plan=usual.plan,
            history=None,
        )
        return with_warnings(result, usual, self._request, bool(unsure))


def _column_of(outcome: Outcome, column: int) -> Outcome:
    numbers = (getattr(outcome, name) for name in Outcome.__slots__[1:])  # type: ignore[attr-defined]
    width = outcome.x.shape[1]
    return Outcome(
        outcome.x[:, column], *(np.broadcast_to(each, width)[column] for each in numbers)
    )
