"""Random problems under bounds, judged against SciPy's `nnls` and `bvls`.

`python tests/bounds/boxes.py FIRST COUNT` runs a longer campaign than the tests do.
"""

import contextlib
import sys
import warnings
from collections import Counter

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

import adasketch


def graded(rng, m, n):
    rank = min(m, n)
    U, V = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    return U * np.geomspace(1, 10 ** -rng.uniform(0, 16), rank) @ V.T


def decays(rng, m, n):
    return np.exp(-np.arange(1, m + 1)[:, None] / np.geomspace(1, rng.uniform(5, 500), n))


def peaks(rng, m, n):
    offsets = np.linspace(0, 1, m)[:, None] - rng.random(n)
    return np.exp(-((offsets / rng.uniform(0.03, 0.5)) ** 2))


def repeated(rng, m, n):
    A = rng.random((m, n)) - rng.choice([0, 0.5])
    return A[:, rng.integers(n, size=n)] * rng.choice([1, 1, 2, -1, 0], n)


def low_rank(rng, m, n):
    rank = rng.integers(1, min(m, n) + 1)
    return rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))


def uneven(rng, m, n):
    A = rng.standard_normal((m, n)) * 10 ** rng.uniform(-4, 4, n)
    A[: rng.integers(3)] *= 10 ** rng.uniform(0, 8)
    return A


def whole_numbers(rng, m, n):
    return 1.0 * rng.integers(-1, 2, (m, n)) * (rng.random((m, n)) < rng.uniform(0.1, 1))


def powers(rng, m, n):
    return np.vander(np.linspace(0, 1, m), n)


KINDS = graded, graded, decays, peaks, repeated, low_rank, uneven, whole_numbers, powers


def problem(seed):
    """A, b, the bounds, and options that do not change the least residual."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, rng.choice([8, 40, 120]), 2)
    A = KINDS[seed % len(KINDS)](rng, m, n)
    lower, upper = np.zeros(n), np.full(n, np.inf)
    if rng.random() < 0.5:
        lower = rng.choice([0, -1, 0.25, -np.inf], n, p=[0.4, 0.3, 0.2, 0.1])
        upper = rng.choice([0.5, 1, np.inf], n)
    x = np.clip(rng.standard_normal(n) * (rng.random(n) < rng.random()), lower, upper)
    b, noise = A @ x, rng.standard_normal(m)
    if rng.random() < 0.25:  # a degenerate optimum: x, at which every slope is zero
        noise -= A @ np.linalg.lstsq(A, noise, rcond=None)[0]
    b = b + rng.choice([0, 1e-10, 1e-5, 1e-2, 1, 100]) * (np.median(abs(b)) or 1) * noise
    options = {"x0": 10 * rng.standard_normal(n)} if rng.random() < 0.2 else {}
    return A, b, (lower, upper), options, rng.random() < 0.2


def residual(A, b, x):
    return float(np.linalg.norm(b - A.astype(np.longdouble) @ x))


def least_residual(A, b, bounds):
    """Of SciPy's answers, with what rounding A could change of it: huge ones fit rounding."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [scipy.optimize.lsq_linear(A, b, bounds, "bvls", tol=1e-14, max_iter=300).x]
        if not bounds[0].any() and np.isinf(bounds[1]).all():
            with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):  # SciPy 1.13's gives up
                found.append(scipy.optimize.nnls(A, b, maxiter=100 * len(A.T))[0])
    found = [np.clip(x, *bounds) for x in found if np.isfinite(x).all()]
    blur = 100 * np.finfo(float).eps * np.linalg.norm(A, axis=0)
    return min((residual(A, b, x) + np.linalg.norm(blur * x) for x in found), default=np.inf)


def fault(seed):
    A, b, bounds, options, sparse = problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adasketch.ConvergenceWarning)
        held = scipy.sparse.csr_array(A) if sparse else A
        result = adasketch.solve(held, b, bounds=bounds, **options)
    if not ((bounds[0] <= result.x) & (result.x <= bounds[1])).all():
        return "outside the box"
    excess = residual(A, b, result.x) - least_residual(A, b, bounds)
    start = np.clip(options.get("x0", np.zeros(len(A.T))), *bounds)
    size = scipy.linalg.norm(b) or scipy.linalg.norm(A @ start)  # these do not underflow
    if excess > 1e-9 * size:
        return f"worse by {excess / size:.0e}, and {result.status.name}"
    return None if result.converged else result.status.name


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    for seed in range(first, first + count):
        tally[found := fault(seed)] += 1
        if found:
            print(seed, KINDS[seed % len(KINDS)].__name__, problem(seed)[0].shape, found)
    print(tally)
