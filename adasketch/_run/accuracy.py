"""How far the x of an iterative default can be trusted."""

import math

import numpy as np

from .._input.checks import Array
from ..kernels.stopping.verdict import DOUBLE_EPSILON

FEW_DIGITS = 1e-3  # a relative error that leaves fewer than three
_TRUSTED = 1e-8  # one that is not worth a factorisation
_UNEVEN = 100  # beyond this, light rows or columns can hide under the rounding of heavy ones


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
    return math.sqrt(live.mean() / live.min()) if len(live) else 1.0


def estimate_error(
    condition: float, imbalance: float, misfit: float, noise: float, verified: bool, fits: bool
) -> tuple[float, bool]:
    """The relative error of x, and whether a factorisation would be surer.

    ``condition`` is what the search directions have shown of κ. ``imbalance`` is the κ that the
    norms of the rows and columns suggest. ``noise`` is ‖r‖ over the weight of x, and ``fits``
    says that r is at rounding level.
    """
    if fits:
        error = condition * misfit
    elif not verified:
        error = max(condition, imbalance) * misfit
    else:
        error = DOUBLE_EPSILON * condition * (1 + condition * noise)
        if imbalance > _UNEVEN:  # the gradient is all that was verified, and it squares κ
            worst = max(condition, imbalance)
            error = max(error, 4 * DOUBLE_EPSILON * worst * worst)
            verified = error <= _TRUSTED
    return error, not verified or error > FEW_DIGITS
