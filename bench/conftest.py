"""Times contenders in turn, and prints the table of ratios."""

import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

_ROWS: list[tuple[str, ...]] = []
_BATCH_SECONDS = 0.02
Race = Callable[..., dict[str, float]]


def report(row: str, what: str, value: float, target: str = "", note: str = "") -> None:
    """Add a line to the table. A target reads like ">= 3" or "<= 1.5"."""
    verdict = ""
    if target:
        sign, bound = target.split()
        verdict = "met" if (value >= float(bound)) == (sign == ">=") else "MISSED"
    _ROWS.append(
        (row, what, f"{value:.3g}" if value < 1000 else f"{value:.0f}", target, verdict, note)
    )


def seconds(value: float) -> str:
    unit, scale = next(pair for pair in _UNITS if value >= pair[1] or pair[0] == "ns")
    return f"{value / scale:.3g} {unit}"


_UNITS = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))


def _time(function: Callable[[], Any], calls: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls


@pytest.fixture
def race(benchmark: Any) -> Race:
    """race(name=function, ...) gives each one's best time a call over interleaved rounds.

    A quick function is repeated within a round, so that its data are in cache.
    """

    def run(rounds: int = 7, **contenders: Callable[[], Any]) -> dict[str, float]:
        best = {name: _time(function) for name, function in contenders.items()}
        first = next(iter(contenders))
        best[first] = _time(contenders[first])  # its first call may have compiled

        def one_round() -> None:
            for name, function in contenders.items():
                if best[name] < 3 or name == first:
                    calls = math.ceil(_BATCH_SECONDS / best[name])
                    best[name] = min(best[name], _time(function, calls))

        longest = max(best.values())
        rounds = rounds if longest < 0.2 else 3 if longest < 1 else 1
        if benchmark.stats is None:
            benchmark.pedantic(one_round, rounds=rounds)
        else:  # the fixture serves one race in a test
            for _ in range(rounds):
                one_round()
        benchmark.extra_info.update(best)
        return best

    return run


@pytest.fixture(scope="session")
def matrices() -> Iterator[Path]:
    if not os.environ.get("ADASKETCH_MATRICES"):
        pytest.skip("set ADASKETCH_MATRICES to a folder of SuiteSparse matrices")
    yield Path(os.environ["ADASKETCH_MATRICES"])


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter: Any, config: Any) -> Iterator[None]:
    config._benchmarksession.benchmarks.clear()  # they time whole rounds, of all contenders
    result = yield
    rows = [("row", "what", "figure", "target", "", "detail"), *_ROWS]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        terminalreporter.write_line("  ".join(map(str.ljust, row, widths)).rstrip())
    return result
