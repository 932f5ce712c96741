"""Gy = R over a box, by conjugate gradients on the variables that are free to move."""

import math

import numpy as np

from .._input.checks import Array
from .grams import Gram
from .steps import Steps

# Outside the box, CG goes on while a step gains this share of its best (Moré and Toraldo).
_WORTHWHILE = 0.1
_SUFFICIENT = 0.01  # a clipped move must gain this share of what its slope promises
_LEAST_CUT, _MOST_CUT = 0.5, 0.1  # by which a clipped move that does not is shortened
_SHORTEST = 1e-30  # share of a move; none so short has a slope that is not rounding


def downhill(slopes: Array, x: Array, box: Array) -> Array:
    """The slopes, without those that point out of the box."""
    return np.where(np.where(slopes > 0, x < box[1], x > box[0]), slopes, 0.0)


class ProjectedSteps(Steps):
    """CG with scaled columns runs on one *face* of the box, on which the same variables are held.

    While it stays in the box, y follows it. Once it leaves, it runs on until it slows, and y then
    moves along its clipped path, which can bring many variables to their bounds at once.
    """

    box: Array  # on y; set before a restart

    def __init__(self, gram: Gram) -> None:
        self._gram, diagonal = gram, gram.diagonal
        self._inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)

    def restart(self, target: Array) -> None:
        self.residuals, self.coefficients = target.copy(), np.zeros_like(target)
        self._change_face()

    def _change_face(self, worthwhile: float = _WORTHWHILE) -> None:
        y, box = self.coefficients, self.box
        free = ((box[0] < y) & (y < box[1])) | (downhill(self.residuals, y, box) != 0)
        self._weights, self._worthwhile = self._inverse * free, worthwhile
        self._trial, self._trial_residuals = y, self.residuals
        self._direction, self._earlier, self._best_gain = np.zeros_like(y), math.inf, 0.0
        self._share = 0.0  # of the way to the trial, while y is to be moved toward it

    def _times(self, vector: Array) -> Array:
        self.flops += self._gram.product_flops
        return self._gram.times(vector)

    def step(self, room: int) -> int:
        self._search() if self._share else self._conjugate_step()
        return len(self.residuals)

    def _conjugate_step(self) -> None:
        proposal = self._weights * self._trial_residuals
        energy = float(proposal @ self._trial_residuals)
        self._direction = direction = proposal + energy / self._earlier * self._direction
        image, inside = self._times(direction), self._trial is self.coefficients
        curvature = float(direction @ image)
        if not (curvature > 0 and energy > 0):
            self.broken, self._share = inside, float(not inside)
            return
        length, self._earlier, self.broken = energy / curvature, energy, False
        size = float(direction @ (self._gram.diagonal * direction))
        self.least_curvature = min(self.least_curvature, curvature / size)
        self._trial = trial = self._trial + length * direction
        self._trial_residuals = residuals = self._trial_residuals - length * image
        self._best_gain = max(self._best_gain, length * energy)
        if ((self.box[0] <= trial) & (trial <= self.box[1])).all():
            self.coefficients, self.residuals = trial, residuals
            losses = downhill(residuals, trial, self.box) ** 2
            if 2 * (losses @ self._weights) < losses @ self._inverse:  # the held ones weigh more
                self._change_face()
        elif length * energy <= self._worthwhile * self._best_gain:
            self._share = 1.0

    def _search(self) -> None:
        y, descent = self.coefficients, 0.0
        while not descent > 0:
            if self._share < _SHORTEST:
                self.broken = self._worthwhile == 1
                return self._change_face(1.0)
            clipped = np.clip(y + self._share * (self._trial - y), *self.box)
            descent = float(self.residuals @ (clipped - y))
            self._share *= 1 if descent > 0 else _LEAST_CUT
        image = self._times(clipped - y)
        curvature = float((clipped - y) @ image)
        if curvature / 2 > (1 - _SUFFICIENT) * descent:
            self._share *= min(max(descent / curvature, _MOST_CUT), _LEAST_CUT)
            return None
        self.coefficients, self.residuals = clipped, self.residuals - image
        # After a move that was cut short, plain gradient steps find the face more surely.
        was_plain = self._worthwhile == 1
        return self._change_face(_WORTHWHILE if self._share == 1 or was_plain else 1.0)

    def level(self, scales: Array) -> float | None:
        if self._trial is not self.coefficients and not self.broken:
            return None
        return float(np.linalg.norm(scales * downhill(self.residuals, self.coefficients, self.box)))
