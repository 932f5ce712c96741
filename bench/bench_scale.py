"""Growth with size, a file larger than the solver's memory, ranks, and start-up."""

import os
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import adasketch

from . import peers, workloads
from .bench_steps import a_step, stepper, two_lengths
from .conftest import Race, report, seconds


def test_L1(race: Race) -> None:
    steps, contenders, memory = 100_000, {}, {}
    stepper(*workloads.random_sparse(10_000, 10_000, 5))  # compiling allocates too
    for name, size in ("small", 10**5), ("large", 10**6):
        problem = workloads.random_sparse(size, size, 5)
        tracemalloc.start()
        contenders |= two_lengths(name, stepper(*problem), steps)
        memory[name] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    times = race(**contenders)
    small, large = (a_step(times, name, steps) for name in memory)
    note = f"{seconds(large)}, {seconds(small)}"
    report("L1", "sparse greedy step, q = 1e6 / q = 1e5", large / small, "<= 3", note)
    note = f"{memory['large'] / 1e6:.0f} MB"
    report("L1", "its peak memory, likewise", memory["large"] / memory["small"], "<= 12", note)


def process_bytes(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{field}:")[1].split()[0])


def solve_mapped(folder: str) -> None:
    """Run in a process of its own. Prints its peak private memory, Python and Numba included."""
    A, b = np.load(f"{folder}/A.npy", mmap_mode="r"), np.load(f"{folder}/b.npy")
    peak = [process_bytes("RssAnon")]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], process_bytes("RssAnon"))
            time.sleep(0.005)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = adasketch.solve(A, b)
    assert result.converged
    print(peak[0], time.perf_counter() - start)


def python(code: str, **environment: str) -> str:
    command = [sys.executable, "-c", code]
    options: Any = {"env": os.environ | environment, "cwd": Path(__file__).parent.parent}
    return subprocess.check_output(command, text=True, **options)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_L2(tmp_path: Path) -> None:
    rng, path = np.random.default_rng(0), tmp_path / "A.npy"
    try:
        A = np.lib.format.open_memmap(path, "w+", np.float64, (1_000_000, 500))
        for first in range(0, len(A), 10_000):
            rng.standard_normal(out=A[first : first + 10_000])
        b = A @ rng.standard_normal(500)
        A.flush()
        for kind, noise in ("consistent", 0), ("noisy", 1):
            np.save(tmp_path / "b.npy", b + noise * rng.standard_normal(len(b)))
            code = f"from bench.bench_scale import solve_mapped; solve_mapped({str(tmp_path)!r})"
            peak, elapsed = map(float, [python(code) for _ in range(2)][-1].split())
            what, note = f"private memory, % of a 4 GB file, {kind}", seconds(elapsed)
            report("L2", what, 100 * peak / A.nbytes, "<= 10", f"{peak / 1e6:.0f} MB, {note}")
    finally:
        path.unlink(missing_ok=True)


def test_L3() -> None:
    pytest.importorskip("mpi4py")
    from . import ranks

    one, two = ranks.measure()
    report("L3", "one rank / two", one / two, ">= 1.5", f"{seconds(one)}, {seconds(two)}")


def test_U1(race: Race, tmp_path: Path) -> None:
    code = (
        "import adasketch, numpy; rng = numpy.random.default_rng(0);"
        "A = rng.standard_normal((300, 40)); b = rng.standard_normal(300);"
        "assert adasketch.solve(A, b).converged and adasketch.Solver(A).solve(b).converged"
    )
    folders = (str(tmp_path / str(count)) for count in range(100))
    times = race(
        warm=lambda: python(code),
        cold=lambda: python(code, NUMBA_CACHE_DIR=next(folders)),
        imports=lambda: python("import numba, scipy.sparse.linalg"),
    )
    for cache, target in ("warm", "<= 2.5"), ("cold", "<= 4"):
        what = f"first answer / importing Numba and SciPy, {cache} cache"
        report("U1", what, times[cache] / times["imports"], target, seconds(times[cache]))


def test_U3(race: Race, tmp_path: Path) -> None:
    code = (
        "import adasketch; A, b, _ = adasketch.gallery.gaussian(300, 40, rng=0);"
        "assert adasketch.solve(A, b, method='kaczmarz', rule='max_distance').converged"
    )
    folders = (str(tmp_path / str(count)) for count in range(100))
    times = race(
        usual=lambda: python(code, NUMBA_CACHE_DIR=next(folders)),
        plain=lambda: python(code, NUMBA_CACHE_DIR=next(folders), ADASKETCH_PLAIN_NUMBA="1"),
        imports=lambda: python("import numba, scipy.sparse.linalg"),
    )
    for path, target in ("usual", "<= 12"), ("plain", ""):
        what = f"first named solve / importing Numba and SciPy, {path} path"
        report("U3", what, times[path] / times["imports"], target, seconds(times[path]))


def median_solve(ours: bool) -> None:
    """Run in a process of its own, beside another."""
    A, b = workloads.regression(1000, 100)
    solve = adasketch.solve if ours else peers.gelsy
    times, end = [], time.perf_counter() + 3
    while (start := time.perf_counter()) < end:
        solve(A, b)
        times.append(time.perf_counter() - start)
    print(np.median(times))


def test_U2() -> None:
    """Solves on a busy machine wait for BLAS's threads, whose number is the user's to set."""

    def at_once(threads: int, ours: bool = True) -> float:
        code = f"from bench.bench_scale import median_solve; median_solve({ours})"
        settings = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(threads))
        with ThreadPoolExecutor(2) as pool:
            return max(map(float, pool.map(lambda _: python(code, **settings), range(2))))

    many, one = at_once(os.cpu_count() or 1), at_once(1)
    what = "two processes at once, 1000 × 100: all BLAS threads / one"
    report("U2", what, many / one, "<= 2", seconds(many))
    theirs = at_once(os.cpu_count() or 1, ours=False)
    report("U2", "the same with all BLAS threads: gelsy / ours", theirs / many, ">= 1")
