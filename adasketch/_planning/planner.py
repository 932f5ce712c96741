"""What "auto" means: plans that a user could name, and the order to try them in.

Costs are in flops of a sparse pass over A, and no clock is read. An iterative plan gets a budget,
about what the next plan would cost, and gives up as soon as its pace says that it will overrun.
Every plan of the default keeps x − x0 in the row space, or its iterate is dropped: that is what
makes the answer the one of least norm.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

from .._direct.cholesky import BLAS_SPEEDUP, TOO_COSTLY, dense_cost
from .._input.operand import Operand
from .._input.storage import to_array
from .._methods import METHODS, Method
from .._rules import RULES, Quantile, Rule, Simultaneous
from .._sketching.iteration import Stage
from .options import Options
from .table import Plans

_ROWS, _COLUMNS, _COORDINATES = METHODS.values()
_LANDWEBER = Simultaneous("norm")
_SET_UP = 150_000  # Python's share of preparing one more plan
_USUAL_SWEEPS = 30  # few systems are solved in fewer


class Planner:
    """Chooses from A and the options alone: what ran before never changes a choice."""

    def __init__(self, operand: Operand, options: Options, solves: float) -> None:
        self.operand, self.options, self.solves = operand, options, solves
        self.short, self.long = sorted(operand.shape)
        self.tall = operand.shape[0] >= operand.shape[1]
        self.sweep_cost = (4 if operand.sparse else 0.7) * operand.entries + 8 * self.long + 500
        self._plans = Plans(operand, options, solves, self.sweep_cost)

    def stages(self, local_source: Callable[[], Any] = bool) -> Iterator[Stage]:
        """The plans in turn; the last has no budget."""
        method, rule, accelerate = self.options[:3]
        if method is None and rule is None and accelerate and self.short:
            return filter(None, self._default(local_source))
        self.operand.survey()
        if rule is not None:
            methods = self._sides(rule) if method is None else [method]
            return (self._plans.named(side, rule, accelerate) for side in methods)
        methods = self._sides(RULES["cyclic"]) if method is None else [method]
        return (stage for side in methods for stage in self._rules_for(side))

    def maxiter(self) -> int:
        """The default limit: many sweeps, and more of them where sweeps are cheap."""
        method, rule = self.options[:2]
        count = self.long if method is None or rule is None else next(self.stages()).sketches.count
        return max(count * max(10_000, 20 * self.short), min(10**6 * count, 10**8))

    def surest(self) -> Stage:
        """The one plan to run where there is no moving on."""
        if self.options.method or self.options.rule or not (self.options.accelerate and self.short):
            return [*self.stages()][-1]
        size, limit = self.short, 1000 * self.solves * self.sweep_cost
        for method in self._block_methods() if self._forming(size) < limit else ():
            stage = self._plans.cholesky(method, limit)
            if isinstance(stage, Stage) and stage.sketches.complete:
                return stage
        if self._svd_cost() < limit:
            return self._plans.svd()
        return self._plans.named(_COLUMNS, _LANDWEBER, True)

    def symmetric_sweeps(self) -> Stage:
        method = self.options.method or (_COORDINATES if self._is_symmetric() else _ROWS)
        return self._plans.named(method, RULES["symmetric"], False)

    def _sides(self, rule: Rule) -> list[Method]:
        """The short side has the smaller Gram matrix; columns also solve what rows cannot."""
        weights = getattr(rule, "p", getattr(rule, "reference", "uniform"))
        height, width = self.operand.shape
        if isinstance(rule, Quantile):
            return [_ROWS]
        if self.options.bounds.size:
            return [_COLUMNS]
        if not isinstance(weights, str):
            return [_COLUMNS if len(weights) == width != height else _ROWS]
        return [_COLUMNS] if height > width else [_ROWS, _COLUMNS]

    def _rules_for(self, method: Method) -> Iterator[Stage]:
        if self.options.accelerate:
            yield self._plans.named(method, RULES["symmetric"], True)
            return
        # Sweeps need no set-up. Greedy steps need fewer, once their Gram matrix is paid for.
        size = self.operand.shape[isinstance(method, type(_COLUMNS))]
        if (self.options.bounds.size and isinstance(method, type(_ROWS))) or not (
            size * size * self.operand.dtype.itemsize <= self.operand.memory_limit
            and size * size <= 4 * self.operand.entries + 250_000
        ):
            yield self._plans.named(method, RULES["cyclic"], False)
            return
        yield self._plans.named(method, RULES["max_distance"], False)

    def _forming(self, size: int) -> float:
        """The cost of a Gram matrix of that order, if the entries are evenly spread."""
        entries = self.operand.entries
        if self.operand.sparse:
            return 2 * entries * entries / max(sum(self.operand.shape) - size, 1)
        return entries * size / BLAS_SPEEDUP

    def _default(self, local_source: Callable[[], Any]) -> Iterator[Stage | None]:
        operand, size = self.operand, self.short
        yield self._sample()
        operand.survey()
        # A local source moves x only nearby, and greedy steps go only there.
        large = operand.sparse and size > 10_000 and self.solves > 1
        if large and local_source() and self._plans.once("dominant", self._is_dominant):
            yield self._plans.named(_COORDINATES, RULES["max_distance"], False, self.sweep_cost)

        # Ever costlier and surer ways to factor one block, each after iterating for as long.
        cholesky = self._forming(size) + dense_cost(size) + _SET_UP
        ordering = 3 * self._forming(size) + size * size / 2 + _SET_UP
        tiers = [(ordering, 8 * ordering)] if operand.sparse and 2 * ordering < cholesky else []
        singular: set[Method] = set()
        for cost, limit in [*tiers, (cholesky, math.inf)]:
            yield from self._iterative(cost / self.solves)
            methods = [method for method in self._block_methods() if method not in singular]
            for method in methods:
                stage = self._plans.cholesky(method, limit)
                if stage is not TOO_COSTLY:
                    singular.add(method)  # or else it ends the solve
                    yield stage
            if singular.issuperset(methods):
                break
        yield from self._iterative(self._svd_cost() / self.solves)
        if self._svd_cost() < math.inf:
            yield self._plans.svd()

    def _iterative(self, cost: float) -> Iterator[Stage]:
        """The plans with no set-up that may end within ``cost``. The last solves any system."""
        operand, sweeps = self.operand, (cost - _SET_UP) / self.sweep_cost
        clustered = (sweeps > _USUAL_SWEEPS or self.solves == 1) and self._has_equal_norms()
        if sweeps < _USUAL_SWEEPS and not clustered:
            return
        # The plans for consistent systems must leave steps for the last.
        trial = min(cost, max(4 * self.short, 2000) * self.sweep_cost)
        symmetric = self._is_symmetric()
        if symmetric and (cost == math.inf or self._spread(operand.hermitian_diagonal) < 100):
            yield self._plans.named(_COORDINATES, _LANDWEBER, True, trial)
        elif not operand.damp and not (clustered and self.tall):
            # Rows, if the system is consistent. Sweeps gain most where they save on memory traffic.
            large = operand.sparse and operand.entries > 200_000 and not clustered
            if large and self.long > 4 * self.short:  # such shapes are mostly well conditioned
                yield self._plans.named(
                    _ROWS, RULES["cyclic"], False, min(cost, 16 * self.sweep_cost)
                )
            if large:
                yield self._plans.named(_ROWS, RULES["symmetric"], True, trial)
            elif operand.shape[0] <= operand.shape[1]:
                yield self._plans.named(_ROWS, RULES["simultaneous"], True, trial)
        yield self._plans.named(_COLUMNS, _LANDWEBER, True, cost)

    @staticmethod
    def _spread(values: Any) -> float:
        least = values.min()
        return float(values.max() / least) if least > 0 else math.inf

    def _is_symmetric(self) -> bool:
        """Whether A may be positive definite."""
        if self.short != self.long or self.operand.damp:
            return False
        diagonal = self.operand.hermitian_diagonal
        return (
            diagonal is not None and self._plans.once("spread", self._spread, diagonal) < math.inf
        )

    def _is_dominant(self) -> bool:
        """Strict diagonal dominance proves that a symmetric A is positive definite."""
        if not self._is_symmetric():
            return False
        sums = abs(to_array(self.operand.matrix)).sum(axis=1)
        return bool((1.99 * self.operand.hermitian_diagonal > sums).all())  # type: ignore[operator]

    def _has_equal_norms(self) -> bool:
        """They mark a combinatorial matrix, whose few singular values CG finds in as few steps."""
        squares = self.operand.squares(self.operand.matrix.adjoint)
        if self.operand.entries < 2000 or squares[0] != squares[-1]:
            return False
        return bool(self._plans.once("norms", self._spread, squares) == 1)

    def _block_methods(self) -> list[Method]:
        """Columns need full rank. Rows do without it, if the system is consistent."""
        short_side = _COLUMNS if self.short < self.operand.shape[0] else _ROWS
        return [_COORDINATES, short_side] if self._is_symmetric() else [short_side]

    def _svd_cost(self) -> float:
        size = self.short
        if 6 * size * size * self.operand.dtype.itemsize > self.operand.memory_limit:
            return math.inf
        return 4 * (self.long * size * size + 8 * size**3) / BLAS_SPEEDUP + _SET_UP

    def _sample(self) -> Stage | None:
        """A consistent tall system is fixed by a few of its rows; one pass confirms it."""
        operand, count = self.operand, 3 * self.short // 2 + 8
        cost = count * self.short**2 / BLAS_SPEEDUP + dense_cost(self.short)
        if operand.sparse or operand.damp or operand.shape[0] < 3 * count:
            return None
        if cost / self.solves > 12 * self.sweep_cost or operand.entries < 10_000 * self.solves:
            return None
        if (operand.on_disk and operand.matrix.adjoint) or (
            count * self.short * 32 > operand.memory_limit
        ):
            return None
        return self._plans.sample(count)
