"""Sparse Kaczmarz: z ← z + d, and x is z with each entry moved toward zero by λ, but not past it.

The system computes its losses on demand, and its image is the move of x since the restart.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.matrices import entry, span
from ..algebra.vectors import assign
from ..loop import IDLE, Rule, Start, Taken, pick, resume, take_step
from ..residuals.folds import Fold, loss
from ..residuals.layouts import Groups, Singles
from ..residuals.on_demand import OnDemand
from ..residuals.systems import push, reset
from ..state import Run
from ..toolchain.compiler import Array, Scalar, generic, inline
from .shadows import rewatch


class ShrinkStep(NamedTuple):
    dual: OnDemand  # a shadow, whose image is z
    base: Array  # x at the restart
    threshold: float  # in the caller's units
    cut: Array  # the same, as one number in the solve's
    watch_flops: float


@generic
def _shrunk(value: Scalar, cut: float) -> Scalar:
    size = abs(value)
    return value * (1 - cut / size if size > cut else 0.0)


@_shrunk.register(np.floating)
def _shrunk_real(value: float, cut: float) -> float:
    return value - min(max(value, -cut), cut)


@inline
def _shrink_all(step: ShrinkStep, system: OnDemand, factor: float) -> int:
    z, cut, base, image = step.dual.image, step.cut[0], step.base, system.image
    for j in range(len(z)):
        image[j] = (_shrunk(z[j], cut) - base[j]) * factor
    return len(z)


@generic
def _shrink_moved(
    layout: Singles, step: ShrinkStep, system: OnDemand, i: int, factor: float
) -> int:
    """Bring x up to date after a step on sketch i. Returns the number of entries."""
    z, cut, base, image = step.dual.image, step.cut[0], step.base, system.image
    first, last = span(system.rows, i)
    for position in range(first, last):
        j = entry(system.rows, i, position)[0]
        image[j] = (_shrunk(z[j], cut) - base[j]) * factor
    return last - first


@_shrink_moved.register(Groups)
def _shrink_block(layout: Groups, step: ShrinkStep, system: OnDemand, i: int, factor: float) -> int:
    return _shrink_all(step, system, factor)


@resume.register(ShrinkStep)
def _resume(step: ShrinkStep, system: OnDemand, fold: Fold | None, run: Run, start: Start) -> None:
    assign(step.base, 1.0, start.x)
    if run.iterations == 0:
        step.cut[0] = step.threshold / start.x_unit
        for j in range(len(start.x)):
            x = start.x[j]
            step.dual.image[j] = x + step.cut[0] * (x / abs(x)) if x != 0 else x
    reset(system, fold, start.target, start.limits, 1 / run.scale)
    _shrink_all(step, system, 1 / run.scale)
    rewatch(fold, system)


@take_step.register(ShrinkStep)
def _take(step: ShrinkStep, system: OnDemand, rule: Rule, run: Run, omega: float) -> Taken:
    i = pick(rule, system, run)
    if i < 0:
        return IDLE
    f = loss(system, i)
    flops = step.watch_flops + push(step.dual, None, i, system.residuals, omega * run.scale)
    flops += 2 * _shrink_moved(system.layout, step, system, i, 1 / run.scale)
    rewatch(rule.fold, system)
    return i, f, flops, omega**2 * f
