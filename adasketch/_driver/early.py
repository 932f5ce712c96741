"""Stopping early, which regularises: after so many sweeps, or once r is no more than noise."""

import math

from .._input.checks import Array
from .._problem.request import Request, fixed_seed
from .._steppers.sirt import SIRT
from .._steppers.stepper import Stepper
from ..kernels import state
from .drive import Answer, drive
from .watchers import Watcher

DISCREPANCY = 1.02  # ‖r‖ may exceed the noise by so much, since it can seldom fall far below it
# SIRT creeps on for ever. From so many sweeps, it gives up on a noise level that so many more
# doublings of them would not reach, even if each gained as much as the last.
_FIRST_CHECK, _DOUBLINGS = 512, 8


class _Discrepancy:
    def __init__(self, enough: float, may_give_up: bool) -> None:
        self._enough, self._earlier, self.gave_up = enough, math.inf, False
        self._next_check = _FIRST_CHECK // 2 if may_give_up else math.inf

    def is_last_sweep(self, sweeps: int, residual: float) -> bool:
        if sweeps >= self._next_check:
            self.gave_up = residual - _DOUBLINGS * (self._earlier - residual) > self._enough
            self._next_check, self._earlier = 2 * sweeps, residual
        return residual <= self._enough or self.gave_up


def drive_to_early_stop(
    stepper: Stepper, b: Array, x0: Array | None, request: Request, watcher: Watcher | None
) -> Answer:
    budget = state.NEVER if request.sweeps is None else request.sweeps * stepper.count
    maxiter = min(budget, request.maxiter)
    enough = -1.0 if request.noise is None else DISCREPANCY * request.noise
    unlimited = request.sweeps is None and not request.limited
    discrepancy = _Discrepancy(enough, unlimited and isinstance(stepper, SIRT))
    if request.noise is not None:
        start = drive(stepper, b, x0, request._replace(maxiter=0, seeds=fixed_seed))
        maxiter *= not start.residual_norm <= enough
        watcher = watcher or Watcher(request.dtype)
        watcher.is_last_sweep = discrepancy.is_last_sweep
    outcome = drive(stepper, b, x0, request._replace(maxiter=maxiter), watcher)
    if outcome.residual_norm <= enough:
        outcome.status, outcome.cause = state.SOLVED, state.AT_NOISE
    elif discrepancy.gave_up:
        outcome.status, outcome.cause = state.STALLED, state.NO_PROGRESS
    elif outcome.status == state.MAXITER and maxiter == budget:
        outcome.status, outcome.cause = state.STOPPED, state.OUT_OF_STEPS
    return Answer(stepper, outcome, stepper.setup_flops)
