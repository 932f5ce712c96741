"""Steps under bounds: x stays in the box, and only the gradient that points into it is judged."""

from typing import cast

import numpy as np

from .._adaptive.grams import Normal
from .._adaptive.projected import ProjectedSteps, downhill
from .._adaptive.steps import Steps
from .._input.checks import Array
from .._methods import METHODS
from .._problem.problem import Problem
from .._result import Plan
from .._rules import RULES
from .prepared import Request, Seeds
from .stepped import SteppedPlan, Stepping


class ProjectedPlan(SteppedPlan):
    hands_over = True

    def __init__(self, problem: Problem, bounds: Array) -> None:
        gram, count = Normal(problem, True), max(problem.shape[1], 1)
        plan = Plan("auto", "auto", False, "CG on the variables that are off their bounds")
        named = METHODS["coordinate_descent"], RULES["simultaneous"]
        super().__init__(gram, lambda _: ProjectedSteps(gram), *named, plan, count, count, 0.0)
        self.limits, self.bounds = self.limits._replace(accelerated=True), bounds
        self.typical_diagonal = 1.0  # its curvatures are those of unit columns

    def stepping(self, b: Array, x0: Array | None, request: Request, seeds: Seeds) -> Stepping:
        return _OnFaces(self, b, x0, request, self.new_steps(seeds), self.bounds)


class InBox(Stepping):
    """``bounds`` may be empty."""

    def __init__(
        self,
        plan: SteppedPlan,
        b: Array,
        x0: Array | None,
        request: Request,
        steps: Steps,
        bounds: Array,
    ) -> None:
        self._bounds = bounds
        start = np.zeros(bounds.shape[1]) if x0 is None and bounds.size else x0
        super().__init__(plan, b, start, request, steps)

    @property
    def box(self) -> Array:
        return self._bounds / self.x_unit

    def as_returned(self, x: Array) -> Array:
        if self._bounds.size:
            x = np.where(np.isfinite(x), np.clip(x, *self.box), x)
        return super().as_returned(x)


class _OnFaces(InBox):
    def movable(self, slopes: Array) -> Array:
        return downhill(slopes, self.x, self.box)

    def restart(self, target: Array) -> None:
        cast(ProjectedSteps, self.steps).box = self.box - self.x
        super().restart(target)

    def moved(self) -> Array:
        """A variable that has reached a bound equals it exactly."""
        steps = cast(ProjectedSteps, self.steps)
        return np.select(list(steps.coefficients == steps.box), list(self.box), super().moved())
