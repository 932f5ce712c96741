"""Record what a release promises: its signatures, and pickles that it wrote.

Run it with that release importable, and commit the folder that it fills:

    python tests/promises/record_release.py tests/promises/format_2

format_1 is commit 7f82e31, and format_2 is commit 5f3ca10. Each was written by this script as it
stood then, and is never written again. The pickle of a rule's function holds this file's path, so
check that it shows nothing of your machine.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import re
import sys
from pathlib import Path

import numba
import numpy as np
import scipy.sparse

import adasketch
from adasketch._cli import main as command_line

MODULES = "gallery", "io", "mpi", "plot", "sketches", "sklearn", "theory"
MEMBERS = {
    "Solver": ("solve", "handle", "as_preconditioner"),
    "KernelMatrix": ("predict",),
    "sklearn.KernelRidge": ("fit", "predict"),
}
COMMANDS = "solve", "compare", "demo", "warmup"
A = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 5], [1, 1, 1], [2, 0, -1], [1, -2, 1]])
X = np.array([1.0, 2, 3])
NOISY = A @ X + np.array([0.3, -0.2, 0.1, 0.4, -0.1, 0.2])
POINTS = np.c_[np.sin(np.arange(12.0)), np.cos(3 * np.arange(12.0))]
TARGETS = np.c_[POINTS.sum(axis=1), POINTS.prod(axis=1)]


def public_callables():
    found = {name: getattr(adasketch, name) for name in adasketch.__all__}
    for module in MODULES:
        names = vars(getattr(adasketch, module))
        for name in names.get("__all__", names):
            value = names[name]
            home = getattr(value, "__module__", "")
            if not name.startswith("_") and home.startswith(f"adasketch.{module}"):
                found[f"{module}.{name}"] = value
    for owner, names in MEMBERS.items():
        found |= {f"{owner}.{name}": getattr(found[owner], name) for name in names}
    skipped = "Status", "ConvergenceWarning", "ScalingWarning", "__version__"
    return {name: value for name, value in found.items() if name not in skipped}


def parameters_of(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def flags_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        command_line([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text.getvalue())))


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


def kernel_matrices():
    return [
        adasketch.KernelMatrix(POINTS, "rbf", 0.7, ridge=0.1),
        adasketch.KernelMatrix(POINTS, "matern12", [0.5, 2.0], ridge=np.linspace(0.1, 1, 12)),
        adasketch.KernelMatrix(POINTS + 1e6, "matern32"),
        adasketch.KernelMatrix(POINTS, "matern52", 1.5, ridge=1e-2),
    ]


def answers():
    """Solvers whose options change x: each with a b, the options on it, and the x that it gave."""
    weights, sirt = np.array([1.0, 9, 0, 2, 0.5, 4]), adasketch.Simultaneous("sirt")
    blocks, few_steps = adasketch.AdaptiveBlocks(2, "max_distance", 1), {"rtol": 0, "maxiter": 1}
    cases = [
        (adasketch.Solver(A, weights=weights), NOISY, {}),
        (adasketch.Solver(scipy.sparse.csc_array(A), weights=weights, damp=0.5), NOISY, {}),
        (adasketch.Solver(A, weights=weights, bounds=([0, 0, 0], [9, 1.5, 9])), NOISY, {}),
        (adasketch.Solver(A, method="coordinate_descent", rule=blocks), NOISY, few_steps),
        (adasketch.Solver(A, rule=sirt, relaxation=1.5, bounds=(0, 2)), NOISY, {"sweeps": 3}),
    ]
    for matrix in kernel_matrices():
        cases.append((adasketch.Solver(matrix), TARGETS[:, 0], {}))
        named = adasketch.Solver(matrix, method="gauss_seidel", rule=blocks)
        cases.append((named, TARGETS[:, 0], few_steps))
    return [(solver, b, options, solver.solve(b, **options).x) for solver, b, options in cases]


def kernel_models():
    """Each with what it gave."""
    from adasketch.sklearn import KernelRidge

    matrices = [
        (matrix, matrix @ np.eye(12), matrix.predict(POINTS[:3] + 0.1, TARGETS))
        for matrix in kernel_matrices()
    ]
    fitted = [
        KernelRidge(0.1).fit(POINTS, TARGETS[:, 0]),
        KernelRidge([0.1, 2], kernel="matern32", gamma=0.3).fit(POINTS, TARGETS, np.arange(12)),
    ]
    return matrices, [(model, model.get_params(), model.predict(POINTS + 0.1)) for model in fitted]


def write_json(path, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(folder):
    folder.mkdir(exist_ok=True)
    signatures = {name: parameters_of(value) for name, value in public_callables().items()}
    write_json(folder / "signatures.json", signatures)
    write_json(folder / "flags.json", {command: flags_of(command) for command in COMMANDS})
    options = {"method": adasketch.Kaczmarz(2), "rule": adasketch.Capped(0.25), "rng": 0}
    results = [
        adasketch.solve(A, A @ X, record=1, x_true=X, **options),
        adasketch.solve(A, np.c_[A @ X, A @ X]),
    ]
    plain, adaptive = solvers()
    matrices, estimators = kernel_models()
    stored = {
        "solvers": [(repr(solver), solver) for solver in plain],
        "adaptive": adaptive,
        "results": [(dataclasses.asdict(result), result) for result in results],
        "answers": answers(),
        "kernel_matrices": matrices,
        "estimators": estimators,
    }
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
