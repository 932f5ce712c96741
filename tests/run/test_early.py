"""``sweeps``, ``noise`` and SIRT."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, lsqr
from support import PLANS, long, name_of, relative_error

import adasketch
from adasketch import ConvergenceWarning, Status

SIRT = adasketch.Simultaneous("sirt")
A, NOISY, TRUTH = adasketch.gallery.tomography(24, noise=0.02, rng=0)
NOISE = np.linalg.norm(NOISY - A @ TRUTH)
KINDS = {
    "sparse": lambda A: A,
    "dense": lambda A: A.toarray(),
    "LinearOperator": aslinearoperator,
    "RowOperator": lambda A: adasketch.RowOperator(A.shape, A.__getitem__, A.dtype),
}


def by_lsqr(A, b, steps, **options):
    return lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=steps, **options)[0]


def by_formula(A, b, sweeps, relaxation=1.0, bounds=None, x0=None):
    A = scipy.sparse.csr_array(A).toarray()
    R, C = (np.linalg.pinv(np.diag(abs(A).sum(axis))) for axis in (1, 0))
    x = np.zeros(A.shape[1]) if x0 is None else x0
    for _ in range(sweeps):
        x = x + relaxation * C @ (A.conj().T @ (R @ (b - A @ x)))
        x = x if bounds is None else np.clip(x, *bounds)
    return x


@pytest.mark.parametrize("damp", [0, 3])
@pytest.mark.parametrize("sweeps", [0, 1, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_is_lsqr(kind, sweeps, damp):
    result = adasketch.solve(KINDS[kind](A), NOISY, sweeps=sweeps, damp=damp, memory_limit=1e6)
    assert result.status is Status.STOPPED and not result.converged
    assert_allclose(result.x, by_lsqr(A, NOISY, sweeps, damp=damp), atol=1e-9)
    assert_allclose(result.residual_norm, np.linalg.norm(NOISY - A @ result.x))
    assert result.message.startswith(f"Made {sweeps} sweep") and "maxiter" not in result.message


@pytest.mark.parametrize("kind", [np.array, aslinearoperator])
@pytest.mark.parametrize("shape", [(900, 300), (300, 300), (300, 900)])
@pytest.mark.parametrize("sweeps", [3, 20, 70])
def test_it_is_lsqr_for_any_shape_in_a_solver_too(shape, sweeps, kind):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 300)))[0] for size in shape)
    matrix, b = left * np.linspace(1, 0.01, 300) @ right.T, rng.normal(size=shape[0])
    x = adasketch.Solver(kind(matrix)).solve(b, sweeps=sweeps).x
    assert relative_error(x, by_lsqr(matrix, b, sweeps)) < 1e-8


@pytest.mark.parametrize("plan", PLANS[1:], ids=name_of)
def test_a_named_plan_makes_every_sweep_of_a_noisy_system(plan):
    matrix, b, _ = adasketch.gallery.gaussian(30, 12, rng=0)
    matrix[:, 0], b = matrix[:, 1] + 1e-3 * matrix[:, 0], b + np.cos(np.arange(30))
    steps = 300 * (30 if plan["method"] == "kaczmarz" else 12)
    result = adasketch.solve(matrix, b, sweeps=300, rng=0, **plan)
    assert (result.status, result.iterations) == (Status.STOPPED, steps)
    assert_allclose(result.x, adasketch.solve(matrix, b, rtol=0, maxiter=steps, rng=0, **plan).x)


def test_kaczmarz_alone_is_art():
    x = adasketch.solve(A, NOISY, method="kaczmarz", sweeps=2).x
    assert_array_equal(x, adasketch.solve(A, NOISY, method="kaczmarz", rule="cyclic", sweeps=2).x)


def test_what_comes_first_ends_it():
    matrix, b, x = adasketch.gallery.gaussian(200, 10, rng=0)
    result = adasketch.solve(matrix, b, sweeps=500)
    assert result.status is Status.SOLVED and relative_error(result.x, x) < 1e-7
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert adasketch.solve(matrix, b, sweeps=5, maxiter=20).status is Status.MAXITER
    assert adasketch.solve(A, NOISY, noise=NOISE, sweeps=2).status is Status.STOPPED
    assert adasketch.solve(A, NOISY, noise=NOISE, sweeps=99).status is Status.SOLVED


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"damp": 0.1},
        {"bounds": (0, 1)},
        {"rule": SIRT, "relaxation": 1.5},
        {"method": "kaczmarz", "rule": "shuffled", "relaxation": 0.1, "rng": 0},
        {"method": "coordinate_descent", "rule": "max_distance"},
    ],
    ids=name_of,
)
def test_noise_stops_at_the_first_sweep_that_explains_b(options):
    seen = []
    result = adasketch.solve(A, NOISY, noise=NOISE, callback=seen.append, **options)
    assert result.status is Status.SOLVED and "noise level" in result.message
    assert [each.residual_norm <= 1.02 * NOISE for each in seen].index(True) == len(seen) - 1
    assert_allclose(result.x, seen[-1].x)
    assert_array_equal(result.x, adasketch.solve(A, NOISY, noise=NOISE, **options).x)


@pytest.mark.parametrize("size", [32, 48, 64])
def test_noise_gives_nearly_the_best_image(size):
    A, b, truth = adasketch.gallery.tomography(size, noise=0.02, rng=0)
    best = min(relative_error(by_lsqr(A, b, steps), truth) for steps in range(1, 20))
    result = adasketch.solve(A, b, noise=np.linalg.norm(b - A @ truth))
    assert result.converged and relative_error(result.x, truth) < 1.2 * best


@pytest.mark.parametrize("kind", KINDS)
def test_noise_gives_lsqrs_first_iterate_that_explains_b(kind):
    iterates = (by_lsqr(A, NOISY, steps) for steps in range(1, 60))
    first = next(x for x in iterates if np.linalg.norm(NOISY - A @ x) <= 1.02 * NOISE)
    assert_allclose(adasketch.solve(KINDS[kind](A), NOISY, noise=NOISE).x, first, atol=1e-10)


def test_a_start_that_explains_b_is_kept():
    result = adasketch.solve(A, NOISY, noise=NOISE, x0=TRUTH, record=1)
    assert (result.status, result.iterations) == (Status.SOLVED, 0)
    assert_array_equal(result.x, TRUTH)


def test_a_noise_that_is_too_small_is_named():
    matrix, b = np.ones((2, 1)), np.array([0.0, 2])
    result = adasketch.solve(matrix, b, noise=0.1)
    assert result.status is Status.LEAST_SQUARES and "above the given noise" in result.message
    with pytest.warns(ConvergenceWarning, match="check that noise"):
        assert not adasketch.solve(matrix, b, noise=0.1, method="kaczmarz").converged


def test_sirt_soon_gives_up_on_a_noise_that_it_cannot_reach():
    options = {"noise": 0.5 * NOISE, "bounds": (0, np.inf)}
    with pytest.warns(ConvergenceWarning, match="check that noise"):
        result = adasketch.solve(A, NOISY, **options)
    assert (result.status, result.iterations) == (Status.STALLED, 512 * len(NOISY))
    assert adasketch.solve(A, NOISY, sweeps=600, **options).iterations == 600 * len(NOISY)


@pytest.mark.long
def test_sirt_goes_on_towards_a_noise_that_it_is_slow_to_reach():
    matrix, b, truth = adasketch.gallery.tomography(24, noise=1e-4, rng=0)
    noise = np.linalg.norm(b - matrix @ truth)
    result = adasketch.solve(matrix, b, noise=noise, bounds=(0, np.inf))
    assert result.status is Status.SOLVED and result.iterations > 1024 * len(b)


def test_each_column_of_a_batch_stops_by_itself():
    B, noise = np.column_stack([NOISY, 3 * NOISY, 0 * NOISY]), [NOISE, 9 * NOISE, 0]
    result = adasketch.solve(A, B, noise=noise, workers=2)
    for column in range(3):
        alone = adasketch.solve(A, B[:, column], noise=noise[column])
        assert_array_equal(result.x[:, column], alone.x)
    assert result.converged and len(set(result.iterations)) == 3
    result = adasketch.solve(A, B, sweeps=3)
    assert result.status.tolist() == [Status.STOPPED, Status.STOPPED, Status.SOLVED]
    assert not result.converged and "2 of 3 right-hand sides stopped" in result.message


@pytest.mark.parametrize("bounds", [None, (0, np.inf), (0, 0.6)])
@pytest.mark.parametrize("kind", ["sparse", *long("dense", "RowOperator")])
def test_sirt_is_its_formula(kind, bounds):
    options = {"sweeps": 70, "relaxation": 1.7, "bounds": bounds, "x0": TRUTH[::-1] / 2}
    result = adasketch.solve(KINDS[kind](A), NOISY, method="kaczmarz", rule=SIRT, **options)
    assert_allclose(result.x, by_formula(A, NOISY, **options), atol=1e-12)
    assert (result.plan.method, result.plan.rule) == ("kaczmarz", SIRT)
    assert result.iterations == 70 * len(NOISY)


@pytest.mark.parametrize("size", [1, 1e-180, 1e180])
def test_sirt_with_signs_phases_and_empty_lines(size):
    rng = np.random.default_rng(0)
    matrix, b = rng.normal(size=(9, 6)) + 1j * rng.normal(size=(9, 6)), rng.normal(size=9)
    matrix[2] = matrix[:, 4] = 0
    x = adasketch.solve(size * matrix, size * b, rule=SIRT, sweeps=5).x
    assert_allclose(x, by_formula(matrix, b, 5), atol=1e-14)


def test_sirt_converges_only_on_a_consistent_system():
    matrix, b, x = adasketch.gallery.gaussian(40, 5, rng=0)
    result = adasketch.solve(matrix, b, rule=SIRT)
    assert result.status is Status.SOLVED and relative_error(result.x, x) < 1e-7
    with pytest.warns(ConvergenceWarning, match="inconsistent"):  # its limit is a weighted fit
        assert adasketch.solve(matrix, b + 1, rule=SIRT).status is Status.STALLED


def test_the_default_under_bounds_is_clipped_sirt():
    result = adasketch.solve(A, NOISY, bounds=(0, np.inf), sweeps=9)
    assert_allclose(result.x, by_formula(A, NOISY, 9, bounds=(0, np.inf)), atol=1e-13)
    damped = adasketch.solve(A, NOISY, bounds=(0, np.inf), damp=1, sweeps=9)
    assert damped.status is Status.STOPPED and damped.x.min() == 0 < damped.x.max()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sweeps": -1}, "sweeps must be at least 0"),
        ({"sweeps": 1.5}, "sweeps must be an integer"),
        ({"noise": -1}, "noise must be a finite number"),
        ({"noise": np.nan}, "noise must be a finite number"),
        ({"noise": [1, 1]}, "noise must be a real number"),
        ({"b": np.eye(2), "noise": [1, 1, 1]}, r"noise must .* shape \(2,\)"),
        ({"A": np.ones((2, 2, 2)), "b": np.eye(2), "sweeps": 1}, "neither sweeps nor noise"),
        ({"rule": SIRT, "method": "coordinate_descent"}, "use method='kaczmarz'"),
        ({"rule": SIRT, "method": adasketch.Kaczmarz(2)}, "without blocks"),
        ({"rule": SIRT, "damp": 1}, "neither damp nor accelerate"),
        ({"rule": SIRT, "accelerate": True}, "neither damp nor accelerate"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        adasketch.solve(**{"A": np.eye(2), "b": np.ones(2), **options})
