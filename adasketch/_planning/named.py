"""What is left to choose once the caller has named a method, a rule, or bounds."""

from collections.abc import Iterator

import numpy as np

from .._direct.factors import Factor
from .._methods import CoordinateDescent, GaussSeidel, Kaczmarz, Method
from .._problem.problem import Problem
from .._rules import RULES, Rule
from .._sketching.sketch_set import (
    SketchSet,
    build,
    is_one_block,
    require_definite,
    side_of,
    unscaled,
)
from .cholesky import Cholesky
from .facts import Facts
from .once import Once
from .options import Options
from .table import BY_COLUMNS, BY_ROWS, LARGEST_NAMED_BLOCK, definite_factor
from .table import BY_COORDINATES as BY_COORDINATES

# Greedy steps pay for a Gram matrix that is not much larger than A, or is small in any case.
_GRAM_OVER_A, _SMALL_GRAM = 4, 250_000


def choices(facts: Facts, options: Options) -> Iterator[tuple[Method, Rule, bool]]:
    """The method, rule and acceleration of each plan in turn."""
    method, rule = options[:2]
    for side in [method] if method else _sides(facts, options, rule or RULES["cyclic"]):
        yield side, rule or _rule_for(facts.problem, options, side), options.accelerate


def _sides(facts: Facts, options: Options, rule: Rule) -> list[Method]:
    """The short side has the smaller Gram matrix; columns also solve what rows cannot."""
    height, width = facts.problem.shape
    if rule._trims or rule._by_sums:
        return [BY_ROWS]
    if rule._in_blocks and facts.may_be_definite:
        return [BY_COORDINATES]
    if not facts.problem.stored:
        return [BY_ROWS]
    if options.bounds.size:
        return [BY_COLUMNS]
    if not isinstance(rule._weights, str):
        return [BY_COLUMNS if len(rule._weights) == width != height else BY_ROWS]
    return [BY_COLUMNS] if height > width else [BY_ROWS, BY_COLUMNS]


def _rule_for(problem: Problem, options: Options, method: Method) -> Rule:
    """Sweeps need no set-up. Greedy steps are fewer, once their Gram matrix is paid for."""
    if not problem.stored:
        return RULES["simultaneous" if options.accelerate else "cyclic"]
    if options.accelerate:
        return RULES["symmetric"]
    entries = problem.shape[isinstance(method, CoordinateDescent)] ** 2
    greedy = entries * problem.dtype.itemsize <= problem.memory_limit
    greedy &= entries <= _GRAM_OVER_A * problem.entries + _SMALL_GRAM
    clips = options.bounds.size and isinstance(method, Kaczmarz)
    return RULES["max_distance" if greedy and not clips else "cyclic"]


def sketches_for(problem: Problem, method: Method, rule: Rule, once: Once) -> SketchSet:
    if rule._keeps_scale:
        return unscaled(problem, method)
    return once(id(method), build, problem, method)


def one_block_factor(problem: Problem, method: Method) -> Factor | None:
    """For a method with one block of full rank. Any other is left to the loop's own blocks."""
    if not is_one_block(method, problem):
        return None
    if isinstance(method, GaussSeidel):
        require_definite(problem)
    matrix = Cholesky(problem, side_of(method))
    too_large = matrix.size**2 * np.dtype(problem.double).itemsize > problem.memory_limit
    if (too_large and matrix.size > LARGEST_NAMED_BLOCK) or matrix.cost(np.inf) == np.inf:
        return None
    return definite_factor(matrix)
