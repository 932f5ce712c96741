"""One system under several rules and SciPy's LSQR, as a table and a plot."""

import argparse
import importlib.util
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from .. import ConvergenceWarning, Result, Solver, Status
from .._problem.request import default_rtol
from .console import say
from .outputs import check_output, suffix_of, written_whole
from .solving import Compilations, compilations_counted, parse_method, parse_rule, solve_quietly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

_LSQR = "SciPy LSQR"
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_PLOT_POINTS, _LSQR_POINTS = 200, 12
_TIMED_RUNS = 3
_ENOUGH_SECONDS = 1.0  # A run this long is not repeated: noise and start-up are small beside it.
_HEADINGS = "steps", "flops", "set-up", "solving", "total", "residual"
# The paper's rules have the colours of the manual's figures.
_COLOURS = {"uniform": "C0", "proportional": "C1", "capped": "C2", "max_distance": "C3"}
_COLOURS |= {"norm": "C4", "default": "black", _LSQR: "grey"}


class Row(NamedTuple):
    steps: int
    flops: float
    setup: float | None  # in seconds; None where it is part of ``seconds``
    seconds: float
    residual_norm: float
    status: Status
    plan: str = ""
    curve: tuple[Any, Any, Any] | None = None  # steps, flops and residual norms along the way


def check_plot(path: str | None, inputs: Iterable[str | None]) -> None:
    if path is not None:
        check_output(path, _PLOT_SUFFIXES, inputs)
        if not importlib.util.find_spec("matplotlib"):
            raise ValueError("--plot needs Matplotlib: pip install matplotlib")


