"""What the two forms of an A that is not stored have in common."""

import math
from typing import Any

from .._input.blas import inverse_or_zero
from .._input.checks import Array
from .._input.storage import probe
from .problem import Problem
from .stored import StoredProblem

_IN_RANGE = 1e100


class UnstoredProblem(Problem):
    source: Any  # the caller's operator

    def _unweighted_times(self, vectors: Array, adjoint: bool) -> Array:
        raise NotImplementedError

    def _to_array(self) -> Array:
        raise NotImplementedError

    def survey(self) -> None:
        if not math.isnan(self.frobenius):
            return
        total = float(self.squares(False).sum())
        if not 1 / _IN_RANGE < total < _IN_RANGE and self.times(probe(self.shape[1])).any():
            raise ValueError(
                "the norm of an operator must be within 1e±50; scale its rows nearer to 1"
            )
        self.frobenius = math.sqrt(total + self.shape[1] * self.damp**2)

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        if adjoint:
            return self._unweighted_times(self.weigh(vectors), True)
        return self.weigh(self._unweighted_times(vectors, False))

    def as_stored(self) -> Problem:
        stored = StoredProblem(self._to_array(), self.damp, memory_limit=self.memory_limit)
        stored.weights, stored.roots = self.weights, self.roots  # its rows are scaled already
        stored.constraint, stored.is_known_definite = self.constraint, self.is_known_definite
        return stored


def inverse_squares(squares: Array) -> Array:
    return inverse_or_zero(squares, 1 / _IN_RANGE**2)
