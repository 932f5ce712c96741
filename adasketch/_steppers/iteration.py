"""What all iterations share, compiled or not: their pace, and how far their x can be trusted.

An iteration goes by its own recurrence, and has x tested now and then by `kernels.stopping`.
"""

import math

from .._input.blas import norm
from .._input.checks import Array
from .._input.lazy import lazy
from .._problem.problem import Problem
from .._result import Plan
from ..kernels import state
from ..kernels.state import COLUMNS, COORDINATES, Task
from ..kernels.stopping.judge import Records
from ..kernels.stopping.schedule import Pace
from ..kernels.stopping.verdict import DOUBLE_EPSILON
from .accuracy import FEW_DIGITS, SQUARABLE, error_above_rounding, polishing_error, unresolved_error
from .stepper import Outcome, Run, Stepper

_RECURRENCE_NOISE = 32  # ε that a recurrence gathers before it is replaced
_ROUNDING = 4  # ε of misfit that restarted iterations reliably reach, beside that of long sums
REPLACEMENT = 1e-6  # CGLS's gradient is replaced by the true one after falling so far
UNDERFLOW = 1e-100  # without a tolerance, a recurrence is replaced only after falling so far
LEAST_LEG = 32  # steps that hide the cost of a look at the progress
_SWEEPS_TO_TEST = 16  # so that periodic tests add a few percent
_ACCELERATED_SWEEPS_TO_TEST = 64  # CG's residual can rise for long on its way


def steps_to_first_test(sweep: int, count: int, accelerate: bool) -> int:
    """For compiled steps on ``count`` sketches, which gain something in each ``sweep`` of them."""
    sweeps = _ACCELERATED_SWEEPS_TO_TEST if accelerate else _SWEEPS_TO_TEST
    return max(sweeps * sweep, 256 if count > 1 else 4)


class Iteration(Stepper):
    """It solves Gy = R on one ``side`` of A, for a Gram matrix G of order ``size``."""

    typical_diagonal = 1.0  # of G, in the units of the curvatures that a run reports
    scales_columns = False

    def __init__(self, problem: Problem, plan: Plan, side: int, size: int, first_test: int) -> None:
        self.problem, self.plan, self.side = problem, plan, side
        row = problem.entries / max(problem.shape[0], 1) or problem.shape[1]
        rounding = DOUBLE_EPSILON * (_ROUNDING + math.sqrt(row) / 2)
        self.limits = problem.limits(rounding, plan.accelerate, bounded_drift=side != COORDINATES)
        gradient_noise = math.hypot(problem.epsilon, DOUBLE_EPSILON * math.sqrt(size))
        self.pace = Pace(
            first_test=first_test,
            exact=True,
            monotone=side == COLUMNS,
            noise=_RECURRENCE_NOISE * DOUBLE_EPSILON,
            endless_noise=0.0,
            gradient_noise=gradient_noise if side == COLUMNS else 0.0,
            replacement=0.0,
            fragile=False,
            every_leg=False,
        )

    @lazy
    def imbalance(self) -> float:
        return self.problem.imbalance(self.scales_columns)


class IterativeRun(Run):
    records: Records
    _accepted: tuple[Array, float] | None = None  # x and ‖r‖ as they first met the tolerance

    def _note_if_accepted(self, x: Array) -> None:
        """After a test."""
        tasks = self.records.tasks
        if self._accepted is None and tasks["accepted_at"][0] >= 0:
            self._accepted = x.copy(), tasks["residual"][0]

    def _least_gradient(self, task: Task) -> float:
        return task.least_gradient

    def _assess(self, outcome: Outcome, stepper: Iteration, x: Array, curvature: float) -> None:
        """Estimate the error of an x that was to reach rounding level, and has converged.

        ``curvature`` is the least that the search directions have shown of G.
        """
        task: Task = state.read(self.records.tasks)
        limits, is_hermitian = stepper.limits, stepper.side == COORDINATES
        condition = max(stepper.typical_diagonal / max(curvature, 1e-300), 1.0)
        condition = condition if is_hermitian else math.sqrt(condition)
        if task.misfit <= limits.rounding:
            outcome.error = condition * task.misfit
            outcome.doubtful = outcome.error > FEW_DIGITS
        else:
            weight = norm(stepper.lengths * x)
            outcome.error, outcome.doubtful = error_above_rounding(
                task, limits.epsilon, condition, stepper.imbalance, weight
            )
            if not task.verified:
                gradient = self._least_gradient(task)
                unresolved = unresolved_error(limits, task.residual, gradient, weight, norm(x))
                polished = polishing_error(self._accepted, x, task.residual)
                outcome.error = max(outcome.error, unresolved, polished)
        outcome.doubtful |= condition > SQUARABLE and not is_hermitian
