"""Stopping early, which regularises: after so many sweeps, or once r is no more than noise."""

import numpy as np

from .._input.checks import Array
from ..kernels import state
from .prepared import Outcome, Prepared, Request, Seeds
from .watchers import Watcher

DISCREPANCY = 1.02  # ‖r‖ may exceed the noise by so much, since it can seldom fall far below it


def run_briefly(
    plan: Prepared,
    b: Array,
    x0: Array | None,
    request: Request,
    seeds: Seeds,
    watcher: Watcher | None,
) -> Outcome:
    budget = state.NEVER if request.sweeps is None else request.sweeps * max(plan.count, 1)
    maxiter, enough = min(budget, request.maxiter), -1.0
    if request.noise is not None:
        enough = DISCREPANCY * request.noise
        start = plan.run(b, x0, request._replace(maxiter=0), lambda: np.zeros(1, np.uint64))
        maxiter *= not start.residual_norm <= enough
        watcher = watcher or Watcher(None, None, 0, None, None, True, request.dtype)
        watcher.enough = enough
    outcome = plan.run(b, x0, request._replace(maxiter=maxiter), seeds, watcher)
    if outcome.residual_norm <= enough:
        outcome.status, outcome.cause = state.SOLVED, state.AT_NOISE
    elif outcome.status == state.MAXITER and maxiter == budget:
        outcome.status, outcome.cause = state.STOPPED, state.OUT_OF_STEPS
    return outcome
