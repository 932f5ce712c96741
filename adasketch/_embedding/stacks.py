"""A stack of separate systems: one compiled loop over parts of it, spread over threads."""

from typing import Any

import numpy as np

from .._driver.report import Reported, scaling_warnings
from .._driver.watchers import with_progress
from .._input.checks import Array, as_shaped, check_bounds, check_row_weights, require_finite
from .._input.precision import EPSILON, double, flop_weight, rank_cutoff, working_dtype
from .._input.storage import column_panels, dense_rows, frozen
from .._input.workers import count_workers
from .._planning.call import Call, request_for, watchers_for
from .._planning.default import asks_for_default, planner_for
from .._planning.options import Setup
from .._problem.constraints import Box
from .._result import Plan
from .._sketching.workspace import new_workspace
from .._steppers.active_set import EXACT, largest_block, new_search
from .._steppers.stepper import Outcome
from ..kernels.active_set import Columns
from ..kernels.algebra.gram_schmidt import Orthogonalised, PseudoInverse
from ..kernels.driving import stacks
from ..kernels.driving.bounded import ByActiveSet, advance_walks
from ..kernels.driving.factored import ByFactor, refine
from ..kernels.driving.iterates import Equations
from ..kernels.state import COORDINATES, LEAST_SQUARES
from ..kernels.stopping.verdict import Limits
from ..kernels.toolchain.handles import Handle
from .many import Many

_BY_QR = Plan("auto", "auto", True, "one block for each system, by pivoted QR")
_MOST_FLOPS = 2e6  # beyond this, LAPACK saves a system more than planning it costs
_PART_ENTRIES, _PART_FLOPS = 1 << 18, 3e7  # of a part: a few milliseconds


def _check_boxes(bounds: Any, A: Array) -> Array:
    """A pair of rows for each system, or one pair for all. Without bounds they are empty."""
    count, _, width = A.shape
    if bounds is None:
        return np.empty((1, 2, 0))
    box = check_bounds(bounds, (count, width), working_dtype("A", A.dtype))
    if box.ndim == 2:
        return box[None]
    return np.ascontiguousarray(box.swapaxes(0, 1)) if count else np.zeros((1, 2, width))


