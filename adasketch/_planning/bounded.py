"""The exact method under bounds: what it costs, and whether it should have a Gram matrix."""

import math

from .._problem.constraints import Box
from .._steppers.active_set import ActiveSet, largest_block
from .._steppers.stepper import Stepper
from ..kernels.state import COLUMNS
from . import costs
from .cholesky import Cholesky
from .facts import Facts

_USUAL_STEPS = 100  # far more variables than that join several at a time


def _costs(facts: Facts) -> tuple[float, float]:
    """Of all solves by the Gram matrix, and by QR alone. ∞ where there is no room."""
    problem, (height, width) = facts.problem, facts.problem.shape
    size, length = largest_block(problem.shape, problem.damp)
    by_gram = by_basis = math.inf
    if 8 * (width * width + size * size) <= problem.memory_limit:
        forming = costs.dense_gram(width, 1 if problem.sparse else height)
        by_gram = forming + facts.solves * costs.active_set(size, width)
    if 8 * size * (size + length) <= problem.memory_limit:
        passes = min(3 * size, _USUAL_STEPS) * costs.sweep(problem, 1)
        by_basis = facts.solves * (passes + costs.active_set(size, 8 * length))
    return by_gram, by_basis


def exact_cost(facts: Facts, _allowance: float = math.inf) -> float:
    return min(_costs(facts)) if isinstance(facts.problem.constraint, Box) else math.inf


def by_active_set(facts: Facts) -> Stepper:
    by_gram, by_basis = _costs(facts)
    pays = by_gram <= by_basis and facts.problem.entries > 0
    return ActiveSet(facts.problem, Cholesky(facts.problem, COLUMNS).as_array().T if pays else None)
