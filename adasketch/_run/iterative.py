"""Runs prepared plans on right-hand sides, in pieces short enough for Ctrl-C."""

import math
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._input.checks import Array, require_finite
from .._input.operand import Operand
from .._input.storage import double
from .._sketching.iteration import Stage
from .._sketching.workspace import new_engine, new_exchange
from ..kernels import state
from ..kernels.driving.iterates import Iterates, begin
from ..kernels.driving.review import review
from ..kernels.loop import Engine, Exchange, iterate
from ..kernels.toolchain.compiler import INTERPRETED, specialised
from ..kernels.toolchain.numba_private import fingerprint
from .watchers import NEVER, Watcher

_PIECE = 1e7  # flops between two returns to Python


class Request(NamedTuple):
    """The checked options of one call."""

    rtol: float
    patient: bool
    atol: float
    maxiter: int
    dtype: np.dtype[Any]  # of x
    cancelled: threading.Event | None = None


def default_rtol(dtype: np.dtype[Any]) -> float:
    return 1e-5 if dtype.char in "fF" else 1e-8


class Kernels(NamedTuple):
    begin: Any
    review: Any
    iterate: Any


class Workspace(NamedTuple):
    engine: Engine
    exchange: Exchange
    kernels: Kernels
    pool: list[Any]


_SPECIALISED: dict[bytes, Kernels] = {}


def new_iterates(operand: Operand, dtype: np.dtype[Any], columns: int) -> Iterates:
    height, width = operand.shape
    held = double(dtype)
    by_row, by_column = np.empty((2, columns, height), held), np.empty((5, columns, width), held)
    duals = np.empty((2, columns, height if operand.damp else 0), held)
    squares = np.empty(width)
    squares[:1] = math.nan
    return Iterates(
        by_row[0],
        by_row[1],
        by_column[0],
        by_column[1],
        by_column[2],
        by_column[3],
        by_column[4],
        duals[0],
        duals[1],
        squares,
        np.empty(1, dtype),
        np.empty(columns, bool),
    )


def _kernels(stage: Stage, iterates: Iterates, engine: Engine, exchange: Exchange) -> Kernels:
    """Numba takes longer to find the types of these arguments than a small solve takes to run.

    So they are found once. The parts in the key fix the types of all the rest.
    """
    equations, frame = stage.equations, stage.frame
    varying = equations.matrix, frame.whitener, engine.system, engine.rule, engine.search
    key = None if INTERPRETED else fingerprint((*varying, iterates.cell))
    if key is None:
        return Kernels(begin, review, iterate)
    if key not in _SPECIALISED:
        _SPECIALISED[key] = Kernels(
            specialised(begin, equations, iterates, exchange.runs, 0.0, True, 0.0, 0, True),
            specialised(review, equations, frame, iterates, exchange),
            specialised(iterate, engine, exchange, 0, 0.0),
        )
    return _SPECIALISED[key]


def _borrow(stage: Stage, iterates: Iterates) -> Workspace:
    """A workspace that no other thread holds, until it is put back in its pool."""
    columns, dtype = len(iterates.wanted), iterates.cell.dtype
    pool = stage.pools.setdefault((dtype, columns), [])
    try:
        return pool.pop()  # type: ignore[no-any-return]
    except IndexError:
        engine, exchange = (
            new_engine(stage, dtype.kind == "c"),
            new_exchange(stage, iterates.x.dtype, columns),
        )
        return Workspace(engine, exchange, _kernels(stage, iterates, engine, exchange), pool)


def _begin(
    stage: Stage, iterates: Iterates, work: Workspace, b: Array, x0: Array | None, request: Request
) -> None:
    iterates.b[:] = b
    if x0 is not None:
        iterates.x[:] = x0
    if stage.budget == 0:
        request = request._replace(maxiter=min(request.maxiter, 1))
    work.kernels.begin(stage.equations, iterates, work.exchange.runs, *request[:4], x0 is None)


def _drive(
    stage: Stage, iterates: Iterates, work: Workspace, request: Request, watcher: Watcher | None
) -> None:
    engine, exchange, kernels, _ = work
    arguments = stage.equations, stage.frame, iterates, exchange
    going = kernels.review(*arguments)
    if watcher is not None:
        watcher.enter(stage, iterates, exchange)
    while going:
        pause = NEVER if watcher is None else watcher.pause
        due = kernels.iterate(engine, exchange, pause, _PIECE)
        if watcher is not None and watcher.look(stage, iterates, exchange):
            return
        if request.cancelled is not None and request.cancelled.is_set():
            raise KeyboardInterrupt
        if due:
            going = kernels.review(*arguments)


def run_panel(
    stage: Stage, iterates: Iterates, b: Array, x0: Array | None, seeds: Array, request: Request
) -> Array:
    """One plan on the rows of b, in lockstep. Returns their records; x is in ``iterates``."""
    work = _borrow(stage, iterates)
    runs = work.exchange.runs
    runs["random"] = seeds
    _begin(stage, iterates, work, b, x0, request)
    _drive(stage, iterates, work, request, None)
    outcome = runs.view(np.uint8).copy().view(runs.dtype)
    work.pool.append(work)
    return outcome


def has_failed(stage: Stage, run: Any) -> bool:
    """Whether another plan might do better."""
    if stage.budget == 0 and run.status == state.MAXITER:
        return True
    at_limit = run.cause == state.PRECISION and stage.frame.criteria.bounded_drift
    return bool(run.status == state.TOO_SLOW or (run.status == state.STALLED and not at_limit))


def run_plans(
    stages: Iterable[Stage],
    iterates: Iterates,
    b: Array,
    x0: Array | None,
    seed: Any,
    request: Request,
    watcher: Watcher | None = None,
) -> tuple[Stage, Any, float]:
    """The plans in turn on one b, until one ends the solve.

    Returns that plan, the record of the run, and the flops of all set-ups; x is in ``iterates``.
    """
    setup_flops = 0.0
    earlier: Stage | None = None
    run: Any = None
    for stage in stages:
        work = _borrow(stage, iterates)
        runs = work.exchange.runs
        if earlier is not None and earlier.hands_over:
            runs[0] = run._replace(status=state.RUNNING, reason=state.START)
            iterates.x[:] = iterates.best
        else:
            _begin(stage, iterates, work, b, x0, request)
            for name in ("iterations", "step_flops", "test_flops") if earlier else ():
                runs[name] = getattr(run, name)
        if stage.rule._random:
            runs["random"] = seed()
        _drive(stage, iterates, work, request, watcher)
        run, earlier = state.read(runs), stage
        work.pool.append(work)
        setup_flops += stage.setup_flops
        if stage.budget == 0 and not iterates.x.all():
            stage.sketches.operand.survey()  # a product skips zeros, and so may miss a NaN
        if not has_failed(stage, run):
            break
    if run.status == state.NOT_FINITE:
        require_finite("b", b)
        require_finite("x0", np.asarray(x0))
        raise ValueError("b or x0 holds a number too large for the precision of A")
    return stage, run, setup_flops
