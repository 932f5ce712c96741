"""A whole solve from the caller's own compiled code."""

import math
from typing import Any

from numba import types
from numba.extending import overload

from ..state import NEVER, Tolerances
from ..toolchain.compiler import Array, by_reference, exchange, kernel, signed
from ..toolchain.handles import Handle, call, read
from .iterates import ADVANCE, Iterates, begin, load


def _check_types(iterates: Iterates, b: Array, x: Array) -> None:
    return


def _refuse(iterates: Iterates, b: Array, x: Array) -> None:
    if len(iterates.cell):
        raise TypeError("solve_into: x must have the Solver's dtype, and b be real if that is")


@overload(_check_types, strict=False)  # type: ignore[untyped-decorator]
def _pass_or_refuse(iterates: Any, b: Any, x: Any) -> Any:
    """An x of another type would round the answer after it was verified."""
    held = iterates[iterates.fields.index("cell")].dtype
    widened = isinstance(b.dtype, types.Complex) and not isinstance(held, types.Complex)
    return _refuse if widened or x.dtype != held else _check_types


@kernel
def solve_into(handle: Handle, b: Array, x: Array, rtol: float, maxiter: int) -> tuple[int, int]:
    """Solve for ``b`` from inside a function compiled with ``numba.njit``.

    It allocates nothing, waits for nothing, and cannot be interrupted.

    Parameters
    ----------
    handle
        From `Solver.handle`. It serves one thread at a time; a second one gets a RuntimeError.
    b : (m,) array
        The right-hand side.
    x : (n,) array of ``Solver.dtype``
        Holds the start, and gets the answer.
    rtol : float
        As in `Solver.solve`.
    maxiter : int
        The most projections to make; ``np.inf`` for no limit.

    Returns
    -------
    status, iterations : int
        The status compares equal to a member of `Status`.
    """
    workspace = read(handle)
    _, iterates, records, roots, busy = workspace
    if len(b) != iterates.b.shape[1]:
        raise ValueError("solve_into: b must have one entry for each row of A")
    if len(x) != iterates.x.shape[1]:
        raise ValueError("solve_into: x must have one entry for each column of A")
    if not (0 <= rtol < math.inf and maxiter >= 0):
        raise ValueError(
            "solve_into: rtol must be finite and non-negative, and maxiter non-negative"
        )
    _check_types(iterates, b, x)
    if exchange(busy, 1):
        raise RuntimeError(
            "solve_into: this handle is in use by another thread, or its last solve raised an "
            "exception; take one from Solver.handle() for each thread"
        )
    workspace, run = by_reference(workspace), records.runs[0]
    load(workspace, 0, b, x)
    for i in range(len(roots)):
        iterates.b[0, i] *= roots[i]
    tolerances = Tolerances(float(rtol), 0.0, signed(min(maxiter, NEVER)), False, False, False)
    if not begin(workspace, 0, tolerances):
        exchange(busy, 0)
        raise ValueError("solve_into: b or x holds a NaN or an infinity")
    call(handle, ADVANCE, NEVER, math.inf)
    for j in range(len(x)):
        x[j] = iterates.x[0, j] * records.tasks[0].x_unit
    status, iterations = run.status, run.iterations
    exchange(busy, 0)
    return status, iterations
