"""Faults of the process and its surroundings, tried for real."""

import ast
import os
import shutil
import signal
import sys
import time

import pytest
from support import ROOT, output_of, run_python, start_python

COUNTING = """
    import numpy as np
    from numba.core import event
    compiled = event.RecordingListener()
    event.register("numba:compile", compiled)
"""
# The smallest kernel stands for all: they share one cache.
SQUARES = (
    COUNTING
    + """
    from adasketch.kernels.driving.distributed import length
    print(round(length(np.array([3.0, 4.0])) ** 2, 9), len(compiled.buffer) > 0)
"""
)


@pytest.fixture
def installed(tmp_path):
    """A copy of the package, with nothing cached."""
    ignore = shutil.ignore_patterns("__pycache__", "kernels")
    shutil.copytree(ROOT / "adasketch", tmp_path / "adasketch", ignore=ignore)
    shutil.copytree(ROOT / "kernels", tmp_path / "adasketch/kernels", ignore=ignore)
    return tmp_path


def test_cold_starts_at_once_then_a_damaged_cache_then_an_edited_kernel(installed):
    def run():
        return run_python(SQUARES, installed, NUMBA_CACHE_DIR="")

    racing = [start_python(SQUARES, installed, NUMBA_CACHE_DIR="") for _ in range(2)]
    assert [output_of(process).split()[0] for process in racing] == ["25.0"] * 2
    assert run() == "25.0 False"
    (cached,) = installed.rglob("*.kernel")
    content = cached.read_bytes()
    middle = len(content) // 3
    for damaged in content[:middle], content[:middle] + bytes(64) + content[middle + 64 :]:
        cached.write_bytes(damaged + b"x")
        assert run() == "25.0 True"
    # The edit is to a callee, in another file than the cached function's.
    source = installed / "adasketch/kernels/algebra/vectors.py"
    source.write_text(source.read_text().replace("return left.real *", "return 2 * left.real *"))
    assert run() == "50.0 True"
    assert len(list(installed.rglob("*.kernel"))) == 1


def test_a_clone_whose_link_became_a_text_file(installed):
    (installed / "adasketch/kernels").rename(installed / "kernels")
    (installed / "adasketch/kernels").write_text("../kernels")
    code = """
        import adasketch, adasketch.kernels.loop as loop, os
        print(adasketch.solve([[4.0]], [6.0]).x[0], os.path.relpath(loop.__file__))
    """
    assert run_python(code, installed).split() == ["1.5", os.path.join("kernels", "loop.py")]


