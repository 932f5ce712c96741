"""Random problems that vary what real data vary, with the default's x judged against pivoted QR.

    python tests/accuracy/campaign.py FIRST_SEED COUNT

The tests run a few hundred of them. Run many thousands after a change to a plan or a threshold.
"""

import contextlib
import sys
import warnings
from collections import Counter
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse
from references import by_extended_precision, by_fractions, by_pivoted_qr

import adasketch
from adasketch._planning import blocks, costs, default, facts, planner, table

FORCED = [row.name for row in (table.SAMPLE, *table.ITERATIONS, *table.FACTORS)]
WAYS = ["solve", "Solver", "batch", "no factor", *FORCED]
SHAPES = {
    "a sample of the rows": ["tall"],
    "CG with a diagonal preconditioner": ["definite", "laplacian"],
    "CG with a low-rank preconditioner": ["definite", "laplacian"],
    "CG": ["definite", "laplacian"],
    "BiCGSTAB with a diagonal preconditioner": ["dominant", "square"],
    "Kaczmarz sweeps": ["tall", "wide"],
    "CG over Kaczmarz sweeps": ["square", "wide", "dominant"],
    "CG on the rows": ["square", "wide", "dominant"],
    "Cholesky of A": ["definite"],
    "shifted Cholesky of A": ["definite", "laplacian"],
    "LU": ["square", "dominant", "definite"],
    "two Cholesky factors": ["tall"],
    "LU of the augmented system": ["tall", "wide"],
}
ALL_SHAPES = ["tall", "tall", "tall", "wide", "square", "definite", "dominant", "laplacian"]
SPARSE_ONLY = {*FORCED[4:7], "LU of the augmented system"}
DENSE_ONLY = {"CG with a low-rank preconditioner", "a sample of the rows", "two Cholesky factors"}


