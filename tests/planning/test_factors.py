"""Each factorisation, the ordering, and the handles that run their factors."""

import numpy as np
import pytest
import scipy.sparse
from oracle import random_matrix
from support import long, relative_error

import adasketch
from adasketch import Status
from adasketch._direct import sparse
from adasketch._input.blas import matmul
from adasketch._input.storage import adjoint_of, by_rows, to_kernel
from adasketch.kernels.algebra.lu import Pivoting
from bench import workloads as make


def random_graph(size, density, hubs=0):
    pattern = np.random.default_rng(size).random((size, size)) < density
    pattern[:hubs] = True
    return pattern | np.eye(size, dtype=bool)


def factor_counts(pattern):
    """The entries in each column of the Cholesky factor, by eliminating on the graph."""
    pattern = pattern | pattern.T
    for k in range(len(pattern)):
        later = k + np.flatnonzero(pattern[k, k:])
        pattern[np.ix_(later, later)] = True
    return np.triu(pattern).sum(axis=1)


@pytest.mark.parametrize(
    "pattern",
    [
        *(random_graph(size, density) for size in (1, 2, 30, 200) for density in (0, 0.01, 0.1, 1)),
        random_graph(300, 0.005, hubs=2),
        make.laplacian(18, 2)[0].toarray() != 0,
    ],
)
def test_an_ordering_is_a_permutation_and_bounds_its_factor(pattern):
    rows = to_kernel(scipy.sparse.csr_array(pattern * 1.0))
    order, entries, flops = sparse.order_of(rows, by_rows(adjoint_of(rows)), np.inf, np.inf)
    assert sorted(order) == list(range(len(pattern)))
    counts = factor_counts(pattern[np.ix_(order, order)])
    assert counts.sum() <= entries <= 1.2 * counts.sum() and counts @ counts <= 1.01 * flops
    assert counts.sum() <= factor_counts(pattern).sum()
    if len(pattern) > 2:
        assert (
            sparse.order_of(rows, by_rows(adjoint_of(rows)), entries / 2, np.inf).entries == np.inf
        )


@pytest.mark.parametrize("dtype", [float, *long(complex)])
@pytest.mark.parametrize("width", [1, 3])
def test_each_sparse_factorisation_solves(dtype, width):
    rng = np.random.default_rng(0)
    A = np.triu(np.tril(random_matrix(rng, 40, 40, dtype), width), -1) + 9 * np.eye(40)
    H, shifts, panel = A + A.conj().T, rng.random(40), random_matrix(rng, 40, 3, dtype)
    rows, hermitian = (to_kernel(scipy.sparse.csr_array(each)) for each in (A, H))
    order = sparse.order_of(hermitian, hermitian, np.inf, np.inf)
    for matrix, decomposition in (
        (
            H + np.diag(shifts),
            sparse.band_cholesky(sparse.lower_part(hermitian, False, width), shifts),
        ),
        (H + np.diag(shifts), sparse.light_cholesky(hermitian, shifts, order)),
        (H, sparse.lu(hermitian, order, Pivoting(0.0, np.ones(40)), np.inf)),
        (A.conj().T @ A, sparse.band_cholesky(sparse.lower_part(rows, True, width + 1), None)),
        (A, sparse.band_lu(by_rows(adjoint_of(rows)), 1, width)),
        (A, sparse.lu(by_rows(adjoint_of(rows)), order, Pivoting(1.0, np.ones(40)), np.inf)),
    ):
        for b in panel, panel[:, 0].copy():
            assert relative_error(matrix @ decomposition.solve(b), b) < 1e-14
            assert relative_error(matrix.conj().T @ decomposition.solve_adjoint(b), b) < 1e-14
    assert sparse.band_cholesky(sparse.lower_part(hermitian, False, width), -30 * shifts) is None
    assert sparse.light_cholesky(hermitian, -30 * shifts, order) is None


