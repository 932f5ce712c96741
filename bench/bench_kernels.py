"""Kernel systems: Matérn 3/2, length scale √(features), ridge 1e-2, on standardised data."""

import copy
import math
import os
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.spatial

import adasketch
from adasketch._driver.drive import drive
from adasketch._driver.watchers import Recorder
from adasketch._problem.request import Request
from adasketch._problem.rows import RowProblem
from adasketch._steppers.cg import LowRankCG
from adasketch._steppers.grams import Hermitian
from adasketch._steppers.low_rank import pivoted_cholesky

from .bench_scale import process_bytes, python
from .conftest import report, seconds

_FOLDER = os.environ.get("ADASKETCH_REGRESSION")
_FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "kernel.png"
_RIDGE = 1e-2
_SAME_MEMORY = 1600  # as the default's rank and window would take in double precision
pytestmark = pytest.mark.skipif(not _FOLDER, reason="set ADASKETCH_REGRESSION to the data's folder")
each_set = pytest.mark.parametrize("name", ["kin40k", "protein"])
_OURS: dict[str, tuple[float, float]] = {}


def load(name: str, count: int | None = None) -> tuple[Any, Any, Any]:
    table = np.loadtxt(f"{_FOLDER}/{name}.csv.gz", delimiter=",")[:count]
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    X = table[:, :-1] / math.sqrt(table.shape[1] - 1)
    return X, adasketch.KernelMatrix(X, "matern32", ridge=_RIDGE), table[:, -1].copy()


def rows_of(X: Any, part: slice) -> Any:
    """By NumPy and SciPy alone."""
    t = math.sqrt(3) * scipy.spatial.distance.cdist(X[part], X)
    rows = (1 + t) * np.exp(-t)
    rows[:, part] += _RIDGE * np.eye(len(rows))
    return rows


def formed(X: Any) -> Any:
    A = np.empty((len(X), len(X)))
    for first in range(0, len(X), 16):
        A[first : first + 16] = rows_of(X, slice(first, first + 16))
    return A


@np.errstate(all="ignore")  # as the library does around its own calls
def by_cg(K: Any, y: Any, rtol: float, rank: int, *watchers: Any, most: int = 10**9) -> Any:
    """The library's own CG, whose products use each entry twice."""
    problem, bare = RowProblem(K), copy.copy(K)
    problem.survey()
    bare._ridge, bare._diagonal = 0 * K._ridge, np.ones(len(y))  # its best F leaves out the ridge
    low_rank = pivoted_cholesky(Hermitian(RowProblem(bare)), rank)
    stepper = LowRankCG(Hermitian(problem), low_rank._replace(left=low_rank.left + _RIDGE))
    return drive(stepper, y, None, Request(rtol, 0.0, most, y.dtype), *watchers)


def run_alone(name: str, tool: str, rtol: float, count: int | None = None) -> None:
    """In a process of its own. Prints the seconds, and the peak memory of the whole process."""
    X, K, y = load(name, count)
    adasketch.solve(load(name, 1500)[1], y[:1500], rtol=0.1, memory_limit=1e7)  # compile
    start = time.perf_counter()
    if tool == "cholesky":
        factor = scipy.linalg.cho_factor(formed(X).T, True, overwrite_a=True, check_finite=False)
        x = scipy.linalg.cho_solve(factor, y, check_finite=False)
    else:
        x = (
            by_cg(K, y, rtol, _SAME_MEMORY) if tool == "cg" else adasketch.solve(K, y, rtol=rtol)
        ).x
    # getrusage would give the peak of the process that started this one, if that is higher.
    print(time.perf_counter() - start, process_bytes("VmHWM"))
    assert np.linalg.norm(K @ x - y) <= rtol * np.linalg.norm(y)
    assert np.allclose(rows_of(X, slice(100)) @ x, (K @ x)[:100], rtol=0, atol=1e-7)


def measure(name: str, tool: str, rtol: float, count: int | None = None) -> tuple[float, float]:
    code = f"from bench.bench_kernels import run_alone; run_alone{(name, tool, rtol, count)}"
    elapsed, memory = map(float, python(code).split())
    return elapsed, memory


