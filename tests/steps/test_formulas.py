"""Each step's iterates against its formula, over runs that cross several stopping tests."""

import itertools

import formulas
import numba
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import long, quietly

import adasketch
from adasketch import Averaged, Extended, Momentum, Shrink, Step, TailAverage

STEPS, EVERY = 2400, 100
CASES = [
    ("cyclic", "dense"),
    *long(("max_distance", "dense")),
    *long(*itertools.product(["cyclic", "max_distance"], ["sparse", "complex"])),
]
each_case = pytest.mark.parametrize(("rule", "kind"), CASES)


def problem(kind, shape=(16, 8), method="kaczmarz"):
    """It is ill-conditioned, so that the run is still far from its end at the last step."""
    rng = np.random.default_rng(0)

    def normal(*size):
        return rng.standard_normal(size) + (
            1j * rng.standard_normal(size) if kind == "complex" else 0
        )

    A = normal(*shape) * (rng.random(shape) < 0.7) * rng.uniform(0.5, 2, (shape[0], 1))
    A[:, 1] = A[:, 0] + 0.004 * A[:, 1]
    A[:, 3] = A[:, 2] + 0.01 * A[:, 3]
    A = A.conj().T @ A if method == "gauss_seidel" else A
    return A, normal(shape[1]), normal(shape[1])


def with_values(formula, *values):
    return lambda *run: formula(*run, *values)


def iterates(A, b, x0, kind, method, size, every, **options):
    kinds = adasketch.Kaczmarz, adasketch.CoordinateDescent, adasketch.GaussSeidel
    seen = []
    quietly(
        scipy.sparse.csr_array(A) if kind == "sparse" else A,
        b,
        method={each.name: each for each in kinds}[method](size),
        x0=x0,
        rtol=1e-15,  # so that it tests and restarts at its usual pace
        sweeps=10**6,  # and does not stall
        maxiter=STEPS,
        callback=lambda snapshot: seen.append(snapshot.x),
        callback_every=every,
        **options,
    )
    return seen


def check(formula, step, rule, kind, method="kaczmarz", size=1, noise=0.0, **options):
    A, solution, x0 = problem(kind, method=method)
    b = A @ solution + noise * np.cos(np.arange(len(A)))
    seen = iterates(A, b, x0, kind, method, size, EVERY, rule=rule, step=step, **options)
    expected = formula(formulas.Sketched(A, b, method, size), rule, x0)
    assert_allclose(seen, [*itertools.islice(expected, EVERY - 1, STEPS, EVERY)], rtol=0, atol=1e-8)


def check_each_step(formula, step, rule, kind, method, size, most=STEPS):
    """For a step that is not linear in x, where two runs part ways under rounding."""
    A, solution, x0 = problem(kind, (40, 24), method)
    seen = [x0, *iterates(A, A @ solution, x0, kind, method, size, 1, rule=rule, step=step)]
    system = formulas.Sketched(A, A @ solution, method, size)
    moves = np.linalg.norm(np.diff(seen, axis=0), axis=1)
    last = np.argmax([*(moves < 1e-9), True])  # a shorter move is mostly rounding
    assert last > 300
    for k in range(min(last, most)):
        expected = formula(system, rule, k, seen[k], seen[k - 1], solution)
        assert np.linalg.norm(seen[k + 1] - expected) <= 1e-4 * moves[k] + 1e-11


@each_case
@pytest.mark.parametrize("method", ["kaczmarz", *long("coordinate_descent", "gauss_seidel")])
def test_heavy_ball(rule, kind, method):
    formula = with_values(formulas.heavy_ball, 0.3, 0.9)
    check(formula, Momentum(0.3), rule, kind, method, relaxation=0.9)


@each_case
@pytest.mark.parametrize(
    ("method", "size"), [("kaczmarz", 1), *long(("coordinate_descent", 1), ("kaczmarz", 2))]
)
def test_adaptive_momentum(rule, kind, method, size):
    run = Momentum("adaptive"), rule, kind, method, size
    check_each_step(formulas.adaptive_momentum, *run)
    # Later on, rounding leaves the error not quite orthogonal to the last move, in any program.
    check_each_step(formulas.nearest_in_span, *run, most=100)


@each_case
@pytest.mark.parametrize("method", ["kaczmarz", *long("coordinate_descent", "gauss_seidel")])
def test_averaged(rule, kind, method):
    check_each_step(formulas.averaged, Averaged(), rule, kind, method, 3)


@each_case
def test_extended(rule, kind):
    formula = with_values(formulas.extended, 1.2)
    check(formula, Extended(), rule, kind, noise=0.1, relaxation=1.2)


@each_case
@pytest.mark.parametrize("size", [1, *long(2)])
def test_shrink(rule, kind, size):
    formula = with_values(formulas.shrink, 0.7, 0.9)
    check(formula, Shrink(0.7), rule, kind, size=size, relaxation=0.9)


@each_case
@pytest.mark.parametrize("method", ["kaczmarz", *long("coordinate_descent")])
def test_tail_average(rule, kind, method):
    formula = with_values(formulas.tail_average, 150, 0.9)
    check(formula, TailAverage(150), rule, kind, method, noise=0.1, relaxation=0.9)


@numba.njit
def own_heavy_ball(x, move, iteration, p):
    p[:] = move + 0.3 * p  # which allocates
    x += p


@pytest.mark.parametrize(
    ("rule", "kind", "method", "size"),
    [
        ("cyclic", "dense", "kaczmarz", 1),
        *long(
            ("max_distance", "dense", "coordinate_descent", 1),
            ("max_distance", "sparse", "kaczmarz", 1),
            ("cyclic", "complex", "kaczmarz", 2),
            ("cyclic", "sparse", "gauss_seidel", 1),
            ("max_distance", "complex", "coordinate_descent", 3),
        ),
    ],
)
def test_own_step(rule, kind, method, size):
    formula = with_values(formulas.heavy_ball, 0.3, 0.9)
    step = Step(own_heavy_ball, np.zeros(8, complex if kind == "complex" else float))
    check(formula, step, rule, kind, method, size, relaxation=0.9)
