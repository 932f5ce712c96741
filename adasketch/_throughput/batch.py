"""Many right-hand sides: panels of columns, spread over threads.

Products with A are made for a whole panel by our own kernels, so no BLAS thread runs beside the
workers, and a column's arithmetic does not depend on its neighbours.
"""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._input.checks import Array, check_count
from .._planning.planner import Planner
from .._run.iterative import Request, has_failed, new_iterates, run_panel, run_plans
from .._run.watchers import ProgressBar, answer
from .._sketching.iteration import Stage
from ..kernels import state

_WIDEST = 32
_PANEL_BYTES = 1 << 25


def count_workers(workers: Any) -> int:
    count = check_count("workers", workers, -1)
    if count == 0:
        raise ValueError("workers must be at least 1, or -1 for all cores; got 0")
    if count > 0:
        return count
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Batch:
    """Solves for each row of ``b``, into a row of ``x`` and of ``runs``."""

    def __init__(
        self, planner: Planner, b: Array, x0: Array | None, seeds: Array, request: Request
    ) -> None:
        self._planner, self._b, self._x0, self._seeds = planner, b, x0, seeds
        self._request = request._replace(cancelled=threading.Event())
        self._first = next(self._stages())
        self.x = np.empty((len(b), planner.operand.shape[1]), request.dtype)
        self.runs = np.zeros(len(b), state.RUN)
        self.stages: list[Stage] = [self._first] * len(b)
        self._local = threading.local()

    def _stages(self) -> Iterator[Stage]:
        """A one-step guess that may fail on every column is not worth it for many."""
        return (stage for stage in self._planner.stages() if stage.budget or len(self._b) < 5)

    def _iterates(self, columns: int) -> Any:
        kept = vars(self._local).setdefault("iterates", {})
        if columns not in kept:
            kept[columns] = new_iterates(self._planner.operand, self._request.dtype, columns)
        return kept[columns]

    def _solve_panel(self, panel: slice) -> int:
        columns = range(len(self._b))[panel]
        left: Any = columns
        if len(columns) > 1:
            iterates, x0 = self._iterates(len(columns)), self._start(panel)
            runs = run_panel(
                self._first, iterates, self._b[panel], x0, self._seeds[panel], self._request
            )
            self.runs[panel].view(np.uint8)[:] = runs.view(np.uint8)
            np.multiply(iterates.x, runs["x_unit"][:, None], out=self.x[panel], casting="same_kind")
            unfinished = np.flatnonzero(runs["status"] >= state.MAXITER)
            left = [
                columns[c] for c in unfinished.tolist() if self._needs_more(state.read(runs, c))
            ]
        for column in left:
            self._solve_column(column)
        return len(columns)

    def _needs_more(self, run: Any) -> bool:
        named = self._planner.options.method is not None and self._planner.options.rule is not None
        return bool(run.status == state.NOT_FINITE or (has_failed(self._first, run) and not named))

    def _start(self, index: Any) -> Array | None:
        return None if self._x0 is None else self._x0[index]

    def _solve_column(self, column: int) -> None:
        iterates, b, x0 = self._iterates(1), self._b[column], self._start(column)
        self.stages[column], run, _ = run_plans(
            self._stages(), iterates, b, x0, lambda: self._seeds[column], self._request
        )
        self.runs[column], self.x[column] = run, answer(iterates, run)

    def solve(self, workers: int, bar: ProgressBar | None) -> None:
        height, width = self._planner.operand.shape
        count, wide = len(self._b), 1
        if self._first.lockstep:
            room = _PANEL_BYTES // (32 * height + 56 * width + 1)
            wide = max(min(_WIDEST, room, -(-count // workers)), 1)
        panels = [slice(first, first + wide) for first in range(0, count, wide)]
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