class Problem(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    exact: np.ndarray
    by_qr: np.ndarray
    traits: list
    rank: int | None = None  # where it is not full


def _normal(rng, dtype, *shape):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real


def _plain_matrix(rng, shape, short, dtype, digits):
    """With a condition of up to 10**digits."""
    if shape in ("dominant", "laplacian"):
        links = rng.uniform(0.1, 1, (short, short)) * (rng.random((short, short)) < 3 / short)
        links += np.roll(np.eye(short), 1, 1)
        if shape == "laplacian":  # in eighths, so that the rows sum to zero exactly
            links = np.ceil(8 * (links + links.T)) / 8
            return np.diag(links.sum(axis=1)) - links
        return np.diag(links.sum(axis=1) * (1 + 10 ** -rng.uniform(0, digits))) - links
    long = short if shape in ("square", "definite") else int(short * rng.uniform(1.2, 12)) + 1
    long += 40 * (shape == "tall" and rng.random() < 0.5)
    left, right = (np.linalg.qr(_normal(rng, dtype, size, short))[0] for size in (long, short))
    values = np.geomspace(1, 10 ** -(rng.uniform(0, digits) * rng.integers(2)), short)
    A = (right if shape == "definite" else left) * values @ right.conj().T * np.sqrt(long)
    return (A + A.conj().T) / 2 if shape == "definite" else A.T if shape == "wide" else A


def draw(rng, shape, short, dtype):
    digits = 4 if np.dtype(dtype).char in "fF" else 10  # of spread, in any one trait
    A, traits = _plain_matrix(rng, shape, short, dtype, 0.9 * digits), [shape, np.dtype(dtype).name]
    (m, n), x = A.shape, _normal(rng, dtype, A.shape[1])

    def has(trait, chance=0.2):
        if rng.random() < chance:
            traits.append(trait)
        return traits[-1] == trait

    def decades(size):
        return 10 ** rng.uniform(0, rng.uniform(0, digits), size)

    rows = np.ones(m)
    if shape == "tall" and has("an intercept", 0.4):
        A[:, 0] = 1
        if has("offset columns", 0.5):
            A[:, 1:] += 10 ** rng.uniform(0, 0.7 * digits) * (rng.random(n - 1) < 0.3)
        if has("an offset in b", 0.6):
            x[0] = 10 ** rng.uniform(0, digits)
    if shape == "definite" and has("units", 0.3):
        units = np.sqrt(decades(n))
        A, x = A * np.outer(units, units), x / units ** rng.integers(2)
    if shape in ("definite", "dominant") and has("a penalty"):
        A[np.diag_indices(n)] += 10.0**digits * (rng.random(n) < 2 / n)
    if shape not in ("definite", "laplacian"):
        if has("column scales"):
            units = decades(n)
            A, x = A * units, x / units ** rng.integers(2)
        if has("row scales"):
            rows = decades(m)
        elif has("heavy rows"):
            rows[rng.integers(m, size=rng.integers(1, 4))] = 10 ** rng.uniform(3, digits)
    b, noise = A @ x, rng.choice([0, 0, 1e-12, 3e-9, 3e-8, 1e-2])
    b = rows * (b + noise * np.linalg.norm(b) / np.sqrt(m) * _normal(rng, dtype, m))
    A, b = (rows[:, None] * A).astype(dtype), b.astype(dtype)
    traits.append(f"noise {noise:g}")

    # A matrix of deficient rank is C·T, exactly, for a C of full rank.
    full, mixing = A, np.eye(n)
    if shape == "laplacian":
        full, mixing = A[:, 1:], np.c_[-np.ones(n - 1), np.eye(n - 1)]
    elif shape in ("tall", "square") and n > 2 and has("repeated columns"):
        rank = rng.integers(n // 2, n)
        mixing = np.eye(rank)[:, np.r_[:rank, rng.integers(rank, size=n - rank)]]
        mixing[:, rank:] *= rng.choice([0, 1, -2, 0.5], n - rank)
        full = A[:, :rank]
        A = (full @ mixing).astype(dtype)
    truth = by_fractions if short <= 6 and A.dtype.kind == "f" else by_extended_precision
    if full is A:
        return Problem(A, b, truth(A, b), by_pivoted_qr(A, b), traits)
    exact = by_extended_precision(mixing, truth(full, b))
    return Problem(A, b, exact, by_pivoted_qr(A, b, len(mixing)), traits, len(mixing))


@contextlib.contextmanager
def forced(name):
    """The plan goes first wherever it applies, however small A is. The factors stay behind it."""
    iteration = [row for row in table.ITERATIONS if row.name == name]
    factor = [row for row in table.FACTORS if row.name == name]

    def at_once(self, *_):
        return None if iteration else self.factor_within(np.inf)

    changes = [(default.Default, "_factor_at_once", at_once)]
    if iteration:
        changes += [(default, "ITERATIONS", (*iteration, table.ITERATIONS[-1]))]
        changes += [(costs, "sweep", lambda *_: 1e-9), (planner, "default_maxiter", _fewer_steps)]
        changes += [(facts, "_UNCACHED", 0)] if "Kaczmarz" in name else []
        changes += [(blocks, "_LEAST_RANK", 1), (blocks, "_ORDER_OVER_RANK", 3)]
    elif factor:
        changes += [(default, "FACTORS", (*factor, *table.FACTORS))]
        changes += [(costs, "qr", lambda *_: 1e300)] if "augmented" in name else []
    else:
        changes += [(table, "_SAMPLE_ENTRIES", 0)]
    with contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        yield


def _fewer_steps(count, short):
    return count * max(3000, 50 * short)


def _solve(way, A, b):
    if way == "solve":
        return adasketch.solve(A, b)
    if way == "batch":
        result = adasketch.solve(A, np.c_[b, 2 * b, -b])
        result.x = result.x[:, 0]
        return result
    if way == "no factor":
        with mock.patch.object(planner, "default_maxiter", _fewer_steps):
            return adasketch.solve(A, b, memory_limit=0)
    no_shortcut = mock.patch("adasketch._solver.TINY_FLOPS", -1)  # the way "solve" covers it
    with no_shortcut, contextlib.nullcontext() if way == "Solver" else forced(way):
        return adasketch.Solver(A).solve(b)


class Trial(NamedTuple):
    verdict: str  # "right", "warned", "wrong", or an excuse
    plan: str
    details: str


def _excuse(problem, error):
    """The two cases that the guarantees leave out; any other is "wrong"."""
    A, b, epsilon = problem.A, problem.b, np.finfo(problem.A.dtype).eps
    rank = problem.rank or min(A.shape)
    lengths = np.linalg.norm(A, axis=0)
    values = np.linalg.svd((A / np.where(lengths, lengths, 1)).astype(complex), compute_uv=False)
    if values[rank - 1] < 4 * (epsilon + 2.0**-52 * np.sqrt(sum(A.shape))) * values[0]:
        return "below the rank cutoff"
    # QR's error is rounding noise, and now and then far below its usual size.
    repeats = (by_pivoted_qr(A * factor, b * factor, problem.rank) for factor in (3, 5, 7))
    usual = np.median([np.linalg.norm(x - problem.exact) for x in repeats])
    return "QR was lucky" if error * np.linalg.norm(problem.exact) <= 100 * usual else "wrong"


def trial(seed, way, largest=60, dtypes="ddddDf"):
    rng = np.random.default_rng(seed)
    short = int(np.exp(rng.uniform(np.log(2), np.log(largest))))
    problem = draw(rng, rng.choice(SHAPES.get(way, ALL_SHAPES)), short, rng.choice([*dtypes]))
    sparse = way in SPARSE_ONLY or (way not in DENSE_ONLY and rng.random() < 0.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = _solve(way, scipy.sparse.csr_array(problem.A) if sparse else problem.A, problem.b)
    assert all(each.category.__module__.startswith("adasketch") for each in caught), caught
    assert result.converged or caught
    size = np.linalg.norm(problem.exact)
    ours, qr = (float(np.linalg.norm(x - problem.exact) / size) for x in (result.x, problem.by_qr))
    # With no factor, the promise is a warning where x has fewer than three digits.
    allowed = max(100 * qr, 1e-2 if way == "no factor" else 1e-8)
    details = (
        f"seed {seed}, {way}: {'sparse' if sparse else 'dense'} {problem.A.shape}, "
        f"{', '.join(problem.traits)}; error {ours:.1e}, QR's {qr:.1e}; "
        f"{result.plan}; {result.message}"
    )
    verdict = "warned" if caught else "right" if ours <= allowed else _excuse(problem, ours)
    return Trial(verdict, str(result.plan), details)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    for seed in range(first, first + count):
        way = WAYS[seed % len(WAYS)]
        outcome = trial(seed, way, 150 if seed % 7 == 0 else 40)
        tally[way == "no factor", outcome.verdict] += 1
        if outcome.verdict not in ("right", "warned"):
            print(outcome.verdict, outcome.details, flush=True)
    for (unfactored, verdict), number in sorted(tally.items()):
        print(f"{'without' if unfactored else 'with'} room for a factor: {number} {verdict}")
