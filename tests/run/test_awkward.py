"""Small inputs that break other solvers, under every plan that they apply to."""

import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from oracle import with_singular_values
from support import METHODS, PLANS, STEPWISE, long, name_of, quietly, relative_error

import adasketch
from adasketch import ConvergenceWarning, Status

every_plan = pytest.mark.parametrize("plan", PLANS, ids=name_of)


def fits_least_squares(plan):
    return plan.get("method") != "kaczmarz"


@every_plan
def test_inconsistent(plan):
    if fits_least_squares(plan) or plan["rule"] == "simultaneous":
        result = adasketch.solve([[1], [1]], [0, 2], **plan)
        assert result.status is Status.LEAST_SQUARES and result.x == pytest.approx([1])
    else:
        for seed in range(20):
            with pytest.warns(ConvergenceWarning, match="coordinate_descent"):
                result = adasketch.solve([[1], [1]], [0, 2], rng=seed, **plan)
            assert result.status is Status.STALLED and result.iterations <= 2000


@every_plan
def test_counting_steps(plan):
    result = adasketch.solve([[2]], [4], maxiter=1, **plan)
    assert (result.x[0], result.iterations, result.converged) == (pytest.approx(2, 1e-15), 1, True)
    result = adasketch.solve(np.eye(2), [1, 2], x0=[1, 2], **plan)
    assert (result.iterations, result.status, result.residual_norm) == (0, Status.SOLVED, 0)
    with pytest.warns(ConvergenceWarning, match="sweeps"):
        result = adasketch.solve(np.eye(2), [1, 1], maxiter=0, **plan)
    assert result.status is Status.MAXITER and not result.x.any()
    A, b, _ = adasketch.gallery.gaussian(9, 7, rng=0)
    for limit in range(1, 40, 3):
        assert quietly(A, b, maxiter=limit, **plan).iterations <= limit


@pytest.mark.parametrize("rule", ["cyclic", "simultaneous"])
def test_the_message_at_maxiter_gives_both_steps_and_sweeps(rule):
    A, b, _ = adasketch.gallery.gaussian(9, 7, rng=0)
    with pytest.warns(ConvergenceWarning, match="after 18 steps, .* 2 sweeps of 9"):
        adasketch.solve(A, b, method="kaczmarz", rule=rule, maxiter=18)


def test_a_step_is_one_projection():
    result = quietly(np.eye(3), np.ones(3), method="kaczmarz", rule="cyclic", maxiter=1)
    assert_array_equal(result.x, [1, 0, 0])


@every_plan
def test_empty_rows_and_columns(plan):
    A = scipy.sparse.csr_array([[1, 0], [0, 0], [0, 1]])
    assert_allclose(adasketch.solve(A, [1, 0, 2], **plan).x, [1, 2], atol=1e-7)
    result = quietly(A, [1, 5, 2], **plan)
    assert_allclose(result.x, [1, 2], atol=1e-7)
    assert result.status is Status.LEAST_SQUARES or not fits_least_squares(plan)
    assert_allclose(adasketch.solve([[1, 0], [1, 0]], [1, 1], **plan).x, [1, 0], atol=1e-7)


@every_plan
def test_nothing_to_fit(plan):
    for A, b in ([[1], [1]], [1, -1]), (np.zeros((2, 3)), [1, 1]):
        result = adasketch.solve(A, b, **plan)
        assert result.status is Status.LEAST_SQUARES and not result.x.any()
    assert adasketch.solve(np.eye(2), [0, 0], **plan).status is Status.SOLVED


@every_plan
def test_empty_shapes(plan):
    for storage in np.asarray, scipy.sparse.csr_array:
        result = adasketch.solve(storage(np.zeros((0, 2))), [], **plan)
        assert result.converged and list(result.x) == [0, 0]
        result = adasketch.solve(storage(np.zeros((2, 0))), [3, 4], **plan)
        assert result.converged and (result.x.shape, result.residual_norm) == ((0,), 5)
    assert adasketch.solve(np.eye(2), np.zeros((2, 0)), **plan).x.shape == (2, 0)


@every_plan
def test_units(plan):
    A, x = np.array([[2.0, 1], [1, 3], [1, -1]]), np.array([1.0, 2])
    scales = [(1e-14, 1), (1e-300, 1), (1e300, 1), (1, 1e-300), (1e-150, 1e300), (1e200, 1e-300)]
    for matrix, solution in [*scales, (2.0**-1060, 1), (1, 2.5e307)]:
        result = adasketch.solve(matrix * A, (matrix * solution) * (A @ x), rng=0, **plan)
        assert_allclose(result.x / solution, x, rtol=1e-7)
        assert result.residual_norm <= 1e-7 * matrix * solution + 1e-323


