"""The shortcuts for small dense and sparse systems, which go round the planner."""

import numpy as np
import pytest
from support import long, relative_error

import adasketch
from bench import workloads as make


def hermitian(values, dtype):
    rng, size = np.random.default_rng(0), len(values)
    entries = rng.standard_normal((size, 2 * size)).view(dtype)[:, :size]
    basis = np.linalg.qr(entries)[0]
    A = basis * values @ basis.conj().T
    return (A + A.conj().T) / 2, rng.standard_normal(size).astype(dtype)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("least", "name"), [(1e-3, "Cholesky"), (1e-8, "Cholesky"), (-1, "LU")])
def test_a_hermitian_matrix_gets_cholesky_if_it_is_definite(least, name, dtype):
    A, x = hermitian(np.linspace(least, 2, 150), dtype)
    result = adasketch.solve(A, A @ x)
    assert result.converged and str(result.plan) == f"dense {name} factorisation of A"
    assert relative_error(result.x, x) < 1e-15 / min(abs(least), 1e-3)


def test_one_unsymmetric_entry_is_seen():
    A, x = hermitian(np.linspace(1, 2, 40), float)
    A[3, 7] += 1e-10
    assert relative_error(adasketch.solve(A, A @ x).x, x) < 1e-14


def test_a_singular_hermitian_matrix_gets_the_least_norm():
    A, b = hermitian(np.r_[0.0, np.linspace(1, 2, 19)], float)
    for result in adasketch.solve(A, b), adasketch.Solver(A).solve(b):
        assert relative_error(result.x, np.linalg.pinv(A, 1e-12) @ b) < 1e-12


def test_a_tiny_solver_honours_its_options():
    A, b, x = adasketch.gallery.gaussian(4, 9, rng=0)
    start, solver = np.arange(9.0), adasketch.Solver(A)
    assert relative_error(solver.solve(b).x, x) < 1e-14
    nearest = start + np.linalg.pinv(A) @ (b - A @ start)
    assert relative_error(solver.solve(b, x0=start).x, nearest) < 1e-14
    damped = np.linalg.solve(A.T @ A + np.eye(9), A.T @ b)
    assert relative_error(adasketch.Solver(A, damp=1.0).solve(b).x, damped) < 1e-14
    assert solver.solve(b, record=1).history is not None
    with pytest.raises(ValueError, match="workers"):
        solver.solve(b, workers=0)
    with pytest.raises(ValueError, match="NaN"):
        solver.solve(b * np.nan)


@pytest.mark.parametrize("size", [1.0, 1e-200])
@pytest.mark.parametrize("dtype", [float, *long(complex)])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-10}, {"weights": np.linspace(1, 2, 220)}])
def test_an_easy_sparse_system_takes_a_few_steps(options, dtype, size):
    A, b = make.boundary_map(12, 3, 1.0)
    result = adasketch.solve(size * A.astype(dtype), size * b, **{"rtol": 1e-12} | options)
    assert "a few steps" in result.message and result.status is adasketch.Status.SOLVED
    assert relative_error(result.x, np.linalg.pinv(A.toarray(), 1e-12) @ b) < 1e-9
    assert result.residual_norm <= 1e-10 * size * np.linalg.norm(b)


def test_any_other_sparse_system_is_left_to_the_planner():
    A, b = make.boundary_map(12, 3, 1.0)
    assert "a few steps" in adasketch.solve(A, b).message
    for other in b + np.cos(np.arange(220)), 1j * b, 0 * b:
        exact = np.linalg.pinv(A.toarray(), 1e-12) @ other
        assert np.allclose(adasketch.solve(A, other).x, exact, rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="b holds a NaN"):
        adasketch.solve(A, np.nan * b)
