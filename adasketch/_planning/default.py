"""The default's way through the table: when to iterate, when to leave off, and what to factor."""

import functools
import math
import sys
from collections.abc import Iterator
from typing import cast

import numpy as np

from .._input.checks import Array
from .._problem.unstored import UnstoredProblem
from .._result import Plan
from .._run.cgls import CglsPlan
from .._run.iterative import IterativePlan
from .._run.lookout import PROBE, Lookout
from .._run.prepared import Outcome, Prepared
from ..kernels import state
from . import costs, named, operators
from .facts import USUAL_SWEEPS, Facts
from .null_space import find_null_space
from .once import Once
from .options import Options
from .table import FACTORS, ITERATIONS, LOCAL_SOURCE, SAMPLE, Factored, Iterative, qr_cost

Attempt = tuple[Prepared, Lookout | None]

# Iterating on a dense A gains little, and has to be compiled: it is tried only before a long wait.
_DENSE_SWEEPS, _DENSE_WAIT = 100, 1e9
_LOCAL_SHARE = 1000  # a local b has under one entry in so many
_FEW_COLUMNS = 4  # a one-step guess that may fail on every column is not worth it for more


def default_maxiter(count: int, short: int) -> int:
    return max(count * max(10_000, 20 * short), min(10**6 * count, 10**8))


class Default:
    def __init__(self, facts: Facts, options: Options, once: Once) -> None:
        self.problem, self.facts, self.options, self.once = facts.problem, facts, options, once
        self._probed: dict[str, float] = {}  # the sweeps of a probe that gave way to a factor

    def attempts(
        self, columns: int, b: Array | None, loose: bool, outcomes: list[Outcome]
    ) -> Iterator[Attempt]:
        """``outcomes`` grows as the plans are run. ``b`` is given if the start is zero."""
        if isinstance(self.problem, UnstoredProblem):
            return self._for_operator(self.problem, columns, outcomes)
        return self._for_matrix(columns, b, loose, outcomes)

    def cgls(self) -> Prepared:
        if self.problem.stored:
            return cast(Prepared, self._prepare(ITERATIONS[-1]))
        return self.once("CGLS", CglsPlan, self.problem)

    def _for_operator(
        self, problem: UnstoredProblem, columns: int, outcomes: list[Outcome]
    ) -> Iterator[Attempt]:
        problem.survey()
        for build in self.once("operator", operators.default_plans, problem):
            plan = self.once(build, build)
            yield plan, operators.lookout(problem, plan.count)
            if outcomes[-1].status == state.TOO_SLOW:
                break
        if problem.can_be_stored:
            yield from self.once("stored", self._stored, problem).attempts(
                columns, None, False, outcomes
            )

    def _stored(self, problem: UnstoredProblem) -> "Default":
        stored = problem.as_stored()
        stored.survey()
        return Default(Facts(stored, self.facts.solves), self.options, Once())

    def _for_matrix(
        self, columns: int, b: Array | None, loose: bool, outcomes: list[Outcome]
    ) -> Iterator[Attempt]:
        facts, solves = self.facts, max(self.facts.solves, columns)
        if columns <= _FEW_COLUMNS and (sample := self.once("sample", self._sample)):
            yield sample, None
        self.problem.survey()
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
            probed = self._probed.get(row.name)
            if probed and self._prefers_factor(row, solves, PROBE * probed):
                break
        for factored in FACTORS:
            if (plan := self._factor_if_within(factored, math.inf)) and plan is not first:
                yield plan, None
        if first and qr_cost(facts, math.inf) == math.inf:  # the surest factor does not fit
            yield self.cgls(), None

    def _sample(self) -> Prepared | None:
        return self._factor(SAMPLE) if SAMPLE.applies(self.facts) else None

    def _factor_at_once(self, solves: float, loose: bool) -> Prepared | None:
        """The first sound factor, if it costs less than iterating is likely to."""
        facts = self.facts
        if facts.sparse:
            sweeps = min(facts.likely_sweeps, USUAL_SWEEPS) if loose else facts.likely_sweeps
            usual = sweeps * costs.sweep(self.problem, 2 - facts.may_be_definite)
            calls = costs.CALL * min(sweeps / USUAL_SWEEPS, 1)
            return self.factor_within((usual + calls) * solves)
        usual = max(_DENSE_SWEEPS * costs.sweep(self.problem, 1) * solves, _DENSE_WAIT)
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
        allowance = sweeps * costs.sweep(self.problem, row.products) * solves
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
            return self.once(row.name, row.build, self.problem)
        return self.once(row.name, self._new_iteration, row)

    def _new_iteration(self, row: Iterative) -> IterativePlan | None:
        facts = self.facts
        if row.sketches is None:
            sketches = named.sketches_for(self.problem, row.method, row.rule, self.once)
        else:
            sketches = row.sketches(facts)
        settings = self.options.relaxation, self.options.bounds, facts.solves
        plan = IterativePlan(
            sketches, row.rule, row.accelerate, *settings, precise=True, last_resort=False
        )
        if row.sketches is not None:
            plan.plan = Plan("auto", "auto", True, row.name)
        limits = plan.sketching.limits._replace(least_singular_value=self.problem.damp)
        plan.sketching = plan.sketching._replace(limits=limits)
        if row.needs_null_space:
            basis = facts.null_space
            if basis is None:  # a probe's pace stands for that of the solves too
                lookout = functools.partial(self._lookout, row, plan, facts.solves + 1)
                basis, self._probed[row.name] = find_null_space(
                    plan, default_maxiter(facts.long, facts.short), lookout
                )
            if basis is None:
                return None
            plan.sketching = plan.sketching._replace(null_space=basis)
        return plan

    def _factor(self, row: Factored) -> Prepared | None:
        return self.once(row.name, self._new_factor, row)

    def _new_factor(self, row: Factored) -> Prepared | None:
        try:
            return row.build(self.facts)
        except MemoryError:  # the machine has less than memory_limit to give
            return None

    def _cost(self, row: Factored, allowance: float) -> float:
        if not row.applies(self.facts):
            return math.inf
        if not self.facts.sparse:
            return row.cost(self.facts, allowance)
        with self.once.lock():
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