@pytest.mark.parametrize(
    "plan", [{}, *long({"method": "kaczmarz", "rule": "max_distance"})], ids=name_of
)
def test_units_in_single_precision(plan):
    A, x = np.float32([[2, 1], [1, 3]]), np.float32([1, 2])
    for scale in np.float32([1e-37, 1e-20, 1e-11, 1e11, 1e20, 1e37]):
        assert_allclose(adasketch.solve(scale * A, scale * (A @ x), **plan).x, x, rtol=1e-4)


@every_plan
def test_an_answer_that_the_type_cannot_hold_is_no_success(plan):
    for matrix, b in (1e-200, 1e200), (1e200, 1e-200):
        result = quietly([[matrix]], [b], **plan)
        assert not result.converged and np.isfinite(result.x).all()


@every_plan
def test_zero_b_is_judged_against_the_start(plan):
    result = adasketch.solve([[2, 1], [1, 3]], [0, 0], x0=[1e-30, 0], **plan)
    assert result.status is Status.SOLVED and 0 < result.iterations < 5000
    assert abs(result.x).max() < 1e-37


def test_atol_and_rtol_each_suffice():
    A, b, _ = adasketch.gallery.gaussian(60, 30, rng=0)
    options = {"method": "kaczmarz", "rule": "cyclic"}
    for tolerances in {"rtol": 0, "atol": 1e-3}, {"rtol": 1e-3 / np.linalg.norm(b), "atol": 1e-9}:
        result = adasketch.solve(A, b, **tolerances, **options)
        assert result.status is Status.SOLVED and 1e-5 < result.residual_norm <= 1e-3


def test_solved_is_claimed_at_the_tolerance_and_not_above_it():
    for rtol, status in (0.1, Status.SOLVED), (0.099, Status.MAXITER):
        assert quietly([[1]], [1], x0=[0.9], rtol=rtol, maxiter=0).status is status
    assert not quietly([[1]], [1], x0=[0.9], rtol=0.06, atol=0.06, maxiter=0).converged


@pytest.mark.parametrize("rule", ["cyclic", "max_distance", "uniform"])
def test_a_slow_drift_to_the_solution_is_no_stall(rule):
    options = {"method": "kaczmarz", "rule": rule, "maxiter": 10**8, "rng": 0}
    assert_allclose(adasketch.solve([[1, 0], [1, 2e-3]], [0, 1], **options).x, [0, 500], atol=1e-4)


def test_a_leg_that_repeats_a_row_by_chance_is_no_stall():
    options = {"method": "kaczmarz", "rule": "uniform", "memory_limit": 0}
    for seed in range(20):
        result = adasketch.solve([[1, 0], [1, 0.05]], [0, 1], rng=seed, **options)
        assert_allclose(result.x, [0, 20], atol=1e-5)


def test_a_residual_that_rises_on_the_way_is_no_stall():
    rng = np.random.default_rng(17)
    A, b = with_singular_values(rng, 4, 4, [1, 1, 4e-3, 2e-3]), rng.standard_normal(4)
    assert quietly(A, b, method="kaczmarz", rule="cyclic", maxiter=10**5).status is Status.MAXITER


@pytest.mark.long
def test_gauss_seidel_that_runs_off_along_a_null_space_is_no_success():
    for seed in range(40):
        basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((9, 3)))[0]
        A, b = basis[:, :2] * [1, 1e-3] @ basis[:, :2].T, basis @ [1, 1e-3, 1e-6]
        for rule in "simultaneous", "symmetric":
            result = quietly(A, b, method="gauss_seidel", rule=rule, accelerate=True, maxiter=10**5)
            assert not result.converged or np.linalg.norm(result.x) < 1e3
        assert relative_error(adasketch.solve(A, b, memory_limit=0).x, basis @ [1, 1, 0]) < 1e-7


@pytest.mark.parametrize("plan", [{}, *long({"rule": "max_distance"})], ids=name_of)
def test_a_drifting_recurrence_is_not_believed(plan):
    A, b = scipy.linalg.hilbert(6).astype(np.float32), np.ones(6, np.float32)
    with pytest.warns(ConvergenceWarning):
        result = adasketch.solve(A, b, rtol=1e-10, **plan)
    assert result.status is Status.STALLED
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A.astype(float) @ result.x))


@every_plan
def test_a_plateau_is_not_a_solution(plan):
    rng = np.random.default_rng(0)
    for m in 6, 12:
        A, b = with_singular_values(rng, m, 6, [1, 1, 1, 1, 1e-9, 1e-9]), rng.standard_normal(m)
        result = quietly(A, b, maxiter=100_000, rng=0, **plan)
        assert result.converged or plan
        if result.converged:
            assert relative_error(result.x, np.linalg.pinv(A) @ b) < 1e-4


@pytest.mark.parametrize("dtype", [np.float64, *long(np.float32)])
def test_the_plateau_of_494_bus(matrices, dtype):
    A, b = adasketch.io.read_matrix(matrices / "494_bus.mtx").astype(dtype), np.ones(494)
    exact = np.linalg.solve(A.toarray().astype(float), b)
    greedy = {"method": "coordinate_descent", "rule": "max_distance", "maxiter": 2_000_000}
    for options in {}, {"memory_limit": 0}, greedy:
        result = quietly(A, b, **options)
        assert not result.converged or relative_error(result.x, exact) < 1e-3
    assert dtype is np.float32 or adasketch.solve(A, b).converged


