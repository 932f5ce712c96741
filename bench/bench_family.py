"""The steps: against loops written for one method each, and under every rule."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytest

import adasketch
from adasketch import Averaged, Extended, Kaczmarz, Momentum, Pick, Shrink, Step, TailAverage

from . import workloads
from .conftest import Race, report, seconds

_STEPS, _BETA, _THRESHOLD, _BLOCK, _BURN_IN, _SAMPLE = 20_000, 0.3, 1.0, 10, 1000, 10
_fast = numba.njit(fastmath=True)


@numba.njit(fastmath=True, inline="always")
def _dot(row: Any, x: Any) -> float:
    total = 0.0
    for j in range(len(x)):
        total += row[j] * x[j]
    return total


@numba.njit(fastmath=True, inline="always")
def _add(x: Any, factor: float, row: Any) -> None:
    for j in range(len(x)):
        x[j] += factor * row[j]


@numba.njit(inline="always")
def _draw(count: int) -> int:
    return int(np.random.random() * count)


@_fast
def _heavy_ball(A: Any, At: Any, b: Any, inverse: Any, steps: int) -> Any:
    x, p = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    for _ in range(steps):
        i = _draw(len(b))
        row = A[i]
        t = (b[i] - _dot(row, x)) * inverse[i]
        for j in range(len(x)):
            p[j] = _BETA * p[j] + t * row[j]
            x[j] += p[j]
    return x


@_fast
def _adaptive(A: Any, At: Any, b: Any, inverse: Any, steps: int) -> Any:
    x, p = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    for _ in range(steps):
        i = _draw(len(b))
        row = A[i]
        t = (b[i] - _dot(row, x)) * inverse[i]
        f, along, squared = t * t / inverse[i], t * _dot(row, p), _dot(p, p)
        across, share, beta = f * squared - along**2, 1.0, 0.0
        if across > 1e-8 * f * squared:
            share, beta = f * squared / across, -f * along / across
        for j in range(len(x)):
            p[j] = beta * p[j] + share * t * row[j]
            x[j] += p[j]
    return x


@_fast
def _averaged(A: Any, At: Any, b: Any, inverse: Any, steps: int) -> Any:
    x, d = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    for _ in range(steps):
        first, f = _BLOCK * _draw(len(b) // _BLOCK), 0.0
        d[:] = 0
        for i in range(first, first + _BLOCK):
            r = b[i] - _dot(A[i], x)
            f += r * r
            _add(d, r, A[i])
        _add(x, f / max(_dot(d, d), 1e-300), d)
    return x


@_fast
def _extended(A: Any, At: Any, b: Any, inverse: Any, steps: int) -> Any:
    x, z = np.zeros(A.shape[1]), b.copy()
    for _ in range(steps):
        j = _draw(len(x))
        column = At[j]
        _add(z, -_dot(column, z) * inverse[len(b) + j], column)
        i = _draw(len(b))
        row = A[i]
        _add(x, (b[i] - z[i] - _dot(row, x)) * inverse[i], row)
    return x


@_fast
def _shrink(A: Any, At: Any, b: Any, inverse: Any, steps: int) -> Any:
    x, z = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    for _ in range(steps):
        i = _draw(len(b))
        row = A[i]
        t = (b[i] - _dot(row, x)) * inverse[i]
        for j in range(len(x)):
            z[j] += t * row[j]
            x[j] = z[j] - min(max(z[j], -_THRESHOLD), _THRESHOLD)
    return x


@_fast
def _tail(A: Any, At: Any, b: Any, inverse: Any, steps: int) -> Any:
    x, total = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    for k in range(steps):
        i = _draw(len(b))
        row = A[i]
        t, weight = (b[i] - _dot(row, x)) * inverse[i], 1.0 * (k >= _BURN_IN)
        for j in range(len(x)):
            x[j] += t * row[j]
            total[j] += weight * x[j]
    return total / (steps - _BURN_IN)


@_fast
def _best_of_some(A: Any, At: Any, b: Any, inverse: Any, steps: int) -> Any:
    x = np.zeros(A.shape[1])
    for _ in range(steps):
        best, peak, t = 0, -1.0, 0.0
        for _ in range(_SAMPLE):
            i = _draw(len(b))
            r = b[i] - _dot(A[i], x)
            if r * r * inverse[i] > peak:
                best, peak, t = i, r * r * inverse[i], r * inverse[i]
        _add(x, t, A[best])
    return x


@numba.njit
def _update(x: Any, move: Any, iteration: int, p: Any) -> None:
    for j in range(len(x)):
        p[j] = _BETA * p[j] + move[j]
        x[j] += p[j]


@numba.njit
def _choose(view: Any, state: Any) -> int:
    best, peak = 0, -1.0
    for _ in range(_SAMPLE):
        i = int(view.random() * view.count)
        loss = view.loss(i)
        if loss > peak:
            best, peak = i, loss
    return best


_RACES: dict[str, tuple[Callable[..., Any], dict[str, Any], float]] = {
    "heavy ball": (_heavy_ball, {"step": Momentum(_BETA)}, 0.8),
    "adaptive momentum": (_adaptive, {"step": Momentum("adaptive")}, 0.8),
    "averaged": (_averaged, {"step": Averaged(), "method": Kaczmarz(_BLOCK)}, 0.8),
    "extended": (_extended, {"step": Extended()}, 0.8),
    "shrink": (_shrink, {"step": Shrink(_THRESHOLD)}, 0.8),
    "tail average": (_tail, {"step": TailAverage(_BURN_IN)}, 0.8),
    "own Step": (_heavy_ball, {"step": Step(_update, np.zeros(200))}, 0.5),
    "own Pick": (_best_of_some, {"rule": Pick(_choose)}, 0.5),
}


@pytest.mark.parametrize("name", _RACES)
def test_Y1(race: Race, name: str) -> None:
    loop, options, target = _RACES[name]
    A, b, x = adasketch.gallery.planted(workloads.gaussian(2000, 200)[0], rng=0)
    solver = adasketch.Solver(A, **{"method": "kaczmarz", "rule": "uniform", **options})
    data = A, A.T.copy(), b, 1 / np.append((A * A).sum(axis=1), (A * A).sum(axis=0)), _STEPS
    ours = solver.solve(b, rtol=0, maxiter=_STEPS, rng=0)
    assert ours.iterations == _STEPS
    assert max(np.linalg.norm(ours.x - x), np.linalg.norm(loop(*data) - x)) < 0.1
    times = race(
        rounds=9,
        ours=lambda: solver.solve(b, rtol=0, maxiter=_STEPS, rng=0),
        plain=lambda: loop(*data),
    )
    gain, note = times["plain"] / times["ours"], f"{seconds(times['ours'] / _STEPS)} a step"
    report("Y1", f"a plain loop / ours, {name}", gain, f">= {target}", note)


@pytest.mark.parametrize("beta", [_BETA, "adaptive"])
def test_Y2(race: Race, beta: Any) -> None:
    A, b = workloads.gaussian(1000, 100)
    plain, ours = (
        adasketch.Solver(A, method="kaczmarz", rule="max_distance", step=step)
        for step in (None, Momentum(beta))
    )
    options: dict[str, Any] = {"rtol": 0, "maxiter": 2000}
    assert plain.solve(b, **options).iterations == ours.solve(b, **options).iterations == 2000
    times = race(
        rounds=15, ours=lambda: ours.solve(b, **options), plain=lambda: plain.solve(b, **options)
    )
    what, note = f"max-distance with Momentum({beta}) / without", seconds(times["ours"] / 2000)
    report("Y2", what, times["ours"] / times["plain"], "<= 3", note)


def _matrix(name: str) -> Any:
    rng = np.random.default_rng(0)
    if name in ("Gaussian", "coherent"):
        return (
            rng.standard_normal((500, 50)) if name == "Gaussian" else rng.uniform(0.7, 1, (500, 50))
        )
    if not (folder := os.environ.get("ADASKETCH_MATRICES")):
        pytest.skip("set ADASKETCH_MATRICES")
    return adasketch.io.read_matrix(next(Path(folder).glob(f"{name}.m*")))


@pytest.mark.parametrize("name", ["Gaussian", "coherent", "ash958"])
def test_Y3(name: str) -> None:
    """Each of the paper's rules with each step, to a relative error of 1e-6."""
    steps: dict[str, dict[str, Any]] = {
        "projection": {},
        "heavy ball": {"step": Momentum(0.4)},
        "adaptive momentum": {"step": Momentum("adaptive")},
        "averaged blocks": {"step": Averaged(), "method": Kaczmarz(_BLOCK)},
        "extended": {"step": Extended()},
        "shrink": {"step": Shrink(0.1)},
        "tail average": {"step": TailAverage(10**6)},
    }
    contenders = {
        f"{name}, {rule}, {step}": {"method": "kaczmarz", "rule": rule, **options}
        for rule in ("uniform", "norm", "proportional", "capped", "max_distance")
        for step, options in steps.items()
    }
    comparison = adasketch.compare(
        _matrix(name), contenders, trials=3, xtol=1e-6, maxiter=400_000, rng=0
    )
    for row in comparison.rows:
        note = f"{row['flops']:.2e} flops; {seconds(row['seconds'])}; {row['reached']} of 3 arrived"
        report("Y3", f"steps: {row['label']}", row["iterations"], "", note)
