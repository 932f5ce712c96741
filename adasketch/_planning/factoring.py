"""The direct plans for a matrix: what each costs, and its factor if that proves sound."""

import math
from collections.abc import Callable

import numpy as np

from .._direct import factors
from .._direct.decomposition import rescaled
from .._direct.deflation import deflated, least_shift
from .._direct.factors import Factor
from .._direct.orthogonal import SQUARES_NEEDED
from .._input.precision import rank_cutoff
from .._methods import CoordinateDescent, GaussSeidel, Kaczmarz, Method
from .._steppers.guesses import sample_size
from .._steppers.refinement import Refinement
from .._steppers.stepper import Stepper
from ..kernels.state import COLUMNS, COORDINATES, ROWS
from . import costs
from .cholesky import Cholesky
from .facts import Facts

LARGEST_NAMED_BLOCK = 20_000  # sparse; a larger block that a caller names must fit as a dense one
_BLOCKS: dict[int, Callable[[int], Method]] = {
    ROWS: Kaczmarz,
    COLUMNS: CoordinateDescent,
    COORDINATES: GaussSeidel,
}
_SAMPLE_SWEEPS = 12  # a sample that costs more passes over A is not worth the risk
_SAMPLE_ENTRIES = 50_000  # below this a factor of all rows costs little more than Python does
_DEFLATION_CALLS = 10  # its work in Python and SciPy
_SPARSE_LU_NOISE = 16  # ε left in the least singular value of a singular sparse matrix


def sample_applies(facts: Facts) -> bool:
    problem, count = facts.problem, sample_size(facts.short)
    if facts.sparse or facts.damped or problem.entries < _SAMPLE_ENTRIES * facts.solves:
        return False
    if problem.shape[0] < 3 * count or (problem.on_disk and problem.matrix.adjoint):
        return False
    cost = costs.dense_gram(facts.short, count) + costs.dense_cholesky(facts.short)
    is_cheap = cost <= _SAMPLE_SWEEPS * facts.solves * costs.sweep(problem, 1)
    return is_cheap and 32 * count * facts.short <= problem.memory_limit


def definite_factor(matrix: Cholesky, for_compiled_code: bool = False) -> Factor | None:
    decompose = matrix.decompose_for_compiled_code if for_compiled_code else matrix.decompose
    factor = factors.definite(matrix.problem, matrix.side, matrix.diagonal, decompose)
    if factor is not None:
        matrix.release()
    if factor is None or not matrix.problem.sparse:
        return factor
    return factor._replace(remake=lambda: definite_factor(matrix, for_compiled_code=True))


def regular_factor(facts: Facts, for_compiled_code: bool = False) -> Factor | None:
    decompose = facts.lu.decompose_for_compiled_code if for_compiled_code else facts.lu.decompose
    decomposition, epsilon = decompose(), facts.problem.epsilon
    least = 2 * rank_cutoff(epsilon, 2 * facts.short)
    if facts.sparse and decomposition is not None and decomposition.entries < facts.short**2:
        least = min(least, _SPARSE_LU_NOISE * epsilon)
    factor = factors.regular(decomposition, facts.short, facts.equilibrated.scales, least)
    if factor is None or not facts.sparse:
        return factor
    return factor._replace(remake=lambda: regular_factor(facts, for_compiled_code=True))


def by_cholesky(matrix: Cholesky) -> Stepper | None:
    factor, problem = definite_factor(matrix), matrix.problem
    if factor is None:
        return None
    named = not problem.sparse or matrix.size <= LARGEST_NAMED_BLOCK
    return Refinement(problem, factor, _BLOCKS[matrix.side](matrix.size) if named else None)


def refined(facts: Facts, factor: Factor | None) -> Stepper | None:
    return None if factor is None else Refinement(facts.problem, factor)


def by_shifted_cholesky(facts: Facts, matrix: Cholesky) -> Stepper | None:
    factor = factors.semidefinite(facts.problem, matrix.side, matrix.diagonal, matrix.decompose)
    if factor is not None or facts.sparse:
        matrix.release()
    return refined(facts, factor)


def deflation_applies(facts: Facts) -> bool:
    """On a small A its search costs more than a Gram matrix, unless it is sure to succeed."""
    if not (facts.sparse and facts.square) or facts.damped:
        return False
    return facts.sums_to_zero or costs.dense_cholesky(facts.short) > _DEFLATION_CALLS * costs.CALL


def by_deflation(facts: Facts) -> Stepper | None:
    if facts.may_be_definite:
        diagonal = facts.itself.diagonal
        shifted = facts.itself.decompose(least_shift(facts.problem) * diagonal + (diagonal == 0))
    else:
        shifted, scales = facts.shifted_lu.decompose(), facts.equilibrated.scales
        shifted = shifted and rescaled(shifted, *scales)  # type: ignore[misc]
    return refined(facts, deflated(facts.problem, shifted, facts.may_be_definite))


def deflation_cost(facts: Facts, allowance: float) -> float:
    return (facts.itself if facts.may_be_definite else facts.shifted_lu).cost(allowance)


def two_passes_apply(facts: Facts) -> bool:
    """Like any QR without pivoting, it would lose light rows beside heavy ones."""
    problem = facts.problem
    if facts.sparse or facts.damped or problem.shape[0] < 2 * problem.shape[1]:
        return False
    fits = 2 * problem.entries * problem.dtype.itemsize <= problem.memory_limit
    fits &= problem.dtype == problem.double
    return fits and not facts.has_heavy_rows


def by_augmented_system(facts: Facts) -> Stepper | None:
    system, lu = facts.augmented
    return refined(facts, system.factor(lu.decompose()))


def augmented_cost(facts: Facts, allowance: float) -> float:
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
