"""All sketches at once, with the moves averaged (Cimmino, Jacobi); or CG over those moves."""

from typing import NamedTuple

from ..algebra.vectors import accumulate, clear, inner
from ..loop import sweep
from ..residuals.grams import apply_gram
from ..residuals.layouts import take
from ..residuals.systems import System
from ..state import Run
from ..toolchain.compiler import Array, inline


class SimultaneousRule(NamedTuple):
    fold: None
    conjugate: bool
    flat: float  # a curvature below this is the rounding of a singular A
    direction: Array


@inline
def next_direction(run: Run, residuals: Array, direction: Array) -> None:
    """p ← R + βp, with β = ‖R‖²/‖R_old‖²."""
    energy = inner(residuals, residuals)
    if run.directions == 0:
        clear(direction)
    momentum = direction.dtype.type(energy / run.energy if run.directions else 0.0)
    for k in range(len(direction)):
        direction[k] = residuals[k] + momentum * direction[k]
    run.energy = energy
    run.directions += 1


@inline
def descend(
    run: Run, y: Array, residuals: Array, direction: Array, change: Array, flat: float
) -> None:
    """Go to the minimum along p, given ``change`` = Gp."""
    curvature = inner(direction, change)
    run.broken = not curvature > (flat * inner(direction, direction) if flat else 0.0)
    if not run.broken:
        accumulate(y, run.energy / curvature, direction)
        accumulate(residuals, -run.energy / curvature, change)


@sweep.register(SimultaneousRule)
def _sweep(
    rule: SimultaneousRule, system: System, run: Run, omega: float, stop: int, flops: float
) -> bool:
    # A sweep is indivisible: it may pass a pause, but never maxiter.
    count, direction, change = system.layout.sketches, rule.direction, system.gram.result
    if run.iterations + count > run.maxiter:
        run.maxiter = run.iterations
        return False
    if rule.conjugate:
        next_direction(run, system.image, direction)
    else:
        for k in range(len(direction)):
            step = omega / count * system.image[k]
            direction[k] = take(system.layout, system.coefficients, k, step)
    run.step_flops += apply_gram(system.gram, direction) + (4 + 6 * rule.conjugate) * len(change)
    if rule.conjugate:
        descend(run, system.coefficients, system.image, direction, change, rule.flat)
    else:
        accumulate(system.image, -1.0, change)
    run.index = -1
    run.iterations += count
    run.leg_steps += count
    return False
