"""A `RowOperator` in the place of a stored A."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..kernels.driving.iterates import Norms
from .checks import Array
from .lazy import lazy
from .memory import default_limit
from .operand import EPSILON, Operand
from .storage import dense_array, double, probe

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_SAMPLED_ROWS = 32  # they stand for all in the norms of a Hermitian A, which only scale tolerances
_IN_RANGE = 1e100
_AGREEMENT = 1e4  # ε, between two entries that the caller's code may compute in different ways


def is_unstored(A: object) -> bool:
    return hasattr(A, "_panels") and hasattr(A, "matvec")


def store(A: "LinearOperator") -> Array:
    """All rows, in one pass."""
    array = np.empty(A.shape, A.dtype)
    for part, rows in A._panels():
        array[part] = dense_array(rows)
    if A._diagonal is not None:
        check_square(array, A._diagonal, np.arange(len(array)), EPSILON[A.dtype.char])
    return array


def check_square(square: Array, diagonal: Array, indices: Array, epsilon: float) -> None:
    """Hold A[indices, indices] to what its ``diagonal`` has promised."""
    promised, slack = diagonal[indices], _AGREEMENT * epsilon
    faults = np.flatnonzero(abs(square.diagonal() - promised) > slack * promised)
    if len(faults):
        k = faults[0]
        raise ValueError(
            f"diagonal[{indices[k]}] is {promised[k]}, but its row has {square[k, k]} there"
        )
    if len(indices) and abs(square[0] - square[:, 0].conj()).max() > slack * promised.max():
        raise ValueError(
            f"row {indices[0]} of A differs from its column, but diagonal promises a Hermitian "
            "(symmetric) matrix; leave diagonal out for any other"
        )


class Unstored(Operand):
    """It has no ``matrix``, so only plans that ask for rows and products can use it."""

    sparse = on_disk = stored = False

    def __init__(self, A: "LinearOperator", damp: float, memory_limit: float | None) -> None:
        self.source, self.shape, self.dtype = A, A.shape, A.dtype
        self.double, self.epsilon = double(A.dtype), EPSILON[A.dtype.char]
        self.entries, self.damp, self.exponent = math.prod(A.shape), damp, 0
        self.memory_limit = default_limit() if memory_limit is None else memory_limit
        self.frobenius, self.hermitian_diagonal = math.nan, A._diagonal

    def survey(self) -> None:
        if not math.isnan(self.frobenius):
            return
        total = float(self.squares(False).sum())
        if not 1 / _IN_RANGE < total < _IN_RANGE and self.times(probe(self.shape[1])).any():
            raise ValueError(
                "the norm of an operator must be within 1e±50; scale its rows nearer to 1"
            )
        self.frobenius = math.sqrt(total + self.shape[1] * self.damp**2)

    @lazy
    def _sums(self) -> tuple[Array, Array, Array]:
        height, diagonal = self.shape[0], self.hermitian_diagonal
        if diagonal is None:
            return self.exact_sums
        indices = np.unique(np.linspace(0, height - 1, _SAMPLED_ROWS).astype(np.int64))
        sample = dense_array(self.fetch(indices, False))
        check_square(sample[:, indices], diagonal, indices, self.epsilon)
        others = abs(sample) ** 2
        others[np.arange(len(indices)), indices] = 0
        rows = diagonal**2 + height * others.mean(axis=0)
        return rows, rows, np.ones(height)

    @lazy
    def exact_sums(self) -> tuple[Array, Array, Array]:
        """The squared norms of the rows, of the columns, and of those with unit rows."""
        height, width = self.shape
        rows, columns, balanced = np.empty(height), np.zeros(width), np.zeros(width)
        for part, panel in self.source._panels():
            squares = abs(panel) ** 2
            rows[part] = squares.sum(axis=1)
            columns += squares.sum(axis=0)
            balanced += _inverse(rows[part]) @ squares
        return rows, columns, balanced

    def squares(self, of_columns: bool) -> Array:
        return self._sums[of_columns]

    @lazy
    def norms(self) -> Norms:
        return Norms(_inverse(self._sums[0]), self._sums[2])

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        apply = self.source._rmatmat if adjoint else self.source._matmat
        image = apply(vectors.reshape(len(vectors), -1))
        return image.reshape(len(image), *vectors.shape[1:])  # type: ignore[no-any-return]

    def fetch(self, indices: Array, of_columns: bool) -> Any:
        assert not of_columns
        return self.source._rows(indices)


def _inverse(squares: Array) -> Array:
    return np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 1 / _IN_RANGE**2)
