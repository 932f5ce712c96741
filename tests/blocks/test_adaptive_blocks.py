"""Blocks drawn by loss, on stored matrices."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from oracle import ClosedForm, positive_definite, random_matrix, with_singular_values
from support import long, relative_error, trace

import adasketch
from adasketch import AdaptiveBlocks, ConvergenceWarning, Status
from adasketch._steppers.blocks import BlockSteps
from adasketch._steppers.uniform_blocks import UniformBlocks

METHODS = "gauss_seidel", "kaczmarz", "coordinate_descent"


def system(method, dtype=float):
    rng = np.random.default_rng(0)
    shape = {"kaczmarz": (30, 45), "coordinate_descent": (45, 30)}.get(method)
    A = positive_definite(rng, 30, dtype) if shape is None else random_matrix(rng, *shape, dtype)
    return A.astype(dtype), random_matrix(rng, len(A), 1, dtype)[:, 0]


@pytest.fixture
def picks(monkeypatch):
    """The pivots and the block of each step."""
    seen, pick = [], {kind: kind.pick for kind in (BlockSteps, UniformBlocks)}

    def spy(self, *copies):
        pivots = self._low_rank.pivots if type(self) is BlockSteps else np.zeros(0, int)
        seen.append((pivots, pick[type(self)](self, *copies)))
        return seen[-1][1]

    for kind in pick:
        monkeypatch.setattr(kind, "pick", spy)
    return seen


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("by", ["proportional", "max_distance", "uniform"])
@pytest.mark.parametrize(
    ("dtype", "storage", "rank"),
    [(float, np.array, 0), (float, scipy.sparse.csc_array, 6), (complex, np.asfortranarray, 6)],
)
def test_a_step_is_the_projection_on_the_pivots_and_the_block(
    method, by, dtype, storage, rank, picks
):
    (A, b), rule = system(method, dtype), AdaptiveBlocks(4, by, rank)
    x0 = np.arange(A.shape[1]) / 30
    iterates, _ = trace(storage(A), b, 8, method=method, rule=rule, accelerate=False, x0=x0)
    assert all(
        len(pivots) == rank and len({*pivots, *block}) == rank + 4 for pivots, block in picks
    )
    closed_form = ClosedForm.of(method, A, b, [np.r_[pair] for pair in picks])
    assert_allclose(iterates, closed_form.follow(range(8), x0)[1:], atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dtype", "storage", "rank"),
    [(float, np.array, 0), (float, scipy.sparse.csc_array, 6), (complex, np.asfortranarray, 6)],
)
def test_a_step_on_neighbours_is_the_projection_on_them(method, dtype, storage, rank, picks):
    (A, b), rule = system(method, dtype), AdaptiveBlocks(5, "neighbours", rank)
    x0 = np.arange(A.shape[1]) / 30
    iterates, _ = trace(storage(A), b, 8, method=method, rule=rule, accelerate=False, x0=x0)
    closed_form = ClosedForm.of(method, A, b, [np.r_[pair] for pair in picks])
    assert_allclose(iterates, closed_form.follow(range(8), x0)[1:], atol=1e-10)
    gram = {"kaczmarz": A @ A.conj().T, "coordinate_descent": A.conj().T @ A}.get(method, A)
    roots = np.sqrt(gram.diagonal().real)
    nearest = np.argsort(-abs(gram) / roots / roots[:, None], axis=1)[:, :5]
    for pivots, block in picks:
        assert any({*nearest[centre]} - {*pivots} == {*block} for centre in block)


def test_the_centre_of_the_neighbours_is_drawn_by_loss(picks):
    rng = np.random.default_rng(0)
    A, b = positive_definite(rng, 8), rng.uniform(1, 3, 8)
    solver = adasketch.Solver(A, rule=AdaptiveBlocks(1, "neighbours", 3))
    for seed in range(1000):
        solver.solve(b, rtol=0, maxiter=1, rng=seed)
    others, losses = losses_after_pivots(A, b, picks[0][0])
    seen = np.bincount([block[0] for _, block in picks], minlength=8)[others]
    expected = 1000 * losses / losses.sum()
    assert scipy.stats.chisquare(seen, expected).pvalue > 1e-3 > scipy.stats.chisquare(seen).pvalue


def losses_after_pivots(A, b, pivots):
    rest = A - A[:, pivots] @ np.linalg.solve(A[np.ix_(pivots, pivots)], A[pivots])
    r = b - A[:, pivots] @ np.linalg.solve(A[np.ix_(pivots, pivots)], b[pivots])
    others = np.setdiff1d(np.arange(len(b)), pivots)
    return others, r[others] ** 2 / rest.diagonal()[others]


def test_blocks_are_drawn_by_loss(picks):
    rng = np.random.default_rng(0)
    A, b = positive_definite(rng, 8), rng.uniform(1, 3, 8)
    solver = adasketch.Solver(A, rule=AdaptiveBlocks(2, rank=3))
    for seed in range(2000):
        solver.solve(b, rtol=0, maxiter=1, rng=seed)
    others, losses = losses_after_pivots(A, b, picks[0][0])
    p = losses / losses.sum()
    ordered = np.outer(p / (1 - p), p)  # the first, and then the second among the rest
    counts = np.zeros((8, 8))
    np.add.at(counts, tuple(np.transpose([block for _, block in picks])), 1)
    pairs = np.triu_indices(5, 1)
    seen, expected = counts[np.ix_(others, others)][pairs], 2000 * (ordered + ordered.T)[pairs]
    assert scipy.stats.chisquare(seen, expected).pvalue > 1e-3 > scipy.stats.chisquare(seen).pvalue
    adasketch.solve(A, b, rule=AdaptiveBlocks(2, "max_distance", 3), rtol=0, maxiter=1)
    assert set(picks[-1][1]) == set(others[np.argsort(losses)[-2:]])


@pytest.mark.parametrize("method", ["kaczmarz", *long("coordinate_descent")])
@pytest.mark.parametrize("damp", [0, *long(0.5)])
@pytest.mark.parametrize(
    ("dtype", "store"), [(float, scipy.sparse.csr_array), *long((complex, np.array))]
)
def test_uniform_blocks_move_as_those_that_keep_every_residual(method, damp, dtype, store, picks):
    (A, b), options = system(method, dtype), {"method": method, "damp": damp}
    options["rule"] = rule = AdaptiveBlocks(4, "uniform")
    iterates, _ = trace(store(A), b, 6, **options)
    blocks = iter([block for _, block in picks])
    exact = adasketch.solve(A, b, damp=damp).x
    for accelerate in True, False:
        result = adasketch.solve(store(A), b, accelerate=accelerate, rng=0, **options)
        assert result.converged and relative_error(result.x, exact) < 1e-6
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BlockSteps, "pick", lambda *_: next(blocks))
        options["rule"] = AdaptiveBlocks(rule.size)
        assert_allclose(iterates, trace(store(A), b, 6, **options)[0], atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_it_solves_and_acceleration_pays(method, dtype):
    (A, b), rule = system(method, dtype), AdaptiveBlocks(5, rank=5)
    fast, plain = (
        adasketch.solve(A, b, method=method, rule=rule, rng=0, accelerate=on)
        for on in (None, False)
    )
    assert fast.plan.accelerate and fast.x.dtype == dtype and 2 * fast.iterations < plain.iterations
    for result in fast, plain:
        assert relative_error(result.x, np.linalg.pinv(A) @ b) < (
            2e-3 if dtype is np.float32 else 1e-6
        )
    again = adasketch.solve(A, b, method=fast.plan.method, rule=fast.plan.rule, rng=0)
    assert_array_equal(again.x, fast.x)


@pytest.mark.parametrize("method", METHODS[1:])
def test_damp_and_a_start(method):
    A, b = system(method)
    result = adasketch.solve(
        A, b, method=method, rule=AdaptiveBlocks(5, rank=3), damp=2, x0=A[0], rng=0
    )
    assert (
        relative_error(result.x, np.linalg.solve(A.T @ A + 4 * np.eye(A.shape[1]), A.T @ b)) < 1e-10
    )


@pytest.mark.parametrize(
    "rule", [AdaptiveBlocks(4), AdaptiveBlocks(4, rank=99), AdaptiveBlocks(99)], ids=str
)
def test_singular_blocks_and_empty_rows(rule):
    rng = np.random.default_rng(0)
    A = with_singular_values(rng, 20, 15, np.ones(6))
    A = np.vstack([A, A[:3], np.zeros(15)])
    b = A @ rng.standard_normal(15)
    assert (
        relative_error(
            adasketch.solve(A, b, method="kaczmarz", rule=rule, rng=0).x,
            np.linalg.pinv(A, 1e-9) @ b,
        )
        < 1e-7
    )
    assert not adasketch.solve(A, 0 * b, rule=rule).x.any()
    result = adasketch.solve(A, b + 1, rule=rule, rng=0)
    assert result.status is Status.LEAST_SQUARES
    assert relative_error(A @ result.x, A @ np.linalg.pinv(A, 1e-9) @ (b + 1)) < 1e-10
    with pytest.warns(ConvergenceWarning, match="inconsistent"):
        assert (
            adasketch.solve(A, b + 1, method="kaczmarz", rule=rule, rng=0).status is Status.STALLED
        )


@pytest.mark.parametrize("rank", [0, 5])
def test_an_indefinite_matrix_stalls(rank):
    A, b = system("gauss_seidel")
    A[:2, :2] += 500 * np.array([[0, 1], [1, 0]])
    with pytest.warns(ConvergenceWarning, match="positive definite"):
        result = adasketch.solve(
            A, b, method="gauss_seidel", rule=AdaptiveBlocks(4, rank=rank), rng=0
        )
    assert result.status is Status.STALLED and result.residual_norm <= np.linalg.norm(b)


def test_watching_changes_nothing_and_a_callback_stops_it(capsys):
    (A, b), rule = system("gauss_seidel"), AdaptiveBlocks(3, rank=4)
    solver, exact = adasketch.Solver(A, rule=rule), np.linalg.solve(A, b)
    plain, watched = (
        solver.solve(b, rng=1, **more)
        for more in ({}, {"record": 2, "x_true": exact, "progress": True})
    )
    assert_array_equal(plain.x, watched.x)
    assert list(watched.history.iteration) == list(range(0, plain.iterations + 1, 2))
    assert (np.diff(watched.history.squared_error) < 0).all() and "100%" in capsys.readouterr().err
    stopped = solver.solve(b, callback=lambda seen: seen.iteration == 7, callback_every=1)
    assert (stopped.status, stopped.iterations) == (Status.STOPPED, 7)
    assert stopped.residual_norm == pytest.approx(np.linalg.norm(b - A @ stopped.x))
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert solver.solve(b, maxiter=5).iterations == 5


def test_many_right_hand_sides_and_pickles():
    A, _ = system("gauss_seidel")
    solver, B = (
        adasketch.Solver(A, rule=AdaptiveBlocks(5, rank=4)),
        A[:, :4] * [1, 1j, 1e200, 1e-200],
    )
    one, two = solver.solve(B, rng=0), pickle.loads(pickle.dumps(solver)).solve(B, rng=0, workers=2)
    assert_array_equal(one.x, two.x)
    assert_allclose(one.x / [1, 1j, 1e200, 1e-200], np.eye(30, 4), atol=1e-6)


def test_refusals():
    A, rule = system("gauss_seidel")[0], AdaptiveBlocks(4)
    for message, call in {
        "size": lambda: AdaptiveBlocks(0),
        "rank": lambda: AdaptiveBlocks(1, rank=-1),
        "by must be": lambda: AdaptiveBlocks(1, "capped"),
        "without blocks": lambda: adasketch.Solver(A, method=adasketch.Kaczmarz(2), rule=rule),
        "bounds": lambda: adasketch.Solver(A, rule=rule, bounds=(0, 1)),
        "smaller rank": lambda: adasketch.Solver(
            A, rule=AdaptiveBlocks(4, rank=20), memory_limit=1000
        ),
        "symmetr": lambda: adasketch.Solver(np.triu(A), method="gauss_seidel", rule=rule),
        "compiled code": lambda: adasketch.Solver(A, rule=rule).handle(),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
