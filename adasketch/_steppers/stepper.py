"""A *stepper* is one way to move x, made ready for one problem. A *run* is its work on one b.

Threads share a stepper, so all that a solve changes belongs to its run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._input.checks import Array
from .._input.lazy import lazy
from .._methods import Method
from .._problem.iterate import Iterate
from .._problem.problem import Problem
from .._problem.request import Request
from .._result import Plan
from ..kernels.driving.embedded import Handle
from ..kernels.state import LEAST_SQUARES
from ..kernels.stopping.judge import Records
from ..kernels.stopping.verdict import TINY, Limits


class Observation(NamedTuple):
    """An iterate, in the units of its run."""

    iterations: int
    sketch: int  # the last one applied, or −1
    flops: float
    residual: float
    x: Array
    b: Array
    x_unit: float
    b_unit: float


@dataclass(slots=True)
class Outcome:
    """For a panel, x has a column and the numbers have an entry for each right-hand side."""

    x: Array
    status: int
    cause: int  # of a stall
    iterations: int
    residual_norm: float
    relative_residual: float
    flops: float
    doubtful: bool = False  # it converged, but a factorisation would be surer
    error: float = 0.0  # of x, relative, as an iterative default estimates it

    @classmethod
    def of(cls, iterate: Iterate, status: int, cause: int, iterations: int) -> "Outcome":
        return cls(
            x=iterate.answer(),
            status=status,
            cause=cause,
            iterations=iterations,
            residual_norm=iterate.plain_residual * iterate.b_unit,
            relative_residual=iterate.residual / (iterate.reference + TINY),
            flops=iterate.flops,
        )

    @property
    def is_final(self) -> bool:
        return (self.status <= LEAST_SQUARES) & (self.doubtful == 0)


class Run:
    """What `drive` calls."""

    is_running = True
    iterations = 0
    records: Records | None = None  # for a progress bar, and to judge its pace by

    def advance(self, pause: int) -> bool:
        """Work for a moment, to iteration ``pause`` at most. Returns whether `test` is due."""
        raise NotImplementedError

    def test(self) -> None:
        """Judge x. A run that does so as it advances never asks for this."""

    def observe(self) -> Observation:
        """The present x, which leaves the course of the run unchanged."""
        raise NotImplementedError

    def stop(self, status: int) -> None:
        """End at the x that was just observed."""
        raise NotImplementedError

    def finish(self) -> Outcome:
        raise NotImplementedError


class Stepper:
    problem: Problem
    plan: Plan  # what the result will say
    limits: Limits
    method: Method | None = None  # if it has a public name
    count = 1  # the projections in a sweep
    setup_flops = 0.0
    is_direct = False  # it ends in a few steps, and has no pace to judge
    panel_width = 1  # the right-hand sides that a run takes at once
    most_workers = math.inf  # for whose runs there is room
    kept = 0  # see `Rule._kept`
    skips_sketches = False  # some have no chance of being picked
    suits_handle = False  # compiled code can run it, with no great cost in memory

    @lazy
    def column_squares(self) -> Array:
        """Of [A; damp·I]. A stepper that has them at hand saves a pass over A."""
        return self.problem.column_squares

    @lazy
    def lengths(self) -> Array:
        return np.sqrt(self.column_squares)

    def start(self, b: Array, x0: Array | None, request: Request) -> Run:
        raise NotImplementedError

    def new_handle(self, dtype: np.dtype[Any]) -> Handle:
        raise ValueError(
            "compiled code can run neither an operator nor AdaptiveBlocks nor SIRT; use "
            "Solver.solve, or a stored A under another rule"
        )

    def expected_loss(self, residual: Array, squared_norm: Callable[[Array], float]) -> float:
        """Of the next step, from an iterate with this residual. NaN where it has no meaning."""
        return math.nan
