"""Stopping at the first step whose x is near enough to a known solution."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, RULES, long, name_of, relative_error, trace

import adasketch
from adasketch import Status

rng = np.random.default_rng(0)
A = rng.standard_normal((60, 12)) * rng.uniform(0.5, 2, (60, 1)) * rng.uniform(0.5, 2, 12)
X = rng.standard_normal(12)
B, NOISE = A @ X, rng.standard_normal(60)
UNIFORM = {"method": "kaczmarz", "rule": "uniform"}
GREEDY = {"method": "kaczmarz", "rule": "max_distance"}


def assert_first(A, b, x_true, xtol, **options):
    """Against the error of every iterate of the same run."""
    result = adasketch.solve(A, b, x_true=x_true, xtol=xtol, maxiter=10**5, rng=0, **options)
    assert result.status == Status.STOPPED and not result.converged
    assert result.message.startswith("Reached xtol") and result.iterations > 0
    iterates, plain = trace(A, b, result.iterations, **options)
    errors = [np.linalg.norm((x - x_true) / abs(x_true).max()) for x in iterates]
    limit = xtol * np.linalg.norm(x_true / abs(x_true).max())
    assert errors[-1] <= limit < min(errors[:-1], default=np.inf)
    assert_array_equal(result.x, iterates[-1])
    assert_allclose(result.residual_norm, plain.residual_norm, rtol=1e-6, atol=1e-12 * abs(b).max())


@pytest.mark.parametrize("rule", [*RULES, "auto"], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_it_stops_at_the_first_step(method, rule):
    for xtol in 0.3, 1e-3, *[1e-11] * (rule != "simultaneous"):
        assert_first(A, B, X, xtol, method=method, rule=rule)


@pytest.mark.parametrize(
    "options",
    [
        {"relaxation": 0.4},
        {"relaxation": 1.7},
        {"x0": 1e6 * np.ones(12)},
        {"weights": np.linspace(0.1, 9, 60)},
        {"damp": 1e-3},
        *long({"accelerate": True}, {"bounds": (X.min(), X.max()), "relaxation": 0.6}),
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.parametrize("method", METHODS)
def test_under_each_option(method, options):
    assert_first(A, B, X, 1e-4, method=method, rule="uniform", **options)


@pytest.mark.parametrize(
    "plan",
    [
        {"method": adasketch.Kaczmarz(5), "rule": "max_distance"},
        {"method": adasketch.CoordinateDescent(5), "rule": "max_distance"},
        {"method": adasketch.Kaczmarz(60), "rule": "cyclic"},
        {"method": adasketch.CoordinateDescent(12), "rule": "cyclic", "relaxation": 0.5},
        {"method": "kaczmarz", "rule": adasketch.AdaptiveBlocks(4)},
    ],
    ids=name_of,
)
def test_blocks(plan):
    assert_first(A, B, X, 1e-5, **plan)


def test_other_norms():
    G = A.T @ A
    assert_first(G, G @ X, X, 1e-4, method="gauss_seidel", rule="max_distance")
    sketches = adasketch.sketches.gaussian(60, 2, 30, rng=0)
    method = adasketch.SketchAndProject(sketches, B=np.linspace(0.01, 1, 12))
    assert_first(A, B, X, 1e-4, method=method, rule="max_distance")


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_other_storage_types_and_units(method):
    plan = {"method": method, "rule": "max_distance"}
    assert_first(scipy.sparse.csr_array(A), B, X, 1e-6, **plan)
    assert_first(A.astype("f"), B.astype("f"), X, 1e-4, **plan)
    assert_first(A * (1 + 2j), B * (1 + 2j) * 1j, X * 1j, 1e-6, **plan)
    for of_a, of_x in (1e150, 1e-150), (1.0, 1e120), (1e-140, 1.0):
        assert_first(A * of_a, B * of_a * of_x, X * of_x, 1e-6, **plan)


@pytest.mark.parametrize("seed", range(8))
def test_an_error_that_wanders(seed):
    """With noise the error rises and falls, and dips below the tolerance for a step or two."""
    b = B + 0.1 * np.random.default_rng(seed).standard_normal(60)
    errors = [relative_error(x, X) for x in trace(A, b, 600, **UNIFORM)[0]]
    assert_first(A, b, X, min(errors) * 1.001, **UNIFORM)


def test_gross_errors_and_an_operator():
    b = B + 50 * (np.arange(60) % 15 == 0)
    assert_first(A, b, X, 1e-3, method="kaczmarz", rule=adasketch.Quantile(0.7))
    assert_first(adasketch.RowOperator(A.shape, lambda rows: A[rows]), B, X, 1e-3, **UNIFORM)


def test_a_start_that_is_near_enough():
    for x0, xtol in (X * 1.01, 0.1), (X, 0.0), (None, 1.0):
        result = adasketch.solve(A, B, x0=x0, x_true=X, xtol=xtol, **UNIFORM)
        assert (result.status, result.iterations) == (Status.STOPPED, 0)


def test_the_residual_counts_only_with_a_tolerance():
    solve = adasketch.Solver(A, **UNIFORM).solve
    alone = solve(B, x_true=X, xtol=1e-12, rng=0)
    assert alone.status == Status.STOPPED and relative_error(alone.x, X) <= 1e-12
    for tolerance in {"rtol": 1e-3}, {"atol": 1e-2}:
        both = solve(B, x_true=X, xtol=1e-12, rng=0, **tolerance)
        assert both.status == Status.SOLVED and both.iterations < alone.iterations
        assert "above xtol" in both.message


def test_a_goal_that_is_missed_warns():
    solve = adasketch.Solver(A, **UNIFORM).solve
    with pytest.warns(adasketch.ConvergenceWarning, match="above xtol"):
        assert solve(B + NOISE, x_true=X, xtol=1e-6, maxiter=5000).iterations == 5000
    with pytest.warns(adasketch.ConvergenceWarning, match="inconsistent"):
        assert solve(B + NOISE, x_true=X, xtol=1e-6, rng=0).status == Status.STALLED


def test_a_slow_run_has_not_stalled():
    left, _, right = np.linalg.svd(A, full_matrices=False)
    slow = left * np.geomspace(1, 1e-3, 12) @ right
    result = adasketch.solve(slow, slow @ X, **GREEDY, x_true=X, xtol=1e-3)
    assert result.status == Status.STOPPED and result.iterations > 10**5


@pytest.mark.parametrize(("distance", "xtol"), [(1e8, 1e-6), (1e3, 1e-12), (1e6, 1e-12)])
def test_a_far_start_does_not_hide_the_arrival(distance, xtol):
    x0 = distance * NOISE[:12]
    x, steps, lengths = x0, 0, np.linalg.norm(A, axis=1)
    while relative_error(x, X) > xtol:
        i = np.argmax(abs(B - A @ x) / lengths)
        x, steps = x + (B[i] - A[i] @ x) / lengths[i] ** 2 * A[i], steps + 1
    for maxiter in None, 10**4:
        result = adasketch.solve(A, B, **GREEDY, x0=x0, x_true=X, xtol=xtol, maxiter=maxiter)
        assert result.status == Status.STOPPED
        assert result.iterations == pytest.approx(steps, rel=0.2 if xtol < 1e-9 else 0.01)


def test_a_burn_in_is_no_stall():
    b, step = B + NOISE, adasketch.TailAverage(10**4)
    solver = adasketch.Solver(A, method="kaczmarz", rule="norm", step=step)
    for seed in range(6):
        result = solver.solve(b, x_true=np.linalg.pinv(A) @ b, xtol=1e-2, rng=seed)
        assert result.status == Status.STOPPED


def test_another_solution_is_named_as_the_cause():
    with pytest.warns(adasketch.ConvergenceWarning, match="x_true may be another solution"):
        adasketch.solve(A.T, A.T @ NOISE, **GREEDY, x_true=NOISE, xtol=1e-3)


def test_watching_changes_nothing():
    solve = adasketch.Solver(A, method="kaczmarz", rule="capped").solve
    plain = solve(B, x_true=X, xtol=1e-6, rng=0)
    watched = solve(B, x_true=X, xtol=1e-6, rng=0, record=1, callback=lambda _: None)
    assert_array_equal(watched.x, plain.x)
    assert watched.history.iteration[-1] == plain.iterations and watched.flops == plain.flops
    assert solve(B, rng=0).status == Status.SOLVED  # the goal is not left behind


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x_true": None}, "needs x_true"),
        ({"b": np.c_[B, B]}, "one b"),
        ({"method": "auto"}, "named method"),
        ({"xtol": -1}, "xtol"),
        ({"xtol": np.nan}, "xtol"),
        ({"x_true": X * 1j}, "complex"),
        ({"x_true": X[1:]}, "x_true"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        adasketch.solve(A, **{"b": B, "x_true": X, "xtol": 0.1, **UNIFORM, **options})
