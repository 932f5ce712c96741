"""The system with no Gram matrix: a loss or a step costs one sketch's non-zeros."""

from typing import NamedTuple

from ..algebra.matrices import Matrix, add_row, anticipate, dot_row, entry, span
from ..algebra.vectors import assign, clear, inner
from ..state import Run
from ..toolchain.compiler import Array, Scalar, at, generic, inline, signed
from .folds import loss
from .layouts import Box, Layout, clipped, extent, mark_bounds, set_bounds, sketched_loss, take
from .systems import energy_product, export, project, reset, rounding_scale, total_loss
from .whiteners import Blocks, Scales, block_factor


class OnDemand(NamedTuple):
    rows: Matrix  # M, taken as [M, damp·I]
    fetches_ahead: bool  # the rows come in order, and are scattered
    damp: float
    whitener: Scales | Blocks
    layout: Layout
    fence: Box | None  # bounds on the image, enforced after each step
    target: Array  # R⁰
    coefficients: Array  # y; empty where only its image is wanted
    image: Array  # M̃ᴴy
    residuals: Array  # R, up to date only for the sketch last read
    steps: Array


@inline
def _dot(system: OnDemand, row: int) -> Scalar:
    if system.fetches_ahead:
        anticipate(system.rows, row, system.image)
    total = dot_row(system.rows, row, system.image)
    if system.damp != 0:
        total += system.damp * system.image[at(system.rows.width + row)]
    return total


@generic
def _keep_inside(fence: None, system: OnDemand, row: int) -> None:
    pass


@_keep_inside.register(Box)
def _clip_row(fence: Box, system: OnDemand, row: int) -> None:
    first, last = span(system.rows, row)
    for position in range(first, last):
        column = entry(system.rows, row, position)[0]
        system.image[column] = clipped(fence, signed(column), system.image[column])


@inline
def _add(system: OnDemand, row: int, factor: Scalar) -> int:
    entries = add_row(system.rows, row, system.image.dtype.type(factor), system.image)
    if system.damp != 0:
        system.image[at(system.rows.width + row)] += system.damp * factor
    _keep_inside(system.fence, system, row)
    return entries


@generic
def _read(whitener: Scales, system: OnDemand, i: int) -> None:
    """R_i ← R⁰_i − M̃_i·image."""
    system.residuals[at(i)] = system.target[at(i)] - whitener.scales[at(i)] * _dot(system, i)


@_read.register(Blocks)
def _read_block(blocks: Blocks, system: OnDemand, i: int) -> None:
    first, last = extent(system.layout, i)
    for k in range(last - first):
        system.steps[k] = _dot(system, blocks.members[at(first + k)])
    for row in range(last - first):
        total = system.target[at(first + row)]
        for k in range(last - first):
            total -= block_factor(blocks, i, row, k) * system.steps[k]
        system.residuals[at(first + row)] = total


@generic
def _write(whitener: Scales, system: OnDemand, i: int, relaxation: float) -> int:
    """y_i ← y_i + ωR_i, and the image with it. Returns the flops, those of reading included."""
    step = relaxation * system.residuals[at(i)]
    if len(system.coefficients):
        step = take(system.layout, system.coefficients, i, step)
    if step == 0:  # as it is for most variables on a bound
        first, last = span(system.rows, i)
        return 2 * (last - first) + 1
    return 4 * _add(system, i, whitener.scales[at(i)] * step)


@_write.register(Blocks)
def _write_block(blocks: Blocks, system: OnDemand, i: int, relaxation: float) -> int:
    first, last = extent(system.layout, i)
    size, entries = last - first, 0
    clear(system.steps[:size])
    for row in range(size):
        step = relaxation * system.residuals[at(first + row)]
        take(system.layout, system.coefficients, first + row, step)
        for k in range(size):
            system.steps[k] += block_factor(blocks, i, row, k).conjugate() * step
    for k in range(size):
        entries += _add(system, blocks.members[at(first + k)], system.steps[k])
    return 4 * (entries + size * size)


@loss.register(OnDemand)
def _loss(system: OnDemand, i: int) -> float:
    _read(system.whitener, system, i)
    return sketched_loss(system.layout, system.residuals, system.coefficients, i)


@project.register(OnDemand)
def _project(system: OnDemand, fold: None, i: int, relaxation: float) -> tuple[float, int]:
    taken = loss(system, i)
    return taken, _write(system.whitener, system, i, relaxation)


@reset.register(OnDemand)
def _reset(system: OnDemand, fold: None, target: Array, limits: Array, factor: float) -> None:
    clear(system.coefficients)
    clear(system.image)
    assign(system.target, factor, target)
    set_bounds(system.layout, limits, factor)
    set_bounds(system.fence, limits, factor)


@total_loss.register(OnDemand)
def _total_loss(system: OnDemand, run: Run) -> float:
    return run.leg_loss * system.layout.sketches / max(run.leg_steps, 1)


@rounding_scale.register(OnDemand)
def _rounding_scale(system: OnDemand) -> float:
    return inner(system.image, system.image)


@energy_product.register(OnDemand)
def _energy_product(system: OnDemand, move: Array, image: Array, other_image: Array) -> float:
    return inner(image, other_image)


@export.register(OnDemand)
def _export(system: OnDemand, by_image: bool, factor: float, out: Array) -> None:
    values = system.image if by_image else system.coefficients
    assign(out, factor, values)
    mark_bounds(system.layout, values, out)
    mark_bounds(system.fence, values, out)
