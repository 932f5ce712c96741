"""SIRT: x ← x + ω·C Aᴴ R (b − Ax), where R and C hold the inverse absolute row and column sums."""

from typing import cast

import numpy as np

from .._adaptive.grams import Normal
from .._adaptive.steps import Steps
from .._input.checks import Array
from .._methods import METHODS
from .._problem.problem import Problem
from .._result import Plan
from .._rules import Rule
from .prepared import Request, Seeds
from .projected import InBox
from .stepped import SteppedPlan, Stepping


class SirtSteps(Steps):
    x: Array  # these three are set before a restart
    b: Array
    box: Array

    def __init__(self, problem: Problem, row_factors: Array, column_factors: Array) -> None:
        self._problem, self._by_row, self._by_column = problem, row_factors, column_factors

    def restart(self, target: Array) -> None:
        self.residuals, self.coefficients = target, np.zeros_like(target)

    def step(self, room: int) -> int:
        problem = self._problem
        self.x = self.x + self._by_column * problem.times(self._by_row * self.residuals, True)
        if self.box.size:
            np.clip(self.x, *self.box, out=self.x)
        self.residuals = self.b - problem.times(self.x)
        self.flops += 4.0 * problem.entries
        return max(len(self.b), 1)


class SirtPlan(SteppedPlan):
    def __init__(self, problem: Problem, rule: Rule, relaxation: float, bounds: Array) -> None:
        rows, columns = np.zeros(problem.shape[0]), np.zeros(problem.shape[1])
        for part, panel in problem.panels():
            sizes = abs(panel)
            rows[part], columns = sizes.sum(axis=1), columns + sizes.sum(axis=0)
        factors = _inverse(rows), relaxation * _inverse(columns)
        plan, count = Plan("kaczmarz", rule, False, "products with A"), max(len(rows), 1)

        def new_steps(_: Seeds) -> Steps:
            return SirtSteps(problem, *factors)

        gram, flops = Normal(problem, False), 2.0 * problem.entries
        super().__init__(gram, new_steps, METHODS["kaczmarz"], rule, plan, count, count, flops)
        self.bounds = bounds

    def stepping(self, b: Array, x0: Array | None, request: Request, seeds: Seeds) -> Stepping:
        return _Sweeping(self, b, x0, request, self.new_steps(seeds), self.bounds)


class _Sweeping(InBox):
    def restart(self, target: Array) -> None:
        steps = cast(SirtSteps, self.steps)
        steps.x, steps.b, steps.box = self.x, self.b, self.box
        super().restart(target)

    def moved(self) -> Array:
        return cast(SirtSteps, self.steps).x


def _inverse(sums: Array) -> Array:
    return np.divide(1, sums, out=np.zeros(len(sums)), where=sums > 0)
