"""A whole solve in compiled code, from the two kernels that Python drives in turn."""

import math
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload

from ..loop import Engine, Exchange, iterate
from ..state import NOT_FINITE
from ..toolchain.compiler import Array, kernel, signed
from .iterates import Equations, Iterates, begin
from .review import Frame, review


class Handle(NamedTuple):
    equations: Equations
    frame: Frame
    iterates: Iterates
    exchange: Exchange
    engine: Engine


def _load(our_b: Array, our_x: Array, cell: Array, b: Array, x: Array) -> bool:
    """Copy the caller's vectors in. Returns whether x is zero."""
    from_zero = True
    for i in range(len(b)):
        our_b[i] = b[i]
    for j in range(len(x)):
        our_x[j] = x[j]
        from_zero &= x[j] == 0
    return from_zero


def _refuse(our_b: Array, our_x: Array, cell: Array, b: Array, x: Array) -> bool:
    if len(cell):
        raise TypeError("solve_into: x must have the Solver's dtype, and b be real if that is")
    return False


@overload(_load, strict=False)  # type: ignore[untyped-decorator]
def _load_or_refuse(our_b: Any, our_x: Any, cell: Any, b: Any, x: Any) -> Any:
    """An x of another type would round the answer after it was verified."""
    widened = isinstance(b.dtype, types.Complex) and not isinstance(cell.dtype, types.Complex)
    return _refuse if widened or x.dtype != cell.dtype else _load


@kernel
def solve_into(handle: Handle, b: Array, x: Array, rtol: float, maxiter: int) -> tuple[int, int]:
    """Solve for ``b`` from inside a function compiled with ``numba.njit``.

    It allocates nothing, holds no lock, and cannot be interrupted.

    Parameters
    ----------
    handle
        From `Solver.handle`. It serves one thread at a time.
    b : (m,) array
        The right-hand side.
    x : (n,) array of ``Solver.dtype``
        Holds the start, and gets the answer.
    rtol : float
        As in `Solver.solve`.
    maxiter : int
        The most projections to make.

    Returns
    -------
    status, iterations : int
        The status compares equal to a member of `Status`.
    """
    equations, frame, iterates, exchange, engine = handle
    if len(b) != iterates.b.shape[1]:
        raise ValueError("solve_into: b must have one entry for each row of A")
    if len(x) != iterates.x.shape[1]:
        raise ValueError("solve_into: x must have one entry for each column of A")
    if not (0 <= rtol < math.inf and maxiter >= 0):
        raise ValueError("solve_into: rtol and maxiter must be finite and non-negative")
    from_zero = _load(iterates.b[0], iterates.x[0], iterates.cell, b, x)
    run, limit = exchange.runs[0], signed(maxiter)
    begin(equations, iterates, exchange.runs, float(rtol), rtol < 0, 0.0, limit, from_zero)
    if run.status == NOT_FINITE:
        raise ValueError("solve_into: b or x holds a NaN or an infinity")
    while review(equations, frame, iterates, exchange):
        iterate(engine, exchange, limit, math.inf)
    for j in range(len(x)):
        x[j] = iterates.x[0, j] * run.x_unit
    return run.status, run.iterations
