"""The plans for one A, each prepared when it is first asked for, and then kept."""

import math
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from .._direct.cholesky import Factorisation, factor_block
from .._input.operand import Operand
from .._methods import CoordinateDescent, GaussSeidel, Kaczmarz, Method
from .._rules import RULES, Rule, Simultaneous
from .._sketching import sketch_set
from .._sketching.iteration import Stage
from .._sketching.sketch_set import SketchSet
from .options import Options

Kept = TypeVar("Kept")
_REFINEMENTS = 16  # of a Cholesky factor, before a surer one is tried


class Plans:
    def __init__(
        self, operand: Operand, options: Options, solves: float, sweep_cost: float
    ) -> None:
        self._operand, self._options = operand, options
        self._solves, self._sweep_cost = solves, sweep_cost
        self._kept: dict[Any, Any] = {}
        self._locks: dict[int, Any] = {}

    def once(self, key: Any, prepare: Callable[..., Kept], *arguments: Any) -> Kept:
        if key not in self._kept:
            # A lock for each process: one inherited through fork may be held for ever.
            with self._locks.setdefault(os.getpid(), threading.RLock()):
                if key not in self._kept:
                    self._kept[key] = prepare(*arguments)
        kept: Kept = self._kept[key]
        return kept

    def named(self, method: Method, rule: Rule, accelerate: bool, cost: float = math.inf) -> Stage:
        """A plan with a budget of ``cost``."""
        key = id(method), id(rule), accelerate, cost
        return self.once(key, self._named, method, rule, accelerate, cost)

    def cholesky(self, method: Method, limit: float) -> Any:
        """One block; or TOO_COSTLY, or None where it is singular."""
        return self.once((id(method), limit), self._cholesky, method, limit)

    def svd(self) -> Stage:
        """One block, of the short side, for any rank."""
        return self.once("svd", self._svd)

    def sample(self, count: int) -> Stage | None:
        """One step on a block of so many rows, if they have full rank."""
        return self.once("sample", self._sample, count)

    def _stage(self, sketches: SketchSet, rule: Rule, accelerate: bool, sweeps: float) -> Stage:
        precise = self._options.rule is None
        return Stage(sketches, rule, accelerate, self._options, self._solves, sweeps, precise)

    def _named(self, method: Method, rule: Rule, accelerate: bool, cost: float) -> Stage:
        if isinstance(rule, Simultaneous) and rule.weights == "norm":
            sketches = sketch_set.unscaled(self._operand, method)
        else:
            sketches = self.once(id(method), sketch_set.build, self._operand, method)
        return self._stage(sketches, rule, accelerate, cost / self._sweep_cost)

    def _cholesky(self, method: Any, limit: float) -> Any:
        of_columns = isinstance(method, CoordinateDescent)
        factor = factor_block(self._operand, of_columns, isinstance(method, GaussSeidel), limit)
        if not isinstance(factor, Factorisation):
            return factor
        if not (factor.complete or isinstance(method, Kaczmarz)):
            return None
        whole = type(method)(block_size=self._operand.shape[of_columns])
        sketches = sketch_set.one_block(self._operand, whole, factor)
        return self._stage(sketches, RULES["cyclic"], False, _REFINEMENTS)

    def _svd(self) -> Stage:
        height, width = self._operand.shape
        whole = CoordinateDescent(width) if height >= width else Kaczmarz(height)
        sketches = sketch_set.with_basis(sketch_set.one_block(self._operand, whole, None))
        return self._stage(sketches, RULES["cyclic"], False, math.inf)

    def _sample(self, count: int) -> Stage | None:
        sketches = sketch_set.sample_of_rows(self._operand, count)
        return None if sketches is None else self._stage(sketches, RULES["cyclic"], False, 0)
