"""Exported solvers, in programs that are built and run."""

import platform
import runpy
import shutil
import subprocess
from string import Template

import numba
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import ROOT, long

import adasketch
from adasketch._cli import main as command_line

A, b, exact = adasketch.gallery.gaussian(60, 20, rng=0)
EXAMPLES = ROOT / "examples" / "exported"
STRICT = "-Wall", "-Wextra", "-Werror", "-pedantic"
OLD_CPU = "x86-64-v2" if platform.machine() == "x86_64" else "generic"  # one that valgrind can run
UNIFORM = {"method": "kaczmarz", "rule": "uniform"}


def run(folder, *command, given=b""):
    if not shutil.which(str(command[0])):
        pytest.skip(f"needs {command[0]}")
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True, check=False)
    assert (done.returncode, done.stderr.decode()) == (0, "")
    return done.stdout


# It reads b, and new values if there are any; it writes x, the status and the count of steps.
PROGRAM = Template(r"""
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "solver.h"
#define REQUIRE(condition) if (!(condition)) return fprintf(stderr, "%s", #condition)

int main(void) {
    static $scalar b[solver_ROWS], spoilt[solver_ROWS], x[solver_COLUMNS], zeros[solver_COLUMNS];
    int64_t ending[2] = {0, 9};
    solver *s = solver_create(${seed}ull);
    REQUIRE(s && fread(b, sizeof b, 1, stdin));
#ifdef solver_VALUES
    static $scalar values[solver_VALUES];
    REQUIRE(fread(values, sizeof values, 1, stdin) && solver_set_values(s, values) == 0);
    values[solver_VALUES - 1] = NAN;
    REQUIRE(solver_set_values(s, values) == solver_BAD_INPUT);
    REQUIRE(solver_set_values(s, NULL) == -1 && solver_set_values(NULL, values) == -1);
#endif
    spoilt[1] = NAN;
    REQUIRE(solver_solve(s, spoilt, x, 1e-5, 99, ending + 1) == -1 && ending[1] == 0);
    REQUIRE(solver_solve(NULL, b, x, 1e-5, 99, NULL) == -1);
    REQUIRE(solver_solve(s, NULL, x, 1e-5, 99, NULL) == -1);
    REQUIRE(solver_solve(s, b, NULL, 1e-5, 99, NULL) == -1);
    REQUIRE(solver_solve(s, b, x, -1, 99, NULL) == -1 && solver_solve(s, b, x, NAN, 9, NULL) == -1);
    REQUIRE(solver_solve(s, b, x, 1e-5, -1, NULL) == -1 && !memcmp(x, zeros, sizeof x));
    ending[0] = solver_solve(s, b, x, 1e-5, 100000, ending + 1);
    fwrite(x, sizeof x, 1, stdout), fwrite(ending, sizeof ending, 1, stdout);
    solver_free(s), solver_free(NULL);
    return 0;
}
""")


def check_against_handle(folder, matrix, options, updatable=False, cpu="native", under=()):
    solver, sparse = adasketch.Solver(matrix, **options), scipy.sparse.issparse(matrix)
    solver.export(folder, cpu=cpu, updatable=updatable)
    scalar = {"f": "float", "d": "double"}.get(solver.dtype.char, "solver_complex")
    seed = np.random.default_rng(7).integers(2**64, dtype=np.uint64)
    (folder / "main.c").write_text(PROGRAM.substitute(scalar=scalar, seed=seed))
    run(folder, "gcc", "-std=c99", *STRICT, "main.c", "solver.o", "-lm", "-o", "main")

    rhs = (matrix @ np.cos(np.arange(matrix.shape[1]))).astype(solver.dtype)
    handle, x = solver.handle(7, updatable=updatable), np.zeros(matrix.shape[1], solver.dtype)
    values = 2 * (matrix.data if sparse else matrix)
    assert not updatable or adasketch.set_values(handle, values) == 0
    ending = adasketch.solve_into(handle, rhs, x, 1e-5, 100_000)
    written = run(folder, *under, folder / "main", given=rhs.tobytes() + values.tobytes())
    assert tuple(np.frombuffer(written[-16:], np.int64)) == ending and ending[0] <= 1
    slack = 0 if cpu == "native" else 1e-12  # another processor may lack fused operations
    assert_allclose(np.frombuffer(written[:-16], solver.dtype), x, rtol=0, atol=slack)


@numba.njit
def by_turns(view, stride):
    return (view.previous + stride[()]) % view.count


