"""A prepared solver inside other code: as a compiled handle, or as a preconditioner."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.checks import Array
from .._planning.planner import Planner
from .._run.iterative import Request, new_iterates, run_plans
from .._run.watchers import answer
from .._sketching.workspace import new_engine, new_exchange
from ..kernels.driving.embedded import Handle

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def make_handle(planner: Planner, dtype: np.dtype[Any], seeds: Array) -> Handle:
    stage = planner.surest()
    iterates = new_iterates(planner.operand, dtype, 1)
    engine, exchange = (
        new_engine(stage, dtype.kind == "c"),
        new_exchange(stage, iterates.x.dtype, 1),
    )
    exchange.runs["random"] = seeds
    # There is no other plan to move on to.
    engine = engine._replace(pace=engine.pace._replace(budget=np.inf))
    return Handle(stage.equations, stage.frame, iterates, exchange, engine)


def make_preconditioner(planner: Planner, dtype: np.dtype[Any], sweeps: int) -> "LinearOperator":
    from scipy.sparse.linalg import LinearOperator

    if planner.options.bounds.size:
        raise ValueError("a preconditioner must be linear; use a Solver without bounds")
    stage = planner.symmetric_sweeps()
    steps = 2 * sweeps * stage.sketches.count

    def apply(vector: Array) -> Array:
        held = np.result_type(dtype, np.complex64) if vector.dtype.kind == "c" else dtype
        iterates = new_iterates(planner.operand, held, 1)
        request = Request(0.0, False, 0.0, steps, held)
        return answer(
            iterates, run_plans([stage], iterates, vector.ravel(), None, None, request)[1]
        )

    return LinearOperator(planner.operand.shape[::-1], apply, dtype=dtype)