@pytest.mark.parametrize("dtype", [float, *long(complex)])
@pytest.mark.parametrize("threshold", [0.01, 1.0])
@pytest.mark.parametrize(("size", "density"), [(1, 1), (9, 1), (60, 0.3), (150, 0.02)])
def test_sparse_lu_pivots_and_keeps_to_its_room(size, density, threshold, dtype):
    rng = np.random.default_rng(size)
    A = (random_matrix(rng, size, size, dtype) * random_graph(size, density))[rng.permutation(size)]
    b, pivoting = random_matrix(rng, size, 2, dtype), Pivoting(threshold, np.ones(size))
    too_little = sparse.Ordering(np.arange(size, dtype=np.int32), size, 0.0)

    def factor(matrix, room):
        return sparse.lu(
            to_kernel(scipy.sparse.csr_array(matrix.conj().T)), too_little, pivoting, room
        )

    lu = factor(A, np.inf)
    assert relative_error(lu.solve(b), np.linalg.solve(A, b)) < 1e-8
    assert relative_error(lu.solve_adjoint(b), np.linalg.solve(A.conj().T, b)) < 1e-8
    assert size < 60 or factor(A, lu.solve_flops / 8) is None
    A[:, size // 2] = 0
    assert factor(A, np.inf) is None


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, lambda array: array[::-1]])
@pytest.mark.parametrize("shape", [(200, 70, 3), (1, 10_000, 2), (10_000, 1, 1), (90, 1, 200)])
def test_dense_products(shape, layout, dtype):
    rng = np.random.default_rng(0)
    A, B = (random_matrix(rng, *shape[k : k + 2], dtype) for k in range(2))
    for left, right in (layout(A), B), (A, layout(B)), (layout(A), layout(B)[:, 0]):
        assert (abs(matmul(left, right) - left @ right) < 4e-15 * (abs(left) @ abs(right))).all()


HANDLES = {
    "square": (lambda: make.gaussian(40, 40), {}),
    "wide, damped": (lambda: make.gaussian(20, 50), {"damp": 0.5}),
    "tall, damped": (lambda: make.regression(50, 20), {"damp": 0.5}),
    "rank-deficient": (lambda: make.rank_deficient(20), {}),
    "ill-conditioned": (lambda: make.tall_and_noisy(10, 1e8), {}),
    "ill-conditioned and very tall": (lambda: make.polynomial_fit(200_000), {}),
    "one named block": (lambda: make.gaussian(20, 50), {"method": adasketch.Kaczmarz(20)}),
    "band Cholesky": (lambda: make.laplacian(2000, 1), {}),
    "band Gram matrix": (lambda: make.smoother(2000), {}),
    "band LU": (lambda: make.convection_diffusion(25), {}),
    "sparse Cholesky": (lambda: make.laplacian(70, 2), {}),
    "sparse LU": (lambda: make.shuffled_grid(40), {}),
    "a named sparse block": (
        lambda: make.laplacian(900, 1),
        {"method": adasketch.GaussSeidel(900)},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", HANDLES)
def test_a_handle_runs_an_exported_factor(kind):
    problem, options = HANDLES[kind]
    A, b = problem()
    solver, x = adasketch.Solver(A, **options), np.zeros(A.shape[1])
    status, steps = adasketch.solve_into(solver.handle(), b, x, 1e-12, 10**6)
    assert status <= Status.LEAST_SQUARES and steps < 10
    assert relative_error(x, solver.solve(b).x) < 1e-6


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(1, 1), (30, 4), (4, 30), (12, 12)])
def test_one_call_of_lapack_agrees_with_the_planner(shape, dtype):
    rng = np.random.default_rng(0)
    A, b = random_matrix(rng, *shape, dtype), random_matrix(rng, shape[0], 1, dtype)[:, 0]
    for held in A, np.asfortranarray(A), A[::-1][::-1]:
        before, quick, planned = held.copy(), adasketch.solve(held, b), adasketch.Solver(A).solve(b)
        assert quick.status is planned.status and relative_error(quick.x, planned.x) < 1e-13
        assert quick.residual_norm == pytest.approx(planned.residual_norm, abs=1e-13)
        assert np.array_equal(held, before)
    assert np.array_equal(adasketch.solve(A, b, damp=0.0, rng=1, workers=2).x, quick.x)
    for name, wrong in ("workers", 0), ("rng", -1), ("record", 0.5), ("damp", False):
        with pytest.raises((TypeError, ValueError), match=name):
            adasketch.solve(A, b, **{name: wrong})
