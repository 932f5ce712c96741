"""The plans for an A that is not stored: blocks or CG, and when to store it after all."""

import math
import sys

import numpy as np

from .._problem.problem import Problem
from .._problem.rows import RowProblem
from .._rules import AdaptiveBlocks
from .._steppers.blocks import BlockSteps
from .._steppers.cg import LowRankCG
from .._steppers.grams import Hermitian
from .._steppers.iteration import Iteration
from .._steppers.low_rank import LEAST_SHIFT, beyond_ridge, bytes_a_vector
from . import costs
from .facts import Facts

_WORTH_STORING = 1000  # the order up to which a definite operator is formed and factored
# A larger block spreads the pass over F, but its own Gram matrix costs more.
_BLOCKS, _LEAST_BLOCK, _USUAL_BLOCK, _LARGEST_BLOCK = 25, 32, 200, 1024
_STORING_SWEEPS = 150  # an operator was given to save memory, so storing it counts as so many
# A LinearOperator is stored by a product for each column, once that adds only a fifth to them.
_SWEEPS_A_COLUMN, _SPARE_SWEEPS = 2.5, 20
_CG_WINS = 10  # the κ left by F, up to which CG is quicker if a pass uses each entry twice
_SLOW_TWINS = 30  # sweeps for each factor of e that they would cost the blocks


def is_worth_storing(problem: Problem) -> bool:
    """The default stores a `RowOperator` that fits, unless blocks or CG will need few passes."""
    suits_blocks = problem.hermitian_diagonal is not None and problem.shape[0] > _WORTH_STORING
    suits_blocks &= problem.constraint is None and not problem.damp
    return problem.has_rows and _can_store(problem) and not suits_blocks


def _can_store(problem: Problem) -> bool:
    """With room for a factor beside it."""
    return 3 * problem.entries * problem.dtype.itemsize <= problem.memory_limit


def storing_cost(facts: Facts, _allowance: float) -> float:
    if not _can_store(facts.problem):
        return math.inf
    if not facts.problem.has_rows:  # the cost of its products is not known: see `most_sweeps`
        return sys.float_info.max
    sweeps = _STORING_SWEEPS * costs.sweep(facts.problem, 1)
    return facts.solves * max(sweeps, costs.dense_cholesky(facts.short))


def most_sweeps(facts: Facts) -> float:
    if facts.problem.has_rows or not _can_store(facts.problem):
        return math.inf
    return _SWEEPS_A_COLUMN * facts.short + _SPARE_SWEEPS


def suits_blocks(facts: Facts) -> bool:
    """They need the fewest passes, but do not keep the least norm."""
    problem = facts.problem
    if not (
        facts.may_be_definite and isinstance(problem, RowProblem) and problem.source._is_regular
    ):
        return False
    gram, low_rank = facts.low_rank
    if not np.all(gram.ridge):
        return True
    left = beyond_ridge(gram, low_rank) / gram.ridge
    # What F leaves is spread over about as many eigenvalues as it has taken out.
    is_easy_for_cg = left.sum() < _CG_WINS * len(low_rank.pivots)
    # Twin points share the eigenvalue ridge. CG removes it at once; a block must hold both twins.
    return not (is_easy_for_cg or left @ problem.source._repeated() > _SLOW_TWINS * len(left))


def by_blocks(facts: Facts) -> Iteration:
    gram, low_rank = facts.low_rank
    room = facts.problem.memory_limit / 4 / bytes_a_vector(gram)
    size = min(_LARGEST_BLOCK, max(facts.short / _BLOCKS, _USUAL_BLOCK), max(room, _LEAST_BLOCK))
    return BlockSteps(gram, low_rank, AdaptiveBlocks(int(size), rank=len(low_rank.pivots)), seed=0)


def by_low_rank_cg(facts: Facts) -> Iteration | None:
    """A stored A has better plans if F has no room, or if A is of low rank itself."""
    gram, low_rank = Hermitian(facts.problem), facts.low_rank[1]
    is_sound = len(low_rank.pivots) and low_rank.left.mean() > LEAST_SHIFT * gram.diagonal.sum()
    return LowRankCG(gram, low_rank) if is_sound or not facts.problem.stored else None
