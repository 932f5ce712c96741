"""One block of all equations: project by a factor, recompute the residual, and project again.

It is written once for one right-hand side and for a panel. A norm is then a number or an array
with an entry for each column, and so is every condition.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._direct.decomposition import norm, scale_rows
from .._direct.factors import Factor
from .._input.checks import Array
from .._input.lazy import lazy
from .._input.operand import Operand
from .._input.storage import by_parts, double
from .._methods import Method
from .._result import Plan
from .._rules import RULES, Rule, name_of
from ..kernels import state
from ..kernels.driving.iterates import units_for
from ..kernels.state import COLUMNS, ROWS, RUNNING
from ..kernels.stopping.refinement import has_stagnated, refinement_progress
from ..kernels.stopping.verdict import (
    DOUBLE_EPSILON,
    FALLING,
    TINY,
    Evidence,
    Limits,
    is_beyond_precision,
    is_solved,
    misfit,
    verdict,
)
from .prepared import Outcome, Request, Seeds, refuse_right_hand_side
from .watchers import Sighting, Watcher

if TYPE_CHECKING:
    from .lookout import Lookout

PANEL_WIDTH = 256  # columns, from which matrix-matrix products gain no more
_PANEL_BYTES = 1 << 25
# Where x has few digits to spare, a first answer must be nearly as good as a refined one.
_ILL_CONDITIONED, _STRICTER = 1e5, 6
_ORDINARY = 1e60  # a ‖b‖ between this and its inverse needs no change of units


class Goal(NamedTuple):
    rtol: float
    tolerance: float
    reference: float
    patient: bool
    thorough: bool


def some(condition: Any) -> bool:
    return condition if type(condition) is bool else bool(condition.any())


def every(condition: Any) -> bool:
    return condition if type(condition) is bool else bool(condition.all())


class FactoredPlan:
    """``method`` is the block that the factor is of, if it has a public name."""

    kept, count, norms = 0, 1, np.ones(1)
    most_steps, hands_over = math.inf, False

    def __init__(
        self,
        operand: Operand,
        factor: Factor,
        method: Method | None = None,
        rule: Rule = RULES["cyclic"],
        relaxation: float = 1.0,
        accelerate: bool = False,
    ) -> None:
        self.operand, self.factor, self.method, self.rule = operand, factor, method, rule
        self.relaxation = 1.0 if accelerate else relaxation  # the line minimum is the whole step
        self.setup_flops = factor.flops
        words = f"one block, by {factor.name}"
        self.plan = (
            Plan("auto", "auto", True, words)
            if method is None
            else Plan(method, name_of(rule), accelerate, words)
        )
        height, width = operand.shape
        self.panel_width = max(min(PANEL_WIDTH, _PANEL_BYTES // (32 * (height + width))), 1)
        # A factor's own backward error grows as the root of the length of its sums.
        rounding = DOUBLE_EPSILON * (8 + 2 * math.sqrt(factor.solve_flops / (2 * width)))
        self._panel_rounding = operand.epsilon / 2 + rounding + factor.growth * DOUBLE_EPSILON
        if factor.condition > _ILL_CONDITIONED:
            rounding = rounding / _STRICTER if factor.condition < math.inf else 2 * DOUBLE_EPSILON
        typical = operand.frobenius / math.sqrt(width)
        self.limits = Limits(
            operand.epsilon, operand.frobenius, typical, operand.epsilon / 2 + rounding, False, True
        )

    @lazy
    def panel_limits(self) -> Limits:
        """A step that gains the last digit costs little for one b, but doubles the time of many."""
        return self.limits._replace(rounding=self._panel_rounding)

    @lazy
    def column_squares(self) -> Array:
        squares = self.factor.column_squares
        return self.operand.squares(True) + self.operand.damp**2 if squares is None else squares

    @lazy
    def lengths(self) -> Array:
        return np.sqrt(self.column_squares)

    def solve(self, right: Array) -> Array:
        if right.dtype.kind == "c" and self.operand.double is np.float64:
            return by_parts(self.factor.solve, right)
        return self.factor.solve(right)

    def misfit(self, b: Array, x: Array, r: Array, residual: float, reference: float) -> float:
        """The rows are weighed, at the cost of a pass over A, only if that can decide."""
        weight = norm(scale_rows(self.lengths, x))
        plain = misfit(residual, weight, reference, 0.0, 0.0, 0.0)
        if not some(plain <= self.panel_limits.rounding):
            return plain
        rows, columns = self._balance
        by_rows = (norm(scale_rows(*pair)) for pair in ((rows, r), (columns, x), (rows, b)))
        return misfit(residual, weight, reference, *by_rows)

    @lazy
    def _balance(self) -> tuple[Array, Array]:
        norms = self.operand.norms
        return np.sqrt(norms.inverse_rows), np.sqrt(norms.balanced_columns)

    def expected_loss(self, residual: Array, squared_norm: Callable[[Array], float]) -> float:
        if self.plan.accelerate:
            return math.nan
        side = self.factor.side
        move = self.solve(self.operand.times(residual, True) if side == COLUMNS else residual)
        move = self.operand.times(move, True) if side == ROWS else move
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


class _Refinement:
    """The state of one run, in units that keep every square in range."""

    b_unit = x_unit = 1.0
    steps = iterations = 0  # of the panel, and of each column
    flops = duals = 0.0
    earlier = (math.inf, math.inf)

    def __init__(self, plan: FactoredPlan, b: Array, x0: Array | None, request: Request) -> None:
        self.plan, self.request, self.operand = plan, request, plan.operand
        self.limits, held = plan.limits if b.ndim == 1 else plan.panel_limits, double(request.dtype)
        self.b = self.r = np.ascontiguousarray(b, held)
        self.rounds = request.dtype != held
        self.from_zero = x0 is None
        shape = (self.operand.shape[1], *b.shape[1:])
        self.x = np.zeros(shape, held) if x0 is None else np.array(x0, held)
        reference = norm(self.b)
        ordinary = (reference > 1 / _ORDINARY) & (reference < _ORDINARY)
        if self.operand.exponent or not every(ordinary):
            self._change_units(b, x0)
            reference = norm(self.b)
        self.plain_residual = self.residual = reference
        self.yardstick = self.b  # where b = 0, the first residual stands for it
        if x0 is not None:
            if self.operand.damp:
                self.x *= reference > 0  # the one minimiser where b = 0
            self.x = self._as_returned(self.x)
            if not np.isfinite(self.x).all():
                refuse_right_hand_side(b, x0)
            self._measure()
            self.yardstick = self.b + (reference == 0) * self.r
            reference = reference + (reference == 0) * self.plain_residual
        tolerance = request.rtol * reference
        if request.atol:
            tolerance = np.maximum(tolerance, request.atol / self.b_unit)
        self.goal = Goal(request.rtol, tolerance, reference, request.patient, request.thorough)

    def _change_units(self, b: Array, x0: Array | None) -> None:
        def exponents(vectors: Array) -> Array:
            peaks = np.maximum(abs(vectors.real), abs(vectors.imag)).max(axis=0)
            return np.log2(np.atleast_1d(peaks))

        exponent, sizes, starts = self.operand.exponent, exponents(self.b), exponents(self.x)
        if not ((sizes < math.inf) & (starts < math.inf)).all():
            refuse_right_hand_side(b, x0)
        sizes = np.where(sizes > -math.inf, sizes, starts + exponent)
        units = np.array([units_for(size, exponent) for size in sizes.tolist()]).T
        self.b_unit, self.x_unit = units if b.ndim == 2 else units[:, 0].tolist()
        self.b = self.r = self.b * (1 / self.b_unit)
        self.x, self.rounds = self.x * (1 / self.x_unit), True

    def _answer(self, x: Array) -> Array:
        return (x * self.x_unit).astype(self.request.dtype) if self.rounds else x

    def _as_returned(self, x: Array) -> Array:
        """The x that is verified is the one that the caller's type holds."""
        return self._answer(x).astype(x.dtype) * (1 / self.x_unit) if self.rounds else x

    def _times(self, vectors: Array, adjoint: bool = False) -> Array:
        self.flops += 2 * self.operand.entries
        return self.operand.times(vectors, adjoint)

    def _measure(self) -> None:
        image = self._times(self.x)
        self.r, self.from_zero = np.subtract(self.b, image, out=image), False
        self.plain_residual = self.residual = norm(self.r)
        if self.operand.damp:
            self.residual = np.hypot(self.residual, self.operand.damp * norm(self.x))

    def _gradient(self) -> Array:
        gradient = self._times(self.r, True)
        if self.operand.damp:
            gradient -= self.operand.damp**2 * self.x
        return gradient

    def _correction(self, gradient: Array | None) -> Array:
        """The projection's move of x. With damp, rows move the dual u in Ax + damp·u = b too."""
        plan, damp = self.plan, self.operand.damp
        self.flops += plan.factor.solve_flops
        if gradient is not None:
            return plan.solve(gradient)
        if plan.factor.side != ROWS:
            return plan.solve(self.r)
        if not damp:
            return self._times(plan.solve(self.r), True)
        # The dual form holds only from a start in the row space.
        solved = plan.solve(self.r - damp * self.duals if self.steps else self.b)
        self.duals = self.duals + plan.relaxation * damp * solved  # type: ignore[assignment]
        move = self._times(solved, True)
        return move if self.steps else move - self.x / plan.relaxation

    def _is_solved(self) -> tuple[bool, float]:
        goal, fit = self.goal, math.inf
        met = self.residual <= goal.tolerance
        if not (goal.thorough and some(met)):
            return met, fit
        fit = self.plan.misfit(self.yardstick, self.x, self.r, self.residual, goal.reference)
        seen = Evidence(self.residual, fit, math.inf, math.inf, 0.0)
        return is_solved(goal, self.limits, seen), fit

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
        gradient = self._gradient() if gradient is None else gradient
        unitless = norm(scale_rows(1 / (plan.lengths + TINY), gradient)) / math.sqrt(len(self.x))
        seen = Evidence(residual, fit, norm(gradient), unitless, weight)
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
        solved, fit = self._is_solved()
        if solved is True:
            return state.SOLVED, cause
        status = status + ((status == RUNNING) & solved) * (state.SOLVED - RUNNING)
        going, at_limit = status == RUNNING, self.steps >= self.request.maxiter
        if not some(going):
            return status, cause
        if self.steps >= plan.most_steps:
            return status + going * (state.TOO_SLOW - RUNNING), cause
        gradient = self._gradient() if plan.factor.side == COLUMNS else None
        move = self._correction(gradient)
        if at_limit or not (self.from_zero and every(norm(move) > 0)):
            judged, why = self._judge(move, gradient, fit)
            status, cause = status + going * (judged - RUNNING), cause + going * (why - cause)
            going = status == RUNNING
            if at_limit or not some(going):
                return status + going * (state.MAXITER - RUNNING), cause
        move = move if plan.relaxation == 1 else plan.relaxation * move
        x = self._as_returned(move if self.from_zero else self.x + move)
        sound = going & (norm(x) < math.inf)
        if not every(sound):
            failed = going ^ sound
            status, cause = (
                status + failed * (state.STALLED - RUNNING),
                cause + failed * state.DIVERGED,
            )
            x = np.where(sound, x, self.x)
        self.x, self.steps, self.iterations = x, self.steps + 1, self.iterations + sound
        self._measure()
        return status, cause

    def run(self, watcher: Watcher | None) -> Outcome:
        status, cause = RUNNING, state.NO_STALL
        if watcher is not None:
            watcher.enter(self.plan, self._sighting())
        while some(status == RUNNING):
            steps = self.steps
            status, cause = self._step(status, cause)
            due = watcher is not None and steps < self.steps >= watcher.pause
            if due and watcher.look(self.plan, self._sighting()):  # type: ignore[union-attr]
                status = state.STOPPED
            if self.request.cancelled is not None and self.request.cancelled.is_set():
                raise KeyboardInterrupt
        relative = self.residual / (self.goal.reference + TINY)
        residual = self.plain_residual * self.b_unit
        x = self._answer(self.x)
        return Outcome(x, status, cause, self.iterations, residual, relative, self.flops)

    def _sighting(self) -> Sighting:
        steps, residual = self.steps, self.plain_residual
        flops = steps * self.plan.factor.solve_flops
        index = 0 if steps else -1
        return Sighting(steps, index, flops, residual, self.x, self.b, self.x_unit, self.b_unit)