@numba.njit
def by_fourth_powers(losses, out):
    for i in range(len(out)):
        out[i] = losses[i] ** 2


GRID = scipy.sparse.csr_array(
    scipy.sparse.diags_array([-1, 3.0, -1.5], offsets=[-9, 0, 1], shape=(300, 300))
)
SPARSE = scipy.sparse.csr_array(A * (abs(A) > 0.8))
GRADED = np.linalg.qr(A)[0] * np.geomspace(1, 1e-9, 20) @ np.linalg.qr(A[:20])[0]
SKETCHES = adasketch.SketchAndProject(adasketch.sketches.gaussian(60, 4, 12, rng=0))
PLANS = [
    (A, {}, False),
    (A, {"method": "kaczmarz", "rule": "max_distance"}, True),
    (GRID, {}, True),
    *long(
        (A, {"weights": np.arange(60)}, True),
        (A, UNIFORM, False),
        (A, {"bounds": (0, np.inf)}, False),
        (A, {"l1": 0.5, "total": 1.0}, False),
        (A, {"memory_limit": 0}, False),
        (GRID, {}, False),
        (A.astype(np.float32), UNIFORM, False),
        (A.astype(np.float32), {}, True),
        ((1 + 2j) * A, {}, True),
        ((1 + 2j) * A, {"method": "kaczmarz", "rule": "capped"}, False),
        (((1 + 2j) * A).astype(np.complex64), {}, False),
        (1e200 * A, {"damp": 1e200}, False),
        (GRADED, {}, False),
        (SPARSE, {"bounds": (0, np.inf)}, True),
        (SPARSE, {"method": "coordinate_descent", "rule": "norm"}, True),
        (A, {"method": adasketch.Kaczmarz(4), "rule": "shuffled", "accelerate": True}, False),
        (A, {"method": SKETCHES, "rule": "proportional"}, False),
        (A, {"rule": adasketch.Quantile(0.9)}, False),
        (A, {"method": "kaczmarz", "rule": adasketch.Adaptive(by_fourth_powers)}, False),
        (A, {"method": "kaczmarz", "rule": "norm", "step": adasketch.Extended()}, False),
        (A, {"method": "kaczmarz", "rule": "norm", "step": adasketch.Momentum("adaptive")}, True),
        (A, {"method": "kaczmarz", "rule": adasketch.Pick(by_turns, np.array(7))}, False),
    ),
]


@pytest.mark.parametrize(("matrix", "options", "updatable"), PLANS)
def test_a_c_program_gets_the_x_of_solve_into(tmp_path, matrix, options, updatable):
    check_against_handle(tmp_path, matrix, options, updatable)


@pytest.mark.parametrize(
    ("matrix", "options", "updatable"),
    [(A, UNIFORM, False), *long((A, {"bounds": (0, np.inf)}, True), (GRID, {}, True))],
)
def test_it_is_clean_under_valgrind(tmp_path, matrix, options, updatable):
    valgrind = "valgrind", "-q", "--error-exitcode=9", "--leak-check=full", "--show-leak-kinds=all"
    check_against_handle(tmp_path, matrix, options, updatable, OLD_CPU, valgrind)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    runpy.run_path(str(EXAMPLES / "export.py"))["main"](folder)
    return folder


@pytest.mark.parametrize(
    "command",
    [
        ("gcc", *STRICT, EXAMPLES / "threads.c", "fit.o", "heat.o", "-lm", "-pthread"),
        ("g++", *STRICT, "-x", "c++", EXAMPLES / "threads.c", "-x", "none", "fit.o", "-pthread"),
        ("gfortran", "-std=f2008", "-Wall", "-Werror", EXAMPLES / "heat.f90", "heat.o"),
    ],
    ids=lambda command: command[0],
)
def test_example(exported, command):
    """The first also links a second export, which it does not use."""
    run(exported, *command, "-I.", "-o", command[0])
    assert float(run(exported, exported / command[0]).split()[-1]) < 1e-6


