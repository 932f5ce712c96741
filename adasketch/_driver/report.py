"""From how a run ended to the `Result`, and the warnings that go with it."""

from typing import Any, NamedTuple

import numpy as np

from .._input.precision import flop_weight
from .._problem.request import Request
from .._result import ConvergenceWarning, History, Result, ScalingWarning, Status
from .._steppers.iteration import FEW_DIGITS
from .._steppers.stepper import Stepper
from ..kernels import state
from .drive import Answer
from .messages import describe, describe_noise_column

_STATUSES = tuple(Status)


class Reported(NamedTuple):
    """The warnings are yet to be issued, from where they will point at the caller."""

    result: Result
    warnings: list[Warning]


def has_failed(status: Any) -> Any:
    """For one status or an array of them. A run that was told to stop has not failed."""
    return (status == state.MAXITER) | (status == state.STALLED)


def report(answer: Answer, request: Request, chosen: bool, history: History | None) -> Reported:
    """For one right-hand side. ``chosen`` says that the library picked the plan."""
    stepper, outcome, setup_flops = answer
    status, weight = _STATUSES[outcome.status], flop_weight(request.dtype)
    result = Result(
        x=outcome.x,
        converged=status <= Status.LEAST_SQUARES,
        status=status,
        message=describe(stepper, outcome, request, chosen),
        iterations=int(outcome.iterations),
        residual_norm=float(outcome.residual_norm),
        flops=weight * float(outcome.flops),
        setup_flops=weight * float(setup_flops),
        plan=stepper.plan,
        history=history,
    )
    return with_warnings(result, stepper, request, outcome.error > FEW_DIGITS)


def with_warnings(result: Result, stepper: Stepper, request: Request, is_unsure: bool) -> Reported:
    """``is_unsure`` says that some x has few sure digits."""
    warnings: list[Warning] = []
    has_tolerance = request.rtol or request.atol
    if is_unsure or (not result.converged and has_tolerance and np.any(has_failed(result.status))):
        warnings.append(ConvergenceWarning(result.message))
    # Damp and constraints tame a wild coefficient, and a definite A has no column to drop.
    problem = stepper.problem
    is_tame = problem.damp or problem.constraint is not None or problem.is_known_definite
    is_answer = result.converged or np.any(result.status <= state.LEAST_SQUARES)
    if request.by_default and is_answer and not (is_tame or request.stops_early):
        words = describe_noise_column(problem, stepper.column_squares, result.x)
        warnings += [ScalingWarning(words)] if words else []
    return Reported(result, warnings)
