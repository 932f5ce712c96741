"""A problem whose rows are spread over ranks. Every rank holds all of x, and its own part of r.

The MPI standard gives all ranks the same sum, but libraries have failed to, and processors of two
kinds round a kernel differently. So rank 0's x is the one tested, and its numbers replace the
others' before any branch is taken on them.
"""

import math

import numpy as np

from .._input.checks import Array
from .._input.lazy import lazy
from .._methods import METHODS
from .._problem.problem import Problem, Spread, Value
from .._sketching.sketch_set import unscaled
from .._sketching.workspace import new_implicit
from ..kernels.algebra.matrices import product
from ..kernels.driving import distributed
from ..kernels.driving.iterates import Norms
from ..kernels.residuals.grams import Implicit
from ._ranks import Ranks
from ._share import Share, combine


class DistributedProblem(Problem):
    """Making one communicates, as does any method that involves the rows."""

    remedy = "pass damp to regularise the problem, or factor A on one machine by adasketch.solve"

    def __init__(self, ranks: Ranks, share: Share, damp: float) -> None:
        whole = combine(ranks.gather(ranks.together(share.extent)), damp)
        self.ranks, self.local = ranks, ranks.together(share.rescale, whole)
        width = self.local.shape[1]
        super().__init__((whole.height, width), whole.dtype, math.ldexp(damp, -whole.exponent))
        self.entries, self.exponent = whole.entries, whole.exponent
        self.longest_row = whole.longest_row
        self.frobenius = math.hypot(whole.norm, math.sqrt(width) * self.damp)
        self._column_squares = self._summed(self.local.squares(True).copy())

    def _summed(self, array: Array) -> Array:
        self.ranks.add(array)
        self.ranks.share(array)
        return array

    def survey(self) -> None:
        """Each rank has surveyed its own rows."""

    def squares(self, of_columns: bool) -> Array:
        return self._column_squares if of_columns else self.local.squares(False)

    @lazy
    def norms(self) -> Norms:
        inverse_rows, balanced_columns = self.local.norms
        return Norms(inverse_rows, self._summed(balanced_columns.copy()))

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        out = np.empty(self.local.shape[adjoint], vectors.dtype)
        product(self.local.matrix, adjoint, vectors, out)
        return self._summed(out) if adjoint else out

    @lazy
    def _own_gram(self) -> Implicit:
        sketches = unscaled(self.local, METHODS["coordinate_descent"])
        return new_implicit(sketches, np.dtype(self.double))

    def normal_times(self, vector: Array) -> Array:
        """Rank 0's vector replaces the others', which would otherwise drift apart."""
        self.ranks.share(vector)
        distributed.apply_share(self._own_gram, vector)
        self.ranks.add(self._own_gram.result)
        return self._own_gram.result

    def agreed(self, value: Value) -> Value:
        return self.ranks.first(value)

    def row_norm(self, vectors: Array) -> float:
        return math.hypot(*self.ranks.gather(distributed.length(vectors)))  # no square is formed

    def row_peak(self, sizes: Array) -> Array:
        return np.max(self.ranks.gather(super().row_peak(sizes)))

    def row_spread(self, shift: float = 0.0) -> Spread:
        live, total, logs, least = zip(*self.ranks.gather(super().row_spread(shift)), strict=True)
        return Spread(sum(live), sum(total), sum(logs), min(least))