def test_an_edit_to_a_part_outside_the_kernels_is_noticed(installed):
    outside = """
from typing import NamedTuple
from adasketch.kernels.loop import pick

class Mine(NamedTuple):
    fold: None

@pick.register(Mine)
def _pick(rule, system, run):
    return {}
"""
    code = """
        import numpy as np, mine
        from adasketch.kernels import state
        from adasketch.kernels.driving.picks import Unseen, draw_picks
        from adasketch.kernels.residuals.layouts import Singles
        picks = np.zeros(1, np.int64)
        draw_picks(mine.Mine(None), Unseen(Singles(99)), state.new_records(state.Run, 1), picks)
        print(picks[0])
    """
    for row in "3", "14":
        (installed / "mine.py").write_text(outside.format(row))
        assert run_python(code, installed, NUMBA_CACHE_DIR="") == row


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX paths")
def test_nowhere_to_write(installed):
    """A file stands where each cache folder would go, which stops root too."""
    for folder in installed.glob("adasketch/**/"):
        (folder / "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    assert run_python(SQUARES, installed, **nowhere) == "25.0 True"


BEGIN = """
    import numpy as np
    from adasketch._problem.stored import StoredProblem
    from adasketch._sketching.workspace import workspace_for
    from adasketch.kernels import state
    from adasketch.kernels.driving.panels import solve_panel
    from adasketch.kernels.toolchain.handles import Handle
    from adasketch.kernels.toolchain.numba_private import FAMILIAR

    problem = StoredProblem(np.eye(2))
    handle = Handle(workspace_for(problem, problem.limits(), problem.dtype), {})
    b = np.array([[3.0, 4]])
    panel = b, np.full((1, 2), np.nan), state.new_records(state.Report, 1)  # it ends as it begins
    solve_panel(handle, state.Tolerances(1e-8, 0.0, 1, True, False, False), *panel, 0, 0, 0.0)
    print(state.read(handle.shared.records.tasks).reference, FAMILIAR)
"""
# Numba's own module, edited as it is imported.
EDITED_NUMBA = """
    import importlib.machinery, re
    Loader = importlib.machinery.SourceFileLoader
    get_code = Loader.get_code

    def get_edited(self, name):
        if name != {0!r}:
            return get_code(self, name)
        source, count = re.subn({1!r}, {2!r}, self.get_source(name))
        assert count
        return compile(source, self.path, "exec")

    Loader.get_code = get_edited
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "change",
    [
        EDITED_NUMBA.format("numba.core.codegen", r"\b_finalized", "_done"),
        EDITED_NUMBA.format("numba.core.codegen", "_ensure_finalized", "_finish"),
        EDITED_NUMBA.format("numba.core.caching", r"load\((self, )?key\)", r"load(\1key, more=0)"),
        "\n    import numba; numba.__version__ = '0.99.0'\n",
    ],
    ids=["_finalized", "_ensure_finalized", "load", "version"],
)
def test_an_unfamiliar_numba_is_used_plainly(installed, change):
    assert run_python(change + BEGIN, installed, NUMBA_CACHE_DIR="") == "5.0 False"
    assert list(installed.rglob("*.nbc")) and not list(installed.rglob("*.kernel"))


@pytest.mark.long
def test_an_edit_to_a_zipped_package_is_noticed(installed, tmp_path_factory):
    folder, source = (
        tmp_path_factory.mktemp("zip"),
        installed / "adasketch/kernels/algebra/vectors.py",
    )

    def run():
        archive = shutil.make_archive(folder / "package", "zip", installed)
        homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(folder))
        return run_python(SQUARES, folder, PYTHONPATH=archive, **homes).split()[0]

    assert run() == "25.0"
    source.write_text(source.read_text().replace("return left.real *", "return 2 * left.real *"))
    assert run() == "50.0"


def test_compiling_is_announced_once_and_loading_is_not(installed):
    code = """
    import logging, sys, numba
    logging.getLogger("adasketch").addHandler(logging.StreamHandler(sys.stdout))
    from adasketch.kernels.driving.distributed import length
    numba.njit(lambda: 0)()
    print("mine")
    length(np.ones(2)), length(np.ones(2, complex))
    """
    first, second = (run_python(COUNTING + code, installed, NUMBA_CACHE_DIR="") for _ in range(2))
    assert first.startswith("mine\ncompiling") and first.count("adasketch warmup") == 1
    assert second == "mine"


def test_no_compiled_function_is_only_a_docstring():
    """Under NUMBA_DEBUGINFO=1, Numba fails on one. CI solves under that setting."""
    for path in (ROOT / "kernels").rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef):
                assert len(node.body) > bool(ast.get_docstring(node)), node.name


def test_nothing_compiles_at_import_or_twice():
    code = """
    from adasketch import *
    print(len(compiled.buffer))
    A, b = np.array([[2.0, 1], [1, 3]]), np.ones(2)
    solve(A, b, rule="capped")
    first = len(compiled.buffer)
    A.flags.writeable = False
    for k in range(1, 1000):
        numbers = {"rtol": 1 / k, "atol": k % 2, "maxiter": 10**4 + k, "damp": k % 3, "rng": k}
        solve(A if k % 2 else A.T, b, rule=Capped(1 / k), relaxation=1 + 0.1 / k, **numbers)
    print(first, len(compiled.buffer) - first)
    """
    assert run_python(COUNTING + code).split()[::2] == ["0", "0"]
    assert run_python(COUNTING + code).split() == ["0", "0", "0"]


def test_small_solves_work_without_the_compiler():
    code = """
        import numpy as np, scipy.sparse, adasketch
        from adasketch._rules import RULES

        A = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 5], [1, 1, 1], [2, 0, -1]])
        x, square = np.arange(1.0, 4), A[:3]
        plans = [(A, {}), (A.T @ A, {}), (1j * A, {}), (A, {"bounds": (0, 9)})]
        plans += [(A, {"memory_limit": 0}), (A, {"rule": adasketch.Quantile(1)})]
        plans += [(A, {"rule": rule}) for rule in (*RULES, adasketch.Sampled(2))]
        plans += [(A, {"method": adasketch.Kaczmarz(2)}), (square, {"method": "gauss_seidel"})]
        plans += [(A, {"rule": adasketch.Adaptive(lambda losses, out: np.copyto(out, losses))})]
        for matrix, options in plans:
            for held in matrix, scipy.sparse.csr_array(matrix):
                result = adasketch.solve(held, matrix @ x, rng=0, **options)
                assert result.converged and np.allclose(result.x, x), options
        print(adasketch.solve_into(adasketch.Solver(A).handle(), A @ x, np.zeros(3), 1e-8, 9)[0])
    """
    assert run_python(code, NUMBA_DISABLE_JIT="1") == "0"


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.parametrize("b", ["b", "np.c_[b, b, b]"])
def test_ctrl_c_ends_an_endless_solve_and_the_solver_lives_on(b):
    code = f"""
        import signal, numpy as np, adasketch
        signal.signal(signal.SIGINT, signal.default_int_handler)
        A, b, x = adasketch.gallery.gaussian(60, 20, rng=0)
        solver = adasketch.Solver(A, method="kaczmarz", rule="max_distance")
        before = solver.solve(b).x
        try:
            print("started", flush=True)
            solver.solve({b} + 1, rtol=0, maxiter=10**15, workers=2)
        except KeyboardInterrupt:
            print("interrupted", flush=True)
        print(np.array_equal(solver.solve(b).x, before))
    """
    process = start_python(code)
    assert process.stdout.readline() == "started\n"
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert output_of(process, timeout=30).split() == ["interrupted", "True"]
