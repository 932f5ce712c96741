"""Takes a right-hand side through the plans in turn, until one ends the solve.

Choices depend on A and the options alone: what ran before never changes one.
"""

import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from .._input.checks import Array
from .._input.operand import Operand
from .._input.unstored import Unstored, store
from .._methods import Method
from .._result import Plan
from .._rules import RULES, AdaptiveBlocks, Rule
from .._run.iterative import IterativePlan
from .._run.lookout import PROBE, Lookout
from .._run.prepared import Outcome, Prepared, Request, Seeds
from .._run.refinement import FactoredPlan
from .._run.watchers import Watcher
from .._sketching import sketch_set
from .._sketching.sketch_set import SketchSet
from ..kernels import state
from . import blocks, costs, named, operators
from .facts import USUAL_SWEEPS, Facts
from .null_space import find_null_space
from .options import Options
from .table import FACTORS, ITERATIONS, LOCAL_SOURCE, SAMPLE, Factored, Iterative

Kept = TypeVar("Kept")
Attempt = tuple[Prepared, Lookout | None]

_LOOSE = 1e-5  # a tolerance above this is often met by the first, quick steps
# Iterating on a dense A gains little, and has to be compiled: it is tried only before a long wait.
_DENSE_SWEEPS, _DENSE_WAIT = 100, 1e9
_LOCAL_SHARE = 1000  # a local b has under one entry in so many
_FEW_COLUMNS = 4  # a one-step guess that may fail on every column is not worth it for more


