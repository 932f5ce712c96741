"""SIRT, the simultaneous iterative reconstruction technique of tomography.

    x ← x + ω·C Aᴴ R (b − Ax),  and then x is projected on the constraint

R and C hold the inverse absolute row and column sums of A.
"""

import numpy as np

from .._input.blas import inverse_or_zero
from .._input.checks import Array
from .._methods import METHODS
from .._problem.problem import Problem
from .._result import Plan
from .._rules import Simultaneous
from ..kernels.state import ROWS
from .grams import Normal
from .numpy_stepper import NumpyStepper


class SIRT(NumpyStepper):
    method = METHODS["kaczmarz"]

    def __init__(self, problem: Problem, relaxation: float) -> None:
        rows, columns = np.zeros(problem.shape[0]), np.zeros(problem.shape[1])
        for part, panel in problem.panels():
            sizes = abs(panel)
            rows[part], columns = sizes.sum(axis=1), columns + sizes.sum(axis=0)
        self._by_row, self._by_column = inverse_or_zero(rows), relaxation * inverse_or_zero(columns)
        plan = Plan("kaczmarz", Simultaneous("sirt"), False, "products with A")
        super().__init__(problem, plan, ROWS, Normal(problem, False).diagonal)
        self.setup_flops = 2.0 * problem.entries

    def restart(self, target: Array, keep_directions: bool) -> None:
        super().restart(target, keep_directions)
        self._x = self.origin

    def step(self, room: int) -> int:
        problem = self.problem
        move = self._by_column * problem.times(self._by_row * self.residuals, True)
        self._x = self.iterate.projected(self._x + move)
        self.residuals = self.iterate.b - problem.times(self._x)
        self.flops += 4.0 * problem.entries
        return self.count

    def moved(self) -> Array:
        return self._x
