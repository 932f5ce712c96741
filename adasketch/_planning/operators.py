"""What runs on an A that is not stored."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._adaptive.grams import Hermitian, Normal
from .._adaptive.low_rank import LowRank, beyond_ridge
from .._adaptive.rows import AveragedSteps, RowSteps
from .._adaptive.steps import ConjugateSteps, Steps
from .._input.checks import Array
from .._methods import METHODS
from .._problem.problem import Problem
from .._problem.unstored import UnstoredProblem
from .._result import Plan
from .._rules import AdaptiveBlocks, Rule, Site, name_of
from .._run.cgls import CglsPlan
from .._run.lookout import Lookout
from .._run.prepared import Seeds
from .._run.stepped import SteppedPlan
from ..kernels.driving.picks import Unseen, draw_picks
from ..kernels.residuals.layouts import Singles
from ..kernels.state import Run, new_records
from . import blocks, costs

_WORTH_STORING = 1000  # the order up to which a definite operator is formed and factored
# A larger block spreads the pass over F, but its own Gram matrix costs more.
_BLOCKS, _LEAST_BLOCK, _USUAL_BLOCK, _LARGEST_BLOCK = 25, 32, 200, 1024
_PATIENCE = 150  # sweeps; an operator was given to save memory, so it is stored as a last resort
# A LinearOperator is stored by a product for each column, once that adds only a fifth to them.
_SWEEPS_A_COLUMN, _SPARE_SWEEPS = 2.5, 20
_MOST_RANK = 1500  # blocks pay for F at every step
_CG_WINS = 10  # the κ left by F, up to which CG is quicker if a pass uses each entry twice
_SLOW_TWINS = 30  # sweeps for each factor of e that they would cost the blocks


def lookout(problem: UnstoredProblem, count: int) -> Lookout:
    """It leaves off iterating where the operator had better be stored and factored."""
    fits, short = problem.can_be_stored, min(problem.shape)
    if not problem.has_rows:
        most = _SWEEPS_A_COLUMN * short + _SPARE_SWEEPS if fits else math.inf
        return Lookout(lambda _: False, lambda: fits, count, most)
    patience = max(_PATIENCE, costs.dense_cholesky(short) / costs.sweep(problem, 1))
    return Lookout(lambda sweeps: fits and sweeps > patience, lambda: fits, count)


def is_worth_storing(problem: UnstoredProblem) -> bool:
    """The default stores a `RowOperator` that fits, unless blocks or CG will need few passes."""
    suits_blocks = problem.hermitian_diagonal is not None and not problem.damp
    suits_blocks &= problem.constraint is None and problem.shape[0] > _WORTH_STORING
    return problem.has_rows and problem.can_be_stored and not suits_blocks


def default_plans(problem: UnstoredProblem) -> list[Callable[[], SteppedPlan]]:
    """In the order of trying. Blocks need the fewest passes, but do not keep the least norm."""
    if problem.hermitian_diagonal is None or problem.damp:
        return [lambda: CglsPlan(problem)]
    gram, source = Hermitian(problem), problem.source
    quick = gram.in_single()
    low_rank = blocks.default_low_rank(quick, _MOST_RANK)
    rank = len(low_rank.pivots)
    plans: list[Callable[[], SteppedPlan]] = [lambda: blocks.preconditioned(gram, low_rank)]
    if source._is_regular and not _suits_cg(gram, low_rank, source._repeated()):
        room = problem.memory_limit / 4 / blocks.bytes_a_vector(gram)
        size = min(
            _LARGEST_BLOCK, max(problem.shape[0] / _BLOCKS, _USUAL_BLOCK), max(room, _LEAST_BLOCK)
        )
        rule = AdaptiveBlocks(int(size), rank=rank)
        method = METHODS["gauss_seidel"]
        plans.insert(0, lambda: blocks.in_blocks(quick, low_rank, method, rule, True, 1.0, seed=0))
    return plans


def _suits_cg(gram: Hermitian, low_rank: LowRank, repeated: Array) -> bool:
    if not np.all(gram.ridge):
        return False
    left = beyond_ridge(gram, low_rank) / gram.ridge
    # What F leaves is spread over about as many eigenvalues as it has taken out.
    is_easy = left.sum() < _CG_WINS * len(low_rank.pivots)
    # Twin points share the eigenvalue ridge. CG removes it at once; a block must hold both twins.
    return bool(is_easy or left @ repeated > _SLOW_TWINS * len(left))


class _Rows(NamedTuple):
    """As a rule sees them."""

    problem: Problem
    norms: Array
    count: int  # type: ignore[assignment]


def kaczmarz(problem: Problem, rule: Rule, accelerate: bool, relaxation: float) -> SteppedPlan:
    """Under a rule that needs no Gram matrix."""
    gram = Normal(problem, False)
    norms, count = gram.diagonal, len(gram.diagonal)
    rows = _Rows(problem, norms, count)
    rule._check(rows)
    weights = np.divide(1, norms, out=np.zeros(count), where=norms > 0)
    weights = (norms > 0) / (norms.mean() or 1) if rule._keeps_scale else weights

    def new_steps(seeds: Seeds) -> Steps:
        if not rule._all_at_once:
            return RowSteps(gram, _candidates(rows, rule, seeds), relaxation)
        if accelerate:
            return ConjugateSteps(gram, lambda residuals: weights * residuals)
        return AveragedSteps(gram, relaxation / count * weights)

    plan = Plan("kaczmarz", name_of(rule), accelerate, "rows on demand")
    stride, flops = count if rule._all_at_once else 1, 2.0 * problem.entries
    stepped = SteppedPlan(gram, new_steps, METHODS["kaczmarz"], rule, plan, count, stride, flops)
    stepped.pace = stepped.pace._replace(exact=rule._all_at_once, fragile=accelerate)
    return stepped


def _candidates(rows: _Rows, rule: Rule, seeds: Seeds) -> Callable[[int], Array]:
    runs, count = new_records(Run, 1), rows.count
    runs["random"] = seeds() if rule._random else 0
    if rule._adaptive:  # each pick waits for the step before it
        rng, size = np.random.default_rng(runs["random"]), min(rule._losses_read, count)
        return lambda _: np.sort(rng.choice(count, (1, size), replace=False))
    compiled = rule._build(Site(rows, count, False, np.dtype(float), False, False, 0.0))

    def draw(most: int) -> Array:
        picks = np.empty(most, np.int64)
        draw_picks(compiled, Unseen(Singles(count)), runs, picks)
        return picks[:, None]

    return draw
