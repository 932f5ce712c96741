"""Laplacians, chains, borders, fading singular values, and answers that only look stalled."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import relative_error

import adasketch
from adasketch import ConvergenceWarning
from bench import workloads as make

CSR = scipy.sparse.csr_array
each_call = pytest.mark.parametrize(
    "solve",
    [adasketch.solve, lambda A, b, **options: adasketch.Solver(A, **options).solve(b)],
    ids=["solve", "Solver"],
)
each_storage = pytest.mark.parametrize("storage", [np.array, CSR])


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def generator(links):
    return CSR(scipy.sparse.diags_array(links.sum(axis=1)) - links)


def on_a_path(up, down):
    return generator(scipy.sparse.diags_array([up, down], offsets=[1, -1]))


def by_flows(conductances, b):
    """The shortest least-squares solution on a path: the flow past a node is the sum before it."""
    flows = np.cumsum(b.astype(np.longdouble) - b.mean())[:-1]
    x = np.r_[0, np.cumsum(-flows / conductances)]
    return (x - x.mean()).astype(float)


@each_call
@pytest.mark.parametrize("size", [14_000, 100_000, pytest.param(10**6, marks=pytest.mark.long)])
def test_a_long_path(solve, size):
    b = normal(size)
    for conductances in np.ones(size - 1), np.exp(normal(size - 1) / 3):
        result = solve(on_a_path(conductances, conductances), b, memory_limit=1.5e9)
        assert result.converged and result.iterations < 10
        assert relative_error(result.x, by_flows(conductances, b)) < 1e-17 * size**2


@each_call
def test_many_paths_and_lone_nodes(solve):
    sizes = [30_000, 1, 1, *range(2, 200)]
    paths = [make.free_path(size)[0] if size > 1 else CSR((1, 1)) for size in sizes]
    parts = [normal(size) for size in sizes]
    result = solve(scipy.sparse.block_diag(paths, "csr"), np.concatenate(parts), memory_limit=1e9)
    exact = np.concatenate([by_flows(1, part) for part in parts])
    assert result.converged and relative_error(result.x, exact) < 1e-8


@each_call
def test_a_long_ring(solve):
    size, b = 50_000, normal(50_000)
    links = scipy.sparse.diags_array(
        [1.0] * 4, offsets=[1, -1, size - 1, 1 - size], shape=(size, size)
    )
    waves = np.fft.fft(b)[1:] / (2 * np.sin(np.pi * np.arange(1, size) / size)) ** 2
    result = solve(generator(links), b, memory_limit=1.5e9)
    assert result.converged and relative_error(result.x, np.fft.ifft(np.r_[0, waves]).real) < 1e-7


@each_call
@pytest.mark.parametrize("drift", [1.0, 0.875])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_long_birth_and_death_chain(solve, drift, transposed):
    size = 50_000
    rates = np.random.default_rng(0).integers(4, 9, size) / 8
    A = on_a_path(drift * rates[:-1], rates[1:])
    stationary = drift ** np.arange(size) / rates
    A, left_null = (CSR(A.T), np.ones(size)) if transposed else (A, stationary)
    x = A.T @ np.cumsum(np.random.default_rng(1).integers(-3, 4, size))
    result = solve(A, A @ x + 0.1 * left_null, memory_limit=1.5e9)
    # With κ near 1e9, least squares may err by εκ²‖r‖/‖x‖, which is 0.1.
    assert result.converged and result.iterations < 10 and relative_error(result.x, x) < 1e-4


@each_call
@pytest.mark.parametrize("inside", [make.bordered_grid, make.saddle_point])
def test_a_border_keeps_the_factor_sparse(solve, inside):
    A = inside(100)[0]
    border = np.cos(np.arange(A.shape[0]))[:, None]
    for matrix in A, scipy.sparse.block_array([[A, border], [border.T, None]]):
        x = normal(matrix.shape[0])
        result = solve(matrix, matrix @ x, memory_limit=5e7)
        assert "sparse LU" in str(result.plan) and relative_error(result.x, x) < 1e-9


def weakly_grounded(leak):
    ends = np.random.default_rng(0).integers(20_000, size=(2, 100_000))
    links = CSR((np.ones(100_000), ends), (20_000, 20_000))
    return generator(links + links.T) + leak * scipy.sparse.eye_array(20_000)


@pytest.mark.long
@pytest.mark.parametrize("leak", [1e-9, 1e-11])
@pytest.mark.parametrize("stored", [False, True])
def test_a_residual_that_is_stuck_hides_no_wrong_x(stored, leak):
    A, x = weakly_grounded(leak), 1 + normal(20_000)
    A = scipy.sparse.vstack([A, A[:10]]) if stored else aslinearoperator(A)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = adasketch.solve(A, A @ x, memory_limit=1e8)
    is_warned = [each.category for each in caught] == [ConvergenceWarning]
    assert is_warned or relative_error(result.x, x) < 1e-3


def test_but_faint_noise_in_b_is_no_cause_to_warn():
    A, x = weakly_grounded(0.0), normal(20_000)
    result = adasketch.solve(aslinearoperator(A), A @ x + 1e-9, memory_limit=1e8)
    assert relative_error(A @ result.x, A @ x) < 1e-12 and abs(result.x.mean()) < 1e-12


@pytest.mark.long
@each_call
@each_storage
def test_weighted_laplacians_in_single_precision(solve, storage):
    A = np.array([[3, -2, -1], [-2, 3, -1], [-1, -1, 2]], np.float32)
    b, rng = np.array([-4, -4, 8], np.float32), np.random.default_rng(0)
    for weights in [0.32747071, 9.71959718, 7.44665974], *rng.uniform(0.1, 10, (400, 3)):
        assert_allclose(solve(storage(A), b, weights=weights).x, b / 3, rtol=1e-4)


POINTS = np.linspace(0, 1, 150)
GAPS = POINTS[:, None] - POINTS
FADING = {
    **{f"rbf {length}": np.exp(-((GAPS / length) ** 2) / 2) for length in (0.02, 0.03, 0.1)},
    "a wide blur": np.exp(-((GAPS[::2] / 0.1) ** 2)),
    "a tall one": np.exp(-((GAPS[:, ::2] / 0.1) ** 2)),
    "gravity": (0.06 + GAPS**2) ** -1.5,
    "Hilbert": scipy.linalg.hilbert(150),
}


@each_call
@each_storage
@pytest.mark.parametrize("kind", FADING)
def test_singular_values_that_fade(solve, storage, kind):
    A = FADING[kind]
    for b in np.sin(np.linspace(0, 6, len(A))), A @ np.cos(np.linspace(0, 9, A.shape[1])):
        least = np.linalg.norm(b - A @ np.linalg.lstsq(A, b, rcond=None)[0])
        result = solve(storage(A), b)
        assert result.converged and np.linalg.norm(b - A @ result.x) <= 100 * least


@each_call
def test_so_they_do_in_a_kernel_matrix_with_no_ridge(solve):
    A, b = FADING["rbf 0.03"], np.sin(6 * POINTS)
    least = np.linalg.norm(b - A @ np.linalg.lstsq(A, b, rcond=None)[0])
    result = solve(adasketch.KernelMatrix(POINTS[:, None], length_scale=0.03), b)
    assert result.converged and result.residual_norm <= 100 * least


@pytest.mark.filterwarnings("ignore::adasketch.ConvergenceWarning")
@each_call
@each_storage
@pytest.mark.parametrize("shape", [(12, 12), (12, 20), (10, 30), (40, 30)])
@pytest.mark.parametrize("lightest", [1e-16, 1e-24, 1e-60])
def test_rows_too_light_to_fit_spoil_no_others(solve, storage, shape, lightest):
    A, b = normal(*shape) * np.geomspace(1, lightest, shape[0])[:, None], np.ones(shape[0])
    least = np.linalg.norm(b - A @ np.linalg.lstsq(A, b, rcond=None)[0])
    residual = np.linalg.norm(b - A @ solve(storage(A), b).x)
    assert residual <= min(1.5 * least, np.linalg.norm(b))


@each_call
@each_storage
@pytest.mark.parametrize("limit", [None, 0])
@pytest.mark.parametrize("width", [13, 18, 41, 390, 5000])
def test_terms_that_all_round_alike_are_no_stall(solve, storage, limit, width):
    damped = solve(storage(np.ones((1, width))), [1.0], damp=0.1, memory_limit=limit)
    twice = solve(storage(np.ones((2, width))), [1, 1 + 1e-9], memory_limit=limit)
    assert damped.converged and twice.converged
    assert_allclose(damped.x, 1 / (width + 0.01), rtol=1e-11)
    assert_allclose(twice.x, (1 + 5e-10) / width, rtol=1e-11)


@pytest.mark.long
@each_call
@each_storage
@pytest.mark.parametrize("row", [[1.0, -1.0], [0.1, 0.2, -0.3], [0.7, -0.3]])
@pytest.mark.parametrize("b", [0.0, 1e-30])
def test_bounds_that_force_an_x_far_above_b_are_no_stall(solve, storage, row, b):
    result = solve(storage([row]), [b], bounds=(1, np.inf))
    assert result.converged and result.x.min() >= 1 and abs(result.x @ row) < 1e-15


@pytest.mark.long
@pytest.mark.parametrize("limit", [None, 0])
def test_nor_is_a_start_that_is_already_a_null_vector(limit):
    result = adasketch.solve([[0.1, 0.2, -0.3]], [0], x0=np.ones(3), memory_limit=limit)
    assert result.converged
    assert_allclose(result.x, 1)


@pytest.mark.long
def test_a_long_column_of_ones_in_an_operator():
    for seed in range(12):
        rng, height = np.random.default_rng(seed), 100_000
        parts = rng.normal(size=3 * height), rng.integers(3999, size=3 * height)
        features = CSR((*parts, 3 * np.arange(height + 1)), (height, 3999))
        A, b = (
            scipy.sparse.hstack([np.ones((height, 1)), features], "csr"),
            3 + rng.normal(size=height),
        )
        result = adasketch.solve(aslinearoperator(A), b)
        assert result.converged and relative_error(result.x, adasketch.solve(A, b).x) < 1e-11