@pytest.mark.long
def test_complex_numbers_from_cpp_through_a_shared_library(tmp_path):
    adasketch.Solver(np.diag([1j, 2])).export(tmp_path, "z")
    (tmp_path / "main.cpp").write_text("""
        #include "z.h"
        int main() {
            std::complex<double> b[z_ROWS] = {{0, 3}, {0, 4}}, x[z_COLUMNS];
            return z_solve(z_create(0), b, x, 1e-9, 9, nullptr) || std::abs(x[0] - 3.0) > 1e-9;
        }
    """)
    run(tmp_path, "gcc", "-shared", "z.o", "-lm", "-Wl,--no-undefined", "-o", "libz.so")
    run(tmp_path, "g++", *STRICT, "main.cpp", tmp_path / "libz.so", "-o", "main")
    run(tmp_path, tmp_path / "main")


def test_a_program_that_traps_floating_point_faults_lives_on_a_singular_matrix(tmp_path):
    adasketch.Solver(scipy.sparse.eye_array(3)).export(tmp_path, updatable=True)
    (tmp_path / "main.c").write_text("""
        #define _GNU_SOURCE
        #include <fenv.h>
        #include "solver.h"
        int main(void) {
            double values[] = {1, 0, 4}, b[] = {1, 1, 1}, x[3] = {0};
            solver *s = solver_create(0);
            feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
            if (solver_set_values(s, values) || solver_solve(s, b, x, 1e-9, 99, 0) != 1) return 1;
            return fetestexcept(FE_ALL_EXCEPT) || !fegetexcept() || x[2] != 0.25;
        }
    """)
    run(tmp_path, "gcc", "main.c", "solver.o", "-lm", "-o", "main")
    run(tmp_path, tmp_path / "main")


def test_threads_share_the_set_up_and_a_workspace_is_not_stored(tmp_path):
    square = adasketch.gallery.gaussian(600, 600, rng=0).A
    adasketch.Solver(square, method="kaczmarz", rule="max_distance").export(tmp_path)
    first = (tmp_path / "solver.o").read_bytes()
    assert 2 * square.nbytes < len(first) < 2.1 * square.nbytes  # A and its Gram matrix
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include "solver.h"
        static size_t asked;
        void *__wrap_calloc(size_t count, size_t size) { asked += count * size; return NULL; }
        int main(void) { return solver_create(0) || printf("%zu", asked) < 0; }
    """)
    run(tmp_path, "gcc", "main.c", "solver.o", "-lm", "-Wl,--wrap=calloc", "-o", "main")
    assert 0 < int(run(tmp_path, tmp_path / "main")) < 0.05 * square.nbytes


@numba.njit
def allocating(losses, out):
    out[:] = np.sort(losses)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *[
            ({"name": name}, "C identifier")
            for name in ("2d", "a-b", "é", "", "int", "class", "../x")
        ],
        ({"name": None}, "must be strings"),
        *[({"cpu": cpu}, "cpu must be") for cpu in ("z80", "i386", "-h", "")],
        ({"updatable": "yes"}, "True or False"),
    ],
    ids=str,
)
def test_bad_options_are_refused_and_nothing_is_written(tmp_path, options, words, capfd):
    with pytest.raises((ValueError, TypeError), match=words):
        adasketch.Solver(A).export(tmp_path / "new", **options)
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


@pytest.mark.long
def test_what_cannot_be_exported_is_refused(tmp_path):
    huge = np.broadcast_to(np.float64(1), (8000, 5000))
    for matrix, options, words in (
        (huge, UNIFORM, "320 MB, and export takes at most 256 MB"),
        (A, {"rule": adasketch.AdaptiveBlocks(4)}, "nor AdaptiveBlocks"),
        (A, {"method": "kaczmarz", "rule": adasketch.Adaptive(allocating)}, "function allocating"),
    ):
        with pytest.raises(ValueError, match=words):
            adasketch.Solver(matrix, **options).export(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_header_of_the_users_own_is_not_overwritten(tmp_path):
    (tmp_path / "solver.h").write_text("mine")
    with pytest.raises(FileExistsError, match="not an earlier export"):
        adasketch.Solver(A).export(tmp_path)
    assert (tmp_path / "solver.h").read_text() == "mine"
    for _ in range(2):
        adasketch.Solver(A).export(tmp_path, "other")


def test_the_command(tmp_path, capsys):
    np.save(file := tmp_path / "A.npy", A)
    flags = ["export", str(file), "-o", str(tmp_path), "--lower", "0", "--updatable", "--name"]
    assert command_line([*flags, "fit"]) == 0 and "60 x 20" in capsys.readouterr().err
    assert "int fit_set_values(" in (tmp_path / "fit.h").read_text()
    assert command_line([*flags, "no good"]) == 2 and "C identifier" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A.npy", "fit.h", "fit.o"]
