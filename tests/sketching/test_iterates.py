"""A named method and rule makes exactly the paper's iterates."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from oracle import ClosedForm, positive_definite, random_matrix
from support import METHODS, STEPWISE, TWO_RULES_THEN_ALL, long, relative_error, trace

import adasketch

CLASSES = {
    "kaczmarz": adasketch.Kaczmarz,
    "coordinate_descent": adasketch.CoordinateDescent,
    "gauss_seidel": adasketch.GaussSeidel,
}
STORAGES = [np.asarray, scipy.sparse.csr_array]


def problem(method, m=24, n=12, dtype=float, density=1.0, seed=0):
    rng = np.random.default_rng(seed)
    if method == "gauss_seidel":
        A = positive_definite(rng, n, dtype, density / 2)
    else:
        A = random_matrix(rng, m, n, dtype, density)
    x = random_matrix(rng, n, 1, dtype)[:, 0]
    return A, A @ x, x


def assert_follows(path, expected):
    assert_allclose(path, expected[1:], rtol=0, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("dtype", [float, *long(complex)])
@pytest.mark.parametrize("storage", [*STORAGES, *long(np.asfortranarray, scipy.sparse.csc_array)])
@pytest.mark.parametrize("rule", ["max_distance", "cyclic"])
@pytest.mark.parametrize("method", CLASSES)
def test_closed_form(method, rule, storage, dtype):
    A, b, _ = problem(method, dtype=dtype, density=0.6)
    oracle = ClosedForm.of(method, A, b)
    picks = [None if rule == "max_distance" else k % len(oracle.H) for k in range(40)]
    assert_follows(trace(storage(A), b, 40, method=method, rule=rule)[0], oracle.follow(picks))


@pytest.mark.parametrize("rule", STEPWISE, ids=str)
@pytest.mark.parametrize("method", CLASSES)
def test_each_rule_steps_on_the_sketch_it_names(method, rule):
    A, b, x = problem(method)
    path, result = trace(A, b, 50, method=method, rule=rule, x0=x[::-1], relaxation=1.3)
    oracle = ClosedForm.of(method, A, b)
    assert_follows(path, oracle.follow(result.history.index[1:], x[::-1], 1.3))


@pytest.mark.parametrize("method", CLASSES)
@pytest.mark.parametrize("weights", ["uniform", "norm"])
def test_simultaneous_averages_the_moves(method, weights):
    A, b, _ = problem(method)
    oracle, x = ClosedForm.of(method, A, b), np.zeros(12)
    norms = {"kaczmarz": (A * A).sum(1), "coordinate_descent": (A * A).sum(0)}
    p = norms.get(method, A.diagonal()) if weights == "norm" else None
    for _ in range(3):
        x = np.average([oracle.step(x, i, 1.5) for i in range(len(oracle.H))], axis=0, weights=p)
    options = {"rule": adasketch.Simultaneous(weights), "rtol": 0, "relaxation": 1.5}
    result = adasketch.solve(A, b, method=method, maxiter=4 * len(oracle.H) - 1, **options)
    assert_allclose(result.x, x, atol=1e-12)
    assert result.iterations == 3 * len(oracle.H)


@pytest.mark.parametrize("rule", STEPWISE, ids=str)
@pytest.mark.parametrize("method", CLASSES)
def test_the_papers_lemmas(method, rule):
    A, b, _ = problem(method, *((8, 14) if method == "kaczmarz" else (20, 9)))
    solution, oracle = np.linalg.pinv(A) @ b, ClosedForm.of(method, A, b)
    path, result = trace(A, b, 25, method=method, rule=rule, x_true=solution)
    history = result.history
    for k, (before, after) in enumerate(zip([0 * solution, *path], path, strict=False)):
        i = history.index[k + 1]
        fall = history.squared_error[k] - history.squared_error[k + 1]
        assert history.squared_error[k] == pytest.approx(oracle.squared_error(before, solution))
        assert fall == pytest.approx(oracle.losses(before)[i], abs=1e-10)
        assert_allclose(oracle.step(after, i), after, atol=1e-12)
    assert_allclose(path @ np.linalg.pinv(A) @ A, path, atol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 8, 9, 15, 31, 32, 33, 63, 64, 65, 255, 257, 513])
@pytest.mark.parametrize("rule", ["max_distance", "proportional", "capped"])
@pytest.mark.parametrize("sparse", [False, True])
def test_sizes_around_vector_and_tree_widths(count, rule, sparse):
    """One large loss, planted in turn at each edge, is the one that every adaptive rule picks."""
    A = scipy.sparse.eye_array(count, format="csr") if sparse else np.eye(count)
    limit = 12 * count if sparse else None  # too little for a dense Gram matrix
    solver = adasketch.Solver(A, method="kaczmarz", rule=rule, memory_limit=limit)
    for i in {0, 7, 8, 31, 32, 63, 64, count // 2, count - 2, count - 1} & set(range(count)):
        b = np.full(count, 1e-9)
        b[i] = 1
        assert solver.solve(b, rtol=0, maxiter=1, rng=i).x[i] == 1
    result = solver.solve(np.arange(1.0, count + 1), rtol=0, rng=0)
    assert (result.iterations, result.residual_norm) == (count, 0)


@pytest.mark.parametrize("limit", [None, 10_000])
def test_max_distance_takes_the_lowest_of_equals_and_tells_near_equals_apart(limit):
    solver = adasketch.Solver(
        scipy.sparse.eye_array(300), method="kaczmarz", rule="max_distance", memory_limit=limit
    )
    b = np.ones(300)
    b[250] += 1e-9
    picks = solver.solve(b, rtol=0, record=1).history.index[1:]
    assert_array_equal(picks, [250, *range(250), *range(251, 300)])


BLOCKS = [[0, 1, 2], [3], [2, 4, 5, 6, 7], [11, 8, 9, 10], [0, 11]]


@pytest.mark.parametrize(
    ("storage", "dtype", "rule"),
    [
        (np.asarray, float, "max_distance"),
        (np.asarray, float, "cyclic"),
        *long((scipy.sparse.csr_array, float, "max_distance")),
        *long((scipy.sparse.csc_array, float, "cyclic")),
        *long((np.asfortranarray, complex, "max_distance"), (np.asarray, complex, "cyclic")),
    ],
)
@pytest.mark.parametrize("method", CLASSES)
def test_uneven_overlapping_blocks(method, storage, dtype, rule):
    A, b, _ = problem(method, 12 if method == "kaczmarz" else 24, 12, dtype, 0.7)
    picks = [None if rule == "max_distance" else k % 5 for k in range(12)]
    path, _ = trace(storage(A), b, 12, method=CLASSES[method](blocks=BLOCKS), rule=rule)
    assert_follows(path, ClosedForm.of(method, A, b, BLOCKS).follow(picks))


@pytest.mark.parametrize("size", [5, 20, 50])
@pytest.mark.parametrize("method", CLASSES)
def test_consecutive_blocks(method, size):
    A, b, _ = problem(method, 43, 43)
    blocks = [list(range(first, min(first + size, 43))) for first in range(0, 43, size)]
    path, _ = trace(A, b, len(blocks), method=CLASSES[method](size), rule="cyclic")
    assert_follows(path, ClosedForm.of(method, A, b, blocks).follow(range(len(blocks))))


@pytest.mark.parametrize("rule", ["max_distance", "cyclic"])
def test_rank_deficient_blocks(rule):
    A, _, x = problem("kaczmarz", 12, 9)
    A[1], A[5], A[3] = 2 * A[0], A[4] - A[6], 0
    blocks = [*BLOCKS, [7, 7, 8]]
    picks = [None if rule == "max_distance" else k % 6 for k in range(12)]
    path, _ = trace(A, A @ x, 12, method=adasketch.Kaczmarz(blocks=blocks), rule=rule)
    assert_follows(path, ClosedForm.of("kaczmarz", A, A @ x, blocks).follow(picks))
    # For columns B is only semidefinite, and it is Ax that the closed form fixes.
    path, _ = trace(A.T, x, 3, method=adasketch.CoordinateDescent(blocks=blocks), rule=rule)
    expected = ClosedForm.of("coordinate_descent", A.T, x, blocks).follow(picks[:3])
    assert_follows(path @ A, expected @ A)


@pytest.mark.parametrize(
    ("norm", "dtype", "rule"),
    [
        *[(norm, float, "max_distance") for norm in ("none", "dense", "diagonal")],
        ("dense", float, "cyclic"),
        *long(
            ("sparse", float, "max_distance"),
            ("dense", complex, "max_distance"),
            ("sparse", complex, "max_distance"),
        ),
    ],
)
def test_general_sketches_and_norms(norm, dtype, rule):
    rng = np.random.default_rng(1)
    A, b, _ = problem("kaczmarz", dtype=dtype)
    sketches = [random_matrix(rng, 24, size, dtype) for size in (1, 3, 2, 4, 2, 3)]
    sketches[1][:, 2] = sketches[1][:, 0]
    B = positive_definite(rng, 12, dtype, 0.2)
    B = {"none": np.eye(12), "diagonal": np.diag(B.diagonal())}.get(norm, B)
    given = {
        "none": None,
        "dense": B,
        "sparse": scipy.sparse.csr_array(B),
        "diagonal": B.diagonal(),
    }
    method = adasketch.SketchAndProject(sketches, given[norm])
    picks = [None if rule == "max_distance" else k % 6 for k in range(15)]
    path, _ = trace(A, b, 15, method=method, rule=rule)
    assert_follows(path, ClosedForm(A, b, sketches, B).follow(picks))


@pytest.mark.parametrize("method", [*long("kaczmarz"), "coordinate_descent"])
def test_general_sketches_of_rows_and_columns(method):
    A, b, _ = problem(method)
    rows = [scipy.sparse.csr_array(row[:, None]) for row in np.eye(24)]
    general = (rows, None) if method == "kaczmarz" else (list(A.T), A.T @ A)
    held = scipy.sparse.csr_array(A) if method == "kaczmarz" else A
    path, _ = trace(held, b, 30, method=adasketch.SketchAndProject(*general), rule="max_distance")
    assert_allclose(path, trace(A, b, 30, method=method, rule="max_distance")[0], atol=1e-10)


@pytest.mark.parametrize("rule", TWO_RULES_THEN_ALL, ids=str)
def test_blocks_and_general_sketches_solve_under_every_rule(rule):
    A, b, x = problem("gauss_seidel")
    sketches = adasketch.sketches.gaussian(12, 3, 8, rng=0)
    for method in *(kind(5) for kind in CLASSES.values()), adasketch.SketchAndProject(sketches, A):
        result = adasketch.solve(A, b, method=method, rule=rule, rng=0)
        assert result.converged and relative_error(result.x, x) < 1e-5


def test_the_scale_of_sketches_and_norm_is_free():
    A, b, x = problem("kaczmarz")
    for scale in 1e-200, 1e200:
        method = adasketch.SketchAndProject(list(scale * np.eye(24)), np.full(12, scale))
        assert relative_error(adasketch.solve(A, b, method=method, rule="cyclic").x, x) < 1e-7


def test_sketches_that_miss_part_of_the_system_stall():
    A, b, _ = problem("kaczmarz")
    few = adasketch.SketchAndProject(list(np.eye(24)[:5]))
    for method in few, adasketch.Kaczmarz(blocks=[[0, 1], [2, 3, 4]]):
        for rule in "max_distance", "cyclic":
            with pytest.warns(adasketch.ConvergenceWarning, match="miss part of the system"):
                result = adasketch.solve(A, b, method=method, rule=rule)
            assert result.status is adasketch.Status.STALLED
            assert_allclose(result.x, np.linalg.pinv(A[:5]) @ b[:5], atol=1e-9)


@pytest.mark.parametrize(
    ("method", "rule", "damp"),
    [
        ("kaczmarz", "max_distance", 0),
        ("coordinate_descent", "max_distance", 0.5),
        *long(("kaczmarz", "proportional", 0), ("kaczmarz", "capped", 0)),
        *long((adasketch.Kaczmarz(2), "max_distance", 0)),
    ],
    ids=str,
)
def test_all_forms_of_gram_matrix_give_the_same_iterates(method, rule, damp):
    rng = np.random.default_rng(2)
    A = random_matrix(rng, 240, 240, density=0.015)
    b, found = A @ rng.standard_normal(240), {}
    for limit in (None, 400_000, 200_000, 100_000, 50_000, 28_000, 5_000):
        options = {"method": method, "rule": rule, "damp": damp, "memory_limit": limit}
        result = adasketch.solve(
            scipy.sparse.csr_array(A), b, rtol=0, maxiter=300, rng=3, **options
        )
        found[result.plan.residuals] = result.x
    assert len(found) == 4
    for x in found.values():
        assert_allclose(x, found["dense Gram matrix"], atol=1e-10)


@pytest.mark.long
def test_a_sparse_complex_gram_matrix():
    A, b, _ = problem("kaczmarz", 60, 60, complex, 0.04)
    options = {"method": "kaczmarz", "rule": "max_distance", "memory_limit": 30_000}
    path, result = trace(scipy.sparse.csr_array(A), b, 60, **options)
    assert result.plan.residuals == "sparse Gram matrix"
    assert_follows(path, ClosedForm.of("kaczmarz", A, b).follow(result.history.index[1:]))


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_acceleration_takes_the_exact_line_minimum(shape):
    A, b, _ = problem("kaczmarz", *shape)
    solution, steps = np.linalg.pinv(A) @ b, len(A)
    move = ClosedForm.of("kaczmarz", A, b).follow(range(steps), relaxation=1.4)[-1]
    options = {"method": "kaczmarz", "rule": "cyclic", "accelerate": True, "relaxation": 1.4}
    x = adasketch.solve(A, b, rtol=0, maxiter=steps, **options).x
    assert_allclose(x, move * (move @ solution) / (move @ move), atol=1e-12)


@pytest.mark.parametrize("method", CLASSES)
def test_dense_gram_rows_on_demand(method):
    A, b, _ = problem(method)
    path, result = trace(A, b, 30, method=method, rule="max_distance", memory_limit=100)
    assert result.plan.residuals == "products with A"
    assert_follows(path, ClosedForm.of(method, A, b).follow([None] * 30))


def test_fixed_rules_take_the_cheaper_residual():
    for shape, form, flops in ((500, 20), "direct", 4 * 20), ((20, 500), "dense Gram", 2 * 20):
        A, b, _ = problem("kaczmarz", *shape)
        result = trace(A, b, 10, method="kaczmarz", rule="uniform")[1]
        assert result.plan.residuals.startswith(form)
        assert_array_equal(np.diff(result.history.flops), flops)


@pytest.mark.parametrize(
    ("rule", "each"), [("max_distance", 3), ("proportional", 5), ("capped", 9)]
)
def test_flops_of_adaptive_rules(rule, each):
    A, b, _ = problem("kaczmarz")
    result = trace(A, b, 10, method="kaczmarz", rule=rule)[1]
    assert_array_equal(result.history.flops, each * 24 * np.arange(11))
    assert result.flops > result.history.flops[-1] and result.setup_flops >= 24 * 24 * 12


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("rule", ["capped", "shuffled"])
def test_watching_changes_nothing(rule, accelerate):
    A, b, x = problem("kaczmarz", 60, 30)
    options = {"method": "kaczmarz", "rule": rule, "accelerate": accelerate, "rng": 5}
    plain = adasketch.solve(A, b, **options)
    watchers = {"record": 7, "x_true": x, "callback": lambda _: None, "callback_every": 11}
    watched = adasketch.solve(A, b, **watchers, **options)
    assert_array_equal(watched.x, plain.x)
    assert (watched.iterations, watched.flops) == (plain.iterations, plain.flops)
    assert_array_equal(watched.history.iteration, np.arange(0, plain.iterations + 1, 7))
    cut = adasketch.solve(A, b, **options, rtol=0, maxiter=70)
    assert watched.history.residual_norm[10] == pytest.approx(cut.residual_norm)


@pytest.mark.long
def test_single_precision_stays_single():
    A, b, x = problem("kaczmarz", dtype=np.float32)
    for rule in "max_distance", "cyclic":
        result = adasketch.solve(A, b, method="kaczmarz", rule=rule)
        assert result.converged and result.x.dtype == np.float32
        assert relative_error(result.x, x) < 1e-4


def test_the_papers_matrices(matrices):
    A = adasketch.io.read_matrix(matrices / "ash958.mtx")
    b = A @ np.random.default_rng(0).standard_normal(292)
    for method in METHODS:
        for rule in STEPWISE:
            x = adasketch.solve(A, b, method=method, rule=rule, rng=0).x
            assert relative_error(A @ x, b) <= 1e-8
    A = adasketch.io.read_matrix(matrices / "gemat1.mat")
    x = A.T @ np.random.default_rng(0).standard_normal(A.shape[0])
    options = {"rtol": 0, "maxiter": 100_000, "record": 10_000, "x_true": x}
    result = adasketch.solve(A, A @ x, method="kaczmarz", rule="max_distance", **options)
    assert result.iterations == 100_000 and (np.diff(result.history.squared_error) < 0).all()
