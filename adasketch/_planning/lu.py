"""The formats of an LU factorisation."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._direct import dense, sparse
from .._direct.decomposition import Decomposition
from .._direct.sparse import MOST_ENTRIES, Ordering
from .._input.checks import Array
from .._input.lazy import lazy
from .._input.storage import adjoint_of, by_rows, to_array, to_kernel
from .._problem.problem import Problem
from ..kernels.algebra.lu import Pivoting
from ..kernels.algebra.matrices import Sparse
from ..kernels.algebra.ordering import CROWDED
from ..kernels.algebra.survey import outline_rows
from . import costs
from .formats import NO_FORMAT, Choice, Format, cheapest

_STRONG_DIAGONAL = 0.01  # of its row's and column's norm; such a pivot seldom has to move
_OF_BOUND = 0.5  # the usual cost of LU with full pivoting, as a share of its bound
_KEEP_DIAGONAL = 0.001  # as UMFPACK does; refinement mends the growth that this allows
_LAST_RESORT = 1e-4  # the weight of a dense row as a pivot, which would make later rows dense too


class LU(Choice):
    """Of the square matrix that ``make`` gives: dense, or by rows with the given ``pattern``."""

    def __init__(
        self,
        problem: Problem,
        pattern: Sparse | None,
        make: Callable[[], Array | Sparse],
        has_diagonal: bool = False,
    ) -> None:
        super().__init__(problem, problem.shape[0] if pattern is None else pattern.height)
        self._pattern, self._make, self._has_diagonal = pattern, make, has_diagonal

    @lazy
    def _rows(self) -> Sparse:
        return self._make()  # type: ignore[return-value]

    @lazy
    def _columns(self) -> Sparse:
        return by_rows(adjoint_of(self._rows))  # type: ignore[return-value]

    @lazy
    def _bandwidths(self) -> tuple[int, int]:
        """Below and above the diagonal."""
        assert self._pattern is not None
        below, above, _, _ = outline_rows(self._pattern)
        return (above, below) if self._pattern.adjoint else (below, above)

    def _as_dense(self, _: Array | None) -> Decomposition | None:
        if self._pattern is None:
            return dense.lu(self._make())  # type: ignore[arg-type]
        return dense.lu(sparse.spread_out(self._rows, self.size).T)

    def _as_band(self, _: Array | None) -> Decomposition | None:
        return sparse.band_lu(self._columns, *self._bandwidths)

    def _as_sparse(
        self, _: Array | None, order: Ordering, pivoting: Pivoting
    ) -> Decomposition | None:
        return sparse.lu(self._columns, order, pivoting, self._room / 2)

    def _plain_format(self) -> Format:
        size, full = self.size, NO_FORMAT
        if self._fits(size * size):
            full = Format(costs.dense_lu(size), LU._as_dense)
        if self._pattern is None:
            return full
        below, above = self._bandwidths
        if not self._fits(size * (2 * below + above + 1)):
            return full
        return cheapest(full, Format(costs.band(size, 2 * below, below + above), LU._as_band))

    def _graph(self) -> Sparse | None:
        return self._pattern if self._has_diagonal else None

    def _ordering_cost(self) -> float:
        assert self._pattern is not None
        entries = len(self._pattern.values)
        return costs.ordering(self.size, 2 * entries) if entries < MOST_ENTRIES else math.inf

    def _ordered_format(self, to_beat: float) -> Format:
        """A dense row, such as a border, is eliminated last, and so has no say in the order."""
        array = to_array(self._rows)
        is_dense = np.diff(array.indptr) > CROWDED * math.sqrt(self.size)
        order: Ordering | None
        if (is_dense | (abs(array.diagonal()) >= _STRONG_DIAGONAL)).all():
            order, threshold = self._order(self._rows, self._columns, to_beat), _KEEP_DIAGONAL
        else:
            order, threshold = self._order_for_any_pivots(is_dense, to_beat), 1.0
        if order is None or not self._fits(2 * order.entries, True):
            return NO_FORMAT
        pivoting = Pivoting(threshold, np.where(is_dense, _LAST_RESORT, 1.0))
        cost = costs.sparse_lu(order) * (_OF_BOUND if threshold == 1 else 1)
        return Format(cost, partial(LU._as_sparse, order=order, pivoting=pivoting))

    def _order_for_any_pivots(self, is_dense: Array, to_beat: float) -> Ordering | None:
        """Whatever rows pivoting swaps, the factors lie within that of MᴴM (George and Ng)."""
        rows, columns = self._rows, self._columns
        if is_dense.any():
            rows = to_kernel(to_array(rows)[~is_dense])  # type: ignore[assignment]
            columns = by_rows(adjoint_of(rows))  # type: ignore[assignment]
        entries = int(min(outline_rows(rows)[3], self.size**2))
        if entries > self._room:
            return None
        gram = sparse.gram(columns, rows, entries)
        order = self._order(gram, gram, to_beat)
        return order._replace(entries=order.entries + self.size * np.count_nonzero(is_dense))
