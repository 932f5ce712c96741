"""Reconstruct an image from noisy X-rays, and from X-rays of which a few read zero.

Run as ``python examples/tomography.py [--size 48] [--output tomography.png]``. Needs Matplotlib.
"""

import argparse
import time
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import lsqr

import adasketch

Reconstruct = Callable[[int], np.ndarray]
ART = {"method": "kaczmarz", "rule": "shuffled", "bounds": (0, np.inf)}


class Trace(NamedTuple):
    seconds: list[float]
    errors: list[float]
    best: np.ndarray


def by_sweeps(A: Any, b: np.ndarray, **options: Any) -> Reconstruct:
    return lambda sweeps: adasketch.solve(A, b, sweeps=sweeps, rng=0, **options).x


def by_lsqr(A: Any, b: np.ndarray) -> Reconstruct:
    return lambda steps: lsqr(A, b, atol=0, btol=0, iter_lim=steps)[0]


def trace(reconstruct: Reconstruct, truth: np.ndarray) -> Trace:
    """Time whole solves of growing length, set-up included."""
    lengths = (1, 2, 3, 4, 6, 8, 16, 32, 64, 128)
    images = [reconstruct(length) for length in lengths]  # this also compiles
    timers = [timeit.Timer(partial(reconstruct, k), timer=time.process_time) for k in lengths]
    seconds = [min(timer.repeat(repeat=2, number=1)) for timer in timers]
    errors = [float(np.linalg.norm(image - truth) / np.linalg.norm(truth)) for image in images]
    return Trace(seconds, errors, images[np.argmin(errors)])


def stop_at_the_noise(A: Any, b: np.ndarray, truth: np.ndarray) -> None:
    """Without the truth one cannot pick the best image. The size of the noise says when to stop."""
    noise = np.linalg.norm(b - A @ truth)
    for name, bounds in ("CGLS", None), ("SIRT, x ≥ 0", (0, np.inf)):
        result = adasketch.solve(A, b, noise=noise, bounds=bounds)
        error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
        print(f"{name}: error {error:.1%}. {result.message}")


def experiments(size: int) -> tuple[np.ndarray, dict[str, dict[str, Trace]]]:
    A, noisy, truth = adasketch.gallery.tomography(size, noise=0.02, rng=0)
    stop_at_the_noise(A, noisy, truth)
    dead = A @ truth
    dead[np.random.default_rng(0).choice(len(dead), len(dead) // 50, replace=False)] = 0
    return truth, {
        "2% noise": {
            "LSQR": trace(by_lsqr(A, noisy), truth),
            "Kaczmarz, x ≥ 0": trace(by_sweeps(A, noisy, relaxation=0.25, **ART), truth),
        },
        "2% of the readings dead": {
            "LSQR": trace(by_lsqr(A, dead), truth),
            "Quantile(0.95)": trace(by_sweeps(A, dead, rule=adasketch.Quantile(0.95)), truth),
        },
    }


def main(arguments: list[str] | None = None) -> dict[str, dict[str, Trace]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=48, help="pixels along a side")
    parser.add_argument("--output", default="tomography.png", help="the picture to write")
    options = parser.parse_args(arguments)
    truth, cases = experiments(options.size)

    figure = Figure(figsize=(11, 5.4), layout="constrained")
    grid = figure.subplots(2, 4, width_ratios=[1, 1, 1, 1.4])
    for (*panels, chart), (case, traces) in zip(grid, cases.items(), strict=True):
        images = {"Truth": truth}
        for name, (seconds, errors, best) in traces.items():
            images[f"{name}: error {min(errors):.1%}"] = best
            chart.loglog(seconds, errors, ".-", label=name)
            print(f"{case}, {name}: error {min(errors):.1%} in {seconds[np.argmin(errors)]:.3f} s")
        for panel, (title, image) in zip(panels, images.items(), strict=True):
            panel.imshow(image.reshape(options.size, -1), cmap="gray", vmin=0, vmax=1)
            panel.set(xticks=[], yticks=[])
            panel.set_title(title, fontsize="medium")
        panels[0].set_ylabel(case)
        chart.set(xlabel="CPU seconds", ylabel="relative error")
        chart.legend()
    figure.savefig(options.output, dpi=90)
    print(f"Wrote {options.output}, with the best image of each method.")
    return cases


if __name__ == "__main__":
    main()
