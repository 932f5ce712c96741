"""The matrix B of a general norm, factored as LLᴴ."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._input.storage import dense_array

Solve = Callable[[Any], Any]
_NOT_DEFINITE = "B must be positive definite, but {}"


def _diagonal(B: Any) -> tuple[Solve, Solve]:
    if not ((B.real > 0) & (B.imag == 0)).all():
        raise ValueError(_NOT_DEFINITE.format("its diagonal has an entry that is not positive"))
    half, full = (scipy.sparse.diags_array(B.real**power) for power in (-0.5, -1.0))
    return (lambda right: half @ right), (lambda right: full @ right)


def _dense(B: Any) -> tuple[Solve, Solve]:
    try:
        lower = scipy.linalg.cholesky(B, lower=True)
    except np.linalg.LinAlgError:
        raise ValueError(_NOT_DEFINITE.format("its Cholesky factorisation fails")) from None
    return (
        lambda right: scipy.linalg.solve_triangular(lower, dense_array(right), lower=True),
        lambda right: scipy.linalg.cho_solve((lower, True), dense_array(right)),
    )


def _sparse(B: Any) -> tuple[Solve, Solve]:
    from scipy.sparse.linalg import splu

    # With pivots on the diagonal, LU of a Hermitian matrix is PBPᵀ = L·D·Lᴴ.
    try:
        factors = splu(B, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise ValueError(_NOT_DEFINITE.format("it is singular")) from None
    pivots = factors.U.diagonal().real
    if (factors.perm_r != factors.perm_c).any() or not (pivots > 0).all():
        raise ValueError(_NOT_DEFINITE.format("it has a pivot that is not positive"))

    def full(right: Any) -> Any:
        right = dense_array(right)
        if right.dtype.kind == "c" and B.dtype.kind != "c":
            return factors.solve(right.real) + 1j * factors.solve(right.imag)
        return factors.solve(right.astype(B.dtype))

    def half(right: Any) -> Any:
        # D^(−1/2)·L⁻¹·P = D^(1/2)·Lᴴ·P·B⁻¹
        permuted = full(right)[np.argsort(factors.perm_r)]
        return np.sqrt(pivots)[:, None] * (factors.L.conj().T @ permuted)

    return half, full


def factor_norm(B: Any, size: int) -> tuple[Solve, Solve]:
    """Functions that apply L⁻¹ and B⁻¹ to a matrix."""
    if B is None:
        return (lambda right: right), (lambda right: right)
    if B.shape not in ((size,), (size, size)):
        raise ValueError(f"B must have shape ({size}, {size}) or ({size},); got {B.shape}")
    if B.ndim == 1 or size == 0:
        return _diagonal(B if size else np.empty(0))
    if abs(B - B.conj().T).max() > 1e-6 * abs(B).max():
        raise ValueError(_NOT_DEFINITE.format("it is not symmetric (Hermitian)"))
    B = (B + B.conj().T) / 2
    return _sparse(B.tocsc()) if scipy.sparse.issparse(B) else _dense(B)
