"""An x with its true residual, for the plans that Python drives.

It is written once for one right-hand side and for a panel. A norm is then a number or an array
with an entry for each column, and so is every condition.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._input.blas import norm, scale_rows
from .._input.checks import Array
from .._input.lazy import lazy
from .._input.precision import double
from .._problem.problem import Problem
from ..kernels.driving.iterates import units_for
from ..kernels.state import COLUMNS, ROWS
from ..kernels.stopping.verdict import TINY, Evidence, Limits, is_solved, misfit
from .prepared import Outcome, Request, refuse_right_hand_side

_ORDINARY = 1e60  # a ‖b‖ between this and its inverse needs no change of units


class Goal(NamedTuple):
    rtol: float
    tolerance: float
    reference: float
    rtol_is_unset: bool
    to_rounding_level: bool
    forced_size: float = 0.0


def some(condition: Any) -> bool:
    return condition if type(condition) is bool else bool(condition.any())


def every(condition: Any) -> bool:
    return condition if type(condition) is bool else bool(condition.all())


class UncompiledPlan:
    """``rounding`` is the misfit that its own arithmetic leaves."""

    relaxation = 1.0

    def __init__(self, problem: Problem, side: int, rounding: float) -> None:
        self.problem, self.side = problem, side
        self.limits = problem.limits(rounding)

    @lazy
    def column_squares(self) -> Array:
        return self.problem.squares(True) + self.problem.damp**2

    @lazy
    def lengths(self) -> Array:
        return np.sqrt(self.column_squares)

    @lazy
    def balance(self) -> tuple[Array, Array]:
        """The scales that give the rows unit norm, and the norms of the columns under them."""
        norms = self.problem.norms
        return np.sqrt(norms.inverse_rows), np.sqrt(norms.balanced_columns)

    def misfit(self, b: Array, x: Array, r: Array, residual: float, reference: float) -> float:
        weight, (rows, columns) = norm(scale_rows(self.lengths, x)), self.balance
        by_rows = (norm(scale_rows(*pair)) for pair in ((rows, r), (columns, x), (rows, b)))
        return misfit(residual, weight, reference, *by_rows)


class Solution:
    """The state of one run, in units that keep every square in range."""

    b_unit = x_unit = 1.0
    flops = duals = 0.0

    def __init__(self, plan: UncompiledPlan, b: Array, x0: Array | None, request: Request) -> None:
        self.plan, self.request, self.problem = plan, request, plan.problem
        held = double(request.dtype)
        self.b = self.r = np.ascontiguousarray(b, held)
        self.rounds = request.dtype != held
        self.from_zero = x0 is None
        shape = (self.problem.shape[1], *b.shape[1:])
        self.x = np.zeros(shape, held) if x0 is None else np.array(x0, held)
        reference = norm(self.b)
        ordinary = (reference > 1 / _ORDINARY) & (reference < _ORDINARY)
        if self.problem.exponent or not every(ordinary):
            self._change_units(b, x0)
            reference = norm(self.b)
        self.plain_residual = self.residual = reference
        self.yardstick = self.b  # where b = 0, the first residual stands for it
        forced_size = 0.0
        if x0 is not None:
            if self.problem.damp:
                self.x *= reference > 0  # the one minimiser where b = 0
            self.x = self.as_returned(self.x)
            if not np.isfinite(self.x).all():
                refuse_right_hand_side(b, x0)
            self.measure()
            self.yardstick = self.b + (reference == 0) * self.r
            forced_size = (reference == 0) * norm(self.x) + norm(self.as_returned(0 * self.x))
            reference = reference + (reference == 0) * self.plain_residual
        tolerance = request.rtol * reference
        if request.atol:
            tolerance = np.maximum(tolerance, request.atol / self.b_unit)
        self.goal = Goal(
            request.rtol,
            tolerance,
            reference,
            request.rtol_is_unset,
            request.to_rounding_level,
            forced_size,
        )

    def _change_units(self, b: Array, x0: Array | None) -> None:
        def exponents(vectors: Array) -> Array:
            peaks = np.maximum(abs(vectors.real), abs(vectors.imag)).max(axis=0)
            return np.log2(np.atleast_1d(peaks))

        exponent, sizes, starts = self.problem.exponent, exponents(self.b), exponents(self.x)
        if not ((sizes < math.inf) & (starts < math.inf)).all():
            refuse_right_hand_side(b, x0)
        sizes = np.where(sizes > -math.inf, sizes, starts + exponent)
        units = np.array([units_for(size, exponent) for size in sizes.tolist()]).T
        self.b_unit, self.x_unit = units if b.ndim == 2 else units[:, 0].tolist()
        self.b = self.r = self.b * (1 / self.b_unit)
        self.x, self.rounds = self.x * (1 / self.x_unit), True

    def _answer(self, x: Array) -> Array:
        return (x * self.x_unit).astype(self.request.dtype) if self.rounds else x

    def as_returned(self, x: Array) -> Array:
        """The x that is verified is the one that the caller's type holds."""
        return self._answer(x).astype(x.dtype) * (1 / self.x_unit) if self.rounds else x

    def _times(self, vectors: Array, adjoint: bool = False) -> Array:
        self.flops += 2 * self.problem.entries
        return self.problem.times(vectors, adjoint)

    def measure(self) -> None:
        image = self._times(self.x)
        self.r, self.from_zero = np.subtract(self.b, image, out=image), False
        self.plain_residual = self.residual = norm(self.r)
        if self.problem.damp:
            self.residual = np.hypot(self.residual, self.problem.damp * norm(self.x))

    def gradient(self) -> Array:
        gradient = self._times(self.r, True)
        if self.problem.damp:
            gradient -= self.problem.damp**2 * self.x
        return gradient

    def sketched(self, gradient: Array | None, first: bool) -> Array:
        """The residual that the plan's side sketches.

        With damp, rows solve Ax + damp·u = b for x and a dual u, from a start in the row space.
        """
        if self.plan.side == COLUMNS:
            assert gradient is not None
            return gradient
        if self.plan.side != ROWS or not self.problem.damp:
            return self.r
        return self.b if first else self.r - self.problem.damp * self.duals

    def lifted(self, solved: Array, first: bool) -> Array:
        """The move of x for a solution of the sketched equations. It moves the duals too."""
        plan, damp = self.plan, self.problem.damp
        if plan.side != ROWS:
            return solved
        move = self._times(solved, True)
        if damp:
            self.duals = self.duals + plan.relaxation * damp * solved  # type: ignore[assignment]
        return move - self.x / plan.relaxation if damp and first else move

    def is_solved(self, limits: Limits) -> tuple[bool, float]:
        """Also the misfit, or ∞ if that was not needed."""
        goal, fit = self.goal, math.inf
        met = self.residual <= goal.tolerance
        if not (goal.to_rounding_level and some(met)):
            return met, fit
        fit = self.plan.misfit(self.yardstick, self.x, self.r, self.residual, goal.reference)
        seen = Evidence(self.residual, fit, math.inf, math.inf, 0.0)
        return is_solved(goal, limits, seen), fit

    def evidence(self, gradient: Array | None, fit: float) -> Evidence:
        lengths = self.plan.lengths
        weight = norm(scale_rows(lengths, self.x))
        if gradient is None:
            return Evidence(self.residual, fit, math.inf, math.inf, weight)
        unitless = norm(scale_rows(1 / (lengths + TINY), gradient)) / math.sqrt(len(self.x))
        return Evidence(self.residual, fit, norm(gradient), unitless, weight)

    def check_cancelled(self) -> None:
        if self.request.cancelled is not None and self.request.cancelled.is_set():
            raise KeyboardInterrupt

    def outcome(self, status: int, cause: int, iterations: int) -> Outcome:
        relative = self.residual / (self.goal.reference + TINY)
        residual = self.plain_residual * self.b_unit
        return Outcome(
            self._answer(self.x), status, cause, iterations, residual, relative, self.flops
        )
