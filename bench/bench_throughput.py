"""Prepared solvers, batches, local sources and bounds."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg

import adasketch

from . import peers, workloads
from .conftest import Race, report, seconds


@pytest.mark.parametrize(("m", "n"), [(1000, 100), (100, 1000)])
def test_T1(race: Race, m: int, n: int) -> None:
    A, b = workloads.gaussian(m, n)
    solver = adasketch.Solver(A)
    assert peers.is_solved(A, b, solver.solve(b, rtol=peers.RTOL).x)
    times = race(ours=lambda: solver.solve(b, rtol=peers.RTOL), **peers.scipy_solvers(A, b))
    gain = peers.scipy_time(times) / times["ours"]
    report("T1", f"SciPy / prepared, {m} × {n}", gain, ">= 10", seconds(times["ours"]))


def test_T2(race: Race) -> None:
    A, b = workloads.gaussian(20, 10)
    solver = adasketch.Solver(A)
    assert peers.is_solved(A, b, solver.solve(b).x)
    times = race(ours=lambda: solver.solve(b), peer=lambda: np.linalg.lstsq(A, b, rcond=None))
    gain = times["peer"] / times["ours"]
    report("T2", "numpy.linalg.lstsq / prepared, 20 × 10", gain, ">= 1", seconds(times["ours"]))


def test_T3(race: Race) -> None:
    A = workloads.gaussian(1000, 100)[0]
    B = A @ np.random.default_rng(1).standard_normal((100, 2000))
    X = adasketch.solve(A, B).x
    assert all(peers.is_solved(A, b, x) for b, x in zip(B.T, X.T, strict=True))
    loops = {
        name: [peers.scipy_solvers(A, b)[name] for b in B.T.copy()] for name in ("lsqr", "lsmr")
    }
    times = race(
        one=lambda: adasketch.solve(A, B),
        two=lambda: adasketch.solve(A, B, workers=2),
        cholesky=lambda: peers.normal_equations(A, B),
        **{name: lambda loop=loop: [solve() for solve in loop] for name, loop in loops.items()},
    )
    gain = peers.scipy_time(times) / times["one"]
    note = f"{seconds(times['one'])}; cholesky {times['cholesky'] / times['one']:.2g}"
    report("T3", "a SciPy loop / ours, 2,000 right-hand sides", gain, ">= 25", note)
    report("T3", "one worker / two", times["one"] / times["two"], ">= 1.7", seconds(times["two"]))


def test_T4(race: Race) -> None:
    A, rng = workloads.grid_laplacian_plus_identity(1000), np.random.default_rng(0)
    b = np.zeros(A.shape[0])
    b[rng.choice(len(b), 10, replace=False)] = rng.standard_normal(10)
    solver = adasketch.Solver(A, method="gauss_seidel", rule="max_distance")
    default = adasketch.Solver(A)
    result = solver.solve(b)
    assert peers.is_solved(A, b, result.x) and peers.is_solved(A, b, default.solve(b, rtol=1e-8).x)
    times = race(
        ours=lambda: solver.solve(b),
        default=lambda: default.solve(b, rtol=1e-8),
        cg=lambda: scipy.sparse.linalg.cg(A, b, rtol=1e-8),
    )
    note = f"{seconds(times['ours'])}, {result.iterations} steps; "
    note += f"cg / default Solver {times['cg'] / times['default']:.2g}"
    report("T4", "cg / prepared greedy Gauss-Seidel", times["cg"] / times["ours"], ">= 3", note)


def test_T5(race: Race) -> None:
    A, b = workloads.gaussian(4000, 1000)[0], np.random.default_rng(1).standard_normal(4000)
    bounds = 0, np.inf
    result, exact = adasketch.solve(A, b, bounds=bounds), scipy.optimize.nnls(A, b)[0]
    assert result.converged and np.linalg.norm(result.x - exact) <= 1e-8 * np.linalg.norm(exact)
    times = race(
        ours=lambda: adasketch.solve(A, b, bounds=bounds),
        nnls=lambda: scipy.optimize.nnls(A, b),
        lsq_linear=lambda: scipy.optimize.lsq_linear(A, b, bounds, lsq_solver="lsmr", tol=1e-12),
    )
    gain = min(times["nnls"], times["lsq_linear"]) / times["ours"]
    note = f"{seconds(times['ours'])}; {result.plan}"
    report("T5", "the faster of nnls and lsq_linear / ours", gain, ">= 3", note)