def test_the_best_that_single_precision_can_hold(matrices):
    path = matrices / "well1033.mat"
    A, b = adasketch.io.read_matrix(path).astype(np.float32), adasketch.io.read_vector(path)
    result = adasketch.solve(A, b.astype(np.float32))
    assert result.status is Status.LEAST_SQUARES and result.x.dtype == np.float32
    assert relative_error(result.x, np.linalg.lstsq(A.toarray(), b, rcond=None)[0]) < 1e-5


@every_plan
def test_a_reused_solver_remembers_nothing(plan):
    solver = adasketch.Solver([[2, 1], [1, 3]], **plan)
    first = solver.solve([3, 4], rng=0)
    assert_allclose(solver.solve([1e-9, -2e-9], rng=0).x, [1e-9, -1e-9], rtol=1e-7)
    assert_allclose(first.x, [1, 1], rtol=1e-7)
    assert_array_equal(solver.solve([3, 4], rng=0).x, first.x)


@pytest.mark.parametrize("rule", STEPWISE, ids=str)
def test_callbacks(rule):
    A, b, _ = adasketch.gallery.gaussian(20, 10, rng=0)
    kept, copies = [], []

    def callback(snapshot):
        kept.append(snapshot)
        copies.append(snapshot.x.copy())
        return len(kept) == 3

    result = adasketch.solve(A, b, method="kaczmarz", rule=rule, callback=callback)
    assert result.status is Status.STOPPED and not result.converged
    assert [snapshot.iteration for snapshot in kept] == [20, 40, 60] and result.iterations == 60
    assert_array_equal([snapshot.x for snapshot in kept], copies)
    assert_array_equal(result.x, kept[-1].x)
    assert kept[0].residual_norm == pytest.approx(np.linalg.norm(b - A @ kept[0].x))


def test_without_a_tolerance_it_runs_on_silently():
    result = adasketch.solve(
        [[1], [1]], [0, 2], method="kaczmarz", rule="cyclic", rtol=0, maxiter=9999
    )
    assert (result.status, result.iterations) == (Status.MAXITER, 9999)


def test_gauss_seidel():
    result = adasketch.solve([[2, 0.1 + 0.2], [0.3, 2]], [2.3, 2.3], method="gauss_seidel")
    assert_allclose(result.x, [1, 1], rtol=1e-7)
    for rule in "auto", "cyclic", "max_distance", "simultaneous":
        result = quietly([[1, 2], [2, 1]], [1, 0], method="gauss_seidel", rule=rule)
        assert np.isfinite(result.x).all()
        assert result.status is Status.STALLED or np.allclose(result.x, [-1 / 3, 2 / 3])


@pytest.mark.parametrize(
    "plan", [{}, *long(*({"method": m, "rule": "cyclic"} for m in METHODS))], ids=name_of
)
def test_types(plan):
    assert adasketch.solve([[1j]], [1], **plan).x == pytest.approx([-1j])
    assert adasketch.solve([[2]], [2j], **plan).x == pytest.approx([1j])
    A, b = np.uint8([[255, 254], [3, 250]]), np.uint8([255, 253])
    for held in A, scipy.sparse.coo_array(A):
        assert_allclose(adasketch.solve(held, b, **plan).x, np.linalg.solve(A * 1.0, b), atol=1e-7)
    assert adasketch.solve(np.eye(2, dtype=bool), [True, False], **plan).x.dtype == np.float64


def test_other_float_types():
    result = adasketch.solve(np.float16([[2, 1], [1, 3]]), np.longdouble([3, 4]))
    assert result.x.dtype == np.float32 and result.x == pytest.approx([1, 1])
    with pytest.raises(TypeError, match="longdouble"):
        adasketch.solve(np.eye(2, dtype=np.longdouble), [1, 1])


@every_plan
def test_several_right_hand_sides(plan):
    assert_allclose(
        adasketch.solve(np.diag([1, 2]), [[1, 0], [4, 0]], **plan).x, [[1, 0], [2, 0]], 1e-7
    )
    result = adasketch.solve(np.diag([1, 2]), [[1], [4]], **plan)
    assert result.x.shape == (2, 1) and result.status.shape == result.iterations.shape == (1,)


def test_progress(monkeypatch, capsys):
    A, b, x = adasketch.gallery.gaussian(20, 10, rng=0)
    adasketch.solve(A, b, progress=True)
    adasketch.solve(A, np.c_[b, b], progress=True)
    captured = capsys.readouterr()
    assert captured.err.count("100%") >= 2 and not captured.out
    monkeypatch.setattr(sys, "stderr", None)
    assert_allclose(adasketch.solve(A, b, progress=True).x, x)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="'progress' extra"):
        adasketch.solve(A, b, progress=True)
