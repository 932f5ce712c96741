"""What a call costs beyond its solve: from Python, from compiled code, and from C."""

import ctypes
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import adasketch

from . import peers, workloads
from .conftest import Race, report, seconds

_REPEATS, _MAXITER = 200, 10**6


def _non_negative() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.random((60, 12)), rng.random(60)


def _tridiagonal(order: int = 200) -> tuple[Any, Any]:
    A = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(order, order))
    return workloads.with_b(A.tocsr())


_PREPARED = {
    "max-distance, 200 × 20": (
        lambda: workloads.gaussian(200, 20),
        {"method": "kaczmarz", "rule": "max_distance"},
    ),
    "x ≥ 0, 60 × 12": (_non_negative, {"bounds": (0, np.inf)}),
    "tridiagonal, 200": (_tridiagonal, {}),
}


@numba.njit
def _in_a_loop(handle: Any, b: Any, x: Any) -> int:
    for _ in range(_REPEATS):
        x[:] = 0
        status = adasketch.solve_into(handle, b, x, peers.RTOL, _MAXITER)[0]
    return status


def _prepared(name: str) -> tuple[Any, Any, Any, Any]:
    """A solver, its b, the x of the compiled loop, and that loop."""
    problem, options = _PREPARED[name]
    A, b = problem()
    solver, x = adasketch.Solver(A, **options), np.zeros(A.shape[1])
    handle = solver.handle()
    assert _in_a_loop(handle, b, x) <= adasketch.Status.LEAST_SQUARES
    return solver, b, x, lambda: _in_a_loop(handle, b, x)


@pytest.mark.parametrize("name", _PREPARED)
def test_C1(race: Race, name: str) -> None:
    solver, b, x, compiled = _prepared(name)
    assert np.array_equal(solver.solve(b, rtol=peers.RTOL).x, x)
    times = race(rounds=15, ours=lambda: solver.solve(b, rtol=peers.RTOL), compiled=compiled)
    ratio, note = _REPEATS * times["ours"] / times["compiled"], seconds(times["ours"])
    report("C1", f"Solver.solve / a compiled loop, {name}", ratio, "<= 2.5", note)


def test_C2(race: Race) -> None:
    A, b = workloads.gaussian(20, 10)
    handle, x = adasketch.Solver(A).handle(), np.zeros(10)

    def ours() -> None:
        x.fill(0)
        adasketch.solve_into(handle, b, x, peers.RTOL, _MAXITER)

    times = race(rounds=15, ours=ours, lstsq=lambda: np.linalg.lstsq(A, b, rcond=None))
    assert peers.is_solved(A, b, x)
    gain, note = times["lstsq"] / times["ours"], seconds(times["ours"])
    report("C2", "numpy.linalg.lstsq / solve_into from Python, 20 × 10", gain, ">= 10", note)


_C_LOOP = f"""
#include <string.h>
#include "solver.h"

int in_a_loop(solver *s, const double *b, double *x) {{
    int status = -1;
    for (int k = 0; k < {_REPEATS}; k++) {{
        memset(x, 0, sizeof(double) * solver_COLUMNS);
        status = solver_solve(s, b, x, {peers.RTOL}, {_MAXITER}, NULL);
    }}
    return status;
}}
"""


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
@pytest.mark.parametrize("name", _PREPARED)
def test_C3(race: Race, name: str, tmp_path: Path) -> None:
    solver, b, x, compiled = _prepared(name)
    solver.export(tmp_path)
    (tmp_path / "loop.c").write_text(_C_LOOP)
    build = "gcc -O2 -fPIC -shared loop.c solver.o -lm -o loop.so"
    subprocess.run(build.split(), cwd=tmp_path, check=True)
    library, from_c = ctypes.CDLL(str(tmp_path / "loop.so")), np.zeros_like(x)
    library.solver_create.restype = ctypes.c_void_p
    pointers = library.solver_create(ctypes.c_uint64(0)), b.ctypes.data, from_c.ctypes.data
    arguments = tuple(map(ctypes.c_void_p, pointers))
    times = race(rounds=15, c=lambda: library.in_a_loop(*arguments), compiled=compiled)
    library.solver_free(arguments[0])
    assert np.allclose(from_c, x, rtol=1e-12, atol=0)
    ratio, note = times["c"] / times["compiled"], seconds(times["c"] / _REPEATS)
    report("C3", f"an export from C / a compiled loop, {name}", ratio, "<= 1.2", note)


@numba.njit
def _changing(handle: Any, matrices: Any, b: Any, x: Any) -> None:
    for k in range(len(b)):
        x[k] = 0
        adasketch.set_values(handle, matrices[k])
        adasketch.solve_into(handle, b[k], x[k], peers.RTOL, _MAXITER)


@numba.njit
def _by_lstsq(matrices: Any, b: Any, x: Any) -> None:
    for k in range(len(b)):
        x[k] = np.linalg.lstsq(matrices[k], b[k])[0]


def test_C4_dense(race: Race) -> None:
    rng = np.random.default_rng(0)
    matrices, b = rng.standard_normal((_REPEATS, 30, 5)), rng.standard_normal((_REPEATS, 30))
    handle, (x, exact) = (
        adasketch.Solver(matrices[0]).handle(updatable=True),
        np.zeros((2, _REPEATS, 5)),
    )
    _by_lstsq(matrices, b, exact)  # which compiles
    times = race(
        rounds=15,
        ours=lambda: _changing(handle, matrices, b, x),
        lstsq=lambda: _by_lstsq(matrices, b, exact),
    )
    assert np.allclose(x, exact, rtol=0, atol=1e-12)
    gain, note = times["lstsq"] / times["ours"], seconds(times["ours"] / _REPEATS)
    report("C4", "Numba's lstsq / set_values and a solve, 30 × 5", gain, ">= 2", note)


@pytest.mark.parametrize(("points", "dimensions"), [(200, 1), (20_000, 1), (40, 2)])
def test_C4_sparse(race: Race, points: int, dimensions: int) -> None:
    """Against a new factor by SuperLU for each A, as a time stepper in Python would take."""
    laplacian = workloads.laplacian(points, dimensions)[0]
    A = scipy.sparse.csr_array(scipy.sparse.eye_array(laplacian.shape[0]) + 10 * laplacian)
    b, by_columns = np.ones((1, A.shape[0])), A.tocsc()
    handle, x = adasketch.Solver(A).handle(updatable=True), np.zeros_like(b)
    times = race(
        ours=lambda: _changing(handle, A.data[None], b, x),
        spsolve=lambda: scipy.sparse.linalg.spsolve(by_columns, b[0]),
    )
    assert peers.is_solved(A, b[0], x[0])
    what = f"spsolve / set_values and a solve, a grid of {points:,}^{dimensions}"
    report("C4", what, times["spsolve"] / times["ours"], "", seconds(times["ours"]))
