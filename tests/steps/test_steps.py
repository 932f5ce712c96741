"""What the steps find, how they fail, and what they refuse."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import STEPWISE, long, relative_error, trace

import adasketch
from adasketch import Averaged, Extended, Kaczmarz, Momentum, Shrink, Status, TailAverage, solve

rng = np.random.default_rng(0)
A, X, NOISE = rng.standard_normal((60, 12)), rng.standard_normal(12), rng.standard_normal(60)
B, DEFICIENT = A @ X, A[:, :7] @ rng.standard_normal((7, 12))
STEPS = [
    Momentum(0.3),
    Momentum("adaptive"),
    Averaged(),
    Extended(),
    Shrink(0.5),
    TailAverage(10**4),
]
each_step = pytest.mark.parametrize("step", STEPS, ids=str)
UNIFORM = {"method": "kaczmarz", "rule": "uniform"}


@each_step
@pytest.mark.parametrize(
    "rule", ["uniform", *long(*(each for each in STEPWISE if each != "uniform"))], ids=str
)
def test_it_solves_under_each_rule(step, rule):
    result = solve(A, B, method="kaczmarz", rule=rule, step=step, rng=0)
    assert result.status == Status.SOLVED and relative_error(result.x, X) < 1e-7
    assert str(step) in str(result.plan)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_adaptive_momentum_survives_the_turn_of_a_symmetric_sweep(seed):
    matrix, b, x = adasketch.gallery.gaussian(100, 20, rng=seed)
    result = solve(matrix, b, method="kaczmarz", rule="symmetric", step=Momentum("adaptive"))
    assert result.converged and relative_error(result.x, x) < 1e-7


@each_step
def test_many_right_hand_sides_handles_and_pickles(step):
    solver = pickle.loads(pickle.dumps(adasketch.Solver(A, step=step, **UNIFORM)))
    alone = solver.solve(B, rng=3)
    assert_array_equal(solver.solve(B, rng=3).x, alone.x)
    many = solver.solve(np.c_[B, 2 * B, 0 * B], rng=3, workers=2)
    assert_array_equal(many.x[:, 0], alone.x)
    assert many.converged and relative_error(many.x[:, 1], 2 * X) < 1e-7
    x = np.zeros(12)
    assert adasketch.solve_into(copy.deepcopy(solver.handle(3)), B, x, 1e-8, 10**6)[0] == 0
    assert_array_equal(x, alone.x)


@each_step
def test_xtol_and_units(step):
    options = {"step": step, "rng": 0, **UNIFORM}
    steps = solve(A, B, x_true=X, xtol=1e-3, **options).iterations
    errors = [relative_error(x, X) for x in trace(A, B, steps, **options)[0]]
    assert errors[-1] <= 1e-3 < min(errors[:-1])
    for of_a, of_x in (1e-9, 1.0), (1e9, 1.0), (1e150, 1e-150), (1.0, 1e120):
        options["step"] = Shrink(0.5 * of_x) if isinstance(step, Shrink) else step
        result = solve(A * of_a, B * of_a * of_x, **options)
        assert result.converged and relative_error(result.x / of_x, X) < 1e-7


@pytest.mark.parametrize("step", long(*STEPS[:2], *STEPS[4:]), ids=str)
def test_an_updatable_handle(step):
    options = {"method": "kaczmarz", "rule": "max_distance", "step": step}
    handle, x = adasketch.Solver(A[::-1] + 1, **options).handle(updatable=True), np.zeros(12)
    assert adasketch.set_values(handle, A) == 0
    adasketch.solve_into(handle, B, x, 0.0, 20)
    assert_allclose(x, solve(A, B, rtol=0, maxiter=20, **options).x, atol=1e-12)


@pytest.mark.parametrize("rule", ["uniform", *long("norm", "max_distance")])
@pytest.mark.parametrize("store", [np.asarray, *long(scipy.sparse.csr_array, np.float32)])
def test_extended_finds_the_pseudoinverse(rule, store):
    single = store is np.float32
    for matrix, b in (DEFICIENT, B + NOISE), (DEFICIENT.T, X), (A, 1e-3 * B + NOISE):
        result = solve(store(matrix), b, method="kaczmarz", rule=rule, step=Extended(), rng=0)
        assert result.status == Status.LEAST_SQUARES
        assert relative_error(result.x, np.linalg.pinv(matrix) @ b) < (1e-4 if single else 1e-11)


@pytest.mark.parametrize("rule", ["uniform", *long("norm", "max_distance")])
@pytest.mark.parametrize("threshold", [5, 2000])
def test_shrink_recovers_a_sparse_x(rule, threshold):
    """Under a large threshold x stays zero for thousands of steps, which is no stall."""
    wide, x = np.random.default_rng(1).standard_normal((50, 150)), np.zeros(150)
    x[[3, 40, 77, 120]] = 1, -2, 0.5, 1.5
    result = solve(wide, wide @ x, method="kaczmarz", rule=rule, step=Shrink(threshold), rng=0)
    assert result.converged and relative_error(result.x, x) < 1e-7
    assert np.count_nonzero(result.x) < 15  # a few more entries are still on their way to zero


def test_a_tail_average_passes_the_noise_floor():
    exact, options = np.linalg.pinv(A) @ (B + NOISE), {"rtol": 0, "maxiter": 10**5, "rng": 0}
    plain, mean = (
        solve(A, B + NOISE, method="kaczmarz", rule="norm", step=step, **options).x
        for step in (None, TailAverage(500))
    )
    assert relative_error(mean, exact) < relative_error(plain, exact) / 20


@pytest.mark.long
def test_momentum_on_columns_solves_least_squares():
    for step in STEPS[:2]:
        result = solve(A, B + NOISE, method="coordinate_descent", rule="uniform", step=step, rng=0)
        assert result.status == Status.LEAST_SQUARES
        assert relative_error(result.x, np.linalg.pinv(A) @ (B + NOISE)) < 1e-11


@pytest.mark.parametrize("rule", ["uniform", *long("max_distance")])
def test_a_heavy_ball_that_diverges_gives_advice_that_works(rule):
    with pytest.warns(adasketch.ConvergenceWarning, match=r"Momentum\('adaptive'\), or a smaller"):
        result = solve(A, B, method="kaczmarz", rule=rule, step=Momentum(0.95), rng=0)
    assert result.status == Status.STALLED and result.residual_norm <= np.linalg.norm(B)
    for beta in "adaptive", 0.2:
        assert solve(A, B, method="kaczmarz", rule=rule, step=Momentum(beta), rng=0).converged


@pytest.mark.parametrize("step", [*STEPS[:3], Shrink(0.5)], ids=str)
def test_an_inconsistent_system_is_not_called_solved(step):
    with pytest.warns(adasketch.ConvergenceWarning):
        assert not solve(A, B + NOISE, step=step, maxiter=10**5, rng=0, **UNIFORM).converged


def test_flops():
    def a_step(step):
        return trace(A, B, 4, step=step, **UNIFORM)[1].history.flops[-1] / 4

    plain, n = a_step(None), A.shape[1]
    assert a_step(Momentum(0.3)) == a_step(Shrink(1)) == plain + 2 * n
    assert a_step(TailAverage(9)) == plain < a_step(TailAverage(0)) < a_step(Extended())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": "momentum"}, "step must be"),
        ({"method": "auto"}, "needs a named method"),
        ({"accelerate": True}, "never accelerated"),
        ({"damp": 1}, "neither damp nor bounds"),
        ({"bounds": (0, 1)}, "neither damp nor bounds"),
        ({"rule": "simultaneous"}, "picks one sketch"),
        ({"rule": adasketch.AdaptiveBlocks(3)}, "picks one sketch"),
        ({"A": adasketch.RowOperator(A.shape, lambda rows: A[rows])}, "stored A"),
        ({"step": Momentum("adaptive"), "relaxation": 0.5}, "drop relaxation"),
        ({"step": Shrink(1), "method": "coordinate_descent"}, "is for method='kaczmarz'"),
        ({"step": Extended(), "method": Kaczmarz(3)}, "single rows"),
        ({"step": Extended(), "rule": adasketch.Fixed(np.ones(60))}, "rows alone"),
    ],
)
def test_refused_combinations(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        adasketch.Solver(**{"A": A, "step": Momentum(0.3), **UNIFORM, **options})


def test_refused_parameters_and_uses():
    for kind, values in (Momentum, [1, -0.1, "best"]), (Shrink, [-1, np.nan]), (TailAverage, [-1]):
        for value in values:
            with pytest.raises(ValueError, match=r"beta|threshold|burn_in"):
                kind(value)
    solver = adasketch.Solver(A, step=Extended(), **UNIFORM)
    with pytest.raises(ValueError, match="must be linear"):
        solver.as_preconditioner()
    with pytest.raises(ValueError, match="cannot redo"):
        solver.handle(updatable=True)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("method", ["kaczmarz", "coordinate_descent"])
def test_fresh_uniform_blocks_cost_their_own_entries(method, accelerate):
    def flops(count):
        matrix = np.random.default_rng(0).standard_normal((count, 30))
        matrix = matrix if method == "kaczmarz" else matrix.T
        options = {"method": method, "rule": adasketch.AdaptiveBlocks(4, "uniform")}
        return trace(matrix, matrix.sum(axis=1), 1, accelerate=accelerate, **options)[
            1
        ].history.flops[-1]

    assert flops(100) == flops(3000) > 0
