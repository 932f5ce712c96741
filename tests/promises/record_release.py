"""Record what a release promises: its signatures, and pickles that it wrote.

Run it with that release importable, and commit the folder that it fills:

    python tests/promises/record_release.py tests/promises/format_1
"""

import dataclasses
import inspect
import json
import pickle
import sys
from pathlib import Path

import numba
import numpy as np
import scipy.sparse

import adasketch

MODULES = "gallery", "io", "mpi", "plot", "sketches", "theory"
A = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 5], [1, 1, 1], [2, 0, -1], [1, -2, 1]])
X = np.array([1.0, 2, 3])


def public_callables():
    found = {name: getattr(adasketch, name) for name in adasketch.__all__}
    for module in MODULES:
        for name, value in vars(getattr(adasketch, module)).items():
            home = getattr(value, "__module__", "")
            if not name.startswith("_") and home.startswith(f"adasketch.{module}"):
                found[f"{module}.{name}"] = value
    for name in "solve", "handle", "as_preconditioner":
        found[f"Solver.{name}"] = getattr(adasketch.Solver, name)
    skipped = "Status", "ConvergenceWarning", "ScalingWarning", "__version__"
    return {name: value for name, value in found.items() if name not in skipped}


def parameters_of(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def solvers():
    @numba.njit
    def by_loss(losses, out):
        for i in range(len(out)):
            out[i] = losses[i]

    names = "max_distance proportional capped uniform norm cyclic shuffled symmetric simultaneous"
    rules = [
        *names.split(),
        adasketch.Capped(0.25, np.arange(1.0, 7)),
        adasketch.Fixed(np.arange(1.0, 7)),
        adasketch.Sampled(2),
        adasketch.Quantile(1.0),
        adasketch.Simultaneous("norm"),
    ]
    methods = [
        "coordinate_descent",
        adasketch.Kaczmarz(2),
        adasketch.Kaczmarz(blocks=[[0, 1, 2], [2, 3, 4, 5]]),
        adasketch.CoordinateDescent(3),
        adasketch.SketchAndProject(list(np.eye(6)), np.arange(1.0, 4)),
    ]
    plain = [adasketch.Solver(A, method="kaczmarz", rule=rule) for rule in rules]
    plain += [adasketch.Solver(A, method=method, rule="cyclic") for method in methods]
    plain += [
        adasketch.Solver(A),
        adasketch.Solver(scipy.sparse.csr_array(A), memory_limit=10**6),
        adasketch.Solver(A, bounds=(0, 9), relaxation=1.2),
        adasketch.Solver(A, damp=1e-9, accelerate=True),
    ]
    definite = [
        adasketch.Solver(A[:3], method=method)
        for method in ("gauss_seidel", adasketch.GaussSeidel(2))
    ]
    adaptive = adasketch.Solver(A, method="kaczmarz", rule=adasketch.Adaptive(by_loss))
    return plain + definite, adaptive


def main(folder):
    folder.mkdir(exist_ok=True)
    signatures = {name: parameters_of(value) for name, value in public_callables().items()}
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures.items())
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    options = {"method": adasketch.Kaczmarz(2), "rule": adasketch.Capped(0.25), "rng": 0}
    results = [
        adasketch.solve(A, A @ X, record=1, x_true=X, **options),
        adasketch.solve(A, np.c_[A @ X, A @ X]),
    ]
    plain, adaptive = solvers()
    stored = {
        "solvers": [(repr(solver), solver) for solver in plain],
        "adaptive": adaptive,
        "results": [(dataclasses.asdict(result), result) for result in results],
    }
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
