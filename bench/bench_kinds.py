"""The default against the best standard tool for each kind of problem, over a sweep of sizes."""

import statistics
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import adasketch

from . import peers
from .conftest import Race, report, seconds
from .kinds import DENSE, SPARSE, Kind

_FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "default.png"
_CASES = [(kind, size) for kind in DENSE + SPARSE for size in kind.sizes]
_GAINS: dict[tuple[str, int], float] = {}
_AGREEMENT = 1e-3  # of two answers to 1e-8 in the residual, at the largest κ that iterates here


def agrees(kind: Kind, A: Any, x: Any, theirs: Any) -> bool:
    """x itself is compared, unless the rival's is not the shortest."""
    x, theirs = (x, theirs) if kind.least_norm else (A @ x, A @ theirs)
    return bool(np.linalg.norm(x - theirs) <= _AGREEMENT * np.linalg.norm(x))


@pytest.mark.parametrize(("kind", "size"), _CASES, ids=lambda each: getattr(each, "name", each))
def test_K(race: Race, kind: Kind, size: int) -> None:
    A, b = kind.problem(size)
    answers: dict[str, Any] = {}

    def run(solve: Any) -> None:
        answers[solve.__name__] = solve(A, b)

    def ours(A: Any, b: Any) -> adasketch.Result:
        return adasketch.solve(A, b, **options)

    options = kind.options
    times = race(**{solve.__name__: partial(run, solve) for solve in (ours, *kind.rivals)})
    result = answers.pop("ours")
    assert result.converged
    # A rival that gave another answer does not count, and at least one must agree with ours.
    best = min(
        (name for name, x in answers.items() if agrees(kind, A, result.x, x)), key=times.__getitem__
    )
    gain = _GAINS[kind.name, size] = times[best] / times["ours"]
    what, note = f"{best} / ours, {kind.name}, {size}", f"{seconds(times['ours'])}; {result.plan}"
    report("K", what, gain, f">= {kind.target:.2g}", note)


def test_K_pseudoinverse(race: Race) -> None:
    A, B = next(kind for kind in DENSE if kind.rivals == (peers.lstsq,)).problem(100)
    times = race(ours=lambda: adasketch.solve(A, B), peer=lambda: np.linalg.pinv(A) @ B)
    report("K", "pinv(A) @ B / ours, 1000 × 100 with 5,000", times["peer"] / times["ours"])


def test_K_means_and_figure() -> None:
    if len(_GAINS) < len(_CASES):
        pytest.skip("some kinds were left out")
    for name, kinds, target in ("dense", DENSE, ">= 1.5"), ("sparse", SPARSE, ">= 1.3"):
        gains = [_GAINS[kind.name, size] for kind in kinds for size in kind.examples]
        report(
            "K",
            f"geometric mean of {len(gains)} {name} examples",
            statistics.geometric_mean(gains),
            target,
        )
    draw()


def draw() -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 6), layout="constrained")
    for axes, title, kinds in zip(
        figure.subplots(1, 2), ("Dense", "Sparse"), (DENSE, SPARSE), strict=True
    ):
        for row, kind in enumerate(kinds):
            gains, grade = (
                [_GAINS[kind.name, size] for size in kind.sizes],
                np.linspace(0, 1, len(kind.sizes)),
            )
            axes.plot([min(gains), max(gains)], [row, row], color="0.8", zorder=1)
            axes.scatter(
                gains,
                [row] * len(gains),
                14 + 70 * grade,
                grade,
                cmap="Blues",
                vmin=-0.6,
                edgecolors="white",
            )
        axes.axvline(1, color="0.3", linewidth=1, zorder=0)
        axes.set(title=title, xscale="log", xlim=(0.125, 8), ylim=(len(kinds) - 0.5, -0.5))
        axes.set_yticks(range(len(kinds)), [kind.name for kind in kinds])
        axes.set_xticks(2.0 ** np.arange(-3, 4), ["1/8", "1/4", "1/2", "1", "2", "4", "8"])
        axes.minorticks_off()
    figure.supxlabel(
        "Times faster than the best standard tool. Larger and darker dots are larger problems."
    )
    figure.savefig(_FIGURE, dpi=130)
