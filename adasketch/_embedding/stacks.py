"""A stack of separate systems: one compiled loop over parts of it, spread over threads."""

import math
import threading
from typing import Any

import numpy as np

from .._driver.report import Reported, scaling_warnings
from .._driver.watchers import with_progress
from .._input.checks import Array, as_shaped, check_bounds, check_row_weights, require_finite
from .._input.precision import double, flop_weight, working_dtype
from .._input.storage import column_panels, frozen
from .._input.workers import count_workers
from .._planning.call import Call, request_for, watchers_for
from .._planning.default import asks_for_default, planner_for
from .._planning.options import Setup
from .._problem.constraints import Box
from .._result import Plan
from .._steppers.active_set import EXACT, ActiveSet, largest_block
from .._steppers.stepper import Outcome
from ..kernels.driving.stacks import solve_stack
from ..kernels.state import LEAST_SQUARES
from ..kernels.toolchain.handles import Handle
from .many import Many
from .updatable import by_qr, by_stepper, template_for, with_renewal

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
        self._like, self._thread = like.problem, threading.local()
        is_default = asks_for_default(like.problem, like.options)
        if not (is_default and call.sweeps is call.noise is None):
            raise ValueError(
                "a stack of systems takes only the default method, rule and accelerate, and "
                "neither sweeps nor noise; drop them, or call solve for each system"
            )
        request = request_for(like, b, self._x0, call)
        super().__init__(count, width, request)
        watchers_for(like, b, call)  # which refuses any
        size, length = largest_block((height, width), like.problem.damp)
        self._flops = 2.0 * length * width * (width if self._bounds.size else size)
        self._is_small = 0 < flop_weight(request.dtype) * self._flops <= _MOST_FLOPS
        self._is_small &= isinstance(like.problem.constraint, Box | None)  # the only compiled one
        self._warnings: dict[int, Warning] = {}
        self._plan = EXACT if self._bounds.size else _BY_QR

    def _box_of(self, s: int) -> Array | None:
        return None if self._setup.bounds is None else self._bounds[s % len(self._bounds)]

    def _new_handle(self) -> Handle:
        template = template_for(self._like, np.ones(self._like.shape, self._request.dtype))
        template.memory_limit, width = math.inf, template.shape[1]
        if not self._bounds.size:
            return with_renewal(template, by_qr(template))
        template.constraint = Box(np.zeros((2, width)))
        return with_renewal(template, by_stepper(ActiveSet(template, np.zeros((width, width)))))

    def _run_together(self, part: slice) -> Array:
        if not self._is_small:
            return np.arange(len(self._x[part]))
        A, b, held = self._A[part], self._b[part], double(self._request.dtype)
        if self._weights is not None:
            roots = np.sqrt(self._weights[part])
            A, b = roots[:, :, None] * A, roots * b
        A, b = (frozen(np.require(each, held, ["C", "A"])) for each in (A, b))
        x, reports = np.zeros(self._x[part].shape, held), self._reports[part]
        if self._x0 is not None:
            x[:] = self._x0[part]
        bounds = self._bounds if len(self._bounds) == 1 else self._bounds[part]
        if not hasattr(self._thread, "handle"):
            self._thread.handle = self._new_handle()
        solve_stack(self._thread.handle, self._request.tolerances, A, bounds, b, x, reports)
        self._x[part] = x
        return np.flatnonzero(reports["status"] > LEAST_SQUARES)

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
