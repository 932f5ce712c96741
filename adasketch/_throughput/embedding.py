"""A prepared solver inside other code: as a compiled handle, or as a preconditioner."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._direct.factors import Factor
from .._direct.orthogonal import orthogonal
from .._input.checks import Array
from .._input.storage import dense_rows
from .._planning import costs, named
from .._planning.planner import Planner
from .._planning.table import ITERATIONS, qr_cost
from .._run.iterative import NO_NORMS, IterativePlan
from .._run.prepared import Prepared, Request
from .._run.refinement import FactoredPlan
from .._sketching.workspace import all_records, new_iterates
from ..kernels.algebra.matrices import Dense
from ..kernels.algebra.triangles import Triangles
from ..kernels.driving.embedded import ByFactor, ByLoop, Halves, Handle
from ..kernels.driving.iterates import Equations
from ..kernels.state import COLUMNS, ROWS

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_WORTH_SWEEPS = 1000  # a handle cannot move on, so it takes a factor that costs up to so many
_SMALL = 200  # up to this order a dense inverse is as quick as any sparse factor


def _exportable(planner: Planner, plan: FactoredPlan) -> Factor | None:
    """Its factor if compiled code can run that, or else another that it can."""
    problem, facts, factor = planner.problem, planner.facts, plan.factor
    shape = problem.shape
    numbers = shape[factor.side != ROWS] * shape[factor.side == COLUMNS]
    fits = numbers * np.dtype(problem.double).itemsize <= problem.memory_limit
    # An explicit inverse of a tall A is large, and its rounding shows in the gradient.
    fits &= shape[factor.side == COLUMNS] <= shape[1] or factor.side == ROWS
    if factor.triangles or (fits and numbers <= max(4 * factor.solve_flops, _SMALL**2)):
        return factor
    remade = factor.remake() if factor.remake else None
    if remade is not None and remade.triangles:
        return remade
    if not planner.is_default:
        return factor
    affordable = qr_cost(facts, math.inf) <= _allowance(planner)
    return orthogonal(problem, False) if affordable else None


def _allowance(planner: Planner) -> float:
    return _WORTH_SWEEPS * planner.facts.solves * costs.sweep(planner.problem, 2) + 3 * costs.CALL


def _surest(planner: Planner) -> tuple[Prepared, Triangles | Dense | None]:
    """The one plan to run where there is no moving on, and its factor for compiled code."""
    if planner.is_default:
        plan = planner.default.factor_within(_allowance(planner))
    else:
        plan = planner.named(*[*named.choices(planner.facts, planner.options)][-1])
    if isinstance(plan, IterativePlan):
        return plan, None
    if isinstance(plan, FactoredPlan) and (factor := _exportable(planner, plan)):
        plan = FactoredPlan(plan.problem, factor, plan.method, plan.rule, plan.relaxation)
        if factor.triangles:
            return plan, factor.triangles
        if factor.root is not None:
            return plan, dense_rows(np.ascontiguousarray(factor.root()))
        identity = np.eye(plan.problem.shape[factor.side == COLUMNS], dtype=plan.problem.double)
        return plan, dense_rows(np.ascontiguousarray(factor.solve(identity)))
    last = ITERATIONS[-1]
    return planner.named(last.method, last.rule, last.accelerate), None


def make_handle(planner: Planner, dtype: np.dtype[Any], seeds: Array) -> Handle:
    rule = planner.options.rule
    if not planner.problem.stored or (rule is not None and (rule._in_blocks or rule._by_sums)):
        raise ValueError(
            "compiled code can run neither an operator nor AdaptiveBlocks nor SIRT; use "
            "Solver.solve, or a stored A under another rule"
        )
    if planner.bounded is not None and planner.bounded.is_exact_within(_WORTH_SWEEPS):
        return planner.bounded.exact().new_handle()
    plan, inverse = planner.once("handle", _surest, planner)
    if isinstance(plan, IterativePlan):
        iterates, records, corrections, loop = plan.new_workspace(dtype, 1)
        records.runs["random"] = seeds
        return Handle(
            plan.equations, iterates, records, ByLoop(plan.sketching, NO_NORMS, corrections, loop)
        )
    assert isinstance(plan, FactoredPlan) and inverse is not None
    problem, side = plan.problem, plan.factor.side
    iterates, size = new_iterates(problem, dtype, 1), problem.shape[side != ROWS]
    solved, work = np.empty((1, size), iterates.x.dtype), np.empty(size, iterates.x.dtype)
    equations = Equations(problem.matrix, problem.exponent, problem.damp, planner.options.bounds, 0)
    halves = None
    if plan.factor.root is not None and isinstance(inverse, Dense):
        halves = Halves(inverse, np.empty((1, inverse.width), solved.dtype))
    way = ByFactor(side, halves or inverse, solved, work, plan.limits, plan.relaxation)
    return Handle(equations, iterates, all_records(1), way)


def make_preconditioner(
    planner: Planner, dtype: np.dtype[Any], sweeps: int, roots: Array | None
) -> "LinearOperator":
    from scipy.sparse.linalg import LinearOperator

    if planner.options.bounds.size:
        raise ValueError("a preconditioner must be linear; use a Solver without bounds")
    with np.errstate(all="ignore"):
        plan = planner.symmetric_sweeps()
    steps = 2 * sweeps * plan.count

    def apply(vector: Array) -> Array:
        held = np.result_type(dtype, np.complex64) if vector.dtype.kind == "c" else dtype
        request = Request(0.0, 0.0, False, False, steps, held)
        with np.errstate(all="ignore"):
            b = vector.ravel() if roots is None else roots * vector.ravel()
            return plan.run(b, None, request, lambda: vector).x

    return LinearOperator(planner.problem.shape[::-1], apply, dtype=dtype)
