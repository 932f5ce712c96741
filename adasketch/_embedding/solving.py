"""One call on a planned problem, for one right-hand side or several."""

import contextlib
from typing import Any

import numpy as np

from .._driver.report import Reported, report
from .._input.checks import as_numbers
from .._input.workers import allowing, count_workers
from .._planning.call import Call, check_unknowns, request_for, watcher_for
from .._planning.planner import Planner
from .._result import Status
from .batch import Batch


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
