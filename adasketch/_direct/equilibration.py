"""A square A with its rows, and then its columns, scaled to unit norm, as LU needs it."""

import math

import numpy as np

from .._input.checks import Array
from .._input.lazy import lazy
from .._input.storage import frozen, to_array
from .._problem.problem import Problem
from ..kernels.algebra.matrices import Sparse

_LIKE_NORMS = 100  # squared norms within this spread gain nothing by scaling


class Equilibrated:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @lazy
    def scales(self) -> tuple[Array, Array] | float:
        """For the rows and the columns; or their usual norm, if they are alike and left alone."""
        problem = self._problem
        rows, columns = problem.squares(False), problem.squares(True)
        alike = all(each.max() < _LIKE_NORMS * each.min() for each in (rows, columns))
        if alike and not problem.sparse:
            return problem.frobenius / math.sqrt(len(rows))
        inverse_rows, balanced = problem.norms
        row_scales = np.sqrt(inverse_rows + (inverse_rows == 0))
        return row_scales, 1 / np.sqrt(balanced + (balanced == 0))

    def matrix(self) -> Array | Sparse:
        """A new copy."""
        problem, scales = self._problem, self.scales
        if not problem.sparse:
            array = np.array(to_array(problem.matrix), problem.double)
            if isinstance(scales, tuple):
                array *= scales[0][:, None]
                array *= scales[1]
            return array
        rows = problem.rows(False)
        assert isinstance(rows, Sparse) and isinstance(scales, tuple)
        by_entry = scales[0].repeat(np.diff(rows.starts).astype(np.intp)) * scales[1][rows.indices]
        return rows._replace(values=frozen(rows.values * by_entry))
