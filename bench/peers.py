"""What adasketch is measured against, each set up at its best."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as sparse_linalg

RTOL = 1e-8
STEP_LIMIT = 50_000
DAMP = 1.0


def is_solved(A: Any, b: Any, x: Any) -> bool:
    return bool(np.linalg.norm(b - A @ x) <= 1.001 * RTOL * np.linalg.norm(b))


def gesv(A: Any, b: Any) -> Any:
    return np.linalg.solve(A, b)


def lstsq(A: Any, b: Any) -> Any:
    return np.linalg.lstsq(A, b, rcond=None)[0]


def posv(A: Any, b: Any) -> Any:
    factor = scipy.linalg.cho_factor(A.T, lower=True, check_finite=False)  # A.T needs no reordering
    return scipy.linalg.cho_solve(factor, b, check_finite=False)


def sysv(A: Any, b: Any) -> Any:
    return scipy.linalg.solve(A.T, b, assume_a="sym", check_finite=False)


def _by_driver(A: Any, b: Any, driver: str) -> Any:
    cutoff = 1e-13  # with SciPy's own, ε, rounding noise counts as rank
    return scipy.linalg.lstsq(A, b, cutoff, check_finite=False, lapack_driver=driver)[0]


def gelsd(A: Any, b: Any) -> Any:
    return _by_driver(A, b, "gelsd")


def gelsy(A: Any, b: Any) -> Any:
    return _by_driver(A, b, "gelsy")


def spsolve(A: Any, b: Any) -> Any:
    return sparse_linalg.spsolve(A, b)


def spsolve_normal(A: Any, b: Any) -> Any:
    return sparse_linalg.spsolve(A.T @ A, A.T @ b)


def splu(A: Any, b: Any) -> Any:
    """For a positive definite A: a symmetric ordering, and no pivoting."""
    options = {"SymmetricMode": True}
    return sparse_linalg.splu(A.T, "MMD_AT_PLUS_A", 0.0, options=options).solve(b)


def cg(A: Any, b: Any) -> Any:
    return sparse_linalg.cg(A, b, rtol=RTOL, maxiter=STEP_LIMIT)[0]


def jacobi_cg(A: Any, b: Any) -> Any:
    inverse = 1 / A.diagonal()
    M = sparse_linalg.LinearOperator(A.shape, lambda r: inverse * r, dtype=A.dtype)
    return sparse_linalg.cg(A, b, rtol=RTOL, maxiter=STEP_LIMIT, M=M)[0]


def bicgstab(A: Any, b: Any) -> Any:
    return sparse_linalg.bicgstab(A, b, rtol=RTOL, maxiter=STEP_LIMIT)[0]


def gmres(A: Any, b: Any) -> Any:
    return sparse_linalg.gmres(A, b, rtol=RTOL, maxiter=STEP_LIMIT)[0]


def lsqr(A: Any, b: Any, atol: float = RTOL) -> Any:
    return sparse_linalg.lsqr(A, b, atol=atol, btol=RTOL, conlim=0, iter_lim=STEP_LIMIT)[0]


def lsmr(A: Any, b: Any, atol: float = RTOL, damp: float = 0.0) -> Any:
    return sparse_linalg.lsmr(A, b, damp, atol, RTOL, conlim=0, maxiter=STEP_LIMIT)[0]


def damped_lsmr(A: Any, b: Any) -> Any:
    return lsmr(A, b, damp=DAMP)


def scaled_lsmr(A: Any, b: Any) -> Any:
    """With columns of unit norm. Its x is then not the shortest."""
    squares = np.bincount(A.indices, A.data**2, A.shape[1])
    scales = 1 / np.sqrt(squares + (squares == 0))
    scaled = scipy.sparse.csr_array((A.data * scales[A.indices], A.indices, A.indptr), A.shape)
    return scales * lsmr(scaled, b)


ITERATIVE = cg, jacobi_cg, bicgstab, gmres, lsqr, lsmr, damped_lsmr, scaled_lsmr


def scipy_solvers(A: Any, b: Any, atol: float = 0.0) -> dict[str, Callable[[], Any]]:
    """With ``atol=0`` they stop by ‖r‖ ≤ RTOL·‖b‖ alone."""
    return {"lsqr": lambda: lsqr(A, b, atol), "lsmr": lambda: lsmr(A, b, atol)}


def scipy_time(times: dict[str, float]) -> float:
    return min(times["lsqr"], times["lsmr"])


def normal_equations(A: Any, b: Any) -> Any:
    """Cholesky on the short side's Gram matrix, with no check of the answer."""
    tall = A.shape[0] >= A.shape[1]
    gram = scipy.linalg.blas.dsyrk(1.0, A.T, trans=not tall)
    factor = scipy.linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    solution = scipy.linalg.cho_solve(factor, A.T @ b if tall else b, check_finite=False)
    return solution if tall else A.T @ solution


@numba.njit(fastmath=True)
def _sparse_times(A: Any, x: Any, out: Any) -> None:
    starts, indices, values = A
    for i in range(len(out)):
        total = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += values[k] * x[indices[k]]
        out[i] = total


@numba.njit(fastmath=True)
def _sparse_adjoint_times(A: Any, y: Any, out: Any) -> None:
    starts, indices, values = A
    out[:] = 0
    for i in range(len(y)):
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            out[indices[k]] += values[k] * y[i]


@numba.njit
def _dense_times(A: Any, x: Any, out: Any) -> None:
    np.dot(A, x, out)


@numba.njit
def _dense_adjoint_times(A: Any, y: Any, out: Any) -> None:
    np.dot(y, A, out)


def _compile_cgls(times: Any, adjoint_times: Any) -> Any:
    @numba.njit(fastmath=True)
    def run(A: Any, b: Any, n: int) -> Any:
        x, r, q, s = np.zeros(n), b.copy(), np.empty(len(b)), np.empty(n)
        adjoint_times(A, r, s)
        p, gamma, goal = s.copy(), s @ s, RTOL**2 * (b @ b)
        for _ in range(STEP_LIMIT):
            times(A, p, q)
            alpha, left = gamma / (q @ q), 0.0
            for j in range(n):
                x[j] += alpha * p[j]
            for i in range(len(r)):
                r[i] -= alpha * q[i]
                left += r[i] * r[i]
            if left <= goal:
                break
            adjoint_times(A, r, s)
            previous, gamma = gamma, s @ s
            for j in range(n):
                p[j] = s[j] + gamma / previous * p[j]
        return x

    return run


_sparse_cgls = _compile_cgls(_sparse_times, _sparse_adjoint_times)
_dense_cgls = _compile_cgls(_dense_times, _dense_adjoint_times)


def cgls(A: Any, b: Any) -> Any:
    """A compiled CGLS with no checks: it shows what compiling alone gains over SciPy."""
    if not scipy.sparse.issparse(A):
        return _dense_cgls(A, b, A.shape[1])
    return _sparse_cgls((A.indptr, A.indices.view(np.uint32), A.data), b, A.shape[1])


@numba.njit(fastmath=True)
def bare_updates(gram: Any, residuals: Any, rows: Any) -> None:
    """The residual update alone, with no search."""
    for i in rows:
        row = gram[i]
        for j in range(len(residuals)):
            residuals[j] -= 1e-3 * row[j]
