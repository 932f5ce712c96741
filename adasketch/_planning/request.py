"""The options that come with b: when to stop, what to watch, and the random streams."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._input.checks import (
    Array,
    as_numbers,
    check_count,
    check_flag,
    check_number,
    check_rng,
    require_finite,
)
from .._result import Snapshot
from .._run.prepared import Request, default_rtol
from .._run.watchers import ProgressBar, Watcher
from ..kernels.state import NEVER
from .planner import Planner

Seed = int | np.random.Generator | np.random.SeedSequence | None
Callback = Callable[[Snapshot], bool | None]
Watching = tuple[Callback | None, int | None, int, ArrayLike | None, bool]


class Stopping(NamedTuple):
    """The options that end a solve, as the caller gave them."""

    rtol: float | None
    atol: float
    maxiter: int | None
    sweeps: int | None
    noise: ArrayLike | None


def check_unknowns(name: str, given: ArrayLike, shape: tuple[int, int], b: Array) -> Array:
    vector, width = as_numbers(name, given), shape[1]
    if vector.shape not in ((width,), (width, *b.shape[1:])):
        raise ValueError(
            f"{name} must have shape {(width, *b.shape[1:])} for A of shape {shape} and "
            f"b of shape {b.shape}; got {vector.shape}"
        )
    return vector


@np.errstate(all="ignore")  # the default limit on steps may need the set-up
def request_for(
    planner: Planner, dtype: np.dtype[Any], b: Array, x0: Array | None, stopping: Stopping
) -> Request:
    rtol, atol, maxiter, sweeps, noise = stopping
    if b.dtype.kind == "c" or (x0 is not None and x0.dtype.kind == "c"):
        if planner.options.bounds.size:
            raise ValueError("bounds need real data, and b or x0 is complex; drop bounds")
        dtype = np.result_type(dtype, np.complex64)
    atol = check_number("atol", atol)
    limit = planner.maxiter() if maxiter is sweeps is None else NEVER
    return Request(
        default_rtol(dtype) if rtol is None else check_number("rtol", rtol),
        atol,
        rtol is None,
        rtol is sweeps is noise is None and not atol and planner.is_thorough,
        limit if maxiter is None else check_count("maxiter", maxiter),
        dtype,
        maxiter is not None,
        None,
        None if sweeps is None else check_count("sweeps", sweeps),
        None if noise is None else _check_noise(noise, b),
    )


def _check_noise(noise: Any, b: Array) -> float | Array:
    if b.ndim == 1 or np.ndim(noise) == 0:
        return check_number("noise", noise)
    if np.shape(noise) != b.shape[1:]:
        raise ValueError(
            f"noise must be a number, or have shape {b.shape[1:]} for b of shape {b.shape}; "
            f"got {np.shape(noise)}"
        )
    return np.array([check_number("noise", each) for each in noise])


def watcher_for(
    planner: Planner,
    b: Array,
    request: Request,
    callback: Callback | None,
    every: int | None,
    record: int,
    x_true: ArrayLike | None,
    progress: bool,
) -> tuple[Watcher | None, ProgressBar | None]:
    record = record if type(record) is int and record >= 0 else check_count("record", record)
    every = None if every is None else check_count("callback_every", every, 1)
    watched = callback is not None or record or x_true is not None
    if not (check_flag("progress", progress) or watched):
        return None, None
    if watched and b.ndim == 2:
        raise ValueError(
            f"callback, record and x_true need a b of shape ({len(b)},); got {b.shape}"
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one snapshot, not {callback!r}")
    if x_true is not None:
        x_true = check_unknowns("x_true", x_true, planner.problem.shape, b)
        require_finite("x_true", x_true)
    bar = ProgressBar() if progress else None
    return Watcher(callback, every, record, x_true, bar, planner.chosen, request.dtype), bar


def check_seed(rng: Seed) -> Seed:
    return rng if rng is None or (type(rng) is int and rng >= 0) else check_rng(rng)


def draw_seeds(rng: Seed, count: int) -> Array:
    """The start of a random stream for each right-hand side."""
    if rng is None:
        return np.frombuffer(os.urandom(8 * count), np.uint64)
    return np.random.default_rng(rng).integers(2**64, size=count, dtype=np.uint64)
