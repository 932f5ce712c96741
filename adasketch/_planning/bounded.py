"""The default under bounds: the exact active-set method, after CG where that may be quicker."""

import math
from collections.abc import Iterator

from .._input.checks import Array
from .._input.lazy import lazy
from .._run.active_set import ActiveSetPlan, largest_block
from .._run.lookout import Lookout
from .._run.projected import ProjectedPlan
from ..kernels.state import COLUMNS
from . import costs
from .cholesky import Cholesky
from .default import Attempt
from .facts import Facts
from .once import Once

_USUAL_STEPS = 100  # of the exact method; far more variables than that join several at a time
_USUAL_SWEEPS = 200  # of CG, on a well-conditioned A


class Bounded:
    def __init__(self, facts: Facts, bounds: Array, once: Once) -> None:
        self._problem, self._solves = facts.problem, facts.solves
        self._bounds, self._once = bounds, once
        self._size, self._length = largest_block(facts.problem.shape, facts.problem.damp)

    def _fits(self, numbers: int) -> bool:
        return 8 * numbers <= self._problem.memory_limit

    @lazy
    def _costs(self) -> tuple[float, float]:
        """Of an exact solve by the Gram matrix, and by QR alone. ∞ where there is no room."""
        problem, size, (height, width) = self._problem, self._size, self._problem.shape
        steps, by_gram, by_basis = min(3 * size, _USUAL_STEPS), math.inf, math.inf
        if self._fits(width * width + size * size):
            forming = costs.dense_gram(width, 1 if problem.sparse else height)
            by_gram = forming / self._solves + costs.active_set(size, width)
        if self._fits(size * (size + self._length)):
            by_basis = steps * costs.sweep(problem, 1) + costs.active_set(size, 8 * self._length)
        return by_gram, by_basis

    @property
    def _exact_sweeps(self) -> float:
        """The steps of CG that cost as much as an exact solve."""
        return min(self._costs) / costs.projected_step(self._problem)

    def is_exact_within(self, sweeps: float) -> bool:
        """On a dense A, CG would gain little even where it converges at once."""
        return self._exact_sweeps < (sweeps if self._problem.sparse else math.inf)

    def exact(self) -> ActiveSetPlan:
        return self._once("active set", self._new_exact)

    def _new_exact(self) -> ActiveSetPlan:
        self._problem.survey()
        by_gram, by_basis = self._costs
        pays = by_gram <= by_basis and self._problem.entries > 0 and by_gram < math.inf
        gram = Cholesky(self._problem, COLUMNS).as_array().T if pays else None
        return ActiveSetPlan(self._problem, self._bounds, gram)

    def projected(self) -> ProjectedPlan:
        self._problem.survey()
        return self._once("projected", ProjectedPlan, self._problem, self._bounds)

    def attempts(self) -> Iterator[Attempt]:
        sweeps = self._exact_sweeps
        if not self.is_exact_within(_USUAL_SWEEPS):
            plan = self.projected()
            yield plan, Lookout(lambda _: False, lambda: sweeps < math.inf, plan.count, sweeps)
        if sweeps < math.inf:
            yield self.exact(), None
