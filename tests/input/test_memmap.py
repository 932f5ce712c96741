"""A mapped file that is large for the machine is solved in place."""

import tracemalloc

import numpy as np
import pytest
from oracle import positive_definite
from support import long, name_of, relative_error

import adasketch


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    """One on which the files here count as large."""
    for module in "_problem.problem", "_problem.stored", "_input.storage":
        monkeypatch.setattr(f"adasketch.{module}.default_limit", lambda: 1 << 20)


def mapped(folder, A):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


def solve_within(share, A, b, **options):
    adasketch.solve(A, b, **options)  # compiling allocates too
    tracemalloc.start()
    try:
        result = adasketch.solve(A, b, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.converged and peak < share * A.nbytes
    return result.x


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(20_000, 150), (150, 20_000), (2400, 1000)])
def test_the_default(tmp_path, shape, order, noise):
    A, b, _ = adasketch.gallery.gaussian(*shape, rng=0)
    b += noise * np.random.default_rng(1).standard_normal(len(b))
    x = solve_within(0.1, mapped(tmp_path, np.asarray(A, order=order)), b)
    assert relative_error(x, adasketch.solve(A, b).x) < 1e-7


@pytest.mark.parametrize("order", ["C", *long("F")])
@pytest.mark.parametrize(
    "plan",
    [
        {"method": "kaczmarz", "rule": "uniform"},
        {"method": adasketch.Kaczmarz(2), "rule": "cyclic"},
        {"method": "coordinate_descent", "rule": "max_distance"},
        {"method": "coordinate_descent", "rule": "cyclic"},
    ],
    ids=name_of,
)
def test_named_plans(tmp_path, plan, order):
    A, b, x = adasketch.gallery.gaussian(8000, 300, rng=0)
    held = mapped(tmp_path, np.asarray(A, order=order))
    assert relative_error(solve_within(0.12, held, b, rng=0, **plan), x) < 1e-7


def test_gauss_seidel(tmp_path):
    A = positive_definite(np.random.default_rng(0), 700) + 2000 * np.eye(700)
    x = solve_within(0.1, mapped(tmp_path, A), A[0], method="gauss_seidel", rule="max_distance")
    assert relative_error(x, np.eye(700)[0]) < 1e-7


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_no_cast_twin(tmp_path, dtype):
    rng = np.random.default_rng(0)
    A, b = rng.integers(-99, 99, (8000, 300)).astype(dtype), rng.standard_normal(8000)
    x = solve_within(0.5, mapped(tmp_path, A), b)
    assert relative_error(x, np.linalg.lstsq(A.astype(float), b, rcond=None)[0]) < 1e-5


def test_a_view_of_a_file_and_a_nan_in_it(tmp_path):
    A, b, x = adasketch.gallery.gaussian(8000, 100, rng=0)
    both = mapped(tmp_path, np.c_[A, b])
    assert relative_error(solve_within(0.15, both[:, :-1], both[:, -1]), x) < 1e-9
    A[-2, 7] = np.nan
    (tmp_path / "bad").mkdir()
    with pytest.raises(ValueError, match="A holds a NaN"):
        adasketch.solve(mapped(tmp_path / "bad", A), b)
