"""Weighted least squares is the plain problem with each row scaled by the root of its weight."""

from typing import Any

import numpy as np

from ..kernels.algebra.matrices import Sparse, Weighted
from .checks import Array, as_numbers
from .operand import Operand
from .storage import frozen


def check_row_weights(given: Any, shape: tuple[int, ...]) -> Array:
    """A copy in double precision. ``shape`` is (m,), or (k, m) for a stack, which may share one."""
    weights = as_numbers("weights", given)
    if weights.shape not in (shape, shape[-1:]) or weights.dtype.kind == "c":
        raise ValueError(
            f"weights must be real, with one for each row of A: shape {shape}; "
            f"got {weights.dtype} of shape {weights.shape}"
        )
    weights = weights.astype(np.float64)
    faults = np.argwhere(~((weights >= 0) & (weights < np.inf)))
    if len(faults):
        place = faults[0].tolist()
        raise ValueError(
            f"weights{place} is {weights[*place]}; every weight must be finite and not negative"
        )
    return frozen(weights)


def weighted(operand: Operand, roots: Array) -> Operand:
    """Before its survey. A mapped file is scaled as it is read, and any other A in a copy."""
    matrix, roots = operand.matrix, roots.astype(np.finfo(operand.dtype).dtype)
    if operand.on_disk:
        ones = np.ones(operand.shape[1], roots.dtype)
        left, right = map(frozen, (ones, roots) if matrix.adjoint else (roots, ones))
        form = matrix.height, matrix.width, matrix.adjoint, matrix.conjugated
        operand.matrix = Weighted(matrix.values, left, right, *form)
        return operand
    if not isinstance(matrix, Sparse):
        factors = roots if matrix.adjoint else roots[:, None]
    elif matrix.adjoint:
        factors = roots[matrix.indices]
    else:
        factors = np.repeat(roots, np.diff(matrix.starts).astype(np.intp))
    operand.matrix = matrix._replace(values=frozen(matrix.values * factors))
    return operand
