"""The plans that rest on a low-rank factor of G: adaptive blocks, and preconditioned CG."""

import math
from collections.abc import Callable

import numpy as np

from .._adaptive.grams import Gram, Hermitian, Normal
from .._adaptive.low_rank import LowRank, pivoted_cholesky
from .._adaptive.steps import LEAST_SHIFT, WINDOW, BlockSteps, ConjugateSteps, Preconditioner
from .._input.checks import Array
from .._input.memory import require_memory
from .._methods import METHODS, Method
from .._problem.problem import Problem
from .._result import Plan
from .._rules import RULES, AdaptiveBlocks
from .._run.prepared import Seeds
from .._run.stepped import SteppedPlan
from .._sketching.sketch_set import require_definite, side_of
from ..kernels.state import COLUMNS, COORDINATES

_ORDER_OVER_RANK = 16  # F then takes a small share of the matrix's memory, and of Cholesky's time
_LEAST_RANK, _MOST_RANK = 300, 3000


def bytes_a_vector(gram: Gram) -> int:
    return max(len(gram.diagonal), 1) * np.dtype(gram.problem.double).itemsize


def default_low_rank(gram: Gram, most: int) -> LowRank:
    """It stops short of the rank that fits where the diagonal has ceased to fall quickly."""
    wanted = min(max(len(gram.diagonal) // _ORDER_OVER_RANK, _LEAST_RANK), most)
    room = gram.problem.memory_limit / 2 / bytes_a_vector(gram)
    return pivoted_cholesky(gram, int(min(wanted, room)), while_it_pays=True)


def named_blocks(
    problem: Problem, method: Method, rule: AdaptiveBlocks, accelerate: bool, relaxation: float
) -> SteppedPlan:
    side = side_of(method)
    if side == COORDINATES and problem.stored:
        require_definite(problem)
    gram = Hermitian(problem) if side == COORDINATES else Normal(problem, side == COLUMNS)
    order = len(gram.diagonal)
    needed = min(rule.rank, order) * bytes_a_vector(gram) + 8 * min(rule.size, order) ** 2
    require_memory(f"{rule}", needed, problem.memory_limit, "a smaller rank or size")
    return in_blocks(gram, pivoted_cholesky(gram, rule.rank), method, rule, accelerate, relaxation)


def in_blocks(
    gram: Gram,
    low_rank: LowRank,
    method: Method,
    rule: AdaptiveBlocks,
    accelerate: bool,
    relaxation: float,
    seed: int | None = None,
) -> SteppedPlan:
    """The default gives a ``seed`` of its own, so that equal calls are equal."""

    def new_steps(seeds: Seeds) -> BlockSteps:
        rng = np.random.default_rng(seeds() if seed is None else seed)
        return BlockSteps(gram, low_rank, rule.size, rule.by, relaxation, WINDOW * accelerate, rng)

    words = f"blocks of the Gram matrix on demand, with {len(low_rank.pivots)} pivots"
    plan = Plan(method.name, rule, accelerate, words)  # type: ignore[union-attr]
    count = max(math.ceil(len(gram.diagonal) / rule.size), 1)
    return SteppedPlan(gram, new_steps, method, rule, plan, count, 1, low_rank.flops)


def conjugate(
    gram: Gram, precondition: Callable[[Array], Array], method: Method, words: str, flops: float
) -> SteppedPlan:
    count, plan = max(len(gram.diagonal), 1), Plan("auto", "auto", True, words)

    def new_steps(_: Seeds) -> ConjugateSteps:
        return ConjugateSteps(gram, precondition)

    return SteppedPlan(gram, new_steps, method, RULES["simultaneous"], plan, count, count, flops)


def preconditioned(gram: Hermitian, low_rank: LowRank) -> SteppedPlan:
    rank = len(low_rank.pivots)
    words = f"CG, preconditioned by a Cholesky factor of rank {rank}"
    flops = low_rank.flops + low_rank.factor.size * rank
    return conjugate(gram, Preconditioner(gram, low_rank), METHODS["gauss_seidel"], words, flops)


def stored_cg(problem: Problem) -> SteppedPlan | None:
    """None if F has no room, or if A is of low rank itself: other plans then do better."""
    gram = Hermitian(problem)
    low_rank = default_low_rank(gram, _MOST_RANK)
    sound = len(low_rank.pivots) and low_rank.left.mean() > LEAST_SHIFT * gram.diagonal.sum()
    return preconditioned(gram, low_rank) if sound else None
