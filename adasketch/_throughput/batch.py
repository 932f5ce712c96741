"""Many right-hand sides: panels of columns, spread over threads.

A factor's panels are cut without regard to ``workers``, because the rounding of a matrix-matrix
product depends on its shape. In the loop, a column's arithmetic ignores its neighbours.
"""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._input.checks import Array, require_finite
from .._input.precision import flop_weight
from .._planning.planner import Planner
from .._result import Result, Status
from .._run.accuracy import FEW_DIGITS
from .._run.active_set import ActiveSetPlan
from .._run.messages import describe
from .._run.prepared import Outcome, Prepared, Request, has_failed
from .._run.refinement import FactoredPlan
from .._run.watchers import ProgressBar


class Batch:
    """Solves for each column of ``b``. Those that a panel leaves unfinished go on ``alone``."""

    def __init__(
        self, planner: Planner, b: Array, x0: Array | None, seeds: Array, request: Request
    ) -> None:
        self._planner, self._b, self._x0, self._seeds = planner, b, x0, seeds
        self._request = request._replace(cancelled=threading.Event())
        count = b.shape[1]
        planner.problem.survey()
        self._first = planner.brief() if request.is_brief else planner.first(count)
        named = None not in planner.options[:2]
        self._has_one_plan = named or isinstance(self._first, ActiveSetPlan)
        self.x = np.empty((count, planner.problem.shape[1]), request.dtype).T
        self.status, self.iterations = np.empty((2, count), np.int64)
        self.residual_norm, self.flops = np.empty((2, count))
        self.alone: dict[int, tuple[Prepared, Outcome]] = {}
        self.served = Counter({self._first: count})

    def _store(self, index: int | slice, outcome: Outcome) -> None:
        self.x[:, index], self.status[index] = outcome.x, outcome.status
        self.iterations[index], self.flops[index] = outcome.iterations, outcome.flops
        self.residual_norm[index] = outcome.residual_norm

    def _start(self, index: int | slice) -> Array | None:
        return None if self._x0 is None else self._x0[:, index]

    def _request_for(self, column: int) -> Request:
        noise = self._request.noise
        return (
            self._request._replace(noise=float(noise[column])) if np.ndim(noise) else self._request
        )

    def _solve_panel(self, panel: slice) -> int:
        columns = left = np.arange(*panel.indices(len(self.status)))
        with np.errstate(all="ignore"):
            if len(columns) > 1:
                arguments = self._b[:, panel], self._start(panel), self._request
                outcome = self._first.run(*arguments, lambda: self._seeds[panel])
                self._store(panel, outcome)
                left = columns[~np.broadcast_to(outcome.is_final, len(columns))]
                if self._has_one_plan:
                    for column in left[:1].tolist():
                        self.alone[column] = self._first, _column_of(outcome, column - columns[0])
                    return len(columns)
            for column in left.tolist():
                self._solve_column(column)
        return len(columns)

    def _solve_column(self, column: int) -> None:
        arguments = self._b[:, column], self._start(column), self._request_for(column)
        plan, outcome, _ = self._planner.solve(
            *arguments, lambda: self._seeds[column], None, len(self.status)
        )
        self._store(column, outcome)
        outcome.x = self.x[:, column]
        self.alone[column] = plan, outcome

    def _name_column_with_nan(self) -> None:
        for name, given in ("b", self._b), ("x0", self._x0):
            if given is not None:
                for column in np.flatnonzero(~np.isfinite(given.sum(axis=0))).tolist():
                    require_finite(name, given[:, column], f" in column {column}")

    def solve(self, workers: int, bar: ProgressBar | None) -> None:
        count, width = len(self.status), self._first.panel_width
        if isinstance(self._first, ActiveSetPlan):  # each worker has a factor of its own
            workers = int(min(workers, self._first.most_workers))
        if self._request.is_brief:
            width = 1
        elif not isinstance(self._first, FactoredPlan | ActiveSetPlan):
            # An iterative default looks at the pace of each column.
            width = 1 if self._planner.is_default else max(min(width, -(-count // workers)), 1)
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
        self.served[self._first] -= len(self.alone)
        self.served.update(plan for _, (plan, _) in sorted(self.alone.items()))

    def result(self) -> tuple[Result, bool, Prepared]:
        """Also whether some x has few sure digits, and the plan that served most columns."""
        count = len(self.status)
        failed, weight = np.flatnonzero(has_failed(self.status)), flop_weight(self._request.dtype)
        converged = np.count_nonzero(self.status <= Status.LEAST_SQUARES)
        unsure = [c for c, (_, outcome) in sorted(self.alone.items()) if outcome.error > FEW_DIGITS]
        message = f"All {count} right-hand sides converged."
        if converged < count:
            message = f"{count - converged} of {count} right-hand sides stopped after their sweeps."
        if len(failed) or unsure:
            column = int(failed[0]) if len(failed) else unsure[0]
            detail = describe(*self.alone[column], self._request_for(column), self._planner.chosen)
            what = f"{len(failed)} of {count} did not converge" if len(failed) else message[:-1]
            message = f"{what}; column {column}: {detail}"
        usual = max(self.served, key=self.served.__getitem__)
        result = Result(
            self.x,
            bool(converged == count),
            self.status,
            message,
            self.iterations,
            self.residual_norm,
            weight * float(self.flops.sum()),
            weight * float(sum(plan.setup_flops for plan in self.served)),
            usual.plan,
            None,
        )
        return result, bool(unsure), usual


def _column_of(outcome: Outcome, column: int) -> Outcome:
    numbers = (getattr(outcome, name) for name in Outcome.__slots__[1:])  # type: ignore[attr-defined]
    width = outcome.x.shape[1]
    return Outcome(
        outcome.x[:, column], *(np.broadcast_to(each, width)[column] for each in numbers)
    )