@each_set
@pytest.mark.parametrize(("rtol", "target"), [(1e-2, ">= 2"), (1e-6, ">= 1.2")])
def test_G1(name: str, rtol: float, target: str) -> None:
    _OURS[name], (cg, memory) = measure(name, "default", rtol), measure(name, "cg", rtol)
    ours, peak = _OURS[name]
    note = f"{seconds(ours)}, {peak / 1e6:.0f} MB; CG {memory / 1e6:.0f} MB"
    report("G1", f"preconditioned CG / ours, {name}, rtol = {rtol:g}", cg / ours, target, note)


@each_set
def test_G2_whole_set(name: str) -> None:
    """It takes ten minutes or more, and 17 GB."""
    ours, peak = _OURS.get(name) or measure(name, "default", 1e-6)
    cholesky, memory = measure(name, "cholesky", 1e-6)
    report("G2", f"forming and Cholesky / ours, {name}", cholesky / ours, ">= 5", seconds(cholesky))
    report("G2", "the same for peak memory", memory / peak, ">= 10", f"{memory / 1e9:.1f} GB")


def test_G2_thirty_thousand() -> None:
    ours, cholesky = (measure("kin40k", tool, 1e-6, 30_000)[0] for tool in ("default", "cholesky"))
    what = "forming and Cholesky / ours, 30,000 points of kin40k"
    report("G2", what, cholesky / ours, ">= 4", seconds(cholesky))


@each_set
def test_G3(name: str) -> None:
    X, _, y = load(name, 12_000)
    A, fetched = formed(X), [0]

    def rows(indices: Any) -> Any:
        fetched[0] += len(indices)
        return A[indices]

    def passes(**options: Any) -> tuple[float, Any]:
        fetched[0], operator = 0, adasketch.RowOperator(A.shape, rows, diagonal=A.diagonal())
        result = adasketch.solve(operator, y, rtol=1e-6, memory_limit=0.9 * A.nbytes, **options)
        assert np.linalg.norm(A @ result.x - y) <= 1e-6 * np.linalg.norm(y)
        return fetched[0] / len(y), result.plan.rule

    by_loss, rule = passes()
    uniform, _ = passes(rule=adasketch.AdaptiveBlocks(rule.size, "uniform", rule.rank), rng=0)
    report("G3", f"passes over a RowOperator, 12,000 points of {name}", by_loss, "<= 20", str(rule))
    report(
        "G3", "the same over those of uniform blocks", by_loss / uniform, "<= 0.5", f"{uniform:.1f}"
    )


def test_G4_figure() -> None:
    """Watching costs a pass for each look, so each curve is timed in a second, unwatched run."""
    from matplotlib.figure import Figure

    (_, K, y), rank, size, passes = load("kin40k", 8000), 500, 320, 30
    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    names = {
        "proportional": "blocks drawn by loss",
        "max_distance": "blocks of the largest losses",
        "uniform": "uniform blocks",
    }
    for by, label in (*names.items(), (None, "preconditioned conjugate gradients")):
        count = len(y) if by is None else len(y) // size

        def run(sweeps: int, watched: bool, by: Any = by, count: int = count) -> Any:
            if by is None:
                recorders, result = [Recorder(count, y, None)] * watched, mock.Mock()
                outcome = by_cg(K, y, 0.0, rank, *recorders, most=2 * sweeps * count)
                for recorder in recorders:
                    recorder.conclude(outcome, result)
                return result.history
            rule = adasketch.AdaptiveBlocks(size, by, rank)
            return adasketch.solve(
                K, y, rule=rule, rtol=0, maxiter=sweeps * count, record=watched * count, rng=0
            ).history

        marks = []
        run(1, False)  # compile
        for sweeps in 0, passes:
            start = time.perf_counter()
            run(sweeps, False)
            marks.append(time.perf_counter() - start)
        residuals = run(passes, True).residual_norm / np.linalg.norm(y)
        left.semilogy(residuals, label=label)
        right.semilogy(np.linspace(*marks, len(residuals)), residuals)
    left.set(xlabel="passes over the matrix", ylabel="relative residual", ylim=(1e-8, 3))
    right.set(xlabel="seconds, with set-up")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(_FIGURE, dpi=130)
