"""The convex sets that x may be held to. Each works in the caller's units."""

from collections.abc import Callable

import numpy as np

from .._input.checks import Array


class Constraint:
    """`project` and `face` are all that the default needs to solve under it."""

    # Whether it binds each variable alone, so that steps may scale the variables.
    is_separable = False

    def project(self, x: Array) -> Array:
        """The nearest point of the set. For a point of the set, that is x itself."""
        raise NotImplementedError

    def face(self, x: Array, slopes: Array) -> Callable[[Array], Array]:
        """The orthogonal projection on the directions in which x is free to move.

        ``slopes`` points downhill, and only its direction counts. A part of the boundary that it
        points away from does not hold x. So the projection of the slopes is zero at a minimum.
        """
        raise NotImplementedError

    def as_bounds(self) -> Array:
        """For compiled code and named methods, which know no other constraint."""
        raise ValueError(
            f"the constraint {type(self).__name__} works only with solve, by its default method "
            "and on a stored A"
        )


class Box(Constraint):
    """``bounds`` has a row of lower and a row of upper bounds."""

    is_separable = True

    def __init__(self, bounds: Array) -> None:
        self.bounds = bounds

    def project(self, x: Array) -> Array:
        return np.clip(x, *self.bounds)  # type: ignore[no-any-return]

    def face(self, x: Array, slopes: Array) -> Callable[[Array], Array]:
        lower, upper = self.bounds
        is_free = ((x > lower) | (slopes > 0)) & ((x < upper) | (slopes < 0))
        return lambda vector: vector * is_free

    def as_bounds(self) -> Array:
        return self.bounds
