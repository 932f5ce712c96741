"""How sketched residuals R form sketches, and what a step on one may do to the coefficients y."""

import math
from typing import NamedTuple

from ..algebra.vectors import magnitude, square
from ..toolchain.compiler import Array, Scalar, at, generic, inline


class Singles(NamedTuple):
    """Each residual is a sketch."""

    sketches: int


class Box(NamedTuple):
    """Singles whose coefficients stay within bounds."""

    sketches: int
    lower: Array
    upper: Array


class Groups(NamedTuple):
    """Sketch i owns residuals ``starts[i]`` to ``starts[i + 1]``."""

    sketches: int
    starts: Array
    owners: Array


Layout = Singles | Box | Groups


@generic
def extent(layout: Singles | Box, i: int) -> tuple[int, int]:
    return i, i + 1


@extent.register(Groups)
def _group_extent(layout: Groups, i: int) -> tuple[int, int]:
    return layout.starts[at(i)], layout.starts[at(i + 1)]


@generic
def owner(layout: Singles | Box, k: int) -> int:
    return k


@owner.register(Groups)
def _group_owner(layout: Groups, k: int) -> int:
    return layout.owners[at(k)]


@inline
def clipped(box: Box, k: int, value: float) -> float:
    return min(max(value, box.lower[at(k)]), box.upper[at(k)])


@generic
def allowed(layout: Singles | Groups, coefficients: Array, k: int, step: Scalar) -> Scalar:
    """The part of a step on coefficient k that may be taken."""
    return step


@allowed.register(Box)
def _allowed_in_box(box: Box, coefficients: Array, k: int, step: float) -> float:
    here = coefficients[at(k)]
    return min(max(step, box.lower[at(k)] - here), box.upper[at(k)] - here)


@generic
def take(layout: Singles | Groups, coefficients: Array, k: int, step: Scalar) -> Scalar:
    """Add the allowed part of a step to coefficient k, and return that part."""
    coefficients[at(k)] += step
    return step


@take.register(Box)
def _take_in_box(box: Box, coefficients: Array, k: int, step: float) -> float:
    taken = allowed(box, coefficients, k, step)
    here = coefficients[at(k)]
    # A step that reaches a bound lands on it exactly.
    lands = taken != step
    coefficients[at(k)] = clipped(box, k, math.copysign(math.inf, step) if lands else here + step)
    return taken


@generic
def sketched_loss(layout: Singles | Box, residuals: Array, coefficients: Array, i: int) -> float:
    """f_i = ‖R_i‖², the squared length of the step on sketch i."""
    return square(allowed(layout, coefficients, i, residuals[at(i)]))


@sketched_loss.register(Groups)
def _group_loss(layout: Groups, residuals: Array, coefficients: Array, i: int) -> float:
    total = 0.0
    for k in range(layout.starts[at(i)], layout.starts[at(i + 1)]):
        total += square(residuals[at(k)])
    return total


@generic
def sketched_rank(layout: Layout, residuals: Array, coefficients: Array, i: int) -> float:
    return sketched_loss(layout, residuals, coefficients, i)


@sketched_rank.register(Singles)
def _single_rank(layout: Singles, residuals: Array, coefficients: Array, i: int) -> float:
    return magnitude(residuals[at(i)])


@generic
def set_bounds(box: Layout | None, limits: Array, factor: float) -> None:
    """Take over the bounds of a new run, where there are any."""
    return


@set_bounds.register(Box)
def _set_box(box: Box, limits: Array, factor: float) -> None:
    for k in range(len(box.lower)):
        box.lower[k] = factor * limits[0, k]
        box.upper[k] = factor * limits[1, k]


@generic
def mark_bounds(box: Layout | None, values: Array, out: Array) -> None:
    """Write ∓∞ for each value on a bound, so that x is clipped to that bound exactly."""
    return


@mark_bounds.register(Box)
def _mark_box(box: Box, values: Array, out: Array) -> None:
    for k in range(len(values)):
        if values[k] <= box.lower[k]:
            out[k] = -math.inf
        elif values[k] >= box.upper[k]:
            out[k] = math.inf
