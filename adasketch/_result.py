"""What a solve returns."""

import enum
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


class Status(enum.IntEnum):
    """How a solve ended. The first two are verified from the recomputed residual r."""

    SOLVED = 0
    """‖r‖ ≤ max(rtol·‖b‖, atol)."""
    LEAST_SQUARES = 1
    """‖r‖ no longer falls, and Aᴴr is within rtol·‖A‖_F·‖r‖ or at rounding level."""
    MAXITER = 2
    """The limit on projections was reached."""
    STALLED = 3
    """It stopped making progress, or diverged."""
    STOPPED = 4
    """The callback returned True."""


class ConvergenceWarning(UserWarning):
    """A solve ended `Status.MAXITER` or `Status.STALLED`, or x has under three sure digits."""


class ScalingWarning(UserWarning):
    """x is dominated by the coefficient of a column that may be nothing but rounding noise."""


@dataclass(frozen=True)
class Plan:
    """What ran. ``method``, ``rule`` and ``accelerate`` can be passed to `solve`."""

    method: Any
    rule: Any
    accelerate: bool
    residuals: str
    """In words: how the loop had its sketched residuals, or which factorisation stood for it."""

    def __str__(self) -> str:
        if self.method == "auto":
            return f"auto ({self.residuals})"
        acceleration = ", accelerated" if self.accelerate else ""
        return f"{self.method}, {self.rule}{acceleration} ({self.residuals})"


@dataclass(frozen=True, eq=False)
class History:
    """Arrays with a row for each recorded iterate, from the start."""

    iteration: NDArray[Any]
    index: NDArray[Any]
    """The sketch that produced the iterate, or −1."""
    flops: NDArray[Any]
    """Of the steps so far. As in the paper, set-up and stopping tests are left out."""
    residual_norm: NDArray[Any]
    squared_error: NDArray[Any] | None
    """‖x − x_true‖²_B; None without ``x_true``."""
    step_factor: NDArray[Any] | None
    """The rule's expected loss over ``squared_error``; NaN where that has no meaning."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a callback gets, and may keep."""

    x: NDArray[Any]
    iteration: int
    residual_norm: float


@dataclass(eq=False, slots=True)
class Result:
    """The outcome of a solve. Test ``converged``; on failure, read ``message``.

    With k right-hand sides ``status``, ``iterations`` and ``residual_norm`` are arrays of k
    entries, and ``converged`` is true when all are.
    """

    x: NDArray[Any]
    converged: bool
    status: Any
    message: str
    iterations: Any
    """Projections made."""
    residual_norm: Any
    """‖b − Ax‖, recomputed."""
    flops: float
    """Of the steps and stopping tests that ran, to leading order."""
    setup_flops: float
    """Of the work on A alone behind them, which a `Solver` does only once."""
    plan: Plan
    history: History | None
