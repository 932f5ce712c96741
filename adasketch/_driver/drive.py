"""The one loop in Python, and the way from one stepper to the next."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._input.checks import Array
from .._problem.request import Request, default_rtol
from .._steppers.stepper import Outcome, Stepper
from ..kernels import state
from ..kernels.state import NEVER
from .monitor import LEAVE, SETTLE, ConvergenceMonitor
from .watchers import Watcher


def drive(
    stepper: Stepper,
    b: Array,
    x0: Array | None,
    request: Request,
    watcher: Watcher | None = None,
    monitor: ConvergenceMonitor | None = None,
) -> Outcome:
    """Run one stepper to its end, or until the watcher or the monitor ends it."""
    run = stepper.start(b, x0, request)
    if watcher is not None:
        watcher.enter(stepper, run.observe())
    while run.is_running:
        pause = NEVER if watcher is None else watcher.pause
        is_due = run.advance(pause if monitor is None else min(pause, monitor.pause))
        if request.cancelled is not None and request.cancelled.is_set():
            raise KeyboardInterrupt
        if watcher is not None and run.is_running:
            watcher.follow(run)
            if run.iterations >= pause and watcher.look(stepper, run.observe()):
                run.stop(state.STOPPED)
                break
        if monitor is not None and not is_due and run.iterations >= monitor.pause:
            advice = monitor.consult(run, stepper.limits)
            if advice == LEAVE:
                run.observe()
                run.stop(state.TOO_SLOW)
            is_due = advice == SETTLE
        if is_due:
            run.test()
            if monitor is not None and request.to_rounding_level:
                monitor.note_test(run)
    return run.finish()


class Attempt(NamedTuple):
    stepper: Stepper
    monitor: ConvergenceMonitor | None = None
    hands_over: bool = False  # its x is a fit start for the next; some run off along a null space


class Answer(NamedTuple):
    stepper: Stepper  # that made x
    outcome: Outcome
    setup_flops: float  # of all that were tried


def drive_in_turn(
    attempts: Callable[[list[Outcome]], Iterator[Attempt]],
    b: Array,
    x0: Array | None,
    request: Request,
    watcher: Watcher | None,
) -> Answer:
    """Until a stepper ends the solve. ``attempts`` is shown the outcomes as they come."""
    steppers: list[Stepper] = []
    outcomes: list[Outcome] = []
    steps, start, allowed = 0, x0, request
    for stepper, monitor, hands_over in attempts(outcomes):
        if watcher is not None:
            watcher.earlier_steps = steps
        outcome = drive(stepper, b, start, allowed, watcher, monitor)
        if math.isnan(stepper.problem.frobenius) and not outcome.x.all():
            stepper.problem.survey()  # a product skips zeros, and so may have missed a NaN
        if outcome.is_final and not outcomes:
            return Answer(stepper, outcome, stepper.setup_flops)
        steppers.append(stepper)
        outcomes.append(outcome)
        if outcome.is_final or _is_last_word(stepper, outcome, request):
            break
        steps, start = steps + outcome.iterations, outcome.x if hands_over else x0
        if request.limited or not request.by_default:
            allowed = request._replace(maxiter=request.maxiter - steps)
    return _best_of(steppers, outcomes)


def _is_last_word(stepper: Stepper, outcome: Outcome, request: Request) -> bool:
    """Of a run that did not converge: whether no other stepper should be tried."""
    if outcome.status == state.MAXITER:
        return request.limited or not request.by_default
    if outcome.status == state.STALLED and outcome.cause == state.PRECISION:
        is_too_strict = request.rtol < default_rtol(request.dtype)
        return not request.by_default or (is_too_strict and stepper.is_direct)
    return outcome.status == state.STOPPED


def _best_of(steppers: list[Stepper], outcomes: list[Outcome]) -> Answer:
    """The last word stands, unless it is a failure and an earlier stepper did better."""
    stepper, best = steppers[-1], outcomes[-1]
    converged = [k for k, each in enumerate(outcomes) if each.status <= state.LEAST_SQUARES]
    has_failed = not (best.is_final or best.status == state.STOPPED)
    if has_failed and converged:
        place = min(converged, key=lambda k: outcomes[k].error)
        stepper, best = steppers[place], outcomes[place]
    elif has_failed:
        closest = min(
            outcomes[::-1], key=lambda each: np.nan_to_num(each.residual_norm, nan=np.inf)
        )
        if closest.residual_norm < best.residual_norm / 2:
            best.x, best.residual_norm = closest.x, closest.residual_norm
            best.relative_residual = closest.relative_residual
        if best.status == state.TOO_SLOW:
            best.status = state.STALLED
    best.iterations = sum(each.iterations for each in outcomes)
    best.flops = sum(each.flops for each in outcomes)
    return Answer(stepper, best, sum(each.setup_flops for each in steppers))
