"""What was released keeps working: its signatures, and the pickles that it wrote."""

import dataclasses
import json
import operator
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from record_release import POINTS, TARGETS, A, X, flags_of, parameters_of

import adasketch

HERE = Path(__file__).parent
RELEASES = "format_1", "format_2"
SIGNATURES = {
    (release, name): parameters
    for release in RELEASES
    for name, parameters in json.loads((HERE / release / "signatures.json").read_text()).items()
}
FLAGS = json.loads((HERE / "format_2/flags.json").read_text())
each_release = pytest.mark.parametrize("release", RELEASES)


class AnyNumPy(pickle.Unpickler):
    """The pickles hold arrays of NumPy 2, whose modules have other names in NumPy 1."""

    def find_class(self, module, name):
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def load(release, name):
    with (HERE / release / f"{name}.pickle").open("rb") as file:
        return AnyNumPy(file).load()


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_a_released_call_still_binds(release, name):
    then, now = SIGNATURES[release, name], parameters_of(operator.attrgetter(name)(adasketch))
    positional = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(each in now for each in then)
    assert all(each[2] is not None for each in now if each not in then)


@pytest.mark.parametrize("command", FLAGS)
def test_a_released_flag_is_still_there(command):
    assert FLAGS[command] and set(FLAGS[command]) <= set(flags_of(command))


@each_release
def test_stored_solvers_solve_under_their_own_options(release):
    stored = load(release, "solvers")
    assert len(stored) == 25
    for description, solver in stored:
        result = solver.solve((A @ X)[: solver.shape[0]], rng=0)
        assert repr(solver) == description and result.converged
        assert_allclose(result.x, X, rtol=1e-6)
    bounded = stored[21][1]
    assert not bounded.solve(-A @ X).x.any()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds Python 3.11's bytecode")
@each_release
def test_a_stored_solver_keeps_the_users_rule(release):
    assert_allclose(load(release, "adaptive").solve(A @ X, rng=0).x, X, rtol=1e-6)


def recorded_part(value, recorded):
    """Without the fields that a later release has added, at any depth."""
    if not isinstance(recorded, dict):
        return value
    return {name: recorded_part(value[name], recorded[name]) for name in recorded}


@each_release
def test_stored_results_are_whole(release):
    (watched_fields, watched), (batch_fields, batch) = load(release, "results")
    for fields, result in (watched_fields, watched), (batch_fields, batch):
        assert_equal(recorded_part(dataclasses.asdict(result), fields), fields)
    assert watched.status is adasketch.Status.SOLVED and watched.history.squared_error[0] == 14
    assert "Capped(theta=0.25" in str(watched.plan) and "Solved" in repr(watched)
    for plan in watched.plan, batch.plan:
        options = {"method": plan.method, "rule": plan.rule, "accelerate": plan.accelerate}
        assert_allclose(adasketch.solve(A, A @ X, **options).x, X, rtol=1e-6)


def test_stored_solvers_keep_their_weights_blocks_and_kernels():
    stored = load("format_2", "answers")
    assert len(stored) == 13
    for solver, b, options, x in stored:
        assert_allclose(solver.solve(b, **options).x, x, rtol=1e-9, atol=1e-12)


def test_stored_kernel_matrices_keep_their_entries():
    stored = load("format_2", "kernel_matrices")
    assert len(stored) == 4
    for matrix, entries, predictions in stored:
        assert_allclose(matrix @ np.eye(12), entries, rtol=1e-12)
        assert_allclose(matrix.predict(POINTS[:3] + 0.1, TARGETS), predictions, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # of another scikit-learn
def test_stored_estimators_predict_as_they_did():
    stored = load("format_2", "estimators")
    assert len(stored) == 2
    for model, parameters, predictions in stored:
        assert parameters.items() <= model.get_params().items()
        assert_allclose(model.predict(POINTS + 0.1), predictions, rtol=1e-12)
