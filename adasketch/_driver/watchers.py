"""Callbacks, histories and progress bars. They look at a run and change nothing in it."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._input.checks import Array
from .._input.precision import flop_weight
from .._methods import CoordinateDescent, GaussSeidel, SketchAndProject
from .._result import History, Snapshot
from .._steppers.stepper import Observation, Run, Stepper
from ..kernels import state
from ..kernels.state import NEVER
from ..kernels.stopping.judge import Records


class ProgressBar:
    """The way from the first residual to the tolerance, on a logarithmic scale."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError(
                "progress=True needs tqdm: install adasketch with its 'progress' extra, "
                "or run pip install tqdm"
            ) from None
        layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = tqdm(total=100, bar_format=layout, disable=sys.stderr is None, miniters=0)

    def show(self, share: float, note: str) -> None:
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(max(int(100 * min(share, 1)) - self._bar.n, 0))

    def follow(self, records: Records) -> None:
        """Between stopping tests the loop's own estimate stands for the residual."""
        run, task, schedule = map(state.read, records[:3])
        share = run.iterations / max(run.maxiter, 1)
        residual, start, goal = task.residual, task.start_residual, task.tolerance
        if schedule.legs and schedule.tested_lowest > 0:
            residual *= schedule.lowest / schedule.tested_lowest
        if 0 < goal < start < math.inf and 0 < residual < start:
            share = min(math.log(start / residual) / math.log(start / goal), 0.99)
        self.show_residual(share, run.iterations, residual / (task.reference or 1.0))

    def show_residual(self, share: float, steps: int, relative: float) -> None:
        self.show(share, f"{steps} steps, residual {relative:.1e} of b")

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()


class Watcher:
    """Says when the loop should pause, and does at each pause what the caller asked for."""

    def __init__(
        self,
        dtype: np.dtype[Any],
        callback: Callable[[Snapshot], object] | None = None,
        callback_every: int | None = None,
        record: int = 0,
        x_true: Array | None = None,
        bar: ProgressBar | None = None,
        euclidean: bool = True,
    ) -> None:
        """Unless it is ``euclidean``, the error is measured in the method's own norm."""
        self._callback, self._every, self._record = callback, callback_every, record
        self._x_true, self.bar, self._euclidean, self._dtype = x_true, bar, euclidean, dtype
        self._errors: Any = np.geterr()  # the callback runs under the caller's own
        self._rows: list[tuple[float, ...]] = []
        self._next_call = self._next_row = self._next_sweep = self.pause = NEVER
        self.is_last_sweep: Callable[[int, float], bool] | None = None  # by its number and ‖r‖
        self.earlier_steps, self._earlier_flops, self._flops = 0, 0.0, 0.0

    def enter(self, stepper: Stepper, start: Observation) -> None:
        """A plan has begun, after ``earlier_steps`` by other plans."""
        self._earlier_flops = self._flops
        if self._record and not self._rows:
            self._add_row(stepper, start)
        self._schedule(stepper, self.earlier_steps)

    def _schedule(self, stepper: Stepper, now: int) -> None:
        if self._callback is not None:
            every = self._every or stepper.count
            self._next_call = (now // every + 1) * every
        if self._record:
            self._next_row = (now // self._record + 1) * self._record
        if self.is_last_sweep is not None:
            self._next_sweep = (now // stepper.count + 1) * stepper.count
        self.pause = min(self._next_call, self._next_row, self._next_sweep) - self.earlier_steps

    def follow(self, run: Run) -> None:
        if self.bar is not None and run.records is not None:
            self.bar.follow(run.records)

    def look(self, stepper: Stepper, seen: Observation) -> bool:
        """At a pause. Returns whether the run is to stop."""
        now = self.earlier_steps + seen.iterations
        if now >= self._next_row:
            self._add_row(stepper, seen)
        if self._callback is not None and now >= self._next_call:
            x = (seen.x * seen.x_unit).astype(self._dtype)
            snapshot = Snapshot(x, now, seen.residual * seen.b_unit)
            with np.errstate(**self._errors):
                if asks_to_stop(self._callback(snapshot)):
                    return True
        if self.is_last_sweep is not None and now >= self._next_sweep:
            sweeps = now // stepper.count
            if self.is_last_sweep(sweeps, seen.residual * seen.b_unit):
                return True
        self._schedule(stepper, now)
        return False

    def _add_row(self, stepper: Stepper, seen: Observation) -> None:
        errors = math.nan, math.nan
        if self._x_true is not None:
            errors = self._measure(stepper, seen, seen.x - self._x_true / seen.x_unit)
        self._flops = self._earlier_flops + seen.flops * flop_weight(self._dtype)
        now, residual = self.earlier_steps + seen.iterations, seen.residual * seen.b_unit
        self._rows.append((now, seen.sketch, self._flops, residual, *errors))

    def _measure(self, stepper: Stepper, seen: Observation, error: Array) -> tuple[float, float]:
        """The squared B-error in the caller's units, and the step factor."""
        problem, method = stepper.problem, None if self._euclidean else stepper.method

        def squared_norm(vector: Array) -> float:
            left = right = vector
            if isinstance(method, CoordinateDescent):
                left = right = np.append(problem.times(vector), problem.damp * vector)
            elif isinstance(method, GaussSeidel):
                right = problem.times(vector)
            elif isinstance(method, SketchAndProject) and method.B is not None:
                right = method.B * vector if method.B.ndim == 1 else method.B @ vector
            return float(np.vdot(left, right).real)

        first = seen.b_unit if isinstance(method, CoordinateDescent | GaussSeidel) else seen.x_unit
        second = seen.b_unit if isinstance(method, CoordinateDescent) else seen.x_unit
        squared, factor = squared_norm(error), math.nan
        if method is not None and not problem.damp and squared > 0:
            factor = stepper.expected_loss(seen.b - problem.times(seen.x), squared_norm) / squared
        return squared * first * second, factor

    def history(self) -> History | None:
        if not self._record:
            return None
        iteration, index, flops, residual, *errors = map(np.array, zip(*self._rows, strict=True))
        error, factor = (None, None) if self._x_true is None else errors
        return History(iteration, index, flops, residual, error, factor)


def asks_to_stop(verdict: object) -> bool:
    return verdict is True or verdict is np.True_
