"""The cost of a step: the time added between two values of maxiter, through a prepared Solver."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytest

import adasketch
from adasketch._input.memory import aligned_zeros

from . import peers, workloads
from .conftest import Race, report, seconds

Timed = dict[str, Callable[[], Any]]


def two_lengths(name: str, run: Callable[[int], Any], steps: int) -> Timed:
    return {f"{name}_long": lambda: run(2 * steps), f"{name}_short": lambda: run(steps)}


def a_step(times: dict[str, float], name: str, steps: int) -> float:
    return (times[f"{name}_long"] - times[f"{name}_short"]) / steps


def stepper(A: Any, b: Any, rule: Any = "max_distance", method: Any = "kaczmarz") -> Any:
    solver = adasketch.Solver(A, method=method, rule=rule)

    def run(steps: int, record: int = 0) -> adasketch.Result:
        result = solver.solve(b, rtol=0, maxiter=steps, rng=0, record=record)
        assert result.iterations == steps
        return result

    run(1)
    return run


def bare_stepper(size: int, steps: int) -> Callable[[int], None]:
    rng = np.random.default_rng(0)
    gram, residuals = aligned_zeros(size, size, float), aligned_zeros(1, size, float)[0]
    gram[:], rows = rng.standard_normal(gram.shape), rng.integers(size, size=2 * steps)
    return lambda count: peers.bare_updates(gram, residuals, rows[:count])


@pytest.mark.parametrize("size", [320, 1024])
def test_S1(race: Race, size: int) -> None:
    steps = 50_000
    ours, bare = stepper(*workloads.gaussian(size, size)), bare_stepper(size, steps)
    times = race(**two_lengths("ours", ours, steps), **two_lengths("bare", bare, steps), rounds=15)
    step, update = a_step(times, "ours", steps), a_step(times, "bare", steps)
    what = f"max-distance step / bare update, q = {size}"
    report("S1", what, step / update, "<= 1.5", f"{seconds(step)}, {seconds(update)}")


def test_S2(race: Race) -> None:
    steps, problem, contenders = 50_000, workloads.gaussian(1024, 1024), {}
    for rule in ("max_distance", "proportional", "capped"):
        contenders |= two_lengths(rule, stepper(*problem, rule), steps)
    times = race(**contenders, rounds=15)
    for rule, target in (("proportional", "<= 1.667"), ("capped", "<= 3")):
        step = a_step(times, rule, steps)
        ratio = step / a_step(times, "max_distance", steps)
        report("S2", f"{rule} step / max-distance step", ratio, target, seconds(step))


@pytest.mark.parametrize(("m", "n", "target"), [(1000, 100, ">= 100"), (100, 1000, ">= 500")])
def test_S3(race: Race, m: int, n: int, target: str) -> None:
    kaczmarz = pytest.importorskip("kaczmarz")
    A, b = workloads.gaussian(m, n)
    steps = 300 if m > n else 700  # twice this stops short of rounding level

    def theirs(count: int) -> Any:
        return kaczmarz.MaxDistance.solve(A, b, tol=None, maxiter=count)

    contenders = two_lengths("ours", stepper(A, b), steps) | two_lengths("peer", theirs, steps)
    times = race(**contenders, rounds=30)  # a difference of two short times needs many
    step, peer = a_step(times, "ours", steps), a_step(times, "peer", steps)
    what = f"kaczmarz-algorithms step / ours, {m} × {n}"
    report("S3", what, peer / step, target, f"{seconds(peer)}, {seconds(step)}")


def test_S4(race: Race) -> None:
    steps, problem = 8000, workloads.gaussian(1024, 1024)
    blocks = stepper(*problem, method=adasketch.Kaczmarz(block_size=8))
    times = race(
        **two_lengths("block", blocks, steps),
        **two_lengths("single", stepper(*problem), 8 * steps),
        rounds=15,
    )
    block = a_step(times, "block", steps)
    ratio = block / a_step(times, "single", steps)
    report("S4", "step on a block of 8 / 8 single steps", ratio, "<= 1", seconds(block))


def test_S5(race: Race) -> None:
    relaxation = pytest.importorskip("pyamg.relaxation.relaxation")
    size, sweeps = 200_000, 6
    A, b = workloads.random_sparse(size, size, 11)
    ours, inverse = stepper(A, b, "cyclic"), 1 / (A * A).sum(axis=1)

    def theirs(count: int) -> None:
        relaxation.gauss_seidel_ne(A, np.zeros(size), b, iterations=count, Dinv=inverse)

    times = race(
        **two_lengths("ours", lambda count: ours(count * size), sweeps),
        **two_lengths("peer", theirs, sweeps),
    )
    sweep, peer = a_step(times, "ours", sweeps), a_step(times, "peer", sweeps)
    report("S5", "pyamg's sweep / ours", peer / sweep, ">= 1", f"{seconds(peer)}, {seconds(sweep)}")


@pytest.mark.parametrize("size", [64, 512, 2048, 8192])
@pytest.mark.parametrize("method", ["kaczmarz", "coordinate_descent"])
def test_per_flop(race: Race, method: str, size: int) -> None:
    steps, problem = (50_000 if size < 1000 else 20_000), workloads.gaussian(size, size)
    rules = "uniform", "max_distance", "proportional", "capped"
    contenders, flops = two_lengths("bare", bare_stepper(size, steps), steps), {}
    for rule in rules:
        run = stepper(*problem, rule, method)
        contenders |= two_lengths(rule, run, steps)
        flops[rule] = run(1, record=1).history.flops[1]
    times = race(**contenders, rounds=3)
    bare = 2 * size / a_step(times, "bare", steps) / 1e9
    for rule in rules:
        step = a_step(times, rule, steps)
        paper = adasketch.theory.flops_per_iteration((size, size), method, rule)
        note = f"flops: paper {paper:.0f}, ours {flops[rule]:.0f}; "
        note += f"GFLOP/s: {flops[rule] / step / 1e9:.1f}, bare update {bare:.1f}"
        report("F", f"ns a step, {method}, {rule}, q = {size}", step * 1e9, note=note)
