"""Every code sample and example runs, and every link leads somewhere."""

import doctest
import re
import runpy

import numpy as np
import pytest
from support import ROOT

import adasketch
from adasketch import _operators, _solver, sklearn

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    for sample in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if "mpi4py" in sample:
            pytest.importorskip("mpi4py")
        exec(compile(sample, page.name, "exec"), names)


@pytest.mark.parametrize(
    "module", [adasketch, _solver, _operators, sklearn], ids=lambda module: module.__name__
)
def test_docstrings(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


@pytest.mark.parametrize("name", ["batch", "time_stepper", "c_callback"])
def test_example(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) < 1e-6


def test_kernel_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "kernel_regression.py"))["main"](1500)
    assert int(re.search(r"(\d+)%", capsys.readouterr().out)[1]) < 50


def test_unmixing_example(capsys, tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "unmixing.py"))
    example["main"](["--out", str(tmp_path / "scene.png")])
    assert float(capsys.readouterr().out.split()[-1]) < 0.02
    files = [str(tmp_path / name) for name in ("image.npy", "library.npy")]
    for file, array in zip(files, example["scene"](12), strict=False):
        np.save(file, array)
    example["main"]([*files, "--out", str(tmp_path / "own.png")])
    assert "All 144 right-hand sides converged" in capsys.readouterr().out
    assert all((tmp_path / name).stat().st_size for name in ("scene.png", "own.png"))
