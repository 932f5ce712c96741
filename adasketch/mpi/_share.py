"""One rank's share of a problem: checked alone, then brought into line with the other ranks'."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from .._input.checks import Array, as_numbers, require_finite
from .._input.precision import double
from .._input.storage import to_array
from .._problem.problem import Problem
from .._problem.stored import StoredProblem


class Extent(NamedTuple):
    """What the ranks must know of each other's data; or the same of the whole system."""

    height: int
    entries: int
    longest_row: int
    dtype: np.dtype[Any]  # of x
    norm: float  # ‖A‖_F = norm·2**exponent
    exponent: int


def _vector(name: str, given: Any, size: int, shape: tuple[int, int]) -> Array:
    vector = as_numbers(name, given)
    if vector.shape != (size,):
        raise ValueError(
            f"{name} must have shape ({size},) for A_local of shape {shape}; got {vector.shape}"
        )
    with np.errstate(over="ignore"):
        vector = np.array(vector, double(vector.dtype))
    require_finite(name, vector)
    return vector


class Share:
    """The local rows, private copies of b and x0 in double precision, and their checks."""

    def __init__(self, A: Any, b: Any, x0: Any, weights: Any) -> None:
        self.problem = problem = StoredProblem(A, weights=weights)
        height, width = problem.shape
        self.b = problem.weigh(_vector("b_local", b, height, problem.shape))
        self.x0 = None if x0 is None else _vector("x0", x0, width, problem.shape)
        self._unscaled = problem.matrix
        problem.survey()

    def extent(self) -> Extent:
        problem, dtype = self.problem, self.problem.dtype
        if self.b.dtype.kind == "c" or (self.x0 is not None and self.x0.dtype.kind == "c"):
            dtype = np.result_type(dtype, np.complex64)
        longest = problem.longest_row if problem.entries else 0
        sizes = problem.shape[0], problem.entries, int(longest)
        return Extent(*sizes, dtype, problem.frobenius, problem.exponent)

    def start_digest(self) -> str | None:
        if self.x0 is None:
            return None
        return f"a vector of digest {hashlib.sha256(self.x0.data).hexdigest()[:16]}"

    def rescale(self, whole: Extent) -> Problem:
        """This rank's rows, divided by the same power of two as everyone's."""
        if not self.problem.shape[0]:
            self.problem, self.b = StoredProblem(np.empty(self.problem.shape)), np.empty(0)
        elif self.problem.exponent != whole.exponent:
            single = whole.dtype.char in "fF"
            dtype = np.result_type(self.problem.dtype, "f" if single else "d")
            values = np.array(self._unscaled.values, dtype, order="C")
            numbers = values.view(values.real.dtype)
            np.ldexp(numbers, -whole.exponent, out=numbers)
            self.problem = StoredProblem(to_array(self._unscaled._replace(values=values)))
        return self.problem


def combine(extents: list[Extent], damp: float) -> Extent:
    """The whole system's. A rank without rows has no say in the type."""
    extents = [extent for extent in extents if extent.height] or extents
    norms = [(extent.norm, extent.exponent) for extent in extents]
    size = max((math.frexp(n)[1] + power for n, power in [*norms, (damp, 0)] if n), default=0)
    dtype = np.result_type(*{extent.dtype for extent in extents})
    # As on one machine, only data whose squares could leave the type's range are rescaled.
    exponent = size if abs(size) > (40 if dtype.char in "fF" else 166) else 0
    return Extent(
        height=sum(extent.height for extent in extents),
        entries=sum(extent.entries for extent in extents),
        longest_row=max(extent.longest_row for extent in extents),
        dtype=dtype,
        norm=math.hypot(*(math.ldexp(norm, power - exponent) for norm, power in norms)),
        exponent=exponent,
    )
