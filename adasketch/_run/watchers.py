"""Callbacks, histories and progress bars. They look at a run and change nothing in it."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._input.checks import Array
from .._methods import CoordinateDescent, GaussSeidel, SketchAndProject
from .._result import History, Snapshot
from .._sketching.iteration import Stage
from ..kernels import state
from ..kernels.algebra.matrices import product
from ..kernels.driving.iterates import Iterates
from ..kernels.driving.review import COLUMNS, review
from ..kernels.loop import Exchange
from ..kernels.residuals.whiteners import apply_whitener

NEVER = 2**62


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

    def follow(self, run: Any) -> None:
        """Between stopping tests the loop's own estimate stands for the residual."""
        share = run.iterations / max(run.maxiter, 1)
        residual, start, goal = run.residual, run.start_residual, run.tolerance
        if run.status == state.RUNNING and run.legs and run.tested_lowest > 0:
            residual *= run.lowest / run.tested_lowest
        if run.status <= state.LEAST_SQUARES:
            share = 1.0
        elif 0 < goal < start < math.inf and 0 < residual < start:
            share = min(math.log(start / residual) / math.log(start / goal), 0.99)
        relative = residual / (run.reference or 1.0)
        self.show(share, f"{run.iterations} steps, residual {relative:.1e} of b")

    def close(self) -> None:
        self._bar.close()


class Watcher:
    """Says when the loop should pause, and does at each pause what the caller asked for."""

    def __init__(
        self,
        callback: Callable[[Snapshot], Any] | None,
        callback_every: int | None,
        record: int,
        x_true: Array | None,
        bar: ProgressBar | None,
        euclidean: bool,
    ) -> None:
        self._callback, self._every, self._record = callback, callback_every, record
        self._x_true, self._bar, self._euclidean = x_true, bar, euclidean
        self._rows: list[tuple[Any, ...]] = []
        self._next_call = self._next_row = self.pause = NEVER

    def enter(self, stage: Stage, iterates: Iterates, exchange: Exchange) -> None:
        """A plan has begun, and x and its residual norm are up to date."""
        run = state.read(exchange.runs)
        if self._record and not self._rows and run.status != state.NOT_FINITE:
            self._add_row(stage, iterates, run)
        self._schedule(stage, run.iterations)

    def _schedule(self, stage: Stage, now: int) -> None:
        if self._callback is not None:
            every = self._every or max(stage.sketches.count, 1)
            self._next_call = (now // every + 1) * every
        if self._record:
            self._next_row = (now // self._record + 1) * self._record
        self.pause = min(self._next_call, self._next_row)

    def look(self, stage: Stage, iterates: Iterates, exchange: Exchange) -> bool:
        """Returns whether the callback stopped the run."""
        run = state.read(exchange.runs)
        now = run.iterations
        if self._bar is not None:
            self._bar.follow(run)
        if now < self.pause:
            return False
        exchange.runs["reason"] = state.NOT_DUE
        review(stage.equations, stage.frame, iterates, exchange)
        exchange.runs["reason"] = run.reason
        run = state.read(exchange.runs)
        if now >= self._next_row:
            self._add_row(stage, iterates, run)
        if self._callback is not None and now >= self._next_call:
            snapshot = Snapshot(answer(iterates, run), now, residual_norm(run))
            if asks_to_stop(self._callback(snapshot)):
                exchange.runs["status"] = state.STOPPED
                return True
        self._schedule(stage, now)
        return False

    def _add_row(self, stage: Stage, iterates: Iterates, run: Any) -> None:
        error = factor = math.nan
        if self._x_true is not None:
            with np.errstate(all="ignore"):
                error, factor = self._measure(stage, iterates, run, self._x_true)
        flops = run.step_flops * flop_weight(iterates.cell.dtype)
        self._rows.append((run.iterations, run.index, flops, residual_norm(run), error, factor))

    def _measure(self, stage: Stage, iterates: Iterates, run: Any, x_true: Array) -> Any:
        """The squared B-error in the caller's units, and the step factor."""
        sketches, x, x_unit, b_unit = stage.sketches, iterates.x[0], run.x_unit, run.b_unit
        operand, method, error = sketches.operand, sketches.method, x - x_true / x_unit
        if self._euclidean:
            return np.vdot(error, error).real * x_unit**2, math.nan
        left, right, unit = error, error, x_unit**2
        if isinstance(method, CoordinateDescent):
            left = right = np.append(_times(stage, False, error), operand.damp * error)
            unit = b_unit**2
        elif isinstance(method, GaussSeidel):
            right, unit = _times(stage, False, error), x_unit * b_unit
        elif isinstance(method, SketchAndProject) and method.B is not None:
            right = method.B * error if method.B.ndim == 1 else method.B @ error
        squared = np.vdot(left, right).real
        if stage.accelerate or stage.bounded or operand.damp or not squared > 0:
            return squared * unit, math.nan
        residual = iterates.b[0] - _times(stage, False, x)
        sketched = np.empty(sketches.size, x.dtype)
        source = _times(stage, True, residual) if sketches.side == COLUMNS else residual
        apply_whitener(stage.frame.whitener, source, sketched)
        losses = abs(sketched) ** 2
        if sketches.starts is not None:
            losses = np.add.reduceat(losses, sketches.starts[:-1])
        return squared * unit, stage.rule._expected_loss(losses, sketches) / squared

    def history(self) -> History | None:
        if not self._record:
            return None
        iteration, index, flops, residual, *errors = map(np.array, zip(*self._rows, strict=True))
        error, factor = (None, None) if self._x_true is None else errors
        return History(iteration, index, flops, residual, error, factor)


def _times(stage: Stage, adjoint: bool, vector: Array) -> Array:
    operand = stage.sketches.operand
    out = np.empty(operand.shape[adjoint], vector.dtype)
    product(operand.matrix, adjoint, vector, out)
    return out


def asks_to_stop(verdict: Any) -> bool:
    return verdict is True or verdict is np.True_


def answer(iterates: Iterates, run: Any, row: int = 0) -> Array:
    """A copy of x in the caller's units and type."""
    unit, x = run.x_unit, iterates.x[row]
    return (x if unit == 1 else x * unit).astype(iterates.cell.dtype)


def residual_norm(run: Any) -> float:
    return run.plain_residual * run.b_unit


def flop_weight(dtype: np.dtype[Any]) -> int:
    """The kernels count operations on numbers: a complex one is four real ones."""
    return 4 if dtype.kind == "c" else 1
