"""The cheapest way that fits to factor one square matrix: dense, as a band, or sparse.

A sparse factor's cost is known only from its ordering, which has a cost of its own. So each of
these first gives a lower bound, and looks closer only if that is within what the caller would pay.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._direct import dense, sparse
from .._direct.decomposition import Decomposition
from .._direct.sparse import MOST_ENTRIES
from .._input.checks import Array
from .._input.lazy import lazy
from .._input.operand import Operand
from .._input.storage import adjoint_of, by_rows, to_array
from ..kernels.algebra.matrices import Sparse
from ..kernels.algebra.survey import outline_rows
from ..kernels.state import COLUMNS, COORDINATES
from . import costs

_AFTER_ORDERING = 2.5  # a sparse factor costs about so many times its ordering, at the least
_DESPITE_WIDTH = 16  # orderings' worth of iterating, at which one is made however wide the graph
_BUDGET_STEP = 8.0  # an ordering stops at a budget, and is made again for one so much larger
_SUPERLU_MARGIN = 3  # it holds L and U apart, and grows its arrays in steps
_STRONG_DIAGONAL = 0.01  # of its row's and column's norm; such a pivot seldom has to move
_OF_BOUND = 0.5  # the usual cost of LU with full pivoting, as a share of its bound
_KEEP_DIAGONAL = 0.001  # as UMFPACK does; refinement mends the growth that this allows


class Format(NamedTuple):
    cost: float
    decompose: Callable[[Array | None], Decomposition | None]  # with shifts of the diagonal


_NO_FORMAT = Format(math.inf, lambda _: None)


def _cheapest(*formats: Format) -> Format:
    return min(formats, key=lambda each: each.cost)


class _Choice:
    """Among formats whose cost is plain from the start, and those that need an ordering."""

    def __init__(self, operand: Operand, size: int) -> None:
        self.operand, self.size = operand, size
        self._item = 8 if operand.double is np.float64 else 16
        self._found: Format | None = None
        self._exceeded: set[float] = set()

    def _fits(self, numbers: float, indexed: bool = False) -> bool:
        return numbers * (self._item + 4 * indexed) <= self.operand.memory_limit

    def _plain_format(self) -> Format:
        raise NotImplementedError

    def _ordering_cost(self) -> float:
        raise NotImplementedError

    def _graph(self) -> Sparse | None:
        """That of A itself, which may be a mesh. A Gram matrix has wide levels, fill or no fill."""
        raise NotImplementedError

    def _ordered_format(self, to_beat: float) -> Format:
        raise NotImplementedError

    @lazy
    def _plain(self) -> tuple[Format, float]:
        """The best plain format, and the least that an ordered one can cost."""
        plain = self._plain_format()
        least = _AFTER_ORDERING * costs.ordering(self.size, self.size)
        if not self.operand.sparse or plain.cost <= least:
            return plain, math.inf
        return plain, _AFTER_ORDERING * self._ordering_cost()

    @lazy
    def _likely(self) -> float:
        """What an ordered format is likely to cost at least. Trees have wide levels but no fill."""
        graph = self._graph()
        if graph is None or self._ordering_cost() <= costs.CALL / 2:
            return self._plain[1]
        across = costs.factor_across(sparse.widest_level(graph))
        return min(max(across, self._plain[1]), _DESPITE_WIDTH * self._ordering_cost())

    def _best_within(self, budget: float) -> Format:
        """The cheapest format. Its cost is ∞ if none fits, or if all are over the budget."""
        plain, ordered = self._plain
        if plain.cost <= ordered:
            return plain
        if self._found is None and budget not in self._exceeded:
            best = _cheapest(plain, self._ordered_format(min(plain.cost, budget)))
            if best.cost <= budget:
                self._found = best
            self._exceeded.add(budget)
        return self._found or _NO_FORMAT

    @property
    def best(self) -> Format:
        return self._found or self._best_within(math.inf)

    def cost(self, allowance: float) -> float:
        """Or a lower bound that is over the allowance. It never depends on earlier calls."""
        plain, ordered = self._plain
        if plain.cost <= ordered or ordered > allowance:
            return min(plain.cost, ordered)
        if allowance == math.inf:
            return self.best.cost
        if min(plain.cost, self._likely) > allowance:
            return min(plain.cost, self._likely)
        budget = _BUDGET_STEP ** math.ceil(math.log(2 * allowance, _BUDGET_STEP))
        return min(self._best_within(budget).cost, budget)

    def _order(self, rows: Sparse, columns: Sparse, to_beat: float) -> sparse.Ordering:
        entries, flops = costs.size_within(to_beat)
        room = self.operand.memory_limit / (self._item + 4)
        return sparse.order_of(rows, columns, min(room, entries), flops)


class Cholesky(_Choice):
    """Of a Hermitian A, or of the Gram matrix of its rows or columns."""

    def __init__(self, operand: Operand, side: int) -> None:
        super().__init__(operand, operand.shape[side == COLUMNS])
        self.side = side
        self._kept: Array | None = None

    def cost(self, allowance: float) -> float:
        other = max(sum(self.operand.shape) - self.size, 1)
        if self.side == COORDINATES:
            forming = 0.0
        elif not self.operand.sparse:
            forming = costs.dense_gram(self.size, other)
        else:  # the least is where the entries are evenly spread
            forming = costs.sparse_gram(self.operand.entries**2 / other)
            if forming <= allowance:
                forming = costs.sparse_gram(self._outline[1])
                # To look closer is to form it, which must be a small loss if iterating then wins.
                closer = forming + min(
                    self._plain_format().cost, costs.after_forming(self._outline[1])
                )
                if closer > allowance:
                    return closer
        return forming if forming > allowance else forming + super().cost(allowance - forming)

    def _rows(self, of_columns: bool) -> Sparse:
        return cast(Sparse, self.operand.rows(of_columns))

    @lazy
    def _outline(self) -> tuple[int, float]:
        """The bandwidth of the sparse matrix, and the products that make its entries."""
        below, above, widest, pairs = outline_rows(self._source)
        itself = max(below, above), self.operand.entries
        return itself if self.side == COORDINATES else (widest, pairs)

    @property
    def _most_entries(self) -> int:
        width, pairs = self._outline
        return int(min(pairs, self.size * min(2 * width + 1, self.size)))

    @property
    def _source(self) -> Sparse:
        """The rows of A itself, or those whose outer products sum to the Gram matrix."""
        if self.side == COORDINATES:  # its rows or its columns are the same, but for conjugation
            return self._rows(self.operand.matrix.adjoint)
        return self._rows(self.side != COLUMNS)

    @lazy
    def _sparse(self) -> Sparse:
        if self.side == COORDINATES:
            return self._source
        return sparse.gram(self._rows(self.side == COLUMNS), self._source, self._most_entries)

    def as_array(self) -> Array:
        """A new copy of the lower triangle, in Fortran order."""
        operand, kept = self.operand, self._kept
        if kept is not None:
            self._kept = None if self._spare_is_last else kept
            return kept if self._spare_is_last else kept.copy("F")
        if operand.sparse:
            return sparse.lower_part(self._source, self.side != COORDINATES)
        if self.side == COORDINATES:
            array = to_array(operand.matrix)
            return np.array(
                array if operand.matrix.adjoint else array.conj().T, operand.double, order="F"
            )
        return dense.gram(operand, self.side == COLUMNS)

    @lazy
    def diagonal(self) -> Array:
        if self.side == COORDINATES:
            return cast(Array, self.operand.hermitian_diagonal)
        if self.operand.sparse:
            return self.operand.squares(self.side == COLUMNS)
        self._kept = self.as_array()
        return self._kept.diagonal().real.copy()

    @property
    def _spare_is_last(self) -> bool:
        """A dense Gram matrix is kept for a second try, with a shift, if there is room."""
        return not self._fits(2 * self.size**2)

    def release(self) -> None:
        """Let go of what only another try would need."""
        self._kept = None
        vars(self).pop("_sparse", None)

    def _plain_format(self) -> Format:
        size, full = self.size, _NO_FORMAT
        if self._fits(size * size):
            full = Format(costs.dense_cholesky(size), lambda s: dense.cholesky(self.as_array(), s))
        if not self.operand.sparse:
            return full
        width = self._outline[0]
        if not self._fits(size * (width + 1)):
            return full

        def as_band(shifts: Array | None) -> Decomposition | None:
            return sparse.band_cholesky(
                sparse.lower_part(self._source, self.side != COORDINATES, width), shifts
            )

        return _cheapest(full, Format(costs.band(size, width, width), as_band))

    def _graph(self) -> Sparse | None:
        return self._sparse if self.side == COORDINATES else None

    def _ordering_cost(self) -> float:
        entries = self._most_entries
        fits = entries < MOST_ENTRIES and self._fits(entries, True)
        if fits and entries < self.size**2:  # with more products than that it is likely to be full
            entries = len(self._sparse.indices)
        return costs.ordering(self.size, entries) if fits else math.inf

    def _ordered_format(self, to_beat: float) -> Format:
        matrix = self._sparse
        # A Gram matrix is symmetric to the last stored zero, and A need not be.
        other = self._rows(not self.operand.matrix.adjoint) if self.side == COORDINATES else matrix
        order = self._order(matrix, other, to_beat)
        light = Format(
            costs.light_cholesky(order), lambda s: sparse.light_cholesky(self._sparse, s, order)
        )
        if not self._fits(_SUPERLU_MARGIN * order.entries, True):
            return light
        heavy = Format(costs.superlu(order), lambda s: sparse.superlu(self._sparse, s, order, 0.0))
        return _cheapest(light, heavy)

    def for_compiled_code(self) -> Format:
        """A band's factor cannot be exported, so a sparse one stands in for it."""
        return self._ordered_format(math.inf)


class LU(_Choice):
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
        size, full = self.size, _NO_FORMAT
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

        return _cheapest(full, Format(costs.band(size, 2 * below, below + above), as_band))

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
            return _NO_FORMAT
        if not self._fits(_SUPERLU_MARGIN * order.entries, True):
            return _NO_FORMAT
        cost = costs.superlu(order) * (_OF_BOUND if threshold == 1 else 1)
        return Format(cost, lambda _: sparse.superlu(rows, None, order, threshold))

    def for_compiled_code(self) -> Format:
        return self._ordered_format(math.inf)
