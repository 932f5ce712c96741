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
from record_release import A, X, parameters_of

import adasketch

RELEASE = Path(__file__).parent / "format_1"
SIGNATURES = json.loads((RELEASE / "signatures.json").read_text())


class AnyNumPy(pickle.Unpickler):
    """The pickles hold arrays of NumPy 2, whose modules have other names in NumPy 1."""

    def find_class(self, module, name):
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def load(name):
    with (RELEASE / f"{name}.pickle").open("rb") as file:
        return AnyNumPy(file).load()


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_binds(name):
    then, now = SIGNATURES[name], parameters_of(operator.attrgetter(name)(adasketch))
    positional = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(each in now for each in then)
    assert all(each[2] is not None for each in now if each not in then)


def test_stored_solvers_solve_under_their_own_options():
    stored = load("solvers")
    assert len(stored) == 25
    for description, solver in stored:
        result = solver.solve((A @ X)[: solver.shape[0]], rng=0)
        assert repr(solver) == description and result.converged
        assert_allclose(result.x, X, rtol=1e-6)
    bounded = stored[21][1]
    assert not bounded.solve(-A @ X).x.any()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds Python 3.11's bytecode")
def test_a_stored_solver_keeps_the_users_rule():
    assert_allclose(load("adaptive").solve(A @ X, rng=0).x, X, rtol=1e-6)


def test_stored_results_are_whole():
    (watched_fields, watched), (batch_fields, batch) = load("results")
    for fields, result in (watched_fields, watched), (batch_fields, batch):
        assert_equal({name: dataclasses.asdict(result)[name] for name in fields}, fields)
    assert watched.status is adasketch.Status.SOLVED and watched.history.squared_error[0] == 14
    assert "Capped(theta=0.25" in str(watched.plan) and "Solved" in repr(watched)
    for plan in watched.plan, batch.plan:
        options = {"method": plan.method, "rule": plan.rule, "accelerate": plan.accelerate}
        assert_allclose(adasketch.solve(A, A @ X, **options).x, X, rtol=1e-6)
