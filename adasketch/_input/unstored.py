"""A `RowOperator` in the place of a stored A."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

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


def promises_definite(A: Any) -> bool:
    return is_unstored(A) and A._diagonal is not None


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

    def __init__(
        self,
        A: "LinearOperator",
        damp: float,
        memory_limit: float | None,
        roots: Array | None = None,
    ) -> None:
        self._adopt(A, A.dtype, damp, memory_limit, roots)
        self.hermitian_diagonal = A._diagonal if roots is None else None

    def _adopt(
        self,
        source: "LinearOperator",
        dtype: np.dtype[Any],
        damp: float,
        memory_limit: float | None,
        roots: Array | None,
    ) -> None:
        self.source, self.dtype, self._roots = source, dtype, roots
        self.shape = int(source.shape[0]), int(source.shape[1])
        self.double, self.epsilon = double(dtype), EPSILON[dtype.char]
        self.entries, self.damp, self.exponent = math.prod(self.shape), damp, 0
        self.memory_limit = default_limit() if memory_limit is None else memory_limit
        self.frobenius, self.hermitian_diagonal = math.nan, None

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
        for part, panel in self.panels():
            squares = abs(panel) ** 2
            rows[part] = squares.sum(axis=1)
            columns += squares.sum(axis=0)
            balanced += inverse_squares(rows[part]) @ squares
        return rows, columns, balanced

    def squares(self, of_columns: bool) -> Array:
        return self._sums[of_columns]

    @lazy
    def norms(self) -> Norms:
        return Norms(inverse_squares(self._sums[0]), self._sums[2])

    def _weigh(self, rows: Any, indices: Array | slice = slice(None)) -> Any:
        """Those rows, or entries of a vector, times the roots of their weights."""
        if self._roots is None:
            return rows
        roots = self._roots[indices]
        if scipy.sparse.issparse(rows):
            return scipy.sparse.csr_array(scipy.sparse.diags_array(roots) @ rows)
        return (roots * rows.T).T

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        if adjoint:
            return self._unweighted_times(self._weigh(vectors), True)
        return self._weigh(self._unweighted_times(vectors, False))  # type: ignore[no-any-return]

    def _unweighted_times(self, vectors: Array, adjoint: bool) -> Array:
        apply = self.source._rmatmat if adjoint else self.source._matmat
        image = apply(vectors.reshape(len(vectors), -1))
        return image.reshape(len(image), *vectors.shape[1:])  # type: ignore[no-any-return]

    def fetch(self, indices: Array, of_columns: bool) -> Any:
        assert not of_columns
        return self._weigh(self.source._rows(indices), indices)

    def panels(self) -> Iterator[tuple[slice, Any]]:
        for part, rows in self.source._panels():
            yield part, self._weigh(rows, part)

    def to_array(self) -> Array:
        """All rows, in one pass."""
        array = np.empty(self.shape, self.dtype)
        for part, rows in self.panels():
            array[part] = dense_array(rows)
        if self.hermitian_diagonal is not None:
            check_square(array, self.hermitian_diagonal, np.arange(len(array)), self.epsilon)
        return array

    def as_stored(self) -> Operand:
        return Operand(self.to_array(), self.damp, self.memory_limit)


def inverse_squares(squares: Array) -> Array:
    return np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 1 / _IN_RANGE**2)