def compare(A: Any, b: np.ndarray, title: str, args: argparse.Namespace) -> int:
    """Print the table. The exit status is 0 if any solve of this library converged."""
    options = {"rtol": args.rtol, "maxiter": args.maxiter, "rng": args.seed}
    default = partial(solve_quietly, A, b, **options)
    method = parse_method(args.method)
    named = {rule: {"method": method, "rule": parse_rule(rule)} for rule in args.rules}
    scale, plotted = float(np.linalg.norm(b)) or 1.0, args.plot is not None

    with (
        compilations_counted() as compilations,
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        # A step of each refuses a bad rule before anything is printed, and loads the compiled code.
        for plan in {}, *named.values():
            default(maxiter=1, **plan)
        print(f"{title}, {A.shape[0]} x {A.shape[1]}\n")
        show = start_table([*named, _LSQR], scale)
        # The default sets up as it goes, and a Solver would plan for many solves.
        result, seconds = timed(default, compilations)
        rows = {"default": row_of(result, None, seconds, default if plotted else None)}
        show("default", rows["default"])
        for label, plan in named.items():
            rows[label] = _named_row(partial(Solver, A, **plan), b, options, args, compilations)
            show(label, rows[label])
        rival = _lsqr_row(A, b, args, result, compilations)
        show(_LSQR, rival)
    _print_notes(rows)
    if plotted:
        with written_whole(args.plot) as file:
            figure = _draw(title, {**rows, _LSQR: rival}, scale)
            figure.savefig(file, format=suffix_of(args.plot)[1:], dpi=150)
        say(f"wrote the plot to {args.plot}")
    return 0 if any(row.status <= Status.LEAST_SQUARES for row in rows.values()) else 1


def start_table(labels: Iterable[str], scale: float) -> Callable[[str, Row], None]:
    """Print the headings, and return what prints a row. Residuals are shown over ``scale``."""
    width = max(map(len, labels))

    def line(label: str, cells: Iterable[str], status: str) -> None:
        print(f"{label:<{width}}", *(f"{cell:>9}" for cell in cells), "", status, flush=True)

    def show(label: str, row: Row) -> None:
        parts = ["-", "-"] if row.setup is None else [f"{row.setup:.5f}", f"{row.seconds:.5f}"]
        total, residual = row.seconds + (row.setup or 0), row.residual_norm / scale
        cells = str(row.steps), f"{row.flops:.2e}", *parts, f"{total:.5f}", f"{residual:.1e}"
        line(label, cells, row.status.name)

    line("rule", _HEADINGS, "status")
    return show


def _print_notes(rows: Mapping[str, Row]) -> None:
    print(
        "\nTimes are in seconds, without compiling. Set-up is the work on A alone, which a Solver"
    )
    print("does once for any number of b; an adaptive rule has the most of it. Flops count the")
    print("arithmetic operations of both parts. The residual is |b - Ax| / |b|.")
    print("A step uses one row, column or block of A; for LSQR it is two products with all of A.")
    if any(row.status == Status.STOPPED for row in rows.values()):
        print("STOPPED is at the time limit, which --time-limit sets.")
    for label, row in rows.items():
        print(f"{label}: {row.plan}")


def _named_row(
    prepare: Callable[[], Solver],
    b: np.ndarray,
    options: Mapping[str, Any],
    args: argparse.Namespace,
    compilations: Compilations,
) -> Row:
    """The Solver, whose Gram matrix may be large, is freed before the next rule's is built."""
    solver, setup = timed(prepare, compilations)
    solve = partial(solver.solve, b, **options)
    within_limit = partial(_solve_within, args.time_limit, solve, solver.shape)
    result, seconds = timed(within_limit, compilations)
    return row_of(result, setup, seconds, None if args.plot is None else solve)


def _solve_within(seconds: float, solve: Callable[..., Result], shape: tuple[int, int]) -> Result:
    """A slow rule can take hours. The clock is read seldom, so as not to slow a fast one."""
    deadline = time.perf_counter() + seconds
    return solve(
        callback=lambda _: time.perf_counter() > deadline,
        callback_every=max(10 * max(shape), 50_000),
    )


def row_of(
    result: Result, setup: float | None, seconds: float, again: Callable[..., Result] | None = None
) -> Row:
    """``again`` repeats the run, for the history that would have slowed the timed one."""
    steps, curve = result.iterations, None
    if again is not None:
        limit = {"maxiter": steps} if result.status == Status.STOPPED else {}
        history: Any = again(record=max(1, steps // _PLOT_POINTS), **limit).history
        curve = history.iteration, history.flops, history.residual_norm
    flops, plan = result.setup_flops + result.flops, str(result.plan)
    return Row(steps, flops, setup, seconds, result.residual_norm, result.status, plan, curve)


def timed(call: Callable[[], T], compilations: Compilations) -> tuple[T, float]:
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
) -> Row:
    """LSQR in the precision of our solves, to their tolerance, and judged by their tests."""
    dtype = default.x.dtype
    A, b = A.astype(dtype, copy=False), b.astype(dtype, copy=False)
    rtol = args.rtol
    if rtol is None:
        rtol = default_rtol(np.dtype(dtype))
    # LSQR's atol loosens its test on the residual, so it is set only where the gradient decides.
    atol = rtol if default.status == Status.LEAST_SQUARES else 0.0
    run = partial(lsqr, A, b, atol=atol, btol=rtol, conlim=0)
    entries = A.data if scipy.sparse.issparse(A) else A
    # Two products, with a multiply-add for each entry.
    step_flops, curve = (16.0 if dtype.kind == "c" else 4.0) * entries.size, None

    with np.errstate(all="ignore"):  # LSQR does not scale its data; an overflow shows in its row.
        # It has no callback, so the pace of a few steps turns the time limit into a step limit.
        (_, _, steps, *_), seconds = timed(partial(run, iter_lim=20), compilations)
        limit = max(20, int(min(args.time_limit / seconds * steps, 1e15)))
        (x, _, steps, *_), seconds = timed(partial(run, iter_lim=limit), compilations)
        residual = b - A @ x
        residual_norm = float(np.linalg.norm(residual))
        if residual_norm <= rtol * np.linalg.norm(b) < math.inf:
            status = Status.SOLVED
        elif np.linalg.norm(residual.conj() @ A) <= rtol * np.linalg.norm(entries) * residual_norm:
            status = Status.LEAST_SQUARES
        else:
            status = Status.STOPPED if steps >= limit else Status.STALLED
        if args.plot is not None:  # For the same reason, each point is a run of its own.
            counts = np.unique(np.geomspace(1, steps + 1, _LSQR_POINTS).round().astype(int)) - 1
            norms = [np.linalg.norm(b - A @ run(iter_lim=count)[0]) for count in counts[:-1]]
            curve = counts, step_flops * counts, np.array([*norms, residual_norm])
    return Row(steps, step_flops * steps, 0.0, seconds, residual_norm, status, curve=curve)


def _draw(title: str, rows: Mapping[str, Row], scale: float) -> "Figure":
    from matplotlib.figure import Figure  # Without pyplot, it needs no display.

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    axes, spare = figure.subplots(1, 3, sharey=True), itertools.cycle(["C5", "C6", "C8", "C9"])
    for label, row in rows.items():
        assert row.curve is not None
        steps, flops, norms = row.curve
        # Only the whole solve is timed, so each step gets an equal share of that.
        seconds = (row.setup or 0) + row.seconds * steps / max(row.steps, 1)
        style = {"color": _COLOURS.get(label) or next(spare), "marker": "o", "markevery": [-1]}
        for axis, x in zip(axes, (steps, flops, seconds), strict=True):
            axis.plot(x, norms / scale, "--" if label == _LSQR else "-", label=label, **style)
    labels = "steps", "arithmetic operations, without set-up", "seconds, with set-up"
    for axis, label in zip(axes, labels, strict=True):
        axis.set(xlabel=label)
    if axes[0].dataLim.ymax > 0:
        axes[0].set_yscale("log")
    axes[0].set_ylabel("relative residual")
    figure.legend(handles=list(axes[0].lines), loc="outside lower center", ncols=min(len(rows), 7))
    figure.suptitle(title, parse_math=False)
    return figure
