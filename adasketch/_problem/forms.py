"""Which form of problem the caller's A makes."""

from typing import Any

import numpy as np

from .._input.checks import check_number
from .problem import Problem
from .products import ProductProblem
from .rows import RowProblem, is_row_operator
from .stored import StoredProblem


def new_problem(A: Any, damp: Any, weights: Any, memory_limit: Any) -> Problem:
    if memory_limit is not None and memory_limit != np.inf:
        memory_limit = check_number("memory_limit", memory_limit)
    damp = check_number("damp", damp)
    if type(A) is np.ndarray or not (hasattr(A, "matvec") and hasattr(A, "shape")):
        return StoredProblem(A, damp, weights, memory_limit)
    form = RowProblem if is_row_operator(A) else ProductProblem
    problem = form(A, damp, weights, memory_limit)
    return problem if problem.entries else problem.as_stored()
