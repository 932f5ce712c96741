"""The equations as the kernels see them, the vectors of a solve, and how a solve begins.

These are in double precision whatever A's type, with a row for each right-hand side.
"""

import math
from typing import NamedTuple

from ..algebra.matrices import Matrix
from ..algebra.vectors import assign, clear, norm, scaled
from ..state import NOT_FINITE, RUNNING, START, Run
from ..toolchain.compiler import Array, by_reference, exact, kernel, part


class Equations(NamedTuple):
    matrix: Matrix
    exponent: int  # the caller's A is matrix·2**exponent
    damp: float
    bounds: Array  # a row of lower and one of upper bounds, in the caller's units; or empty
    kept: int  # if not 0, only this many rows count: those that fit best


class Iterates(NamedTuple):
    b: Array
    residuals: Array
    x: Array
    base: Array  # x at the last restart
    best: Array
    earlier: Array  # x at the last periodic test
    gradients: Array
    duals: Array  # u in Ax + damp·u = b, for damped Kaczmarz
    base_duals: Array
    column_squares: Array  # the first is NaN until they are needed
    cell: Array  # one number of the caller's type
    wanted: Array  # the right-hand sides that the next product is for


@exact
def confine(equations: Equations, cell: Array, unit: float, x: Array) -> None:
    """Make x what the caller will get: inside the box, and representable in their type."""
    bounds = equations.bounds
    for j in range(bounds.shape[1]):
        x[j] = min(max(x[j].real, bounds[0, j] / unit), bounds[1, j] / unit)
    if unit != 1 or cell.itemsize != x.itemsize:
        for j in range(len(x)):
            cell[0] = x[j] * unit
            x[j] = scaled(cell[0], 1 / unit)


@part
def _exponent(vector: Array) -> float:
    """About log₂ of the norm, also where that overflows. NaN unless the vector is finite."""
    size = norm(vector)
    if size == math.inf:
        size = 0.0
        for k in range(len(vector)):
            size = max(size, abs(vector[k].real), abs(vector[k].imag))
    return math.nan if not size < math.inf else math.log2(size) if size > 0 else -math.inf


@part
def _choose_units(equations: Equations, run: Run, b: Array, x: Array) -> None:
    """Rescale extreme data by a power of two, so that no square overflows or underflows."""
    size = _exponent(b)
    start = -math.inf if run.from_zero else _exponent(x) + equations.exponent
    if math.isnan(size) or math.isnan(start):
        run.status = NOT_FINITE
        return
    size = size if size > -math.inf else start
    power = math.floor(size) if 200 < abs(size) < math.inf else 0
    power = min(max(power, equations.exponent - 1020, -1020), equations.exponent + 1020, 1020)
    run.b_unit, run.x_unit = 2.0**power, 2.0 ** (power - equations.exponent)
    if run.b_unit != 1:
        assign(b, 1 / run.b_unit, b)
    if run.x_unit != 1:
        assign(x, 1 / run.x_unit, x)


@kernel
def begin(
    equations: Equations,
    iterates: Iterates,
    runs: Array,
    rtol: float,
    patient: bool,
    atol: float,
    maxiter: int,
    from_zero: bool,
) -> None:
    """Start a run for each row of ``iterates.b``, from that row of ``iterates.x``."""
    equations = by_reference(equations)
    for c in range(len(runs)):
        run, b, x = runs[c], iterates.b[c], iterates.x[c]
        run.status, run.reason, run.index = RUNNING, START, -1
        run.iterations, run.maxiter = 0, maxiter
        run.step_flops = run.test_flops = 0.0
        run.best_residual = run.best_gradient = math.inf
        run.b_unit = run.x_unit = 1.0
        run.from_zero = from_zero
        if from_zero:
            clear(x)
        _choose_units(equations, run, b, x)
        run.from_zero = from_zero and equations.bounds.shape[1] == 0
        run.rtol, run.atol, run.reference = rtol, atol / run.b_unit, norm(b)
        run.patient, run.endless = patient, rtol == 0 and atol == 0
        if not run.from_zero:
            if run.reference == 0 and equations.damp != 0:
                clear(x)  # the one minimiser, which the dual form would find nothing to move to
            confine(equations, iterates.cell, run.x_unit, x)
            if math.isnan(_exponent(x)):
                run.status = NOT_FINITE
        assign(iterates.best[c], 1.0, x)
