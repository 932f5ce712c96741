"""An A that gives only products."""

import types

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr
from support import relative_error

import adasketch
from adasketch import ConvergenceWarning, Status


def problem(height, width, rank=None, condition=30, noise=0.1, dtype=float):
    rng, rank = np.random.default_rng(height + width), rank or min(height, width)

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)

    left, right = (np.linalg.qr(draw(size, rank))[0] for size in (height, width))
    A = left * np.geomspace(1, 1 / condition, rank) @ right.conj().T
    return A, A @ draw(width) + noise * draw(height)


class Counted(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.products = A, 0

    def _matvec(self, v):
        self.products += 1
        return self.A @ v

    def _rmatvec(self, u):
        self.products += 1
        return self.A.conj().T @ u


@pytest.mark.parametrize("memory_limit", [None, 0])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [(200, 50), (50, 200), (80, 80), (90, 70, 20), (1, 1), (5, 1)])
def test_it_gives_the_least_norm(size, dtype, noise, memory_limit):
    A, b = problem(*size, noise=noise, dtype=dtype)
    result = adasketch.solve(aslinearoperator(A), b, memory_limit=memory_limit)
    assert result.converged and relative_error(result.x, np.linalg.pinv(A, 1e-10) @ b) < 1e-11
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x), atol=1e-13)


def test_damp_a_start_a_callback_and_several_right_hand_sides():
    (A, b), x0, seen = problem(40, 90), np.cos(np.arange(90)), []
    solver, B = adasketch.Solver(aslinearoperator(A)), np.column_stack([b, 1j * b[::-1]])
    result = solver.solve(b, x0=x0, callback=seen.append)
    assert_allclose(result.x, x0 + np.linalg.pinv(A) @ (b - A @ x0), atol=1e-11)
    assert len(seen) > 10 and seen[-1].residual_norm < 1e-6 * seen[0].residual_norm
    assert_allclose(solver.solve(B, workers=2).x, np.linalg.pinv(A) @ B, atol=1e-11)
    damped = adasketch.solve(aslinearoperator(A), b, damp=0.2, x0=x0)
    assert_allclose(damped.x, np.linalg.solve(A.T @ A + 0.04 * np.eye(90), A.T @ b), atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("condition", [3, 100])
@pytest.mark.parametrize("shape", [(1500, 500), (500, 1500)])
def test_it_makes_about_as_many_products_as_lsmr(shape, condition, noise, rtol):
    A, b = problem(*shape, condition=condition, noise=noise)
    ours, theirs, consistent = Counted(A), Counted(A), not noise or shape[0] < shape[1]
    assert adasketch.solve(ours, b, rtol=rtol).converged
    lsmr(theirs, b, atol=0 if consistent else rtol, btol=rtol, maxiter=10**5)
    assert ours.products <= 1.2 * theirs.products + 10


def test_an_ill_conditioned_one_is_stored_if_it_fits_and_else_says_so():
    A, b = problem(60, 40, condition=1e9, noise=0)
    result = adasketch.solve(aslinearoperator(A), b)
    assert result.converged and relative_error(result.x, np.linalg.pinv(A) @ b) < 1e-5
    with pytest.warns(ConvergenceWarning, match="raise memory_limit"):
        adasketch.solve(aslinearoperator(A), b, memory_limit=0)


def test_a_heavy_row_hides_nothing():
    A, b = problem(300, 20, condition=2)
    A[0], b[0] = 1e10 * A[0], 1e10 * b[0]
    assert relative_error(adasketch.solve(aslinearoperator(A), b).x, adasketch.solve(A, b).x) < 1e-8


def test_single_precision():
    A, b = problem(300, 40, condition=10)
    result = adasketch.solve(aslinearoperator(A.astype("f")), b, memory_limit=0)
    assert result.converged and result.x.dtype == "f"
    assert relative_error(result.x, np.linalg.pinv(A) @ b) < 1e-4


def test_any_object_with_a_shape_and_products_that_may_reuse_their_arrays():
    (A, b), out = problem(30, 30, condition=3), np.empty(30)

    def spoiling(matrix):
        def product(vector):
            out[:], vector[:] = matrix @ vector, np.nan
            return out

        return product

    given = b.copy()
    duck = types.SimpleNamespace(shape=A.shape, dtype=A.dtype)
    duck.matvec, duck.rmatvec = spoiling(A), spoiling(A.T)
    assert_allclose(adasketch.solve(duck, b).x, np.linalg.solve(A, b))
    assert_array_equal(b, given)


def test_pylops():
    pylops = pytest.importorskip("pylops")
    blur = pylops.signalprocessing.Convolve1D(200, np.array([1.0, 3, 1]), offset=1)
    operator = pylops.VStack([blur, 0.1 * pylops.FirstDerivative(200)])
    b = np.sin(np.arange(400))
    result = adasketch.solve(operator, b)
    assert result.status is Status.LEAST_SQUARES
    assert_allclose(result.x, np.linalg.pinv(operator.todense()) @ b, atol=1e-12)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 2)])
def test_an_empty_or_zero_operator(shape):
    result = adasketch.solve(aslinearoperator(np.zeros(shape)), np.ones(shape[0]))
    assert result.converged and result.x.shape == shape[1:] and not result.x.any()


SHIFT = scipy.sparse.eye_array(5000, k=1).tocsr() + 3 * scipy.sparse.eye_array(5000)
CORNER = scipy.sparse.csr_array(([1e-3], ([0], [0])), SHIFT.shape)


@pytest.mark.parametrize(
    ("matvec", "rmatvec", "dtype", "words"),
    [
        (SHIFT.dot, None, float, "A.rmatvec is not defined"),
        (SHIFT.dot, SHIFT.dot, float, "not the adjoint"),
        (SHIFT.dot, (SHIFT.T + CORNER).dot, float, "not the adjoint"),
        ((1j * SHIFT).dot, (1j * SHIFT).T.dot, complex, "conjugate transpose"),
        (SHIFT.dot, lambda u: SHIFT.T @ u.conj(), complex, "not the adjoint"),
        (lambda v: (SHIFT @ v).astype("f"), SHIFT.T.dot, float, "single precision"),
        (lambda v: v * np.nan, SHIFT.T.dot, float, "the result of A.matvec holds a NaN"),
        (lambda v: 1j * v, lambda u: -1j * u, float, "complex numbers, but A has dtype float64"),
    ],
)
def test_a_faulty_operator_is_named(matvec, rmatvec, dtype, words):
    with pytest.raises((ValueError, TypeError), match=words):
        operator = LinearOperator(SHIFT.shape, matvec, rmatvec, dtype=dtype)
        adasketch.Solver(operator).solve(np.ones(SHIFT.shape[0]))


@pytest.mark.parametrize(
    "options",
    [{"method": "kaczmarz"}, {"rule": "max_distance"}, {"rule": "cyclic", "bounds": (0, 1)}],
)
def test_what_needs_rows_points_to_the_row_operator(options):
    with pytest.raises((ValueError, TypeError), match="RowOperator"):
        adasketch.solve(aslinearoperator(np.eye(2)), [1, 1], **options)


@pytest.mark.parametrize("dtype", [float, complex])
def test_one_that_declares_no_dtype(dtype):
    A, b = problem(30, 10, dtype=dtype)
    operator = Counted(A)
    operator.dtype = None
    result = adasketch.solve(operator, b)
    assert result.x.dtype == dtype and relative_error(result.x, np.linalg.pinv(A) @ b) < 1e-11
