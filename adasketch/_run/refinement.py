"""One block of all equations: project by a factor, recompute the residual, and project again."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._direct.factors import Factor
from .._input.blas import norm, scale_rows
from .._input.checks import Array
from .._input.lazy import lazy
from .._input.storage import by_parts
from .._methods import Method
from .._problem.problem import Problem
from .._result import Plan
from .._rules import RULES, Rule, name_of
from ..kernels import state
from ..kernels.state import COLUMNS, ROWS, RUNNING
from ..kernels.stopping.refinement import has_stagnated, refinement_progress
from ..kernels.stopping.verdict import (
    DOUBLE_EPSILON,
    FALLING,
    TINY,
    Limits,
    is_beyond_precision,
    misfit,
    verdict,
)
from .prepared import Outcome, Request, Seeds
from .solution import Solution, UncompiledPlan, every, some
from .watchers import Sighting, Watcher

if TYPE_CHECKING:
    from .lookout import Lookout

PANEL_WIDTH = 256  # columns, from which matrix-matrix products gain no more
_PANEL_BYTES = 1 << 25
_CLEARLY_WORSE = 2  # a factor on ‖r‖ that its own rounding does not explain
# Where x has few digits to spare, a first answer must be nearly as good as a refined one.
_ILL_CONDITIONED, _STRICTER = 1e5, 6


class FactoredPlan(UncompiledPlan):
    """``method`` is the block that the factor is of, if it has a public name."""

    kept, count, norms = 0, 1, np.ones(1)
    most_steps, hands_over = math.inf, False

    def __init__(
        self,
        problem: Problem,
        factor: Factor,
        method: Method | None = None,
        rule: Rule = RULES["cyclic"],
        relaxation: float = 1.0,
        accelerate: bool = False,
    ) -> None:
        self.factor, self.method, self.rule = factor, method, rule
        self.relaxation = 1.0 if accelerate else relaxation  # the line minimum is the whole step
        self.setup_flops = factor.flops
        words = f"one block, by {factor.name}"
        self.plan = (
            Plan("auto", "auto", True, words)
            if method is None
            else Plan(method, name_of(rule), accelerate, words)
        )
        height, width = problem.shape
        self.panel_width = max(min(PANEL_WIDTH, _PANEL_BYTES // (32 * (height + width))), 1)
        # A factor's own backward error grows as the root of the length of its sums.
        rounding = DOUBLE_EPSILON * (8 + 2 * math.sqrt(factor.solve_flops / (2 * width)))
        self._panel_rounding = problem.epsilon / 2 + rounding + factor.growth * DOUBLE_EPSILON
        if factor.condition > _ILL_CONDITIONED:
            rounding = rounding / _STRICTER if factor.condition < math.inf else 2 * DOUBLE_EPSILON
        super().__init__(problem, factor.side, rounding)
        if factor.column_squares is not None:
            self.column_squares = factor.column_squares

    @lazy
    def panel_limits(self) -> Limits:
        """A step that gains the last digit costs little for one b, but doubles the time of many."""
        return self.limits._replace(rounding=self._panel_rounding)

    def solve(self, right: Array) -> Array:
        if right.dtype.kind == "c" and self.problem.double is np.float64:
            return by_parts(self.factor.solve, right)
        return self.factor.solve(right)

    def misfit(self, b: Array, x: Array, r: Array, residual: float, reference: float) -> float:
        """The rows are weighed, at the cost of a pass over A, only if that can decide."""
        weight = norm(scale_rows(self.lengths, x))
        plain = misfit(residual, weight, reference, 0.0, 0.0, 0.0)
        if not some(plain <= self.panel_limits.rounding):
            return plain
        return super().misfit(b, x, r, residual, reference)

    def expected_loss(self, residual: Array, squared_norm: Callable[[Array], float]) -> float:
        if self.plan.accelerate:
            return math.nan
        side = self.factor.side
        move = self.solve(self.problem.times(residual, True) if side == COLUMNS else residual)
        move = self.problem.times(move, True) if side == ROWS else move
        return self.rule._expected_loss(np.array([squared_norm(move)]), self)

    def run(
        self,
        b: Array,
        x0: Array | None,
        request: Request,
        seeds: Seeds,
        watcher: Watcher | None = None,
        lookout: "Lookout | None" = None,
    ) -> Outcome:
        return _Refinement(self, b, x0, request).run(watcher)


class _Refinement(Solution):
    plan: FactoredPlan
    steps = iterations = 0  # of the panel, and of each column
    earlier = (math.inf, math.inf)
    _best: Array
    _best_residual: float

    @property
    def limits(self) -> Limits:
        return self.plan.limits if self.b.ndim == 1 else self.plan.panel_limits

    def _judge(self, move: Array, gradient: Array | None, fit: float) -> tuple[int, int]:
        """The status that the next correction shows x to have, and the cause if it is STALLED."""
        plan, goal, residual, limits = self.plan, self.goal, self.residual, self.limits
        # A change is judged in the caller's units, and in those that give all columns one norm.
        weight = norm(scale_rows(plan.lengths, self.x))
        sizes = norm(move), norm(scale_rows(plan.lengths, move))
        plain, weighted = norm(self.x) + TINY, weight + residual + TINY
        change = (sizes[0] / plain + sizes[1] / weighted) / 2
        earlier = (self.earlier[0] / plain + self.earlier[1] / weighted) / 2
        self.earlier = sizes
        stuck = sizes[0] == 0
        if goal.rtol or self.request.atol or not self.request.limited:
            stuck |= has_stagnated(self.steps, change, earlier, plan.relaxation)
        progress = refinement_progress(goal, limits, change, stuck)
        if not some(progress != FALLING):
            return RUNNING, state.NO_STALL
        seen = self.evidence(self.gradient() if gradient is None else gradient, fit)
        status = verdict(goal, limits, seen, progress)
        stalled = (status == RUNNING) & stuck
        if not some(stalled):
            return status, state.NO_STALL
        cause = np.where(
            is_beyond_precision(goal, limits, seen), state.PRECISION, state.NO_PROGRESS
        )
        return status + stalled * (
            state.STALLED - RUNNING
        ), cause.tolist() if cause.ndim == 0 else cause  # type: ignore[return-value]

    def _step(self, status: int, cause: int) -> tuple[int, int]:
        """Judge x, and correct each column of it that is still RUNNING."""
        plan = self.plan
        solved, fit = self.is_solved(self.limits)
        if solved is True:
            return state.SOLVED, cause
        status = status + ((status == RUNNING) & solved) * (state.SOLVED - RUNNING)
        going, at_limit = status == RUNNING, self.steps >= self.request.maxiter
        if not some(going):
            return status, cause
        if self.steps >= plan.most_steps:
            return status + going * (state.TOO_SLOW - RUNNING), cause
        gradient, first = self.gradient() if plan.side == COLUMNS else None, self.steps == 0
        move = self.lifted(plan.solve(self.sketched(gradient, first)), first)
        self.flops += plan.factor.solve_flops
        if at_limit or not (self.from_zero and every(norm(move) > 0)):
            judged, why = self._judge(move, gradient, fit)
            status, cause = status + going * (judged - RUNNING), cause + going * (why - cause)
            going = status == RUNNING
            if at_limit or not some(going):
                return status + going * (state.MAXITER - RUNNING), cause
        move = move if plan.relaxation == 1 else plan.relaxation * move
        x = self.as_returned(move if self.from_zero else self.x + move)
        sound = going & (norm(x) < math.inf)
        if not every(sound):
            failed = going ^ sound
            status, cause = (
                status + failed * (state.STALLED - RUNNING),
                cause + failed * state.DIVERGED,
            )
            x = np.where(sound, x, self.x)
        self.x, self.steps, self.iterations = x, self.steps + 1, self.iterations + sound
        self.measure()
        self._note_best()
        return status, cause

    def _note_best(self) -> None:
        """The latest x, unless an earlier one fitted clearly better."""
        is_worse = self.residual > _CLEARLY_WORSE * self._best_residual
        if some(is_worse):
            self._best = np.where(is_worse, self._best, self.x)
            self._best_residual = np.where(is_worse, self._best_residual, self.residual)  # type: ignore[assignment]
        else:
            self._best, self._best_residual = self.x, self.residual

    def run(self, watcher: Watcher | None) -> Outcome:
        status, cause = RUNNING, state.NO_STALL
        self._best, self._best_residual = self.x, self.residual
        if watcher is not None:
            watcher.enter(self.plan, self._sighting())
        while some(status == RUNNING):
            steps = self.steps
            status, cause = self._step(status, cause)
            due = watcher is not None and steps < self.steps >= watcher.pause
            if due and watcher.look(self.plan, self._sighting()):  # type: ignore[union-attr]
                status = state.STOPPED
            self.check_cancelled()
        if self._best is not self.x and some(status == state.STALLED):
            self.x = np.where(status == state.STALLED, self._best, self.x)
            self.measure()
        return self.outcome(status, cause, self.iterations)

    def _sighting(self) -> Sighting:
        steps, residual = self.steps, self.plain_residual
        flops = steps * self.plan.factor.solve_flops
        index = 0 if steps else -1
        return Sighting(steps, index, flops, residual, self.x, self.b, self.x_unit, self.b_unit)
