"""The entries of a kernel matrix, a tile at a time, and its products with no entry stored.

Points are the first columns of a padded array, so that each feature of a tile lies together.
Distances come from differences: ‖x‖² + ‖y‖² − 2xy would lose those of close points.
"""

import math
from typing import NamedTuple

from ..toolchain.compiler import Array, bits_of, exact, float_of, inline, kernel, part
from .vectors import accumulate, inner, square

TILE = 256  # points, whose features stay in the first-level cache while rows pass over them
_FAR = 330.0  # beyond this an entry counts as zero, so that no product becomes subnormal
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which then stands in the last bits
# The polynomial through (2ᶠ − 1)/f at ten Chebyshev points of [−½, ½]. It gives 2ᶠ to 1e-15.
_SERIES = (
    0.6931471805599464,
    0.24022650695910186,
    0.055504108664601044,
    0.00961812910754204,
    0.0013333558212920594,
    0.00015403530564324087,
    1.5252664252329843e-05,
    1.3215364560892335e-06,
    1.0207768355030567e-07,
    7.088237907737494e-09,
)


class Covariance(NamedTuple):
    """(1 + linear·t + quadratic·t²)·2⁻ᵗ, where t is the distance or else its square."""

    of_distance: bool
    linear: float
    quadratic: float


@exact
def _half_to_the(t: float) -> float:
    """2ᵏ·2ᶠ with |f| ≤ ½, by a polynomial, since the library's exponential does not vectorise."""
    rounded, c = _ROUNDER - t, _SERIES
    f = (_ROUNDER - rounded) - t
    g = f * f
    even = c[0] + g * (c[2] + g * (c[4] + g * (c[6] + g * c[8])))
    odd = c[1] + g * (c[3] + g * (c[5] + g * (c[7] + g * c[9])))
    return float_of(bits_of(1 + f * (even + f * odd)) - ((-bits_of(rounded) & 2047) << 52))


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
            out[j] += square(p[j] - a) + square(q[j] - b) + square(r[j] - c) + square(s[j] - d)
    for f in range(features - features % 4, features):
        a, p = left[f, i], right[f, first:last]
        for j in range(len(out)):
            out[j] += square(p[j] - a)


@inline
def _value(shape: Covariance, t: float) -> float:
    t = min(t, _FAR)
    value = (1 + t * (shape.linear + t * shape.quadratic)) * _half_to_the(t)
    return value if t < _FAR else 0.0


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
                out[c, i] += inner(values, vectors[c, first : first + TILE])
                if symmetric and first > start:
                    accumulate(out[c, first : first + TILE], vectors[c, i], values)
