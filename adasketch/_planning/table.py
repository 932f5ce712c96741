"""The plans of the default: when each applies, what it costs, and how it is built.

`SAMPLE` and `LOCAL_SOURCE` cost a pass over A, and go first. `FACTORS` are ever surer. The
`ITERATIONS` need no set-up, and run while their pace beats the first sound factor. Within a table
the order is that of trying. Every plan keeps x − x0 in the row space of A: that is what makes the
answer the one of least norm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._direct import factors
from .._direct.decomposition import rescaled
from .._direct.deflation import deflated, least_shift
from .._direct.orthogonal import (
    SQUARES_NEEDED,
    floor_of_heavy_rows,
    has_room_for_basis,
    orthogonal,
    without_light_rows,
)
from .._direct.two_passes import two_passes
from .._input.precision import rank_cutoff
from .._methods import METHODS, CoordinateDescent, GaussSeidel, Kaczmarz, Method
from .._problem.problem import Problem
from .._rules import RULES, Rule, Simultaneous, Stabilised
from .._run.prepared import Prepared
from .._run.refinement import FactoredPlan
from .._run.sample import sample_of_rows, sample_size
from .._sketching.sketch_set import SketchSet, by_diagonal
from ..kernels.state import COLUMNS, COORDINATES, ROWS
from . import costs
from .blocks import stored_cg
from .cholesky import Cholesky
from .facts import Facts

BY_ROWS, BY_COLUMNS, BY_COORDINATES = METHODS.values()
UNSCALED = Simultaneous("norm")
LARGEST_NAMED_BLOCK = 20_000  # sparse; a larger block that a caller names must fit as a dense one
_BLOCKS: dict[int, Callable[[int], Method]] = {
    ROWS: Kaczmarz,
    COLUMNS: CoordinateDescent,
    COORDINATES: GaussSeidel,
}
_SAMPLE_SWEEPS = 12  # a sample that costs more passes over A is not worth the risk
_SAMPLE_ENTRIES = 50_000  # below this a factor of all rows costs little more than Python does
_LOCAL_ORDER = 10_000  # below this a factor's solve is as quick as greedy steps
# Kaczmarz sweeps soon end a well-conditioned consistent system; noise stops them for ever.
_KACZMARZ_SWEEPS, _KACZMARZ_PACE = 32, 0.5
_SPARSE_LU_NOISE = 16  # ε left in the least singular value of a singular sparse matrix


class Iterative(NamedTuple):
    """A method and a rule that a caller could name, unless it has ``sketches`` of its own."""

    name: str
    applies: Callable[[Facts], bool]
    method: Method
    rule: Rule
    accelerate: bool
    products: int  # with A, for each sketch-count of steps: its cost
    most_sweeps: Callable[[Facts], float] = lambda _: math.inf
    least_pace: float = 0.0  # e-folds a sweep, below which the next plan is the better one
    needs_null_space: bool = False  # its steps leave the row space of A
    sketches: Callable[[Facts], SketchSet] | None = None
    build: Callable[[Problem], Prepared | None] | None = None  # where it is not the compiled loop


class Factored(NamedTuple):
    """``cost`` may give a lower bound where that is over its second argument, the allowance.

    ``build`` returns None if the factor proves unsound for this A.
    """

    name: str
    applies: Callable[[Facts], bool]
    cost: Callable[[Facts, float], float]
    build: Callable[[Facts], Prepared | None]


def _sample_applies(facts: Facts) -> bool:
    problem, count = facts.problem, sample_size(facts.short)
    if facts.sparse or facts.damped or problem.entries < _SAMPLE_ENTRIES * facts.solves:
        return False
    if problem.shape[0] < 3 * count or (problem.on_disk and problem.matrix.adjoint):
        return False
    cheap = _sample_cost(facts, math.inf) <= _SAMPLE_SWEEPS * facts.solves * costs.sweep(problem, 1)
    return cheap and 32 * count * facts.short <= problem.memory_limit


def _sample_cost(facts: Facts, _allowance: float) -> float:
    return costs.dense_gram(facts.short, sample_size(facts.short)) + costs.dense_cholesky(
        facts.short
    )


def definite_factor(matrix: Cholesky, for_compiled_code: bool = False) -> factors.Factor | None:
    decompose = matrix.decompose_for_compiled_code if for_compiled_code else matrix.decompose
    factor = factors.definite(matrix.problem, matrix.side, matrix.diagonal, decompose)
    if factor is not None:
        matrix.release()
    if factor is None or not matrix.problem.sparse:
        return factor
    return factor._replace(remake=lambda: definite_factor(matrix, for_compiled_code=True))


def regular_factor(facts: Facts, for_compiled_code: bool = False) -> factors.Factor | None:
    decompose = facts.lu.decompose_for_compiled_code if for_compiled_code else facts.lu.decompose
    decomposition, epsilon = decompose(), facts.problem.epsilon
    least = 2 * rank_cutoff(epsilon, 2 * facts.short)
    if facts.sparse and decomposition is not None and decomposition.entries < facts.short**2:
        least = min(least, _SPARSE_LU_NOISE * epsilon)
    factor = factors.regular(decomposition, facts.short, facts.equilibrated.scales, least)
    if factor is None or not facts.sparse:
        return factor
    return factor._replace(remake=lambda: regular_factor(facts, for_compiled_code=True))


def _definite(matrix: Cholesky) -> Prepared | None:
    factor, problem = definite_factor(matrix), matrix.problem
    if factor is None:
        return None
    named = not problem.sparse or matrix.size <= LARGEST_NAMED_BLOCK
    return FactoredPlan(problem, factor, _BLOCKS[matrix.side](matrix.size) if named else None)


def _unnamed(facts: Facts, factor: factors.Factor | None) -> Prepared | None:
    return None if factor is None else FactoredPlan(facts.problem, factor)


def _semidefinite(facts: Facts, matrix: Cholesky) -> Prepared | None:
    factor = factors.semidefinite(facts.problem, matrix.side, matrix.diagonal, matrix.decompose)
    if factor is not None or facts.sparse:
        matrix.release()
    return _unnamed(facts, factor)


def _deflated(facts: Facts) -> Prepared | None:
    if facts.may_be_definite:
        diagonal = facts.itself.diagonal
        shifted = facts.itself.decompose(least_shift(facts.problem) * diagonal + (diagonal == 0))
    else:
        shifted, scales = facts.shifted_lu.decompose(), facts.equilibrated.scales
        shifted = shifted and rescaled(shifted, *scales)  # type: ignore[misc]
    return _unnamed(facts, deflated(facts.problem, shifted, facts.may_be_definite))


def _deflated_cost(facts: Facts, allowance: float) -> float:
    return (facts.itself if facts.may_be_definite else facts.shifted_lu).cost(allowance)


def _has_heavy_rows(facts: Facts) -> bool:
    return floor_of_heavy_rows(facts.problem.squares(False), facts.short) is not None


def _two_passes_apply(facts: Facts) -> bool:
    """Like any QR without pivoting, it would lose light rows beside heavy ones."""
    problem = facts.problem
    if facts.sparse or facts.damped or problem.shape[0] < 2 * problem.shape[1]:
        return False
    fits = 2 * problem.entries * problem.dtype.itemsize <= problem.memory_limit
    fits &= problem.dtype == problem.double
    return fits and not _has_heavy_rows(facts)


def _augmented(facts: Facts) -> Prepared | None:
    system, lu = facts.augmented
    return _unnamed(facts, system.factor(lu.decompose()))


def _augmented_cost(facts: Facts, allowance: float) -> float:
    if qr_cost(facts, allowance) < costs.CALL:  # next to nothing, and a quarter of a digit surer
        return math.inf
    least = costs.ordering(facts.short + facts.long, 4 * facts.problem.entries)
    if least > allowance:
        return least
    cost = facts.augmented[1].cost(allowance)
    return cost if cost < qr_cost(facts, allowance) else math.inf


def qr_cost(facts: Facts, _allowance: float) -> float:
    needed = SQUARES_NEEDED * facts.short**2 * np.dtype(facts.problem.double).itemsize
    return costs.qr(facts.long, facts.short) if needed <= facts.problem.memory_limit else math.inf


def _enough_for_cg(facts: Facts) -> float:
    """A plan for consistent systems must leave steps for the last, which solves any."""
    return max(4 * facts.short, 2000)


def _by_rows(facts: Facts) -> bool:
    """Rows, if the system is consistent, unless a better plan for it is plain."""
    if facts.damped or facts.may_be_definite:
        return False
    return not (facts.tall and (facts.has_equal_norms or facts.has_uneven_columns))


def _is_likely_consistent(facts: Facts) -> bool:
    return (facts.square or not facts.tall) and _by_rows(facts)


SAMPLE = Factored(
    "a sample of the rows",
    _sample_applies,
    _sample_cost,
    lambda facts: sample_of_rows(facts.problem),
)
# A local source moves x only nearby, and greedy steps go only there.
LOCAL_SOURCE = Iterative(
    "max-distance Gauss-Seidel",
    lambda facts: facts.short > _LOCAL_ORDER and facts.solves > 1 and facts.is_dominant,
    BY_COORDINATES,
    RULES["max_distance"],
    accelerate=False,
    products=1,
    most_sweeps=lambda _: 1,
)

ITERATIONS = (
    Iterative(
        "CG with a low-rank preconditioner",
        lambda facts: facts.may_be_definite and not (facts.sparse or facts.has_uneven_diagonal),
        BY_COORDINATES,
        UNSCALED,
        accelerate=True,
        products=1,
        most_sweeps=_enough_for_cg,
        build=stored_cg,
    ),
    Iterative(
        "CG with a diagonal preconditioner",
        lambda facts: facts.has_uneven_diagonal,
        BY_COORDINATES,
        RULES["simultaneous"],
        accelerate=True,
        products=1,
        most_sweeps=_enough_for_cg,
        needs_null_space=True,
    ),
    Iterative(
        "CG",
        lambda facts: facts.may_be_definite,
        BY_COORDINATES,
        UNSCALED,
        accelerate=True,
        products=1,
        most_sweeps=_enough_for_cg,
    ),
    Iterative(
        "BiCGSTAB with a diagonal preconditioner",
        lambda facts: facts.is_unsymmetric,
        BY_COORDINATES,
        Stabilised(),
        accelerate=True,
        products=2,
        most_sweeps=_enough_for_cg,
        needs_null_space=True,
        sketches=lambda facts: by_diagonal(facts.problem, GaussSeidel(), facts.dominance.diagonal),
    ),
    # Sweeps gain most where they save memory traffic, and such shapes are mostly well conditioned.
    Iterative(
        "Kaczmarz sweeps",
        lambda facts: (
            facts.large
            and facts.long > 4 * facts.short
            and _by_rows(facts)
            and not facts.has_equal_norms
        ),
        BY_ROWS,
        RULES["cyclic"],
        accelerate=False,
        products=2,
        most_sweeps=lambda _: _KACZMARZ_SWEEPS,
        least_pace=_KACZMARZ_PACE,
    ),
    Iterative(
        "CG over Kaczmarz sweeps",
        lambda facts: facts.large and _is_likely_consistent(facts) and not facts.has_equal_norms,
        BY_ROWS,
        RULES["symmetric"],
        accelerate=True,
        products=2,
        most_sweeps=_enough_for_cg,
    ),
    Iterative(
        "CG on the rows",
        lambda facts: _is_likely_consistent(facts) and (facts.has_equal_norms or not facts.large),
        BY_ROWS,
        RULES["simultaneous"],
        accelerate=True,
        products=2,
        most_sweeps=_enough_for_cg,
    ),
    Iterative(
        "CGLS with scaled columns",
        lambda facts: (facts.tall or facts.damped) and facts.has_uneven_columns,
        BY_COLUMNS,
        RULES["simultaneous"],
        accelerate=True,
        products=2,
        needs_null_space=True,
    ),
    Iterative("CGLS", lambda _: True, BY_COLUMNS, UNSCALED, accelerate=True, products=2),
)

FACTORS = (
    Factored(
        "Cholesky of A",
        lambda facts: facts.may_be_definite and not facts.sums_to_zero,
        lambda facts, allowance: facts.itself.cost(allowance),
        lambda facts: _definite(facts.itself),
    ),
    Factored(
        "shifted Cholesky of A",
        lambda facts: facts.may_be_definite and facts.has_like_units,
        lambda facts, allowance: facts.itself.cost(allowance),
        lambda facts: _semidefinite(facts, facts.itself),
    ),
    Factored(
        "LU",
        lambda facts: facts.square and not (facts.damped or facts.sums_to_zero),
        lambda facts, allowance: facts.lu.cost(allowance),
        lambda facts: _unnamed(facts, regular_factor(facts)),
    ),
    Factored(
        "a factor without its null space",
        lambda facts: facts.sparse and facts.square and not facts.damped,
        _deflated_cost,
        _deflated,
    ),
    Factored(
        "Cholesky of a Gram matrix",
        lambda facts: facts.damped or not facts.square,
        lambda facts, allowance: facts.gram.cost(allowance),
        lambda facts: _definite(facts.gram),
    ),
    Factored(
        "shifted Cholesky of a Gram matrix",
        lambda facts: not facts.damped and facts.has_like_units,
        lambda facts, allowance: facts.gram.cost(allowance),
        lambda facts: _semidefinite(facts, facts.gram),
    ),
    Factored(
        "two Cholesky factors",
        _two_passes_apply,
        lambda facts, _: 3 * costs.dense_gram(facts.short, facts.long),
        lambda facts: _unnamed(facts, two_passes(facts.problem, facts.gram.as_array())),
    ),
    Factored(
        "LU of the augmented system",
        lambda facts: facts.sparse and not (facts.square or facts.damped),
        _augmented_cost,
        _augmented,
    ),
    Factored(
        "QR", lambda _: True, qr_cost, lambda facts: _unnamed(facts, orthogonal(facts.problem))
    ),
    # To fit the light rows can take an x so large that its rounding spoils the heavy ones.
    Factored(
        "QR without the lightest rows",
        lambda facts: _has_heavy_rows(facts) and has_room_for_basis(facts.problem),
        qr_cost,
        lambda facts: _unnamed(facts, without_light_rows(facts.problem)),
    ),
)
