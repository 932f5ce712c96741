"""Takes a right-hand side through the plans in turn, until one ends the solve.

Choices depend on A and the options alone: what ran before never changes one.
"""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from .._input.checks import Array
from .._methods import Method
from .._problem.problem import Problem
from .._rules import RULES, AdaptiveBlocks, Rule, Simultaneous
from .._run.early import run_briefly
from .._run.iterative import IterativePlan
from .._run.prepared import Outcome, Prepared, Request, Seeds, default_rtol
from .._run.refinement import FactoredPlan
from .._run.sirt import SirtPlan
from .._run.watchers import Watcher
from ..kernels import state
from . import blocks, named, operators
from .bounded import Bounded
from .default import Attempt, Default, default_maxiter
from .facts import Facts
from .once import Once
from .options import Options

_LOOSE = 1e-5  # a tolerance above this is often met by the first, quick steps
_SIRT = named.BY_ROWS, Simultaneous("sirt"), False


class Planner:
    def __init__(self, problem: Problem, options: Options, solves: float) -> None:
        self.problem, self.options, self.facts = problem, options, Facts(problem, solves)
        self.chosen = options.method is None and options.rule is None
        self.is_default = self.chosen and options.accelerate and self.facts.short > 0
        self.once = Once()
        self.default = Default(self.facts, options, self.once)
        self.bounded = None
        if self.chosen and options.bounds.size and self.facts.short > 0:
            self.bounded = Bounded(self.facts, options.bounds, self.once)
        self.is_thorough = self.is_default or self.bounded is not None

    def maxiter(self) -> int:
        """The default limit: many sweeps, and more of them where sweeps are cheap."""
        method, rule = self.options[:2]
        count = self.facts.long if method is None or rule is None else self.first(1).count
        return default_maxiter(count, self.facts.short)

    def brief(self) -> Prepared:
        """The one plan under ``sweeps`` or ``noise``. It iterates: stopping early is the aim."""
        self.problem.survey()
        if self.is_default:
            return self.default.cgls()
        if self.bounded is not None:
            return self.bounded.projected() if self.problem.damp else self.named(*_SIRT)
        method, rule, accelerate = next(named.choices(self.facts, self.options))
        if self.options.rule is None:  # CG over sweeps would magnify the noise
            return self.named(method, RULES["cyclic"], False)
        return self.named(method, rule, accelerate)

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
        if request.is_brief:
            plan = self.brief()
            return plan, run_briefly(plan, b, x0, request, seeds, watcher), plan.setup_flops
        tried: list[tuple[Prepared, Outcome]] = []
        outcomes: list[Outcome] = []
        steps, start, allowed = 0, x0, request
        loose = request.rtol > _LOOSE or request.atol > 0
        for plan, lookout in self._attempts(columns, b if x0 is None else None, loose, outcomes):
            if watcher is not None:
                watcher.earlier_steps = steps
            outcome = plan.run(b, start, allowed, seeds, watcher, lookout)
            if math.isnan(self.problem.frobenius) and not outcome.x.all():
                self.problem.survey()  # a product skips zeros, and so may have missed a NaN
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
            if self.bounded is not None:
                return False
            if isinstance(plan, IterativePlan):
                return not (self.is_default or plan.sketches.hermitian)
            is_too_strict = request.rtol < default_rtol(request.dtype)
            return not self.is_default or (is_too_strict and isinstance(plan, FactoredPlan))
        return outcome.status == state.STOPPED

    def _attempts(
        self, columns: int, b: Array | None, loose: bool, outcomes: list[Outcome]
    ) -> Iterator[Attempt]:
        if self.is_default:
            return self.default.attempts(columns, b, loose, outcomes)
        if self.bounded is not None:
            return self.bounded.attempts()
        self.problem.survey()
        return ((self.named(*each), None) for each in named.choices(self.facts, self.options))

    def named(self, method: Method, rule: Rule, accelerate: bool) -> Prepared:
        key = id(method), id(rule), accelerate
        return self.once(key, self._new_named, method, rule, accelerate)

    def _new_named(self, method: Method, rule: Rule, accelerate: bool) -> Prepared:
        if rule._by_sums:
            return SirtPlan(self.problem, rule, self.options.relaxation, self.options.bounds)
        if rule._in_blocks:
            settings = cast(AdaptiveBlocks, rule), accelerate, self.options.relaxation
            return blocks.named_blocks(self.problem, method, *settings)
        if not self.problem.stored:
            return operators.kaczmarz(self.problem, rule, accelerate, self.options.relaxation)
        factor = named.one_block_factor(self.problem, method)
        if factor is None:
            return self._new_loop(method, rule, accelerate)
        plan = FactoredPlan(self.problem, factor, method, rule, self.options.relaxation, accelerate)
        rule._check(plan)
        return plan

    def _new_loop(self, method: Method, rule: Rule, accelerate: bool) -> IterativePlan:
        options, sketches = self.options, named.sketches_for(self.problem, method, rule, self.once)
        settings = options.relaxation, options.bounds, self.facts.solves
        return IterativePlan(sketches, rule, accelerate, *settings, precise=options.rule is None)

    def symmetric_sweeps(self) -> Prepared:
        if not self.problem.stored:
            raise ValueError("as_preconditioner needs a stored A, and this is an operator")
        usual = named.BY_COORDINATES if self.facts.may_be_definite else named.BY_ROWS
        return self.named(self.options.method or usual, RULES["symmetric"], False)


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
