"""The vectors that one thread needs to run a stage."""

import math
from typing import Any

import numpy as np

from .._input.checks import Array
from .._input.memory import aligned_zeros
from .._input.storage import shape_of
from .._rules import Simultaneous, Site, Symmetric
from ..kernels.acceleration import Subspace
from ..kernels.driving.review import COLUMNS, ROWS
from ..kernels.loop import Engine, Exchange, Pace
from ..kernels.residuals.grams import Implicit
from ..kernels.residuals.layouts import Box, Groups, Singles
from ..kernels.residuals.on_demand import OnDemand
from ..kernels.residuals.tracked import Tracked
from ..kernels.state import RUN
from ..kernels.stopping.judge import DOUBLE_EPSILON
from . import gram
from .iteration import Stage

_WINDOW = 64  # moves kept by subspace acceleration


def new_exchange(stage: Stage, dtype: np.dtype[Any], columns: int) -> Exchange:
    size, unknowns = stage.sketches.size, stage.sketches.operand.shape[1]
    return Exchange(
        np.frombuffer(bytearray(columns * RUN.itemsize), RUN),
        np.empty((columns, size), dtype),
        np.empty((columns, 2, unknowns if stage.bounded else 0)),
        np.empty((columns, unknowns if stage.by_image else size), dtype),
        stage.by_image,
    )


def new_engine(stage: Stage, complex_data: bool) -> Engine:
    sketches, rule, name = stage.sketches, stage.rule, stage.form.name
    single = sketches.dtype.char in "fF" and not stage.precise
    dtype = np.dtype("dDfF"[2 * single + complex_data])
    system = _direct(stage, dtype) if name == gram.DIRECT else _tracked(stage, dtype)
    loss_flops = 2.0 * sketches.size / max(sketches.count, 1)
    if stage.rows is not None:
        loss_flops *= stage.rows.values.size / max(stage.rows.height, 1)
    local = name in (gram.SPARSE, gram.PRODUCT)
    compiled = rule._build(Site(sketches, dtype, local, stage.accelerate, loss_flops))
    subspace = stage.accelerate and not isinstance(rule, Simultaneous)
    by_columns = sketches.side == COLUMNS
    pace = Pace(
        leg=stage.leg,
        relaxation=stage.relaxation,
        noise=32 * (2.0**-23 if single else DOUBLE_EPSILON),
        endless_floor=0.0 if stage.accelerate else 1e-15 if single else 1e-100,
        replacement=1e-6 if stage.accelerate and by_columns and stage.rows is None else 0.0,
        fragile=stage.accelerate and not by_columns and stage.budget == math.inf,
        budget=float(stage.budget * sketches.count),
        horizon=float(3 * min(sketches.operand.shape) * stage.leg * stage.accelerate),
    )
    return Engine(system, compiled, _subspace(stage, system) if subspace else None, pace)


def _layout(stage: Stage) -> Any:
    sketches = stage.sketches
    if sketches.starts is not None:
        owners = sketches.starts[:0]
        if stage.form.name in (gram.SPARSE, gram.PRODUCT):
            owners = np.arange(sketches.count).repeat(np.diff(sketches.starts))
        return Groups(sketches.count, sketches.starts, owners)
    return Singles(sketches.count)


def _box(stage: Stage, dtype: np.dtype[Any]) -> Box:
    unknowns = stage.sketches.operand.shape[1]
    return Box(unknowns, np.empty(unknowns, dtype), np.empty(unknowns, dtype))


def _direct(stage: Stage, dtype: np.dtype[Any]) -> OnDemand:
    sketches, damp, size = stage.sketches, stage.sketches.operand.damp, stage.sketches.size
    rows: Any = stage.rows
    boxed, fenced = (stage.bounded and sketches.side == side for side in (COLUMNS, ROWS))
    return OnDemand(
        rows,
        damp,
        sketches.whitener,  # type: ignore[arg-type]
        _box(stage, dtype) if boxed else _layout(stage),
        _box(stage, dtype) if fenced else None,
        np.empty(size, dtype),
        np.empty(size, dtype),
        _vector(stage, rows.width + (rows.height if damp else 0), dtype),
        np.empty(size, dtype),
        np.empty(size, dtype),
    )


def _tracked(stage: Stage, dtype: np.dtype[Any]) -> Tracked:
    sketches, gram, size = stage.sketches, stage.form.gram, stage.sketches.size
    if gram is None:
        matrix = sketches.operator()
        height, width = shape_of(matrix)
        two_passes = not (matrix.adjoint or sketches.hermitian)
        gram = Implicit(
            matrix,
            sketches.whitener,
            sketches.hermitian,
            sketches.operand.damp**2,
            np.empty(height, dtype),
            np.empty(width if two_passes else 0, dtype),
            np.empty(height, dtype),
            np.empty(size, dtype),
        )
    watch = float(stage.rule._flops)
    if sketches.starts is not None and stage.rule._tracks:
        # A block's loss takes 2τ − 1 flops for a single's one, which max-distance skips.
        watch = 2 + max(watch - 2, 0) * sketches.count / size
    boxed = stage.bounded and sketches.side == COLUMNS
    layout = _box(stage, dtype) if boxed else _layout(stage)
    vectors = np.empty(size, dtype), _vector(stage, size, dtype), np.empty(size, dtype)
    return Tracked(gram, layout, *vectors, watch)


def _vector(stage: Stage, size: int, dtype: np.dtype[Any]) -> Array:
    """One that meets dense rows is aligned like them."""
    if stage.form.name == gram.DENSE:
        return aligned_zeros(1, size, dtype)[0, :size]
    return np.empty(size, dtype)


def _subspace(stage: Stage, system: OnDemand | Tracked) -> Subspace:
    size, image, dtype = stage.sketches.size, len(system.image), system.image.dtype
    room = stage.sketches.operand.memory_limit // max((size + image) * dtype.itemsize, 1)
    window = 1 if isinstance(stage.rule, Symmetric) else int(max(min(_WINDOW, size, room), 1))
    return Subspace(
        np.empty((window + 1, size), dtype),
        np.empty((window + 1, image), dtype),
        np.empty(window + 1),
        np.empty(size, dtype),
        np.empty(image, dtype),
    )
