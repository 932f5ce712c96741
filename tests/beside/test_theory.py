"""The constants against their definitions, and the bounds against real runs."""

import doctest
import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from support import long

import adasketch
from adasketch import (
    Capped,
    CoordinateDescent,
    Fixed,
    GaussSeidel,
    Kaczmarz,
    SketchAndProject,
    gallery,
    theory,
)
from adasketch.theory import flops_per_iteration, rate_bound, sigma_inf_squared, sigma_p_squared

OVERLAPPING = [[0, 1, 2], [2, 3], [4], [5, 0, 5]]


def normal(rng, shape, is_complex=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if is_complex else values


def make_case(name, is_complex=False, deficient=False):
    """A, a method, and its B and sketches written out."""
    rng = np.random.default_rng(0)
    rank = 4 if deficient else 6
    A = normal(rng, (9, rank), is_complex) @ normal(rng, (rank, 6), is_complex)
    if deficient:
        A[3] = A[:, 4] = 0
    if name == "general":
        half = normal(rng, (6, 12), is_complex)
        B = half @ half.conj().T
        sketches = [normal(rng, (9, size), is_complex) for size in (1, 3, 2, 2)]
        return A, SketchAndProject(sketches, B), B, sketches
    kind, layout = name.split("-")
    if kind == "rows":
        method, B, selected = Kaczmarz, np.eye(6), np.eye(9)
    elif kind == "columns":
        method, B, selected = CoordinateDescent, A.conj().T @ A, A
    else:
        A = A.conj().T @ A
        method, B, selected = GaussSeidel, A, np.eye(6)
    if layout == "overlapping":
        return A, method(blocks=OVERLAPPING), B, [selected[:, block] for block in OVERLAPPING]
    size = int(layout)
    sketches = [selected[:, k : k + size] for k in range(0, selected.shape[1], size)]
    return A, method(block_size=size), B, sketches


def projections(A, B, sketches):
    """The paper's Z_i, on an orthonormal basis of Range(B^(−1/2)·Aᴴ)."""
    values, vectors = np.linalg.eigh(B)
    kept = values > 1e-10 * values[-1]
    scaled = A @ vectors[:, kept] / np.sqrt(values[kept])
    scaled = scaled @ scipy.linalg.orth(scaled.conj().T, 1e-10)
    seen = [sketch.conj().T @ scaled for sketch in sketches]
    return np.array(
        [np.linalg.pinv(rows, 1e-10) @ rows * (abs(rows).max() > 1e-10) for rows in seen]
    )


KINDS = ("rows", "columns", "coordinates")
CASES = ["general", *map("-".join, itertools.product(KINDS, ("1", "2", "9", "overlapping")))]


@pytest.mark.parametrize("deficient", [False, True])
@pytest.mark.parametrize(("is_complex", "sparse"), [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("name", CASES)
def test_sigma_p_is_the_least_eigenvalue_of_the_mean_projection(
    name, is_complex, sparse, deficient
):
    A, method, B, sketches = make_case(name, is_complex, deficient)
    weights = np.arange(1.0, len(sketches) + 1)
    mean = np.tensordot(weights / weights.sum(), projections(A, B, sketches), 1)
    found = sigma_p_squared(scipy.sparse.csr_array(A) if sparse else A, method, weights)
    assert found == pytest.approx(np.linalg.eigvalsh(mean)[0], rel=1e-7)


@pytest.mark.parametrize("scale", [1.0, 1e-170, 1e170])
@pytest.mark.parametrize("method", ["kaczmarz", "coordinate_descent"])
def test_norm_sampling_gives_the_scaled_condition_number(method, scale):
    A = gallery.gaussian(8, 20, rng=0).A
    squares = np.linalg.svd(A, compute_uv=False) ** 2
    assert sigma_p_squared(scale * A, method, "norm") == pytest.approx(squares[-1] / squares.sum())


def test_units_of_rows_do_not_pass_for_a_loss_of_rank():
    A = np.diag([1, 1e-30])
    assert sigma_p_squared(A, "kaczmarz") == pytest.approx(0.5)
    assert sigma_p_squared(A, "gauss_seidel") == pytest.approx(0.5)


def test_rank_is_judged_in_the_precision_of_a():
    A = make_case("rows-1", deficient=True)[0]
    single = sigma_p_squared(A.astype(np.float32), "kaczmarz")
    assert single == pytest.approx(sigma_p_squared(A, "kaczmarz"), rel=1e-4)


def test_sketches_that_miss_part_of_the_system_guarantee_nothing():
    A = gallery.gaussian(4, 4, rng=0).A
    assert sigma_p_squared(A, "kaczmarz", [1, 1, 0, 1]) == 0
    for method in (
        Kaczmarz(blocks=[[0, 1], [1, 2], [0, 2]]),
        SketchAndProject([np.ones(4)]),
        SketchAndProject([np.zeros(4)]),
    ):
        assert sigma_p_squared(A, method) == 0
        assert sigma_inf_squared(A, method) == (0, 0)
        for rule in ("uniform", "proportional", "capped", "max_distance"):
            assert rate_bound(A, method, rule) == 1


@pytest.mark.parametrize("seed", range(4))
def test_bracket_holds_the_exact_constant_of_a_square_matrix(seed):
    # With unit rows, σ_∞⁻² is the largest ‖A⁻¹s‖² over the corners s of the cube.
    A = gallery.gaussian(7, 7, rng=seed).A
    corners = np.array(list(itertools.product([-1, 1], repeat=7))).T
    errors = np.linalg.solve(A / np.linalg.norm(A, axis=1, keepdims=True), corners)
    exact = 1 / (errors**2).sum(axis=0).max()
    lower, upper = sigma_inf_squared(A, "kaczmarz")
    assert sigma_p_squared(A, "kaczmarz") < lower <= exact * (1 + 1e-10)
    assert exact * (1 - 1e-10) <= upper < 1.05 * exact


def test_bracket_of_lines_in_the_plane():
    # The worst error lies midway between two lines. Repeating a line misleads only uniform p.
    angles = np.pi / 5 * np.array([0] * 20 + [1, 2, 3, 4])
    lower, upper = sigma_inf_squared(np.c_[np.cos(angles), np.sin(angles)], "kaczmarz")
    assert 0.49 < lower <= 0.5 + 1e-12
    assert upper == pytest.approx(np.cos(np.pi / 10) ** 2, rel=1e-3)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", ["general", "rows-1", "columns-2", "coordinates-overlapping"])
def test_no_sampled_error_is_worse_than_the_bracket(name, is_complex):
    A, method, B, sketches = make_case(name, is_complex, deficient=True)
    Z = projections(A, B, sketches)
    errors = normal(np.random.default_rng(1), (Z.shape[1], 2000), is_complex)
    shares = (abs(Z @ errors) ** 2).sum(axis=1).max(axis=0) / (abs(errors) ** 2).sum(axis=0)
    lower, upper = sigma_inf_squared(A, method)
    assert max(sigma_p_squared(A, method, p) for p in (None, "norm")) <= lower + 1e-14
    assert lower <= upper <= shares.min()


def history_of(A, x, method, rule, steps):
    options = {"rtol": 0, "maxiter": steps, "record": 1, "x_true": x, "rng": 0}
    return adasketch.solve(A, A @ x, method=method, rule=rule, **options).history


@pytest.mark.parametrize(
    "rule", ["uniform", "norm", "proportional", "capped", Capped(0.2, "norm"), "max_distance"]
)
@pytest.mark.parametrize(
    "name", ["rows-1", "columns-1", "coordinates-1", *long("rows-2", "general")]
)
def test_bound_holds_at_every_step_of_a_run(name, rule):
    A, method, B, _ = make_case(name, deficient=name.startswith("rows"))
    x = np.linalg.solve(B, gallery.planted(A, rng=1).x)
    history, bound = history_of(A, x, method, rule, 60), rate_bound(A, method, rule)
    errors = history.squared_error
    steps = np.flatnonzero(errors[:-1] > 1e-14 * errors[0])[1:]
    assert len(steps) > 3 and bound < 1
    assert (1 - history.step_factor[steps] <= bound + 1e-9).all()
    if rule == "max_distance":
        assert (errors[steps + 1] <= (bound + 1e-9) * errors[steps]).all()


@pytest.mark.parametrize("rule", ["proportional", "max_distance", Capped(1.0)])
@pytest.mark.parametrize("empty_rows", [0, 3])
def test_bound_is_met_where_the_printed_factor_two_fails(rule, empty_rows):
    A = np.eye(10 + empty_rows, 10)
    errors = history_of(A, np.ones(10), "kaczmarz", rule, 2).squared_error
    assert errors[2] / errors[1] == pytest.approx(8 / 9)
    assert rate_bound(A, "kaczmarz", rule) == pytest.approx(8 / 9)
    assert errors[2] / errors[1] > 1 - 2 * sigma_p_squared(A, "kaczmarz")


def test_capped_takes_the_better_of_its_two_bounds():
    assert rate_bound(np.eye(10), "kaczmarz", Capped(0.3)) == pytest.approx(1 - 0.3 / 9 - 0.7 / 10)
    A = gallery.gaussian(40, 8, rng=0).A
    mean, (lower, _) = sigma_p_squared(A, "kaczmarz"), sigma_inf_squared(A, "kaczmarz")
    assert lower > mean * 40 / 39
    assert rate_bound(A, "kaczmarz", Capped(0.3)) == pytest.approx(1 - 0.3 * lower - 0.7 * mean)


@pytest.mark.parametrize("rule", ["uniform", "proportional", "capped", "max_distance"])
def test_one_sketch_of_everything_solves_in_a_step(rule):
    assert rate_bound([[1, 2]], "kaczmarz", rule) == pytest.approx(0, abs=1e-14)
    assert rate_bound(np.eye(3) + 1, Kaczmarz(3), rule) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("kaczmarz", (400, 3200, 5200, 9200)),
        ("coordinate_descent", (200, 300, 500, 900)),
        (Kaczmarz(4), (1600, 10800, 11050, 12050)),
        (CoordinateDescent(4), (800, 1000, 1025, 1125)),
        (SketchAndProject([np.ones((1000, 2))] * 10), (480, 520, 530, 570)),
    ],
)
def test_flop_tables(method, expected):
    rules = ("uniform", "max_distance", "proportional", "capped")
    assert tuple(flops_per_iteration((1000, 100), method, rule) for rule in rules) == expected


def test_flops_of_other_shapes_and_blocks():
    assert flops_per_iteration((100, 1000), "kaczmarz", "norm") == 2200
    assert flops_per_iteration((50, 50), "gauss_seidel", "max_distance") == 150
    uneven = Kaczmarz(blocks=[[0], [1, 2, 3]])
    assert flops_per_iteration((4, 9), uneven, "capped") == 17 * 2 + 36


@pytest.mark.parametrize(
    "rule",
    ["auto", "cyclic", "shuffled", "symmetric", "simultaneous", adasketch.Sampled(2)],
)
def test_rules_without_a_theorem_are_refused(rule):
    with pytest.raises(ValueError, match="no convergence theorem"):
        rate_bound(np.eye(3), "kaczmarz", rule)
    with pytest.raises(ValueError, match="no flop count"):
        flops_per_iteration((3, 3), "kaczmarz", rule)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (sigma_p_squared, (np.eye(2), "auto"), "'auto' has no theory"),
        (sigma_p_squared, (np.eye(2), "newton"), "method must be one of"),
        (sigma_p_squared, (np.eye(2), "kaczmarz", [1, 1, 1]), "3 weights"),
        (sigma_p_squared, (np.eye(2), "kaczmarz", [1, -1]), "non-negative"),
        (sigma_p_squared, (np.zeros((2, 2)), "kaczmarz"), "no non-zero entry"),
        (sigma_p_squared, (np.zeros((0, 2)), "kaczmarz"), "no non-zero entry"),
        (sigma_inf_squared, ([[1, np.nan]], "kaczmarz"), "NaN"),
        (sigma_inf_squared, ([[1, 2], [2, 1]], "gauss_seidel"), "negative eigenvalue"),
        (sigma_inf_squared, (scipy.sparse.eye_array(10**6), "kaczmarz"), "too large"),
        (rate_bound, (np.eye(2), "kaczmarz", Fixed([1])), "1 weights"),
        (flops_per_iteration, ((1, 2, 3), "kaczmarz", "norm"), "shape must be a pair"),
        (flops_per_iteration, ((0, 2), "kaczmarz", "norm"), "at least 1"),
        (flops_per_iteration, ((3, 2), "gauss_seidel", "norm"), "not square"),
        (flops_per_iteration, ((3, 2), Kaczmarz(blocks=[[3]]), "norm"), "out of range"),
        (flops_per_iteration, ((3, 2), SketchAndProject([[1, 1]]), "norm"), "must have 3 rows"),
    ],
)
def test_bad_input_is_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def test_examples():
    outcome = doctest.testmod(theory)
    assert outcome.attempted and not outcome.failed