class Stack(Many):
    """A system that the compiled loop declines, or does not solve, is planned for alone."""

    plural, singular = "systems", "system"

    def __init__(self, A: Array, b: Array, setup: Setup, call: Call) -> None:
        count, height, width = A.shape
        self._A, self._b = A, as_shaped("b", b, (count, height), of=A.shape)
        self._setup, self._call, self._bounds = setup, call, _check_boxes(setup.bounds, A)
        self._x0, self._weights = call.x0, setup.weights
        if call.x0 is not None:
            x0 = as_shaped("x0", call.x0, (count, width), (width,), of=A.shape)
            self._x0 = np.broadcast_to(x0, (count, width))
        if setup.weights is not None:
            self._weights = np.broadcast_to(check_row_weights(setup.weights, b.shape), b.shape)
        # One system of zeros checks the options for all.
        like_setup = setup._replace(bounds=self._box_of(0), weights=None)
        like = planner_for(np.zeros((height, width), A.dtype), like_setup, 1)
        constraint, self._damp = like.problem.constraint, like.problem.damp
        is_default = asks_for_default(like.problem, like.options)
        if not (is_default and call.sweeps is call.noise is None):
            raise ValueError(
                "a stack of systems takes only the default method, rule and accelerate, and "
                "neither sweeps nor noise; drop them, or call solve for each system"
            )
        request = request_for(like, b, self._x0, call)
        super().__init__(count, width, request)
        watchers_for(like, b, call)  # which refuses any
        self._size, self._length = largest_block((height, width), self._damp)
        self._flops = 2.0 * self._length * width * (width if self._bounds.size else self._size)
        self._is_small = 0 < flop_weight(request.dtype) * self._flops <= _MOST_FLOPS
        self._is_small &= isinstance(constraint, Box | None)  # compiled code knows no other
        self._warnings: dict[int, Warning] = {}
        self._plan = EXACT if self._bounds.size else _BY_QR

    def _box_of(self, s: int) -> Array | None:
        return None if self._setup.bounds is None else self._bounds[s % len(self._bounds)]

    def _new_way(self, cutoff: float, held: Any) -> ByFactor | ByActiveSet:
        size, length, width = self._size, self._length, self._A.shape[2]
        if self._bounds.size:
            columns = Columns(np.empty(width), np.empty(width), np.empty((width, width)))
            return ByActiveSet(new_search(columns, size, size, length), cutoff, 1.0)

        def orthogonalised(count: int, length: int) -> Orthogonalised:
            basis, upper = np.empty((count, length), held), np.empty((size, count), held)
            return Orthogonalised(basis, upper, np.empty(count, np.int64), np.empty(count))

        factors = orthogonalised(width, length), orthogonalised(size, width)
        work = np.empty(length, held), np.empty(size, held)
        inverse = PseudoInverse(*factors, np.empty(width), np.empty(1, np.int64), *work)
        return ByFactor(COORDINATES, inverse, np.empty((1, width), held), work[1], 1.0)

    def _run_together(self, part: slice) -> Array:
        if not self._is_small:
            return np.arange(len(self._x[part]))
        dtype, (_, height, width) = self._request.dtype, self._A.shape
        held, epsilon = double(dtype), EPSILON[dtype.char]
        A, b = self._A[part], self._b[part]
        if self._weights is not None:
            roots = np.sqrt(self._weights[part])
            A, b = roots[:, :, None] * A, roots * b
        A, b = (frozen(np.require(each, held, ["C", "A"])) for each in (A, b))
        x = np.zeros((len(b), width), held)
        if self._x0 is not None:
            x[:] = self._x0[part]
        columns = np.eye(width, self._length, height, held) * self._damp
        matrix, cutoff = dense_rows(columns, True), rank_cutoff(epsilon, height + width)
        box, way = np.empty(self._bounds.shape[1:]), self._new_way(cutoff, held)
        equations = Equations(None, 0, 0.0, box, 0, Limits(epsilon, frobenius=0.0))
        shared = new_workspace(equations, (self._length, width), dtype)
        handle = Handle(shared, (advance_walks if box.size else refine, (matrix, way)))
        bounds = self._bounds if len(self._bounds) == 1 else self._bounds[part]
        stack = stacks.Stack(A, bounds, cutoff, columns, matrix, np.empty(self._length))
        stacks.solve_stack(stack, way, handle, self._request.tolerances, b, x, self._reports[part])
        self._x[part] = x
        return np.flatnonzero(self._reports["status"][part] > LEAST_SQUARES)

    def _run_alone(self, s: int) -> Outcome:
        start = None if self._x0 is None else self._x0[s]
        for name, given in ("A", self._A[s]), ("b", self._b[s]), ("x0", start):
            if given is not None:
                require_finite(name, given, f" in system {s}")
        weights = None if self._weights is None else self._weights[s]
        setup = self._setup._replace(bounds=self._box_of(s), weights=weights)
        planner, request = planner_for(self._A[s], setup, 1), self._request
        outcome = planner.answer(planner.problem.weigh(self._b[s]), start, request)
        if outcome.status <= LEAST_SQUARES:
            for warning in scaling_warnings(outcome.stepper, request, outcome.x):
                self._warnings[s] = type(warning)(f"system {s}: {warning}")
        if s == 0 and not self._is_small:
            self._plan = outcome.stepper.plan
        return outcome

    def solve(self) -> Reported:
        (count, height, width), workers = self._A.shape, count_workers(self._call.workers)
        entries = max(height * width, int(_PART_ENTRIES * self._flops / _PART_FLOPS))
        parts = column_panels(entries if self._is_small else _PART_ENTRIES, count, _PART_ENTRIES)
        with with_progress(self._call.progress) as bar:
            self._solve_parts(parts, workers, bar)
        first = [self._warnings[min(self._warnings)]] if self._warnings else []
        return self._report(self._x, self._plan, self._flops * count, first)
