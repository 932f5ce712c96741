"""The default solve against LSQR and LSMR, with its checks and set-up, to rtol = 1e-8."""

import os
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import adasketch

from . import peers, workloads
from .conftest import Race, report, seconds

_FOLDER = os.environ.get("ADASKETCH_MATRICES")
_FILES = sorted(Path(_FOLDER).glob("*.m[at][tx]")) if _FOLDER else []
_GAINS: dict[str, tuple[float, float]] = {}
_UNCONVERGED: set[str] = set()


def compare(race: Race, row: str, what: str, A: Any, b: Any, target: str, **more: Any) -> Any:
    """Report SciPy's time over ours, and return the same for the compiled CGLS as well."""
    result = adasketch.solve(A, b, rtol=peers.RTOL)
    assert result.converged and peers.is_solved(A, b, result.x)
    others = {"cgls": lambda: peers.cgls(A, b), **more}
    if not scipy.sparse.issparse(A):
        others["cholesky"] = lambda: peers.normal_equations(A, b)
    scipy_solvers = peers.scipy_solvers(A, b)
    if not peers.is_solved(A, b, scipy_solvers["lsqr"]()):
        _UNCONVERGED.add(what)
    mark = " (SciPy unconverged)" * (what in _UNCONVERGED)
    others["cgls"]()
    times = race(ours=lambda: adasketch.solve(A, b, rtol=peers.RTOL), **scipy_solvers, **others)
    gains = ", ".join(f"{name} {times[name] / times['ours']:.2g}" for name in others)
    gain = peers.scipy_time(times) / times["ours"]
    note = f"{seconds(times['ours'])}; {gains}; {result.plan}"
    report(row, f"SciPy / ours, {what}{mark}", gain, target, note)
    return gain, times["cgls"] / times["ours"]


@pytest.mark.parametrize("path", _FILES, ids=lambda path: path.stem)
def test_D1(race: Race, path: Path) -> None:
    A = adasketch.io.read_matrix(path)
    if A.dtype.kind == "c":
        pytest.skip("the row is for real matrices")
    problem = workloads.with_b(workloads.compressed(A))
    _GAINS[path.stem] = compare(race, "D1", path.stem, *problem, ">= 1.5")


def test_D1_means(matrices: Path) -> None:
    """A rival that did not converge has no time to compare."""
    gains = [pair for name, pair in _GAINS.items() if name not in _UNCONVERGED]
    over_scipy, over_cgls = map(statistics.geometric_mean, zip(*gains, strict=True))
    report("D1", f"SciPy / ours, geometric mean of {len(gains)}", over_scipy, ">= 10")
    report("D1", f"compiled CGLS / ours, geometric mean of {len(gains)}", over_cgls, ">= 1.3")


def test_D1_deficient(race: Race, matrices: Path) -> None:
    """Small sparse matrices of other kinds, or of lower rank, than those that the planner met."""
    problems = {
        f"boundary map {shape}": workloads.boundary_map(*shape)
        for shape in ((60, 2, 0.2), (400, 2, 0.02), (25, 3, 0.5), (16, 4, 0.3))
    }
    for name in ("ash958", "lp_e226", "well1033", "model1"):
        A = workloads.compressed(adasketch.io.read_matrix(next(matrices.glob(f"{name}.*"))))
        problems[f"{name} with dependent rows"] = workloads.with_dependent_rows(A)
    gains = [compare(race, "D1", name, *problem, "") for name, problem in problems.items()]
    over_scipy, over_cgls = map(statistics.geometric_mean, zip(*gains, strict=True))
    report("D1", f"SciPy / ours, mean of {len(gains)} rank-deficient", over_scipy, ">= 5")
    report("D1", f"compiled CGLS / ours, mean of {len(gains)} rank-deficient", over_cgls, ">= 1")


def test_D1_easy(race: Race) -> None:
    """Small sparse problems of every shape and rank, on which planning could outweigh solving."""
    problems = workloads.SMALL_SPARSE.items()
    gains = [compare(race, "D1", name, *problem(), ">= 0.8")[0] for name, problem in problems]
    report(
        "D1", f"SciPy / ours, mean of {len(gains)} easy", statistics.geometric_mean(gains), ">= 4"
    )


def test_D2(race: Race) -> None:
    compare(race, "D2", "pairs in 7-subsets of 14", *workloads.pairs_in_subsets(14, 7), ">= 1.5")


@pytest.mark.parametrize("name", ["well1033", "well1850", "illc1033", "Maragal_2"])
def test_D3(race: Race, matrices: Path, name: str) -> None:
    path = matrices / f"{name}.mat"
    A, b = workloads.compressed(adasketch.io.read_matrix(path)), adasketch.io.read_vector(path)
    exact = np.linalg.pinv(A.toarray(), 1e-12) @ b

    def is_close(x: Any) -> bool:
        return bool(np.linalg.norm(x - exact) <= 1e-5 * np.linalg.norm(exact))

    result = adasketch.solve(A, b)
    assert result.converged and is_close(result.x)
    contenders = {}
    for solver in ("lsqr", "lsmr"):  # each with the loosest tolerance that is accurate enough
        trials = (peers.scipy_solvers(A, b, 10.0**-digits)[solver] for digits in range(4, 17))
        contenders[solver] = next(trial for trial in trials if is_close(trial()))
    times = race(ours=lambda: adasketch.solve(A, b), **contenders)
    gain, note = peers.scipy_time(times) / times["ours"], f"{seconds(times['ours'])}; {result.plan}"
    report("D3", f"SciPy / ours, {name} with its own b", gain, ">= 2", note)


@pytest.mark.parametrize(("m", "n", "target"), [(1000, 100, ">= 3"), (100, 1000, ">= 2")])
def test_D4(race: Race, m: int, n: int, target: str) -> None:
    compare(race, "D4", f"Gaussian {m} × {n}", *workloads.gaussian(m, n), target)


def test_D5(race: Race) -> None:
    A, b = workloads.gaussian(200_000, 200)
    compare(race, "D5", "Gaussian 200,000 × 200", A, b, ">= 10", product=lambda: A @ A[0])


@pytest.mark.parametrize(("m", "n", "per_row"), [(500_000, 50_000, 10), (50_000, 500_000, 30)])
def test_D6(race: Race, m: int, n: int, per_row: int) -> None:
    compare(race, "D6", f"sparse {m:,} × {n:,}", *workloads.random_sparse(m, n, per_row), ">= 2.5")


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_D7_operator(race: Race, rtol: float) -> None:
    """A noisy scan that gives only products. Both stop by the gradient."""
    A, b, _ = adasketch.gallery.tomography(48, noise=0.02, rng=0)
    adjoint, products = A.T.tocsr(), [0]

    def counted(matrix: Any) -> Any:
        def times(vector: Any) -> Any:
            products[0] += 1
            return matrix @ vector

        return times

    operator = scipy.sparse.linalg.LinearOperator(
        A.shape, counted(A), counted(adjoint), dtype=float
    )
    calls = {
        "ours": lambda: adasketch.solve(operator, b, rtol=rtol),
        "lsmr": lambda: scipy.sparse.linalg.lsmr(operator, b, 0, rtol, rtol, maxiter=10**5),
    }
    assert calls["ours"]().converged
    ours = products[0]
    calls["lsmr"]()
    report("D7", f"our products / lsmr's, rtol {rtol:g}", ours / (products[0] - ours), "<= 1.2")
    times = race(**calls)
    report("D7", f"lsmr / ours on an operator, rtol {rtol:g}", times["lsmr"] / times["ours"])
