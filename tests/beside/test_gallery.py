import doctest

import numpy as np
import pytest
import scipy.sparse

from adasketch import gallery
from adasketch.gallery import gaussian, planted, tomography


@pytest.mark.parametrize("shape", [(30, 8), (8, 30), (1, 1)])
def test_gaussian_has_a_unit_solution_of_least_norm(shape):
    A, b, x = gaussian(*shape, rng=0)
    assert A.shape == shape
    assert np.linalg.norm(x) == pytest.approx(1)
    np.testing.assert_allclose(np.linalg.pinv(A) @ b, x, atol=1e-12)
    assert np.array_equal(b, gaussian(*shape, rng=0).b)
    assert not np.array_equal(A, gaussian(*shape, rng=1).A)


@pytest.mark.parametrize("store", [np.array, scipy.sparse.coo_matrix, scipy.sparse.csc_array])
@pytest.mark.parametrize("unit", ["x", "b"])
def test_planted_solution_of_a_complex_matrix_of_low_rank(store, unit):
    A = np.outer([1, 2j, 0], [1j, 1, 3, -1])
    problem = planted(store(A), rng=0, unit=unit)
    assert np.linalg.norm(getattr(problem, unit)) == pytest.approx(1)
    np.testing.assert_allclose(np.linalg.pinv(A, 1e-10) @ problem.b, problem.x, atol=1e-12)


def test_ray_lengths_match_points_counted_along_the_rays():
    size, angles, detectors, step = 5, 12, 9, 1e-3
    A = tomography(size, angles, detectors).A.toarray()
    along, edges = np.arange(-4, 4, step) + step / 2, np.arange(size + 1) - size / 2
    for row, (view, detector) in zip(A, np.ndindex(angles, detectors), strict=True):
        points = (detector - 4 + 1j * along) * np.exp(1j * np.pi * view / angles)
        counts = np.histogram2d(-points.imag, points.real, [edges, edges])[0]
        np.testing.assert_allclose(row, step * counts.ravel(), atol=2 * step)
    assert not A[0].any()


@pytest.mark.parametrize("size", [16, 17])
def test_level_views_sum_columns_and_rows(size):
    _, b, x = tomography(size, angles=2)
    image = x.reshape(size, size)
    np.testing.assert_allclose(b, np.append(image.sum(axis=0), image.sum(axis=1)[::-1]))


def test_a_ray_along_an_edge_is_shared_by_both_sides():
    assert np.array_equal(tomography(2, angles=2, detectors=1).A.toarray(), np.full((2, 4), 0.5))


def test_every_view_holds_the_whole_phantom():
    A, b, x = tomography(32)
    assert A.format == "csr" and A.shape == (64 * 32, 32 * 32)
    assert (x.min(), x.max()) == (0, 1)
    np.testing.assert_allclose(b.reshape(64, 32).sum(axis=1), x.sum(), rtol=0.01)


def test_noise_has_the_given_share_and_follows_the_seed():
    A, b, x = tomography(8, noise=0.05, rng=0)
    assert np.linalg.norm(b - A @ x) == pytest.approx(0.05 * np.linalg.norm(A @ x))
    assert np.array_equal(b, tomography(8, noise=0.05, rng=0).b)
    assert not np.array_equal(b, tomography(8, noise=0.05, rng=1).b)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gaussian(0, 3), ValueError, "m must be at least 1"),
        (lambda: gaussian(3, "3"), TypeError, "n must be an integer"),
        (lambda: gaussian(3, 3, rng=-1), ValueError, "rng must be"),
        (lambda: planted([1, 2]), ValueError, "A must be 2-D"),
        (lambda: planted([[np.inf]]), ValueError, "NaN or an infinity"),
        (lambda: planted([[0, 0]]), ValueError, "no non-zero entry"),
        (lambda: planted([[1]], unit="A"), ValueError, "unit must be"),
        (lambda: tomography(0), ValueError, "size must be at least 1"),
        (lambda: tomography(4, [0, 90]), TypeError, "angles must be an integer"),
        (lambda: tomography(4, 4, 0), ValueError, "detectors must be at least 1"),
        (lambda: tomography(4, noise=-0.1), ValueError, "noise must be"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_examples():
    outcome = doctest.testmod(gallery)
    assert outcome.attempted and not outcome.failed
