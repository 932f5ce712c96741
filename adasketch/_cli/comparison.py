"""One system under several rules and SciPy's LSQR, as a table and a plot."""

import argparse
import importlib.util
import math
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from .. import Result, Status
from .._run.prepared import default_rtol
from .console import say
from .outputs import check_output, suffix_of, written_whole
from .solving import Compilations, compilations_counted, parse_method, parse_rule, solve_quietly

T = TypeVar("T")

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_PLOT_POINTS = 200
_TIMED_RUNS = 3
_ENOUGH_SECONDS = 1.0  # A run this long is not repeated: noise and start-up are small beside it.


class _Row(NamedTuple):
    steps: int
    flops: float
    seconds: float
    residual_norm: float
    status: Status


def check_plot(path: str | None, inputs: Iterable[str | None]) -> None:
    if path is not None:
        check_output(path, _PLOT_SUFFIXES, inputs)
        if not importlib.util.find_spec("matplotlib"):
            raise ValueError("--plot needs Matplotlib: pip install matplotlib")


def compare(A: Any, b: np.ndarray, title: str, args: argparse.Namespace) -> int:
    """Print the table. The exit status is 0 if any solve of this library converged."""
    solve = partial(solve_quietly, A, b, rtol=args.rtol, maxiter=args.maxiter, rng=args.seed)
    method = parse_method(args.method)
    solves = {"default": solve} | {
        rule: partial(solve, method=method, rule=parse_rule(rule)) for rule in args.rules
    }
    width = max(map(len, [*solves, "SciPy LSQR"]))
    scale = float(np.linalg.norm(b)) or 1.0

    results = {}
    with compilations_counted() as compilations:
        # A step of each refuses a bad rule before anything is printed, and loads the compiled code.
        for each in solves.values():
            each(maxiter=1)
        print(f"{title}, {A.shape[0]} x {A.shape[1]}\n")
        print(f"{'rule':<{width}}{_HEADINGS}")
        for label, each in solves.items():
            if label != "default":
                each = partial(_solve_within, args.time_limit, each, A.shape)
            result, seconds = _timed(each, compilations)
            results[label] = result
            flops = result.setup_flops + result.flops
            row = _Row(result.iterations, flops, seconds, result.residual_norm, result.status)
            print(f"{label:<{width}}{_cells(row, scale)}", flush=True)
        row = _lsqr_row(A, b, args, results["default"], compilations)
        print(f"{'SciPy LSQR':<{width}}{_cells(row, scale)}\n")
        _print_plans(results)

        if args.plot is not None:
            recorded = {label: _recorded(solves[label], results[label]) for label in solves}
            _draw(args.plot, title, recorded)
            say(f"wrote the plot to {args.plot}")
    return 0 if any(result.converged for result in results.values()) else 1


_HEADINGS = f"{'steps':>12}{'flops':>11}{'seconds':>11}{'residual':>11}  status"


def _cells(row: _Row, scale: float) -> str:
    return (
        f"{row.steps:>12}{row.flops:>11.2e}{row.seconds:>11.5f}"
        f"{row.residual_norm / scale:>11.1e}  {row.status.name}"
    )


def _print_plans(results: Mapping[str, Result]) -> None:
    print("Flops and seconds include set-up, not compilation; the residual is |b - Ax| / |b|.")
    print("A step is one projection; for LSQR it is two products with all of A.")
    if any(result.status == Status.STOPPED for result in results.values()):
        print("STOPPED is at the time limit, which --time-limit sets.")
    for label, result in results.items():
        print(f"{label}: {result.plan}")


def _solve_within(seconds: float, solve: Callable[..., Result], shape: tuple[int, int]) -> Result:
    """A slow rule can take hours. The clock is read seldom, so as not to slow a fast one."""
    deadline = time.perf_counter() + seconds
    return solve(
        callback=lambda _: time.perf_counter() > deadline,
        callback_every=max(10 * max(shape), 50_000),
    )


def _recorded(solve: Callable[..., Result], timed: Result) -> Result:
    """The same run again, with the history that would have slowed the timed one."""
    limit = {"maxiter": timed.iterations} if timed.status == Status.STOPPED else {}
    return solve(record=max(1, timed.iterations // _PLOT_POINTS), **limit)


def _timed(call: Callable[[], T], compilations: Compilations) -> tuple[T, float]:
    """The outcome and the best time of a few runs, not counting any that compiled."""
    times: list[float] = []
    for _ in range(_TIMED_RUNS + 1):
        compiled, start = compilations.count, time.perf_counter()
        outcome = call()
        seconds = time.perf_counter() - start
        if compilations.count == compiled:
            times.append(seconds)
        if len(times) == _TIMED_RUNS or sum(times) > _ENOUGH_SECONDS:
            break
    return outcome, min(times, default=math.nan)


def _lsqr_row(
    A: Any, b: np.ndarray, args: argparse.Namespace, default: Result, compilations: Compilations
) -> _Row:
    """LSQR in the precision of our solves, to their tolerance, and judged by their tests."""
    dtype = default.x.dtype
    A, b = A.astype(dtype, copy=False), b.astype(dtype, copy=False)
    rtol = args.rtol
    if rtol is None:
        rtol = default_rtol(np.dtype(dtype))
    # LSQR's atol loosens its test on the residual, so it is set only where the gradient decides.
    atol = rtol if default.status == Status.LEAST_SQUARES else 0.0
    run = partial(lsqr, A, b, atol=atol, btol=rtol, conlim=0)

    with np.errstate(all="ignore"):  # LSQR does not scale its data; an overflow shows in its row.
        # It has no callback, so the pace of a few steps turns the time limit into a step limit.
        (_, _, steps, *_), seconds = _timed(partial(run, iter_lim=20), compilations)
        limit = max(20, int(min(args.time_limit / seconds * steps, 1e15)))
        (x, _, steps, *_), seconds = _timed(partial(run, iter_lim=limit), compilations)
        entries = A.data if scipy.sparse.issparse(A) else A
        residual = b - A @ x
        residual_norm = float(np.linalg.norm(residual))
        if residual_norm <= rtol * np.linalg.norm(b) < math.inf:
            status = Status.SOLVED
        elif np.linalg.norm(residual.conj() @ A) <= rtol * np.linalg.norm(entries) * residual_norm:
            status = Status.LEAST_SQUARES
        else:
            status = Status.STOPPED if steps >= limit else Status.STALLED
    flops_per_entry = 16.0 if dtype.kind == "c" else 4.0  # Two products, a multiply-add in each.
    return _Row(steps, flops_per_entry * entries.size * steps, seconds, residual_norm, status)


def _draw(path: str, title: str, results: Mapping[str, Result]) -> None:
    from matplotlib.figure import Figure  # Without pyplot, it needs no display.

    from .. import plot

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axis, x in zip(figure.subplots(1, 2), ("iteration", "flops"), strict=True):
        plot.convergence(results, x=x, ax=axis)
    figure.suptitle(title, parse_math=False)
    with written_whole(path) as file:
        figure.savefig(file, format=suffix_of(path)[1:], dpi=150)
