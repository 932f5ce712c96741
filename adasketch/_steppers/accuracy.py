"""How far the x of an iterative default can be trusted."""

import math

from .._input.blas import norm
from .._input.checks import Array
from ..kernels.state import Task
from ..kernels.stopping.verdict import Limits

FEW_DIGITS = 1e-3  # a relative error that leaves fewer than three
_TRUSTED, _TRUSTED_EPSILONS = 1e-8, 400  # one that is not worth a factorisation; the same in single
SQUARABLE = 1e6  # the κ up to which iterating on the normal equations is as accurate as QR
_UNEVEN = 100  # beyond this, light rows or columns can hide under the rounding of heavy ones
# If polishing leaves more than this share of ‖r‖, CG is still finding small singular values, and
# has hardly begun to move x along them.
_PLATEAU = 0.01
_UNSEEN = 10  # an iteration that did not finish has not met the least singular values yet
_GRADIENT_NOISE = 16  # ε, from the rounding of x
_STUCK = 1e-3  # a residual whose gradient is so much smaller than usual is not rounding itself


def error_above_rounding(
    task: Task, epsilon: float, condition: float, imbalance: float, weight: float
) -> tuple[float, bool]:
    """The relative error of an x whose r is not rounding, and whether a factor would be surer.

    ``condition`` is what the search directions have shown of κ, and ``imbalance`` the κ that the
    norms of the rows and columns suggest.
    """
    worst, trusted = max(condition, imbalance), max(_TRUSTED, _TRUSTED_EPSILONS * epsilon)
    if not task.verified:
        return _UNSEEN * worst * task.misfit, True
    noise = task.residual / (weight + task.residual or 1.0)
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


def polishing_error(accepted: tuple[Array, float] | None, x: Array, residual: float) -> float:
    """From how far x has moved since it met the tolerance. Slow steps leave about as much again.

    The error falls more slowly than ‖r‖, because it lies where A is small.
    """
    if accepted is None or not (x.any() and accepted[1]):
        return 0.0
    moved, fall = norm(x - accepted[0]) / norm(x), residual / accepted[1]
    return moved * math.sqrt(fall) * (1 + fall / _PLATEAU)
