"""What a study costs beyond the steps that it measures."""

import time

import pytest

import adasketch

from . import workloads
from .conftest import Race, report, seconds

_PAPER_RULES = "uniform", "norm", "proportional", "capped", "max_distance"


@pytest.mark.parametrize("xtol", [1e-3, 1e-6])
@pytest.mark.parametrize("rule", ["uniform", "max_distance"])
@pytest.mark.parametrize("method", ["kaczmarz", "coordinate_descent"])
def test_X1(race: Race, method: str, rule: str, xtol: float) -> None:
    A, b, x = adasketch.gallery.planted(workloads.gaussian(1000, 100)[0], rng=0)
    solve = adasketch.Solver(A, method=method, rule=rule).solve
    result = solve(b, x_true=x, xtol=xtol, rng=0)
    assert result.status == adasketch.Status.STOPPED
    times = race(
        rounds=15,
        xtol=lambda: solve(b, x_true=x, xtol=xtol, rng=0),
        maxiter=lambda: solve(b, rtol=0, maxiter=result.iterations, rng=0),
    )
    what, target = f"xtol={xtol:g} / maxiter, {method}, {rule}", "<= 2" * (method == "kaczmarz")
    report("X1", what, times["xtol"] / times["maxiter"], target, seconds(times["xtol"]))


def test_X2() -> None:
    A = workloads.gaussian(1000, 100)[0]
    contenders = {rule: {"method": "kaczmarz", "rule": rule} for rule in _PAPER_RULES}
    adasketch.compare(A, contenders, trials=1)  # which compiles
    start = time.perf_counter()
    rows = adasketch.compare(A, contenders, rng=0).rows
    taken = time.perf_counter() - start
    assert all(row["reached"] == 50 for row in rows)
    report("X2", "seconds for compare: five rules, 50 trials, 1000 × 100", taken, "<= 5", "")