class Planner:
    def __init__(self, operand: Operand, options: Options, solves: float) -> None:
        self.operand, self.options, self.facts = operand, options, Facts(operand, solves)
        self.chosen = options.method is None and options.rule is None
        self.is_default = self.chosen and options.accelerate and self.facts.short > 0
        self._kept: dict[Hashable, Any] = {}
        self._probed: dict[str, float] = {}  # the sweeps of a probe that gave way to a factor
        self._locks: dict[int, threading.RLock] = {}

    def _lock(self) -> threading.RLock:
        """One for each process: one inherited through fork may be held for ever."""
        return self._locks.setdefault(os.getpid(), threading.RLock())

    def once(self, key: Hashable, prepare: Callable[..., Kept], *arguments: object) -> Kept:
        if key not in self._kept:
            with self._lock():
                if key not in self._kept:
                    self._kept[key] = prepare(*arguments)
        return self._kept[key]  # type: ignore[no-any-return]

    def maxiter(self) -> int:
        """The default limit: many sweeps, and more of them where sweeps are cheap."""
        method, rule = self.options[:2]
        count = self.facts.long if method is None or rule is None else self.first(1).count
        return default_maxiter(count, self.facts.short)

    def first(self, columns: int) -> Prepared:
        """The plan that so many right-hand sides begin with."""
        return next(self._attempts(columns, None, False, []))[0]

    def solve(
        self,
        b: Array,
        x0: Array | None,
        request: Request,
        seeds: Seeds,
        watcher: Watcher | None = None,
        columns: int = 1,
    ) -> tuple[Prepared, Outcome, float]:
        """For one b of so many ``columns``. Returns the best plan, its outcome, and all set-ups."""
        tried: list[tuple[Prepared, Outcome]] = []
        outcomes: list[Outcome] = []
        steps, start, allowed = 0, x0, request
        loose = request.rtol > _LOOSE or request.atol > 0
        for plan, lookout in self._attempts(columns, b if x0 is None else None, loose, outcomes):
            if watcher is not None:
                watcher.earlier_steps = steps
            outcome = plan.run(b, start, allowed, seeds, watcher, lookout)
            if math.isnan(self.operand.frobenius) and not outcome.x.all():
                self.operand.survey()  # a product skips zeros, and so may have missed a NaN
            if outcome.is_final and not tried:
                return plan, outcome, plan.setup_flops
            tried.append((plan, outcome))
            outcomes.append(outcome)
            steps += outcome.iterations
            if request.limited or not self.is_default:
                allowed = request._replace(maxiter=request.maxiter - steps)
            if outcome.is_final or self._is_last_word(plan, outcome, request):
                break
            start = outcome.x if plan.hands_over and not self.is_default else x0
        return _best_of(tried)

    def _is_last_word(self, plan: Prepared, outcome: Outcome, request: Request) -> bool:
        if outcome.status == state.MAXITER:
            return request.limited or not self.is_default
        if outcome.status == state.STALLED and outcome.cause == state.PRECISION:
            if isinstance(plan, IterativePlan):
                return not (self.is_default or plan.sketches.hermitian)
            return not request.patient
        return outcome.status == state.STOPPED

    def _attempts(
        self, columns: int, b: Array | None, loose: bool, outcomes: list[Outcome]
    ) -> Iterator[Attempt]:
        """``outcomes`` grows as the plans are run."""
        if self.is_default and self.operand.stored:
            return self._default(columns, b, loose, outcomes)
        self.once("survey", self.operand.survey)
        if self.is_default and isinstance(self.operand, Unstored):
            return self._for_operator(self.operand, columns, outcomes)
        return ((self.named(*each), None) for each in named.choices(self.facts, self.options))

    def _for_operator(
        self, operand: Unstored, columns: int, outcomes: list[Outcome]
    ) -> Iterator[Attempt]:
        prefers, fits = (
            functools.partial(operators.prefers_storing, operand),
            operators.can_store(operand),
        )
        for build in self.once("operator", operators.default_plans, operand):
            plan = self.once(build, build)
            yield plan, Lookout(prefers, lambda: fits, plan.count)
            if outcomes[-1].status == state.TOO_SLOW:
                break
        if fits:
            yield from self.once("stored", self._stored, operand)._attempts(
                columns, None, False, outcomes
            )

    def _stored(self, operand: Unstored) -> "Planner":
        stored = Operand(store(operand.source), operand.damp, operand.memory_limit)
        stored.survey()
        return Planner(stored, self.options, self.facts.solves)

    def _default(
        self, columns: int, b: Array | None, loose: bool, outcomes: list[Outcome]
    ) -> Iterator[Attempt]:
        facts, solves = self.facts, max(self.facts.solves, columns)
        if columns <= _FEW_COLUMNS and (sample := self.once("sample", self._sample)):
            yield sample, None
        self.operand.survey()
        if facts.sparse and b is not None and _LOCAL_SHARE * np.count_nonzero(b) < len(b):
            yield from self._iterate(LOCAL_SOURCE, solves)
        first = self.once((solves, loose), self._factor_at_once, solves, loose)
        if first is not None:
            yield first, None
        for row in () if first else ITERATIONS:
            tried = len(outcomes)
            yield from self._iterate(row, solves)
            if len(outcomes) > tried and self._has_iterated_enough(row, outcomes[-1], solves):
                break
            if self._probed.get(row.name) and self._prefers_factor(
                row, solves, PROBE * self._probed[row.name]
            ):
                break
        for factored in FACTORS:
            if (plan := self._factor_if_within(factored, math.inf)) and plan is not first:
                yield plan, None
        if first and not plan:  # the surest factor does not fit
            yield self._prepare(ITERATIONS[-1]), None  # type: ignore[misc]

    def _sample(self) -> Prepared | None:
        return self._factor(SAMPLE) if SAMPLE.applies(self.facts) else None

    def _factor_at_once(self, solves: float, loose: bool) -> Prepared | None:
        """The first sound factor, if it costs less than iterating is likely to."""
        facts = self.facts
        if facts.sparse:
            sweeps = min(facts.likely_sweeps, USUAL_SWEEPS) if loose else facts.likely_sweeps
            usual = sweeps * costs.sweep(self.operand, 2 - facts.may_be_definite)
            calls = costs.CALL * min(sweeps / USUAL_SWEEPS, 1)
            return self.factor_within((usual + calls) * solves)
        usual = max(_DENSE_SWEEPS * costs.sweep(self.operand, 1) * solves, _DENSE_WAIT)
        if facts.square and not facts.may_be_definite:  # its normal equations square κ
            usual = sys.float_info.max
        first = next(row for row in FACTORS if row.applies(facts))
        return self.factor_within(math.inf) if first.cost(facts, usual) <= usual else None

    def _has_iterated_enough(self, row: Iterative, outcome: Outcome, solves: float) -> bool:
        """After a plan that did not end the solve: whether to skip the other iterations."""
        # Noise can stop a plan for consistent systems, and CGLS then does better; but where A
        # itself was too ill-conditioned to finish, its normal equations are hopeless.
        is_spent = row.method is named.BY_COORDINATES and outcome.cause == state.OUT_OF_STEPS
        is_spent = is_spent and not self.facts.sums_to_zero
        if outcome.doubtful and (is_spent or row.method is named.BY_COLUMNS):
            return True
        sweeps = outcome.iterations / max(self._prepare(row).count, 1)  # type: ignore[union-attr]
        capped = row.least_pace > 0 or sweeps >= row.most_sweeps(self.facts)
        allowance = PROBE * sweeps if outcome.status == state.TOO_SLOW and not capped else sweeps
        return self._prefers_factor(row, solves, allowance)

    def _settles(self, row: Iterative) -> bool:
        """Rows of a tall system may be stopped by noise, which only least squares averages out."""
        return row.method is not named.BY_ROWS or self.facts.square or not self.facts.tall

    def _iterate(self, row: Iterative, solves: float) -> Iterator[Attempt]:
        if row.applies(self.facts) and (plan := self._prepare(row)):
            yield plan, self._lookout(row, plan, solves)

    def _prefers_factor(self, row: Iterative, solves: float, sweeps: float) -> bool:
        allowance = sweeps * costs.sweep(self.operand, row.products) * solves
        return self.factor_within(allowance) is not None

    def _lookout(self, row: Iterative, plan: Prepared, solves: float) -> Lookout:
        return Lookout(
            lambda sweeps: self._prefers_factor(row, solves, sweeps),
            self.has_factor,
            plan.count,
            row.most_sweeps(self.facts),
            row.least_pace,
            self._settles(row),
        )

    def _prepare(self, row: Iterative) -> Prepared | None:
        if row.build is not None:
            return self.once(row.name, row.build, self.operand)
        return self.once(row.name, self._new_iteration, row)

    def _new_iteration(self, row: Iterative) -> IterativePlan | None:
        facts = self.facts
        sketches = None if row.sketches is None else row.sketches(facts)
        plan = self._new_loop(row.method, row.rule, row.accelerate, False, sketches)
        if sketches is not None:
            plan.plan = Plan("auto", "auto", True, row.name)
        limits = plan.sketching.limits._replace(least_singular_value=self.operand.damp)
        plan.sketching = plan.sketching._replace(limits=limits)
        if row.needs_null_space:
            basis = facts.null_space
            if basis is None:  # a probe's pace stands for that of the solves too
                lookout = functools.partial(self._lookout, row, plan, facts.solves + 1)
                basis, self._probed[row.name] = find_null_space(plan, self.maxiter(), lookout)
            if basis is None:
                return None
            plan.sketching = plan.sketching._replace(null_space=basis)
        return plan

    def _factor(self, row: Factored) -> Prepared | None:
        return self.once(row.name, row.build, self.facts)

    def _cost(self, row: Factored, allowance: float) -> float:
        if not row.applies(self.facts):
            return math.inf
        if not self.facts.sparse:
            return row.cost(self.facts, allowance)
        with self._lock():
            return row.cost(self.facts, allowance)

    def _factor_if_within(self, row: Factored, allowance: float) -> Prepared | None:
        cost = self._cost(row, allowance)
        return self._factor(row) if cost <= allowance and cost < math.inf else None

    def factor_within(self, allowance: float) -> Prepared | None:
        """The first sound factor, unless it, or one that must be tried before it, costs more."""
        for row in FACTORS:
            cost = self._cost(row, allowance)
            if allowance < cost < math.inf:
                return None
            if cost < math.inf and (plan := self._factor(row)):
                return plan
        return None

    def has_factor(self) -> bool:
        """Whether some factor fits, sound or not. None is made."""
        return any(self._cost(row, math.inf) < math.inf for row in FACTORS)

    def named(self, method: Method, rule: Rule, accelerate: bool) -> Prepared:
        key = id(method), id(rule), accelerate
        return self.once(key, self._new_named, method, rule, accelerate)

    def _new_named(self, method: Method, rule: Rule, accelerate: bool) -> Prepared:
        if rule._in_blocks:
            settings = cast(AdaptiveBlocks, rule), accelerate, self.options.relaxation
            return blocks.named_blocks(self.operand, method, *settings)
        if not self.operand.stored:
            return operators.kaczmarz(self.operand, rule, accelerate, self.options.relaxation)
        factor = named.one_block_factor(self.operand, method)
        if factor is None:
            return self._new_loop(method, rule, accelerate, True)
        plan = FactoredPlan(self.operand, factor, method, rule, self.options.relaxation, accelerate)
        rule._check(plan)
        return plan

    def _new_loop(
        self,
        method: Method,
        rule: Rule,
        accelerate: bool,
        last: bool,
        sketches: SketchSet | None = None,
    ) -> IterativePlan:
        options = self.options
        if sketches is None and rule._keeps_scale:
            sketches = sketch_set.unscaled(self.operand, method)
        elif sketches is None:
            sketches = self.once(id(method), sketch_set.build, self.operand, method)
        settings = options.relaxation, options.bounds, self.facts.solves, options.rule is None
        return IterativePlan(sketches, rule, accelerate, *settings, last)

    def symmetric_sweeps(self) -> Prepared:
        if not self.operand.stored:
            raise ValueError("as_preconditioner needs a stored A, and this is an operator")
        usual = named.BY_COORDINATES if self.facts.may_be_definite else named.BY_ROWS
        return self.named(self.options.method or usual, RULES["symmetric"], False)


def default_maxiter(count: int, short: int) -> int:
    return max(count * max(10_000, 20 * short), min(10**6 * count, 10**8))


def _best_of(tried: list[tuple[Prepared, Outcome]]) -> tuple[Prepared, Outcome, float]:
    """The last plan's word stands, unless it failed where an earlier one did better."""
    plan, best = tried[-1]
    status = best.status
    if not (best.is_final or status == state.STOPPED):
        converged = [pair for pair in tried if pair[1].status <= state.LEAST_SQUARES]
        if converged:
            plan, best = min(converged, key=lambda pair: pair[1].error)
        else:
            closest = min(
                tried[::-1], key=lambda pair: np.nan_to_num(pair[1].residual_norm, nan=np.inf)
            )[1]
            if closest.residual_norm < best.residual_norm / 2:
                best.x, best.residual_norm = closest.x, closest.residual_norm
                best.relative_residual = closest.relative_residual
            best.status = state.STALLED if status == state.TOO_SLOW else status
    best.iterations = sum(outcome.iterations for _, outcome in tried)
    best.flops = sum(outcome.flops for _, outcome in tried)
    return plan, best, sum(each.setup_flops for each, _ in tried)
