"""How far the x of an iterative default can be trusted."""

import math

import numpy as np

from .._input.checks import Array
from ..kernels.stopping.verdict import Limits

FEW_DIGITS = 1e-3  # a relative error that leaves fewer than three
_TRUSTED, _TRUSTED_EPSILONS = 1e-8, 400  # one that is not worth a factorisation; the same in single
UNEVEN_FOR_LEAST_NORM = 1e3  # null vectors found with scaled columns then lose too many digits
SQUARABLE = 1e6  # the κ up to which iterating on the normal equations is as accurate as QR
_UNEVEN = 100  # beyond this, light rows or columns can hide under the rounding of heavy ones
# If polishing leaves more than this share of ‖r‖, CG is still finding small singular values, and
# has hardly begun to move x along them.
_PLATEAU = 0.01
_UNSEEN = 10  # an iteration that did not finish has not met the least singular values yet
_GRADIENT_NOISE = 16  # ε, from the rounding of x
_STUCK = 1e-3  # a residual whose gradient is so much smaller than usual is not rounding itself


def log_sums(squares: Array) -> Array:
    """The count, sum and sum of logarithms of the non-zero squared norms. Ranks can add them."""
    live = squares[squares > 0]
    return np.array([len(live), live.sum(), np.log(live).sum()])


def over_usual(sums: Array) -> float:
    """The root mean square norm over the geometric mean: large if some are heavy."""
    count, total, logs = sums
    return math.exp((math.log(total / count) - logs / count) / 2) if count else 1.0


def over_least(squares: Array) -> float:
    """The root mean square norm over the least that is not zero."""
    live = squares[squares > 0]
    return math.sqrt(live.sum() / len(live) / live[live.argmin()]) if len(live) else 1.0


def estimate_error(
    epsilon: float,
    condition: float,
    imbalance: float,
    misfit: float,
    noise: float,
    verified: bool,
    fits: bool,
) -> tuple[float, bool]:
    """The relative error of x, and whether a factorisation would be surer.

    ``condition`` is what the search directions have shown of κ. ``imbalance`` is the κ that the
    norms of the rows and columns suggest. ``noise`` is ‖r‖ over the weight of x, and ``fits``
    says that r is at rounding level.
    """
    if fits:
        return condition * misfit, condition * misfit > FEW_DIGITS
    worst, trusted = max(condition, imbalance), max(_TRUSTED, _TRUSTED_EPSILONS * epsilon)
    if not verified:
        return _UNSEEN * worst * misfit, True
    error = epsilon * condition * (1 + condition * noise)
    if imbalance <= min(_UNEVEN, math.sqrt(trusted / epsilon / 4)):
        return error, error > FEW_DIGITS
    error = max(error, 4 * epsilon * worst * worst)  # only the gradient was verified
    return error, error > trusted


def unresolved_error(
    limits: Limits, residual: float, gradient: float, weight: float, length: float
) -> float:
    """For an x of this ``length`` whose r is neither rounding nor proved to be noise in b.

    r then lies along singular values of about ‖Aᴴr‖/‖r‖, and x may be off by ‖r‖ over those.
    Where the gradient is only rounding, they may be as small as any.
    """
    noise = _GRADIENT_NOISE * limits.epsilon * limits.typical_column * weight
    if gradient <= min(noise, _STUCK * limits.typical_column * residual):
        return math.inf
    return residual / gradient * residual / length if length else 0.0


class Polishing:
    """How far x moves after it has met the tolerance. Slow steps leave about as much again."""

    def __init__(self) -> None:
        self._start: tuple[Array, float] | None = None

    def note_accepted(self, x: Array, residual: float) -> None:
        self._start = self._start or (x.copy(), residual)

    def error(self, x: Array, residual: float) -> float:
        """The error falls more slowly than ‖r‖, because it lies where A is small."""
        if self._start is None or not (x.any() and self._start[1]):
            return 0.0
        moved = np.linalg.norm(x - self._start[0]) / np.linalg.norm(x)
        fall = residual / self._start[1]
        return float(moved * math.sqrt(fall) * (1 + fall / _PLATEAU))
