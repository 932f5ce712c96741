"""The formats of an LU factorisation."""

import math
from collections.abc import Callable

from .._direct import dense, sparse
from .._direct.decomposition import Decomposition
from .._direct.sparse import MOST_ENTRIES
from .._input.checks import Array
from .._input.lazy import lazy
from .._input.operand import Operand
from .._input.storage import adjoint_of, by_rows, to_array
from ..kernels.algebra.matrices import Sparse
from ..kernels.algebra.survey import outline_rows
from . import costs
from .formats import NO_FORMAT, SUPERLU_MARGIN, Choice, Format, cheapest

_STRONG_DIAGONAL = 0.01  # of its row's and column's norm; such a pivot seldom has to move
_OF_BOUND = 0.5  # the usual cost of LU with full pivoting, as a share of its bound
_KEEP_DIAGONAL = 0.001  # as UMFPACK does; refinement mends the growth that this allows


class LU(Choice):
    """Of the square matrix that ``make`` gives: dense, or by rows with the given ``pattern``."""

    def __init__(
        self,
        operand: Operand,
        pattern: Sparse | None,
        make: Callable[[], Array | Sparse],
        has_diagonal: bool = False,
    ) -> None:
        super().__init__(operand, operand.shape[0] if pattern is None else pattern.height)
        self._pattern, self._make, self._has_diagonal = pattern, make, has_diagonal

    @lazy
    def _rows(self) -> Sparse:
        return self._make()  # type: ignore[return-value]

    def _as_dense(self, _: Array | None) -> Decomposition | None:
        if self._pattern is None:
            return dense.lu(self._make())  # type: ignore[arg-type]
        return dense.lu(sparse.spread_out(self._rows, self.size).T)

    def _plain_format(self) -> Format:
        size, full = self.size, NO_FORMAT
        if self._fits(size * size):
            full = Format(costs.dense_lu(size), self._as_dense)
        if self._pattern is None:
            return full
        below, above, _, _ = outline_rows(self._pattern)
        below, above = (above, below) if self._pattern.adjoint else (below, above)
        if not self._fits(size * (2 * below + above + 1)):
            return full

        def as_band(_: Array | None) -> Decomposition | None:
            return sparse.band_lu(by_rows(adjoint_of(self._rows)), below, above)  # type: ignore[arg-type]

        return cheapest(full, Format(costs.band(size, 2 * below, below + above), as_band))

    def _graph(self) -> Sparse | None:
        return self._pattern if self._has_diagonal else None

    def _ordering_cost(self) -> float:
        assert self._pattern is not None
        entries = len(self._pattern.values)
        return costs.ordering(self.size, 2 * entries) if entries < MOST_ENTRIES else math.inf

    def _ordered_format(self, to_beat: float) -> Format:
        """Whatever rows pivoting swaps, the factors lie within that of MᴴM (George and Ng)."""
        rows = self._rows
        columns: Sparse = by_rows(adjoint_of(rows))  # type: ignore[assignment]
        entries = int(min(outline_rows(rows)[3], self.size**2))
        if (abs(to_array(rows).diagonal()) >= _STRONG_DIAGONAL).all():
            order, threshold = self._order(rows, columns, to_beat), _KEEP_DIAGONAL
        elif entries < MOST_ENTRIES and self._fits(entries, True):
            gram = sparse.gram(columns, rows, entries)
            order, threshold = self._order(gram, gram, to_beat), 1.0
        else:
            return NO_FORMAT
        if not self._fits(SUPERLU_MARGIN * order.entries, True):
            return NO_FORMAT
        cost = costs.superlu(order) * (_OF_BOUND if threshold == 1 else 1)
        return Format(cost, lambda _: sparse.superlu(rows, None, order, threshold))

    def for_compiled_code(self) -> Format:
        return self._ordered_format(math.inf)
