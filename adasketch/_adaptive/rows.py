"""Kaczmarz's own steps on rows that are fetched, under the rules that need no Gram matrix."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from .._input.checks import Array
from .._input.storage import dense_array
from .grams import Normal, apply
from .steps import Steps

_RUN = 64  # steps made at once; their own Gram matrix then costs less than fetching their rows


class RowSteps(Steps):
    """``candidates(count)`` gives up to so many picks, with a row for each to choose among.

    A run of steps is a forward substitution with the Gram matrix of its rows.
    """

    def __init__(self, gram: Normal, candidates: Callable[[int], Array], relaxation: float) -> None:
        self._gram, self._candidates, self._relaxation = gram, candidates, relaxation
        self._weights = gram.diagonal + (gram.diagonal == 0)

    def restart(self, target: Array) -> None:
        self._target, self.coefficients = target, np.zeros_like(target)
        self._image = np.zeros(self._gram.problem.shape[1], target.dtype)
        self._loss, self._made = 0.0, 0

    def step(self, room: int) -> int:
        gram, leg = self._gram, len(self._target)
        drawn = self._candidates(min(room, _RUN, leg - self._made))
        picks = drawn.ravel()
        rows, weights = gram.problem.fetch(picks, False), self._weights[picks]
        left = (
            self._target[picks] - apply(rows, self._image) - gram.ridge * self.coefficients[picks]
        )
        left *= gram.diagonal[picks] > 0
        self.flops += gram.row_flops * (len(picks) + len(drawn))
        if drawn.shape[1] > 1:
            best = [(abs(left) ** 2 / weights).argmax()]
            self._loss += float((abs(left) ** 2 / weights).mean())
            picks, rows, weights, left = picks[best], rows[best], weights[best], left[best]
        square = dense_array(rows @ rows.conj().T) + gram.ridge * (picks == picks[:, None])
        np.fill_diagonal(square, weights / self._relaxation)
        steps = solve_triangular(square, left, lower=True, check_finite=False)
        if drawn.shape[1] == 1:
            self._loss += float(abs(steps / self._relaxation) ** 2 @ weights)
        np.add.at(self.coefficients, picks, steps)
        self._image += apply(rows, steps, True)
        self._made += len(picks)
        return len(picks)

    def level(self, scales: Array) -> float | None:
        """Estimated from the losses met in a sweep."""
        if self._made < len(self._target):
            return None
        level, self._loss, self._made = math.sqrt(self._loss), 0.0, 0
        return level


class AveragedSteps(Steps):
    """All rows at once, each with the given weight (Cimmino)."""

    def __init__(self, gram: Normal, weights: Array) -> None:
        self._gram, self._weights = gram, weights

    def restart(self, target: Array) -> None:
        self.residuals, self.coefficients = target.copy(), np.zeros_like(target)

    def step(self, room: int) -> int:
        steps = self._weights * self.residuals
        self.coefficients += steps
        self.residuals -= self._gram.times(steps)
        self.flops += self._gram.product_flops
        return len(steps)
