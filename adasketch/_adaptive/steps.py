"""Two ways to solve Gy = R from y = 0 with the help of G ≈ FFᴴ."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from .._input.checks import Array
from .._input.storage import in_single
from .grams import Gram, apply
from .low_rank import LowRank, beyond_ridge, draw, independent_part, largest

WINDOW = 32  # earlier moves that a new one is made orthogonal to
_ROUNDING = 1e-13  # of its entry in G, a diagonal entry of H is no more than that
_NEW = 1e-10  # the least share of a move's energy that is not the rounding of earlier moves
LEAST_SHIFT = 1e-10  # of the trace: the preconditioner magnifies rounding by its inverse


class Steps:
    """The state of one run."""

    residuals: Array  # R − Gy
    coefficients: Array  # y
    flops = 0.0
    least_curvature = math.inf  # of G along any move so far: it bounds λ_min from above
    broken = False  # G has shown a direction that is not positive

    def restart(self, target: Array) -> None:
        raise NotImplementedError

    def step(self, room: int) -> int:
        """Returns the projections made. Only an indivisible step makes more than ``room``."""
        raise NotImplementedError

    def level(self, scales: Array) -> float | None:
        """√(Σ f_i) at the end of a leg."""
        return float(np.linalg.norm(scales * self.residuals))


def _energy(move: Array, image: Array) -> float:
    return float(np.vdot(move, image).real)


class BlockSteps(Steps):
    """Each projects on the pivots and a block together (the constraint of Lok and Rebrova).

    Once the pivots' equations hold, that is a block step on H = G − FFᴴ.
    """

    def __init__(
        self,
        gram: Gram,
        low_rank: LowRank,
        size: int,
        by: str,
        relaxation: float,
        window: int,
        rng: np.random.Generator,
    ) -> None:
        self._gram, self._low_rank, self._size, self._by = gram, low_rank, size, by
        self._relaxation, self._window, self._rng = relaxation, window, rng
        left = low_rank.left
        self._inverse = np.divide(
            1, left, out=np.zeros(len(left)), where=left > _ROUNDING * gram.diagonal
        )

    def restart(self, target: Array) -> None:
        factor, pivots = self._low_rank[:2]
        along = self._low_rank.solve_triangle(target[pivots])
        self.residuals = target - apply(factor, along)
        self.coefficients, self._made = np.zeros_like(target), 0
        self.residuals[pivots], self.coefficients[pivots] = 0, self._on_pivots(along)
        self._moves, self._images = np.empty((2, self._window, len(target)), target.dtype)

    def pick(self) -> Array:
        """The loss of index i is |R_i|²/H_ii."""
        if self._by == "uniform":
            return draw(1.0 * (self._inverse > 0), self._size, self._rng)
        sizes = abs(self.residuals)
        losses = (sizes / (sizes.max(initial=0) or 1)) ** 2 * self._inverse
        return (
            largest(losses, self._size)
            if self._by == "max_distance"
            else draw(losses, self._size, self._rng)
        )

    def step(self, room: int) -> int:
        gram, factor, block = self._gram, self._low_rank.factor, self.pick()
        if not len(block):
            return 1
        (square, times), near = gram.block(block), factor[block]
        square -= near @ near.conj().T
        steps = self._relaxation * self._solve_block(square, block)
        if not steps.any():
            return 1
        along, pivots = apply(near, steps, True), self._low_rank.pivots
        image = times(steps) - apply(factor, along)
        move = np.zeros_like(image)
        move[block], move[pivots], image[pivots] = steps, -self._on_pivots(along), 0
        self.flops += gram.fixed_flops + 2 * factor.size + 6 * self._moves.size
        self.flops += len(block) * (gram.row_flops + near.size + len(block) ** 2 / 3)
        length = self._search(move, image) if self._window else 1.0
        self.coefficients += length * move
        self.residuals -= length * image
        return 1

    def _solve_block(self, square: Array, block: Array) -> Array:
        """H[J, J]·a = R[J], where H[J, J] may be singular unless the ridge says otherwise."""
        right = self.residuals[block]
        if self._gram.entry_error:  # real, and well-conditioned beside that error
            whole, failed = lapack.spotrf(square.T, lower=1, clean=0)
            if not failed:
                return in_single(lambda single: lapack.spotrs(whole, single, lower=1)[0], right)
        kept, lower = independent_part(square, self._gram.diagonal[block], _ROUNDING)
        steps = np.zeros_like(right)
        if len(kept):
            steps[kept] = cho_solve((lower, True), right[kept], check_finite=False)
        return steps

    def _search(self, move: Array, image: Array) -> complex:
        """Make the move H-orthogonal to those kept, and return the step to the line minimum."""
        proposed, count = _energy(move, image), min(self._made, self._window)
        shares = (self._moves[:count] @ image.conj()).conj()  # the kept moves have unit energy
        move -= shares @ self._moves[:count]
        image -= shares @ self._images[:count]
        energy = _energy(move, image)
        if not energy > _NEW * abs(proposed):  # nothing new: begin again with no moves kept
            self._made = 0
            return 0.0
        self.least_curvature = min(self.least_curvature, energy / _energy(move, move))
        place, scale = self._made % self._window, 1 / math.sqrt(energy)
        self._moves[place], self._images[place] = scale * move, scale * image
        self._made += 1
        return np.vdot(move, self.residuals) / energy  # type: ignore[no-any-return]

    def _on_pivots(self, along: Array) -> Array:
        """The coefficients on the pivots whose image is F·along."""
        return self._low_rank.solve_triangle(along, adjoint=True)


class Preconditioner:
    """(FFᴴ + D)⁻¹ by Woodbury's formula. D is the ridge, and the mean of what else F leaves.

    Where D is a multiple of I it keeps the range of G, and so the least norm.
    """

    def __init__(self, gram: Gram, low_rank: LowRank) -> None:
        least = LEAST_SHIFT * (gram.diagonal - gram.ridge).sum() or 1.0
        shifts = np.maximum(gram.ridge + beyond_ridge(gram, low_rank).mean(), least)
        self._inverse, self._factor = (
            np.broadcast_to(1 / shifts, len(gram.diagonal)),
            low_rank.factor.astype(gram.problem.double, copy=False),
        )
        rank = self._factor.shape[1]
        core = np.eye(rank, dtype=self._factor.dtype)
        for first in range(0, len(self._factor), max(rank, 1000)):  # no scaled copy of all F
            part = slice(first, first + max(rank, 1000))
            scaled = self._factor[part] * np.sqrt(self._inverse[part, None])
            core += scaled.conj().T @ scaled
        in_place = {"lower": True, "overwrite_a": True, "check_finite": False}
        self._core = cho_factor(core.T.conj(), **in_place) if rank else None

    def __call__(self, vector: Array) -> Array:
        scaled = self._inverse * vector
        if self._core is None:
            return scaled
        inner = cho_solve(self._core, apply(self._factor, scaled, True), check_finite=False)
        return scaled - self._inverse * apply(self._factor, inner)  # type: ignore[no-any-return]


class ConjugateSteps(Steps):
    """Preconditioned CG."""

    def __init__(self, gram: Gram, precondition: Callable[[Array], Array]) -> None:
        self._gram, self._precondition = gram, precondition

    def restart(self, target: Array) -> None:
        self.residuals, self._earlier = target.copy(), math.inf
        self.coefficients, self._direction = np.zeros_like(target), np.zeros_like(target)

    def step(self, room: int) -> int:
        proposal = self._precondition(self.residuals)
        energy = _energy(self.residuals, proposal)
        self._direction = direction = proposal + energy / self._earlier * self._direction
        image = self._gram.times(direction)
        curvature = _energy(direction, image)
        self.flops += self._gram.product_flops
        self.broken = not (curvature > 0 and energy > 0)
        if self.broken:
            return len(direction)
        self.least_curvature = min(self.least_curvature, curvature / _energy(direction, direction))
        self.coefficients += energy / curvature * direction
        self.residuals -= energy / curvature * image
        self._earlier = energy
        return len(direction)
