"""Many right-hand sides: panels of columns, spread over threads.

A factor's panels are cut without regard to ``workers``, because the rounding of a matrix-matrix
product depends on its shape. In the loop, a column's arithmetic ignores its neighbours.
"""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._input.checks import Array
from .._planning.planner import Planner
from .._run.prepared import Outcome, Prepared, Request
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
        planner.operand.survey()
        self._first = planner.first(count)
        self.x = np.empty((count, planner.operand.shape[1]), request.dtype).T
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

    def _solve_panel(self, panel: slice) -> int:
        columns = left = np.arange(*panel.indices(len(self.status)))
        with np.errstate(all="ignore"):
            if len(columns) > 1:
                arguments = self._b[:, panel], self._start(panel), self._request
                outcome = self._first.run(*arguments, lambda: self._seeds[panel])
                self._store(panel, outcome)
                left = columns[~np.broadcast_to(outcome.is_final, len(columns))]
                if None not in self._planner.options[:2]:  # there is no other plan
                    for column in left[:1].tolist():
                        self.alone[column] = self._first, _column_of(outcome, column - columns[0])
                    return len(columns)
            for column in left.tolist():
                self._solve_column(column)
        return len(columns)

    def _solve_column(self, column: int) -> None:
        arguments = self._b[:, column], self._start(column), self._request
        plan, outcome, _ = self._planner.solve(
            *arguments, lambda: self._seeds[column], None, len(self.status)
        )
        self._store(column, outcome)
        outcome.x = self.x[:, column]
        self.alone[column] = plan, outcome

    def solve(self, workers: int, bar: ProgressBar | None) -> None:
        count, width = len(self.status), self._first.panel_width
        if not isinstance(self._first, FactoredPlan):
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
        finally:
            if pool is not None:
                assert self._request.cancelled is not None
                self._request.cancelled.set()
                pool.shutdown(cancel_futures=True)
        self.served[self._first] -= len(self.alone)
        self.served.update(plan for _, (plan, _) in sorted(self.alone.items()))


def _column_of(outcome: Outcome, column: int) -> Outcome:
    numbers = (getattr(outcome, name) for name in Outcome.__slots__[1:])  # type: ignore[attr-defined]
    width = outcome.x.shape[1]
    return Outcome(
        outcome.x[:, column], *(np.broadcast_to(each, width)[column] for each in numbers)
    )
