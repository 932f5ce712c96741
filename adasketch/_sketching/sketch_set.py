"""Every method as one thing: the rows of a matrix M, in groups, with a whitener W."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._direct.cholesky import Factorisation, factor_block, factor_rows
from .._input.checks import Array
from .._input.memory import require_memory
from .._input.operand import Operand
from .._input.storage import adjoint_of, column_panels, dense_array, double, to_array, to_kernel
from .._methods import CoordinateDescent, GaussSeidel, Kaczmarz, Method, SketchAndProject, is_single
from ..kernels.algebra.matrices import Matrix
from ..kernels.driving.review import COLUMNS, COORDINATES, ROWS
from ..kernels.residuals.whiteners import Blocks, Explicit, Sample, Scales, Whitener
from .blocks import NOT_DEFINITE, as_sparse, factor_itself, whiten_blocks
from .norms import factor_norm


@dataclass
class SketchSet:
    """The Gram matrix is G = W(MMᴴ + damp²I)Wᴴ, or WMWᴴ where M is a Hermitian A."""

    operand: Operand
    method: Method
    side: int
    whitener: Whitener
    count: int  # q
    size: int  # the sketched residuals: the sum of the τ_i
    starts: Array | None = None  # of each sketch's residuals, unless all are single
    flops: float = 0.0  # of the set-up
    general: Matrix | None = None  # M, where it is not A or Aᴴ
    explicit: Explicit | None = None
    complete: bool = True  # no dependent row was left out of a factor

    @property
    def hermitian(self) -> bool:
        return isinstance(self.method, GaussSeidel)

    @property
    def dtype(self) -> np.dtype[Any]:
        """That of M."""
        return self.operand.dtype if self.general is None else self.general.values.dtype

    def operator(self) -> Matrix:
        return self.general or self.operand.operator(self.side == COLUMNS)

    def rows(self) -> Matrix:
        return self.general or self.operand.rows(self.side == COLUMNS)

    @cached_property
    def norms(self) -> Array:
        """‖AᴴS_i‖²_{B⁻¹} for each sketch."""
        if self.general is not None:
            rows = to_array(self.general)
            squares = np.asarray((abs(rows) ** 2).sum(axis=1), np.float64).ravel()
        else:
            squares = _squares(self.operand, self.method)
        if self.starts is None:
            return squares
        if isinstance(self.whitener, Blocks):
            return np.add.reduceat(squares[self.whitener.members], self.starts[:-1])
        return np.array([squares.sum()])

    def whitening(self) -> Any:
        """W as a SciPy matrix."""
        if isinstance(self.whitener, Scales):
            return scipy.sparse.diags_array(self.whitener.scales, format="csr")
        assert isinstance(self.whitener, Blocks)
        height = self.size if self.general else self.operand.shape[self.side == COLUMNS]
        return as_sparse(self.whitener, height)


def _side(method: Method) -> int:
    if isinstance(method, Kaczmarz):
        return ROWS
    return COLUMNS if isinstance(method, CoordinateDescent) else COORDINATES


def _squares(operand: Operand, method: Method) -> Array:
    if isinstance(method, GaussSeidel):
        assert operand.hermitian_diagonal is not None
        return operand.hermitian_diagonal
    squares = operand.squares(isinstance(method, CoordinateDescent))
    return squares + operand.damp**2 if operand.damp else squares


def _inverse_roots(squares: Array, dtype: np.dtype[Any]) -> Array:
    """Zero for an empty row, and for one so small that its type cannot hold the inverse."""
    live = squares > (1e-70 if dtype.char in "fF" else 1e-300)
    return np.divide(1, np.sqrt(squares), out=np.zeros(len(squares)), where=live)


def _require_definite(operand: Operand) -> None:
    if operand.shape[0] != operand.shape[1]:
        raise ValueError(NOT_DEFINITE.format(f"A of shape {operand.shape} is not square"))
    diagonal = operand.hermitian_diagonal
    if diagonal is None:
        raise ValueError(NOT_DEFINITE.format("A lacks symmetry: it is not symmetric (Hermitian)"))
    faults = (diagonal < 0) | ((diagonal == 0) & (operand.squares(operand.matrix.adjoint) > 0))
    if faults.any():
        i = faults.argmax()
        raise ValueError(NOT_DEFINITE.format(f"A[{i}, {i}] is not positive"))


def unscaled(operand: Operand, method: Method) -> SketchSet:
    """Single sketches that all share one scale: averaging them weighs each by its norm."""
    side = _side(method)
    count = operand.shape[side == COLUMNS]
    if isinstance(method, GaussSeidel):
        _require_definite(operand)
        trace = float(_squares(operand, method).sum())
    else:
        trace = operand.frobenius**2 + (count - operand.shape[1]) * operand.damp**2
    scales = np.empty(count)
    scales.fill(math.sqrt(count / trace) if trace > 0 else 0.0)
    return SketchSet(operand, method, side, Scales(scales), count, count)


def one_block(operand: Operand, method: Method, factor: Factorisation | None) -> SketchSet:
    """All rows, columns or coordinates as one sketch, from a factor or from the block itself."""
    side = _side(method)
    size = operand.shape[side == COLUMNS]
    starts = np.array([0, size])
    if factor is not None:
        whitener, flops, complete = factor
        return SketchSet(operand, method, side, whitener, 1, size, starts, flops, complete=complete)
    needed = size * size * np.dtype(double(operand.dtype)).itemsize
    require_memory("factoring one block", needed, operand.memory_limit, "smaller blocks")
    members, other = np.arange(size), operand.shape[side != COLUMNS]
    flops = 2.0 * size * size * (other + 6 * size)
    factors = factor_itself(operand.operator(side == COLUMNS), members, operand.damp, operand)
    blocks = Blocks(starts, members, starts * size, factors.ravel())
    return SketchSet(operand, method, side, blocks, 1, size, starts, flops)


def with_basis(sketches: SketchSet) -> SketchSet:
    """One block of rows that moves x along an orthonormal basis, where there is room for one.

    Forming Aᴴ(Wᴴy) at each step rounds the move by εκ², and the basis only by ε.
    """
    operand, size = sketches.operand, sketches.size
    room = 48 * size * operand.shape[1] <= operand.memory_limit
    if sketches.side != ROWS or operand.damp or not room:
        return sketches
    whitening = sketches.whitening().toarray()
    whitening = whitening[whitening.any(axis=1)]
    basis, triangle = np.linalg.qr((whitening @ to_array(operand.matrix)).conj().T)
    explicit = Explicit(to_kernel(np.linalg.solve(triangle.conj().T, whitening)), to_kernel(basis))
    starts = np.array([0, len(whitening)])
    return replace(
        sketches, side=COORDINATES, size=len(whitening), starts=starts, explicit=explicit
    )


def block_members(
    method: Kaczmarz | CoordinateDescent | GaussSeidel, size: int
) -> tuple[Array, Array]:
    if method.blocks is None:
        return np.append(np.arange(0, size, min(method.block_size, size)), size), np.arange(size)
    starts = np.append(0, np.cumsum([len(block) for block in method.blocks]))
    members = np.concatenate(list(method.blocks))
    outside = np.flatnonzero((members < 0) | (members >= size))
    if len(outside):
        block = np.searchsorted(starts, outside[0], side="right") - 1
        raise ValueError(
            f"blocks[{block}] holds the index {members[outside[0]]}, which is out of range: "
            f"{method.name} has indices from 0 to {size - 1} here"
        )
    return starts, members


def _general(operand: Operand, method: SketchAndProject) -> SketchSet:
    """With B = LLᴴ this is block Kaczmarz on M = SᴴAL⁻ᴴ."""
    height, width = operand.shape
    for i, sketch in enumerate(method.sketches):
        if sketch.shape[0] != height:
            raise ValueError(f"sketches[{i}] has {sketch.shape[0]} rows, but A has {height}")
    starts = np.append(0, np.cumsum([sketch.shape[1] for sketch in method.sketches]))
    size = int(starts[-1])
    sparse = all(map(scipy.sparse.issparse, method.sketches))
    if not (sparse and operand.sparse and (method.B is None or method.B.ndim == 1)):
        needed = 2.0 * size * width * np.dtype(double(operand.dtype)).itemsize
        require_memory("SketchAndProject", needed, operand.memory_limit, "fewer sketches")
    half_solve, full_solve = factor_norm(method.B, width)
    if sparse:
        stacked = scipy.sparse.hstack(method.sketches, format="csc").conj().T
    else:
        stacked = np.hstack([dense_array(sketch) for sketch in method.sketches]).conj().T
    if operand.sparse:
        sketched = stacked @ to_array(operand.matrix)
    else:
        panels = column_panels(height, width, operand.panel)
        sketched = np.hstack([stacked @ to_array(operand.matrix, columns=part) for part in panels])
    adjoint = sketched.conj().T
    rows = to_kernel(half_solve(adjoint).conj().T)
    members, flops = np.arange(size), 2.0 * size * (operand.entries + width * width)
    blocks = whiten_blocks(rows, starts, members, False, operand)
    whitening = as_sparse(blocks, size)
    directions = (whitening @ full_solve(adjoint).conj().T).conj().T
    explicit = Explicit(to_kernel(whitening @ stacked), to_kernel(directions))
    count = len(method.sketches)
    return SketchSet(
        operand, method, COORDINATES, blocks, count, size, starts, flops, rows, explicit
    )


def build(operand: Operand, method: Method) -> SketchSet:
    """Whiten the sketches of a method."""
    if isinstance(method, SketchAndProject):
        return _general(operand, method)
    side, hermitian = _side(method), isinstance(method, GaussSeidel)
    size = operand.shape[side == COLUMNS]
    if hermitian:
        _require_definite(operand)
    if is_single(method) or (method.blocks is None and 0 in operand.shape):
        scales = Scales(_inverse_roots(_squares(operand, method), operand.dtype))
        return SketchSet(operand, method, side, scales, size, size, flops=2.0 * operand.entries)
    if method.blocks is None and method.block_size >= size:
        factor = factor_block(operand, side == COLUMNS, hermitian)
        if isinstance(factor, Factorisation) and factor.complete:
            return one_block(operand, method, factor)
        if not hermitian:
            return one_block(operand, method, None)
    starts, members = block_members(method, size)
    blocks = whiten_blocks(operand.rows(side == COLUMNS), starts, members, hermitian, operand)
    sizes = np.diff(starts).astype(np.float64)
    flops = float(sizes @ sizes * 2 * operand.entries / max(size, 1) + 9 * sizes**2 @ sizes)
    return SketchSet(operand, method, side, blocks, len(sizes), len(members), starts, flops)


def sample_of_rows(operand: Operand, count: int) -> SketchSet | None:
    """One block of evenly spread rows of a dense A, if they have full column rank.

    It reads no other row, so A need not have been surveyed.
    """
    height, width = operand.shape
    members = np.arange(count) * (height - 1) // (count - 1)
    rows = to_kernel(to_array(operand.matrix, members), double(operand.dtype))
    factor = factor_rows(adjoint_of(rows), operand.epsilon, 2**30, 0.0)
    if factor is None or not factor.whitener.inverse_diagonal.all():
        return None
    whitener, method = Sample(members, rows, factor.whitener), Kaczmarz(blocks=[members])
    starts = np.array([0, width])
    return SketchSet(operand, method, COORDINATES, whitener, 1, width, starts, factor.flops)
