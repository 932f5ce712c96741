"""Matrices that are not stored: kernel matrices, and rows on demand."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal
from oracle import positive_definite, random_matrix
from sklearn.gaussian_process.kernels import RBF, Matern
from support import counted, relative_error

import adasketch
from adasketch import AdaptiveBlocks, ConvergenceWarning, KernelMatrix, RowOperator, Status

REFERENCES = {
    "rbf": RBF,
    "matern12": lambda scale: Matern(scale, nu=0.5),
    "matern32": lambda scale: Matern(scale, nu=1.5),
    "matern52": lambda scale: Matern(scale, nu=2.5),
}


def data(count, features=4):
    rng = np.random.default_rng(count)
    X = rng.standard_normal((count, features))
    return X, np.sin(X.sum(axis=1)) + 0.1 * rng.standard_normal(count)


@pytest.mark.parametrize("kernel", REFERENCES)
@pytest.mark.parametrize(("count", "features"), [(1, 1), (7, 3), (256, 4), (300, 9)])
def test_entries_agree_with_scikit_learn(kernel, count, features):
    X = data(count, features)[0]
    X[count // 2 :] = X[: count - count // 2] + 1e-9 * X[count // 2 :]  # near-duplicate points
    X[0] *= 500  # and one so far away that its entries underflow
    X = (X + 1e8) - 1e8
    for scale in 0.7, np.arange(1.0, features + 1):
        expected = REFERENCES[kernel](scale)(X)
        for offset in 0, 1e8:
            K = KernelMatrix(X + offset, kernel, scale, ridge=0.25)
            assert_allclose(K @ np.eye(count), expected + 0.25 * np.eye(count), rtol=0, atol=1e-13)
            assert_allclose(
                K.predict(X[:5] + offset, np.eye(count)), expected[:5], rtol=0, atol=1e-13
            )


def test_it_is_a_linear_operator_that_holds_only_the_points():
    X, y = data(2500)
    K = KernelMatrix(X, "matern32", 2.0, ridge=1.0)
    dense = Matern(2.0, nu=1.5)(X) + np.eye(2500)
    assert relative_error(K.H @ (y * (1 + 2j)), dense @ y * (1 + 2j)) < 1e-14
    assert relative_error(dense @ scipy.sparse.linalg.cg(K, y, rtol=1e-3)[0], y) < 1e-3
    assert len(pickle.dumps(K)) < 2 * X.nbytes
    assert_array_equal(pickle.loads(pickle.dumps(K)) @ y, K @ y)


@pytest.mark.long
@pytest.mark.parametrize(
    ("rtol", "words", "error"),
    [(1e-2, "AdaptiveBlocks", 1), (None, "AdaptiveBlocks", 1e-10)],
)
def test_the_default_solves_a_kernel_system_in_little_memory(rtol, words, error):
    X, y = data(4200)
    K = KernelMatrix(X, "matern32", 2.0, ridge=1e-2)
    result = adasketch.solve(K, y, rtol=rtol, memory_limit=1e8, workers=2)
    tracemalloc.start()
    again = adasketch.solve(K, y, rtol=rtol, memory_limit=1e8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status is Status.SOLVED and words in str(result.plan) and peak < 4200**2 * 8 / 4
    assert_array_equal(again.x, result.x)
    dense = Matern(2.0, nu=1.5)(X) + 1e-2 * np.eye(4200)
    assert relative_error(dense @ result.x, y) <= (rtol or 1e-12)
    assert relative_error(result.x, np.linalg.solve(dense, y)) < error


def test_cg_is_chosen_where_the_pivots_leave_little():
    X, y = data(2000, 2)
    K = KernelMatrix(X, ridge=0.1)
    result = adasketch.solve(K, y, memory_limit=3e7)
    assert "CG" in str(result.plan) and result.iterations < 50 * 2000
    assert relative_error(K @ result.x, y) < 1e-11


def test_cg_is_chosen_where_twin_points_would_hold_up_the_blocks():
    X, y = np.repeat(data(1000, 40)[0], 2, axis=0), data(2000)[1]
    K = KernelMatrix(X, "matern12", 6.0, ridge=1e-3)
    result = adasketch.solve(K, y, rtol=1e-8, memory_limit=3e7)
    assert "CG" in str(result.plan) and result.iterations < 100 * 2000
    assert relative_error(K @ result.x, y) <= 1e-8


@pytest.mark.parametrize("kernel", REFERENCES)
def test_entries_in_single_precision_are_as_good_as_they_claim(kernel):
    X = 30 * data(300)[0][:1] + 3 * data(300)[0]
    single, error = KernelMatrix(X, kernel)._in_single()
    rows = single._rows(np.arange(300))
    assert rows.dtype == np.float32 and error < 1e-5
    assert abs(rows - REFERENCES[kernel](1.0)(X)).max() < 2 * error


@pytest.mark.parametrize(("ridge", "scale"), [(1e-2, 1e-50), (1e-2, 1j), (1e-7, 1)])
def test_steps_in_single_precision_still_give_x_in_double(ridge, scale):
    """The last ridge is too small for them."""
    X, y = data(1500, 8)
    result = adasketch.solve(
        KernelMatrix(X, "matern12", 2.0, ridge=ridge), scale * y, memory_limit=1.7e7
    )
    exact = np.linalg.solve(Matern(2.0, nu=0.5)(X) + ridge * np.eye(1500), y)
    assert "AdaptiveBlocks" in str(result.plan) and result.iterations < 40 * 1500 / 200
    assert relative_error(result.x / scale, exact) < 1e-11


def test_a_large_stored_kernel_matrix_is_not_factored():
    X, y = data(5000, 3)
    A = RBF(2.0)(X) + 1e-3 * np.eye(5000)
    result = adasketch.solve(A, y)
    assert "preconditioned" in str(result.plan) and result.iterations < 60 * 5000
    assert relative_error(A @ result.x, y) < 1e-9


@pytest.mark.parametrize("limit", [None, 2e5])
def test_duplicate_points(limit):
    X, y = (np.concatenate([each, each[:40]]) for each in data(200))
    for ridge in 0, 0.1:
        K = KernelMatrix(X, "matern12", ridge=ridge)
        shortest = np.linalg.pinv(K @ np.eye(240), 1e-10) @ y
        assert relative_error(adasketch.solve(K, y, memory_limit=limit).x, shortest) < 1e-8
        x = adasketch.solve(K, y, rule=AdaptiveBlocks(60, rank=30), rng=0).x
        assert relative_error(K @ x, y) <= 1e-8


@pytest.mark.long
def test_drawing_by_loss_needs_few_passes():
    X, y = data(3000, 8)
    A = Matern(8**0.5, nu=1.5)(X) + 1e-2 * np.eye(3000)
    passes, options = {}, {"rtol": 1e-6, "memory_limit": 7e7, "rng": 0}
    for rule in "auto", AdaptiveBlocks(150, rank=150), AdaptiveBlocks(150, "uniform", 150):
        operator = counted(A, diagonal=A.diagonal())
        assert relative_error(A @ adasketch.solve(operator, y, rule=rule, **options).x, y) <= 1e-6
        passes[getattr(rule, "by", rule)] = operator.fetched / 3000
    assert passes["auto"] < 20 and passes["proportional"] < 0.6 * passes["uniform"]


@pytest.mark.parametrize("limit", [None, 0])
@pytest.mark.parametrize("shape", [(40, 15), (15, 40)])
@pytest.mark.parametrize(
    ("dtype", "storage"), [(float, scipy.sparse.csr_array), (complex, np.array)]
)
def test_the_default_on_any_rows(dtype, storage, shape, limit):
    rng = np.random.default_rng(0)
    A, B = random_matrix(rng, *shape, dtype), random_matrix(rng, shape[0], 2, dtype)
    A[:, 1] = A[:, 0]
    operator = counted(storage(A))
    assert (
        relative_error(
            adasketch.solve(operator, B, memory_limit=limit).x, np.linalg.pinv(A, 1e-10) @ B
        )
        < 1e-12
    )
    assert limit == 0 or operator.fetched == shape[0]
    damped = np.linalg.solve(A.conj().T @ A + np.eye(shape[1]), A.conj().T @ B[:, 0])
    assert (
        relative_error(adasketch.solve(operator, B[:, 0], damp=1, memory_limit=limit).x, damped)
        < 1e-12
    )
    x = adasketch.solve(operator, A[:, 3], rule=AdaptiveBlocks(5, rank=3), rng=0).x
    assert relative_error(x, np.linalg.pinv(A, 1e-10) @ A[:, 3]) < 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"memory_limit": 4000}, {"rule": AdaptiveBlocks(5, rank=3)}], ids=str
)
def test_bad_rows_are_named(options):
    A = positive_definite(np.random.default_rng(0), 30)

    def solve(rows, diagonal=A.diagonal()):  # noqa: B008
        return adasketch.solve(
            RowOperator((30, 30), rows, diagonal=diagonal), np.ones(30), **options
        )

    assert relative_error(A @ solve(lambda i: A[i]).x, np.ones(30)) <= 1e-8
    for error, message, arguments in (
        (ValueError, r"rows\(indices\) must have shape \(\d+, 30\)", [lambda i: A[i, :-1]]),
        (ValueError, r"rows\(indices\) holds a NaN", [lambda i: A[i] * np.nan]),
        (TypeError, "is complex", [lambda i: A[i] * 1j]),
        (KeyError, "mine", [lambda i: {}["mine"]]),
        (ValueError, r"diagonal\[7\] is", [lambda i: A[i], A.diagonal() + np.eye(30)[7]]),
        (ValueError, r"diagonal\[0\] is -", [lambda i: A[i], -A.diagonal()]),
        (ValueError, "promises a Hermitian", [lambda i: np.triu(A)[i]]),
    ):
        with pytest.raises(error, match=message):
            solve(*arguments)


@pytest.mark.parametrize(
    "rule",
    [
        "cyclic",
        "symmetric",
        "shuffled",
        "uniform",
        "norm",
        "simultaneous",
        adasketch.Simultaneous("norm"),
        adasketch.Sampled(99),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("storage", "options"),
    [(np.array, {}), (scipy.sparse.csr_array, {"damp": 0.5, "relaxation": 1.2})],
)
def test_kaczmarz_on_rows_makes_the_steps_of_a_stored_matrix(rule, storage, options):
    A = random_matrix(np.random.default_rng(0), 25, 6) * (np.arange(25) != 3)[:, None]
    b, options = A.sum(axis=1), {"method": "kaczmarz", "rule": rule, "rng": 0, **options}
    ours, stored = (
        adasketch.solve(each, b, rtol=0, maxiter=50, record=25, **options)
        for each in (counted(storage(A)), A)
    )
    assert_allclose(ours.x, stored.x, atol=1e-12)
    assert_allclose(ours.history.residual_norm, stored.history.residual_norm, atol=1e-12)
    if "damp" not in options:
        assert relative_error(adasketch.solve(counted(A), b, **options).x, np.ones(6)) < 1e-7


def test_kaczmarz_alone_is_cg_on_the_rows_and_noise_stalls_it():
    A = random_matrix(np.random.default_rng(0), 10, 30, complex)
    result = adasketch.solve(counted(A), A[:, 0], method="kaczmarz")
    assert (
        result.iterations < 15 * 10 and relative_error(result.x, np.linalg.pinv(A) @ A[:, 0]) < 1e-7
    )
    with pytest.warns(ConvergenceWarning, match="inconsistent"):
        assert adasketch.solve(counted(A.T), A[0] + 1, rule="cyclic").status is Status.STALLED


def test_an_indefinite_operator_stalls():
    A = positive_definite(np.random.default_rng(0), 60)
    A[:2, :2] += 900 * np.array([[0, 1], [1, 0]])
    with pytest.warns(ConvergenceWarning, match="positive definite"):
        result = adasketch.solve(counted(A, diagonal=A.diagonal()), np.ones(60), memory_limit=9000)
    assert result.status is Status.STALLED


def test_refusals():
    X, y = data(20)
    K, plain = KernelMatrix(X), counted(X)
    for message, call in {
        "kernel must be": lambda: KernelMatrix(X, "poly"),
        "X must have shape": lambda: KernelMatrix(y),
        "X holds a NaN": lambda: KernelMatrix(X * np.nan),
        "length_scale must": lambda: KernelMatrix(X, length_scale=[1, 2]),
        "ridge must": lambda: KernelMatrix(X, ridge=-1),
        "X_new must": lambda: K.predict(X[:, :2], y),
        "x must": lambda: K.predict(X, y[1:]),
        "square shape": lambda: counted(X, diagonal=y),
        "AdaptiveBlocks": lambda: adasketch.Solver(K, rule="max_distance"),
        "needs rule='simultaneous'": lambda: adasketch.Solver(
            plain, rule="cyclic", accelerate=True
        ),
        "needs columns": lambda: adasketch.Solver(
            K, method="coordinate_descent", rule=AdaptiveBlocks(2)
        ),
        "with its diagonal": lambda: adasketch.Solver(
            plain, method="gauss_seidel", rule=AdaptiveBlocks(2)
        ),
        "need a stored": lambda: adasketch.Solver(K, rule="cyclic", bounds=(0, 1)),
        "compiled code": lambda: adasketch.Solver(K, rule=AdaptiveBlocks(2)).handle(),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    "ridge",
    [np.r_[1e18, np.full(1099, 0.01)], 0.01 * np.exp(3 * (data(1100, 3)[0] ** 2).sum(axis=1))],
)
def test_a_few_huge_ridges_do_no_harm(ridge):
    X, y = data(1100, 3)
    result = adasketch.solve(KernelMatrix(X, ridge=ridge), y, memory_limit=1e7)
    assert relative_error(result.x, np.linalg.solve(RBF(1.0)(X) + np.diag(ridge), y)) < 1e-9
    assert result.iterations < 200 * 1100


def test_what_iterating_cannot_solve_is_stored_if_it_fits():
    X, y = data(1100, 3)
    X[1] = X[0]
    result = adasketch.solve(KernelMatrix(X, "matern12"), y)
    assert result.status is Status.LEAST_SQUARES and "factorisation" in str(result.plan)
    assert result.residual_norm == pytest.approx(abs(y[0] - y[1]) / 2**0.5)
    assert result.x[0] == pytest.approx(result.x[1])


@pytest.mark.parametrize("scale", [1e-170, 1e-60, 1e170])
def test_an_operator_of_extreme_scale_is_refused(scale):
    with pytest.raises(ValueError, match="scale its rows"):
        adasketch.solve(counted(scale * np.eye(3)), np.ones(3), memory_limit=0)
