"""x is measured in compiled code and in NumPy. The two must see the same evidence."""

import numba
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import long

from adasketch._planning.combinations import check_setup
from adasketch._planning.options import Setup
from adasketch._problem.iterate import Iterate
from adasketch._problem.request import Request
from adasketch._sketching.workspace import workspace_for
from adasketch.kernels.algebra.matrices import multiply
from adasketch.kernels.driving import measuring
from adasketch.kernels.driving.iterates import begin, load, with_matrix


@numba.njit
def compiled_evidence(shared, equations, norms, tolerances, b, x):
    load(shared, 0, b, x)
    begin(shared, 0, tolerances)
    iterates, records = shared.iterates, shared.records
    task = records.tasks[0]
    measuring.measure(equations, iterates, records)
    measuring.set_tolerance(task, True, task.plain_residual)
    measuring.measure_misfit(equations, norms, iterates, task, 0, True)
    task.misfit = max(task.misfit, measuring.peak_misfit_of(norms, iterates, 0))
    multiply(equations.matrix, True, iterates.residuals, iterates.gradients, iterates.wanted)
    return measuring.weigh(equations, iterates, task, 0, True), task.tolerance


SETUPS = {
    "plain": Setup(),
    "damp": Setup(damp=0.7),
    "weights": Setup(weights=np.geomspace(1, 1e4, 9)),
    "bounds": Setup(bounds=(-0.3, 0.4)),
}


@pytest.mark.parametrize("size", [1.0, 1e200], ids=["ordinary", "huge"])
@pytest.mark.parametrize(
    "storage", [np.array, *long(scipy.sparse.csr_array)], ids=["dense", "sparse"]
)
@pytest.mark.parametrize("setup", SETUPS)
def test_both_see_the_same_evidence(setup, storage, size):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((9, 5)) * np.geomspace(1, 100, 5), size * rng.standard_normal(9)
    problem, _ = check_setup(
        storage(size * A), SETUPS[setup]._replace(damp=size * SETUPS[setup].damp)
    )
    with np.errstate(all="ignore"):
        problem.survey()
    b, x = problem.weigh(b), rng.standard_normal(5)
    # So loose a tolerance is met, and every piece of evidence is then wanted.
    request = Request(rtol=1e6, atol=0.0, maxiter=1, dtype=b.dtype, to_rounding_level=True)

    ours = Iterate(problem, b, x, request, np.sqrt(problem.column_squares))
    seen = ours.evidence(ours.gradient(), max(ours.misfit(), ours.peak_misfit()))

    shared = workspace_for(problem, problem.limits(), b.dtype)
    shared.iterates.column_squares[:] = problem.squares(True)
    equations = with_matrix(shared.equations, problem.matrix)
    theirs, tolerance = compiled_evidence(
        shared, equations, problem.norms, request.tolerances, b, x
    )
    unit = shared.records.tasks["b_unit"][0] / ours.b_unit
    assert_allclose(np.multiply(theirs, [unit, 1, unit, unit, unit, unit]), seen, rtol=1e-12)
    assert tolerance * unit == pytest.approx(ours.tolerance) and np.isfinite(seen).all()
