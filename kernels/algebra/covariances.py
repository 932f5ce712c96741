"""The entries of a kernel matrix, a tile at a time, and its products with no entry stored.

Points are the first columns of a padded array, so that each feature of a tile lies together.
Distances come from differences: ‖x‖² + ‖y‖² − 2xy would lose those of close points.
"""

import math
from typing import NamedTuple

import numpy as np

from ..toolchain.compiler import Array, exact, inline, kernel, part, times_two_to
from .vectors import accumulate

TILE = 256  # points, whose features stay in the first-level cache while rows pass over them


class Covariance(NamedTuple):
    """(1 + linear·t + quadratic·t²)·2⁻ᵗ, where t is the distance or else its square.

    Its numbers have the precision of the points.
    """

    of_distance: bool
    linear: float
    quadratic: float
    far: float  # beyond this t an entry counts as zero, so that no product becomes subnormal
    series: tuple[float, ...]  # of (2ᶠ − 1)/f on [−½, ½], from the highest power; of even length


def covariance(of_distance: bool, linear: float, quadratic: float, real: type) -> Covariance:
    """The series interpolates at Chebyshev points, and gives 2ᶠ to rounding level."""
    far, terms = (40, 6) if real is np.float32 else (330, 10)
    nodes = np.cos(np.pi * (np.arange(terms) + 0.5) / terms) / 2
    series = np.linalg.solve(np.vander(nodes), np.expm1(math.log(2) * nodes) / nodes)
    return Covariance(
        of_distance, real(linear), real(quadratic), real(far), tuple(map(real, series))
    )


@exact
def _half_to_the(t: float, series: tuple[float, ...]) -> float:
    """2ᵏ·2ᶠ with |f| ≤ ½, by a polynomial, since the library's exponential does not vectorise."""
    k = np.rint(-t)
    f = -t - k
    odd, even, g = series[0], series[1], f * f
    for power in range(2, len(series), 2):
        odd, even = odd * g + series[power], even * g + series[power + 1]
    return times_two_to(np.float32(1) + f * (even + f * odd), k)  # type: ignore[no-any-return]


@inline
def _squared_distances(left: Array, i: int, right: Array, first: int, out: Array) -> None:
    """Four features at a time, which saves most of the loads and stores of ``out``."""
    features, last = len(left), first + len(out)
    for j in range(len(out)):
        out[j] = 0.0
    for f in range(0, features - 3, 4):
        a, b, c, d = left[f, i], left[f + 1, i], left[f + 2, i], left[f + 3, i]
        p, q = right[f, first:last], right[f + 1, first:last]
        r, s = right[f + 2, first:last], right[f + 3, first:last]
        for j in range(len(out)):
            u, v, w, z = p[j] - a, q[j] - b, r[j] - c, s[j] - d
            out[j] += u * u + v * v + w * w + z * z
    for f in range(features - features % 4, features):
        a, p = left[f, i], right[f, first:last]
        for j in range(len(out)):
            out[j] += (p[j] - a) * (p[j] - a)


@inline
def _value(shape: Covariance, t: float) -> float:
    t = min(t, shape.far)
    power = _half_to_the(t, shape.series)
    value = power + power * t * (shape.linear + t * shape.quadratic)
    return value if t < shape.far else np.float32(0)  # type: ignore[return-value]


@inline
def _dot(left: Array, right: Array) -> float:
    """Summed in their own precision: a tile is short."""
    total = left.dtype.type(0)
    for j in range(len(left)):
        total += left[j] * right[j]
    return total  # type: ignore[no-any-return]


@part
def _entries(shape: Covariance, left: Array, i: int, right: Array, first: int, out: Array) -> None:
    _squared_distances(left, i, right, first, out)
    if shape.of_distance:  # in one loop, the divider works beside the multipliers
        for j in range(len(out)):
            out[j] = _value(shape, math.sqrt(out[j]))
    else:
        for j in range(len(out)):
            out[j] = _value(shape, out[j])


@kernel
def fill_entries(shape: Covariance, left: Array, right: Array, out: Array) -> None:
    for first in range(0, out.shape[1], TILE):
        for i in range(len(out)):
            _entries(shape, left, i, right, first, out[i, first : first + TILE])


@kernel
def multiply_strip(
    shape: Covariance,
    left: Array,
    start: int,
    right: Array,
    symmetric: bool,
    vectors: Array,
    out: Array,
    work: Array,
) -> None:
    """Add to each out[c] the share of ``TILE`` rows, from ``start``, in K·vectors[c].

    A ``symmetric`` K is read from the diagonal on, and each entry serves its mirror image too.
    """
    for first in range(start if symmetric else 0, vectors.shape[1], TILE):
        values = work[: min(TILE, vectors.shape[1] - first)]
        for i in range(start, min(start + TILE, out.shape[1])):
            _entries(shape, left, i, right, first, values)
            for c in range(len(vectors)):
                out[c, i] += _dot(values, vectors[c, first : first + TILE])
                if symmetric and first > start:
                    accumulate(out[c, first : first + TILE], vectors[c, i], values)
