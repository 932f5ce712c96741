"""The vectors that one thread needs to run an iteration."""

from typing import Any

import numpy as np

from .._input.checks import Array
from .._input.memory import aligned_zeros
from .._input.precision import double
from .._input.storage import shape_of
from .._problem.problem import Problem
from .._rules import Site
from ..kernels.algebra.matrices import is_scattered
from ..kernels.driving.iterates import Iterates
from ..kernels.loop import Corrections, Loop
from ..kernels.residuals.acceleration import Subspace
from ..kernels.residuals.grams import Implicit
from ..kernels.residuals.layouts import Box, Groups, Singles
from ..kernels.residuals.on_demand import OnDemand
from ..kernels.residuals.tracked import Tracked
from ..kernels.state import COLUMNS, ROWS, Run, Task, new_records
from ..kernels.stopping.judge import Records
from ..kernels.stopping.schedule import Schedule
from ..kernels.stopping.stall import Stall
from . import gram
from .iteration import Iteration

_WINDOW = 64  # moves kept by subspace acceleration


def new_iterates(problem: Problem, dtype: np.dtype[Any], columns: int) -> Iterates:
    return iterates_for(problem.shape, problem.damp > 0, dtype, columns)


def iterates_for(
    shape: tuple[int, int], damped: bool, dtype: np.dtype[Any], columns: int
) -> Iterates:
    (height, width), held = shape, double(dtype)
    b, residuals = np.empty((2, columns, height), held)
    x, base, best, earlier, gradients = np.empty((5, columns, width), held)
    duals, base_duals = np.empty((2, columns, height if damped else 0), held)
    squares = np.empty(width)
    squares[:1] = np.nan
    vectors = b, residuals, x, base, best, earlier, gradients, duals, base_duals
    return Iterates(*vectors, squares, np.empty(1, dtype), np.empty(columns, bool))


def all_records(columns: int) -> Records:
    return Records(*(new_records(kind, columns) for kind in (Run, Task, Schedule, Stall)))


def new_corrections(iteration: Iteration, dtype: np.dtype[Any], columns: int) -> Corrections:
    size, unknowns = iteration.sketches.size, iteration.problem.shape[1]
    return Corrections(
        np.empty((columns, size), dtype),
        np.empty((columns, 2, unknowns if iteration.bounded else 0)),
        np.empty((columns, unknowns if iteration.by_image else size), dtype),
        iteration.by_image,
    )


def new_loop(iteration: Iteration, complex_data: bool) -> Loop:
    sketches, rule = iteration.sketches, iteration.rule
    dtype = np.dtype("dDfF"[2 * iteration.single + complex_data])
    system = _tracked(iteration, dtype) if iteration.rows is None else _on_demand(iteration, dtype)
    loss_flops = 2.0 * sketches.size / max(sketches.count, 1)
    if iteration.rows is not None:
        loss_flops *= iteration.rows.values.size / max(iteration.rows.height, 1)
    site = Site(
        sketches,
        sketches.size,
        sketches.hermitian,
        dtype,
        iteration.local,
        iteration.accelerate,
        loss_flops,
        0.0 if iteration.single else sketches.common_scale,  # unscaled products need double's range
    )
    search = (
        _subspace(iteration, system) if iteration.accelerate and not rule._all_at_once else None
    )
    return Loop(
        system, rule._build(site), search, iteration.leg, iteration.relaxation, iteration.pace
    )


def _layout(iteration: Iteration) -> Groups | Singles:
    sketches = iteration.sketches
    if sketches.starts is not None:
        owners = sketches.starts[:0]
        if iteration.local:
            owners = np.arange(sketches.count).repeat(np.diff(sketches.starts))
        return Groups(sketches.count, sketches.starts, owners)
    return Singles(sketches.count)


def _box(iteration: Iteration, dtype: np.dtype[Any]) -> Box:
    unknowns = iteration.problem.shape[1]
    return Box(unknowns, np.empty(unknowns, dtype), np.empty(unknowns, dtype))


def _on_demand(iteration: Iteration, dtype: np.dtype[Any]) -> OnDemand:
    sketches, damp, size = iteration.sketches, iteration.problem.damp, iteration.sketches.size
    rows: Any = iteration.rows
    boxed, fenced = (iteration.bounded and sketches.side == side for side in (COLUMNS, ROWS))
    plain_rows = iteration.by_image and sketches.starts is None and not iteration.accelerate
    return OnDemand(
        rows,
        iteration.rule._in_order and bool(is_scattered(rows)),
        damp,
        sketches.whitener,  # type: ignore[arg-type]
        _box(iteration, dtype) if boxed else _layout(iteration),
        _box(iteration, dtype) if fenced else None,
        np.empty(size, dtype),
        np.empty(0 if plain_rows else size, dtype),
        _vector(iteration, rows.width + (rows.height if damp else 0), dtype),
        np.empty(size, dtype),
        np.empty(size, dtype),
    )


def _tracked(iteration: Iteration, dtype: np.dtype[Any]) -> Tracked:
    sketches, gram, size = iteration.sketches, iteration.form.gram, iteration.sketches.size
    if gram is None:
        matrix = sketches.operator()
        height, width = shape_of(matrix)
        two_passes = not (matrix.adjoint or sketches.hermitian)
        gram = Implicit(
            matrix,
            sketches.whitener,
            sketches.hermitian,
            sketches.problem.damp**2,
            np.empty(height, dtype),
            np.empty(width if two_passes else 0, dtype),
            np.empty(height, dtype),
            np.empty(size, dtype),
        )
    watch = float(iteration.rule._flops)
    if sketches.starts is not None and iteration.rule._tracks:
        # A block's loss takes 2τ − 1 flops for a single's one, which max-distance skips.
        watch = 2 + max(watch - 2, 0) * sketches.count / size
    boxed = iteration.bounded and sketches.side == COLUMNS
    layout = _box(iteration, dtype) if boxed else _layout(iteration)
    vectors = np.empty(size, dtype), _vector(iteration, size, dtype), np.empty(size, dtype)
    return Tracked(gram, layout, *vectors, watch)


def _vector(iteration: Iteration, size: int, dtype: np.dtype[Any]) -> Array:
    """One that meets dense rows is aligned like them."""
    if iteration.form.name == gram.DENSE:
        return aligned_zeros(1, size, dtype)[0, :size]
    return np.empty(size, dtype)


def _subspace(iteration: Iteration, system: OnDemand | Tracked) -> Subspace:
    size, image, dtype = iteration.sketches.size, len(system.image), system.image.dtype
    room = iteration.problem.memory_limit // max((size + image) * dtype.itemsize, 1)
    window = 1 if iteration.rule._passes == 2 else int(max(min(_WINDOW, size, room), 1))
    return Subspace(
        np.empty((window + 1, size), dtype),
        np.empty((window + 1, image), dtype),
        np.empty(window + 1),
        np.empty(size, dtype),
        np.empty(image, dtype),
    )
