"""CGLS on an operator, whose products may be dear: it is tested only when it is likely to pass."""

import math

import numpy as np

from .._adaptive.grams import Normal
from .._adaptive.steps import Steps
from .._input.blas import norm
from .._input.checks import Array
from .._methods import METHODS
from .._problem.problem import Problem
from .._result import Plan
from .._rules import RULES
from ..kernels.state import RUNNING
from ..kernels.stopping.verdict import SETTLED, Evidence, verdict
from .prepared import Request, Seeds
from .stepped import SteppedPlan, Stepping

_OWN_ROUNDING = 4  # ε in the caller's products, which are made in the operator's own precision
_RETRY = 0.5  # after a test has failed, the level must fall by this before the next
_RECENT = 0.1  # ‖r‖ has settled if it fell by under √rtol in this share of the steps


class LeastSquaresSteps(Steps):
    """CG on the normal equations. It carries r and forms Aᴴr from it, which is the stable way."""

    r: Array  # b − Ax, and x at y = 0: set before a restart
    start: Array
    keeps_direction = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def restart(self, target: Array) -> None:
        self.residuals, self.coefficients = target, np.zeros_like(target)
        if not self.keeps_direction:
            self._direction, self._earlier = np.zeros_like(target), math.inf

    def step(self, room: int) -> int:
        problem, ridge, direction = self._problem, self._problem.damp**2, self._direction
        energy = norm(self.residuals) ** 2
        direction *= energy / self._earlier
        direction += self.residuals
        image, size = problem.times(direction), norm(direction) ** 2
        curvature = norm(image) ** 2 + ridge * size
        self.flops += 4.0 * problem.entries
        self.broken = not (curvature > 0 and energy > 0)
        if not self.broken:
            self.least_curvature = min(self.least_curvature, curvature / size)
            self.coefficients += energy / curvature * direction
            self.r = self.r - energy / curvature * image
            self.residuals, self._earlier = problem.times(self.r, True), energy
            if ridge:
                self.residuals -= ridge * (self.start + self.coefficients)
        return len(direction)


class CglsPlan(SteppedPlan):
    def __init__(self, problem: Problem) -> None:
        count, plan = max(problem.shape[1], 1), Plan("auto", "auto", True, "CGLS")
        named = METHODS["coordinate_descent"], RULES["simultaneous"]

        def new_steps(_: Seeds) -> Steps:
            return LeastSquaresSteps(problem)

        super().__init__(Normal(problem, True), new_steps, *named, plan, count, count, 0.0)
        rounding = self.limits.rounding + _OWN_ROUNDING * problem.epsilon * (not problem.has_rows)
        self.limits = self.limits._replace(rounding=rounding, least_singular_value=problem.damp)

    def stepping(self, b: Array, x0: Array | None, request: Request, seeds: Seeds) -> Stepping:
        return _Foreseeing(self, b, x0, request, self.new_steps(seeds))


class _Smoothed:
    """The mean of CG's iterates that has the least gradient, which is LSMR's iterate."""

    def __init__(self, steps: LeastSquaresSteps, gradient: Array) -> None:
        self.move, self.r, self.gradient = steps.coefficients.copy(), steps.r, gradient

    def follow(self, steps: LeastSquaresSteps) -> None:
        change = steps.residuals - self.gradient
        share = -np.vdot(change, self.gradient).real / (norm(change) ** 2 or 1.0)
        self.gradient = self.gradient + share * change
        self.move += share * (steps.coefficients - self.move)
        self.r = self.r + share * (steps.r - self.r)


class _Foreseeing(Stepping):
    """The recurrence knows both r and Aᴴr, so the verdict can be tried on those, free of cost."""

    steps: LeastSquaresSteps

    def __init__(
        self, plan: SteppedPlan, b: Array, x0: Array | None, request: Request, steps: Steps
    ) -> None:
        super().__init__(plan, b, x0, request, steps)
        self._past = [self.residual]  # ‖r‖ after each step
        self._next_level, self._offers_smoothed = math.inf, False

    def restart(self, target: Array) -> None:
        steps = self.steps
        steps.r, steps.start = self.r, self.x
        steps.keeps_direction = self._run.keep_directions and not self._offers_smoothed
        super().restart(target)
        self._smoothed = _Smoothed(steps, target)

    def moved(self) -> Array:
        return self.x + self._smoothed.move if self._offers_smoothed else super().moved()

    def _damped(self, r: Array, move: Array) -> float:
        damp = self.problem.damp
        return math.hypot(norm(r), damp * norm(self.steps.start + move)) if damp else norm(r)

    def foresee(self, level: float) -> None:
        steps, task = self.steps, self._task
        residual = self._damped(steps.r, steps.coefficients)
        self._past.append(residual)
        may_test = level < self._next_level and not self._schedule.endless
        fits = may_test and residual <= task.tolerance and self._fits(residual)
        self._offers_smoothed = False
        if not (fits or task.rtol_is_unset):
            self._smoothed.follow(steps)
            self._offers_smoothed = may_test and self._is_least()
        self._schedule.goal = math.inf if fits or self._offers_smoothed else 0.0
        if self._offers_smoothed:
            self._next_level = _RETRY * level

    def _fits(self, residual: float) -> bool:
        """The tolerance is met. A thorough solve is next tested at rounding level."""
        task, limits = self._task, self.plan.limits
        if not task.residual <= task.tolerance:
            return True
        return bool(residual <= _RETRY * task.residual * limits.rounding / task.misfit)

    def _is_least(self) -> bool:
        task, plan, smoothed, past = self._task, self.plan, self._smoothed, self._past
        # The stall test would spend further products to see ‖r‖ stand still. The past tells it.
        if past[int((1 - _RECENT) * (len(past) - 1))] > (1 + math.sqrt(task.rtol)) * past[-1]:
            return False
        gradient = norm(smoothed.gradient)
        if gradient > 2 * task.rtol * plan.limits.frobenius * past[-1]:  # spare the dearer norms
            return False
        residual = self._damped(smoothed.r, smoothed.move)
        weight = norm(plan.lengths * (self.steps.start + smoothed.move))
        unitless = norm(plan.scales * smoothed.gradient) / math.sqrt(len(self.x))
        seen = Evidence(residual, math.inf, gradient, unitless, weight)
        if verdict(task, plan.limits, seen, SETTLED) == RUNNING:
            return False
        self._stall.passed_level, self._stall.passed_residual = math.inf, residual
        return True
