"""The caller's A: checked, in the kernels' form, and copied only where it must be."""

import math
import mmap
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..kernels.algebra.matrices import Dense, Matrix, Sparse
from ..kernels.algebra.survey import (
    MALFORMED,
    UNSORTED,
    check_structure,
    probe_symmetry,
    sum_squares,
)
from .checks import Array, as_compressed, as_numbers
from .memory import default_limit, require_memory
from .storage import NARROW, adjoint_of, by_rows, dense_rows, double, frozen, shape_of, sparse_rows

_WORKING = {code: np.dtype(held) for code, held in zip("efdFD", "ffdFD", strict=True)}
_WORKING |= dict.fromkeys("?" + np.typecodes["AllInteger"], np.dtype("d"))
_EPSILON = {"f": 2.0**-23, "F": 2.0**-23, "d": 2.0**-52, "D": 2.0**-52}


def working_dtype(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.char not in _WORKING:
        raise TypeError(
            f"{name} has dtype {dtype} ({dtype.type.__name__}), which the kernels cannot hold; "
            "convert it to float64 or complex128"
        )
    return _WORKING[dtype.char]


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _dense_matrix(array: Array, dtype: np.dtype[Any], on_disk: bool) -> Dense:
    by_columns = not array.flags.c_contiguous and abs(array.strides[0]) < abs(array.strides[1])
    array = array.T if by_columns else array
    readable = array.dtype.isnative and array.flags.aligned and array.dtype.char != "e"
    if on_disk and readable:
        array = array.view(np.uint8) if array.dtype.kind == "b" else array
    elif not (readable and array.dtype == dtype and array.flags.c_contiguous):
        if on_disk:
            what, needed = (
                f"converting a mapped A of dtype {array.dtype}",
                array.size * dtype.itemsize,
            )
            require_memory(what, needed, default_limit(), f"a file of native {dtype}")
        array = np.array(array, dtype, order="C")
    return dense_rows(array, by_columns)


def _sparse_matrix(matrix: Any, dtype: np.dtype[Any]) -> Sparse:
    if matrix.format not in ("csr", "csc"):
        matrix = as_compressed("A", matrix)
    by_columns = matrix.format == "csc"
    height, width = matrix.shape[::-1] if by_columns else matrix.shape
    starts, indices, values = matrix.indptr, matrix.indices, matrix.data
    sound = starts.shape == (height + 1,) and indices.ndim == values.ndim == 1
    sound = sound and starts.dtype.kind in "iu" and indices.dtype.kind in "iu"
    count = int(starts[-1]) if sound else -1
    sound = 0 <= count <= min(len(indices), len(values))
    for array, top in ((starts, count), (indices[:count], width)):
        if sound and array.itemsize > 4 and array.size and top < NARROW:  # about to be narrowed
            sound = array.min() >= 0 and array.max() <= top
    if sound:
        values = np.ascontiguousarray(values[:count], dtype)
        rows = sparse_rows(starts, indices[:count], values, width, by_columns)
        state = check_structure(rows)
    if not sound or state == MALFORMED:
        raise ValueError(
            f"A is a malformed sparse matrix: an index lies outside its shape {matrix.shape}, "
            "or indptr does not match the entries"
        )
    if state == UNSORTED:
        parts = values, indices[:count], starts
        tidy = scipy.sparse.csr_array(parts, shape=(height, width), copy=True)
        tidy.sum_duplicates()
        rows = sparse_rows(tidy.indptr, tidy.indices, tidy.data, width, by_columns)
    return rows


class Operand:
    """A and damp, divided by 2**exponent. Entries are checked by `survey`, not before."""

    def __init__(self, A: Any, damp: float = 0.0, memory_limit: float | None = None) -> None:
        self.sparse = type(A) is not np.ndarray and scipy.sparse.issparse(A)
        if not self.sparse:
            if hasattr(A, "matvec") or callable(A):
                raise TypeError(
                    f"A is a {type(A).__name__}, which gives only products, but projections need "
                    "its rows or columns; pass a NumPy array, a memmap or a scipy.sparse matrix"
                )
            A = as_numbers("A", A)
        if A.ndim != 2:
            raise ValueError(f"A must be 2-D; got shape {A.shape}")
        self.shape: tuple[int, int] = (int(A.shape[0]), int(A.shape[1]))
        self.dtype = working_dtype("A", A.dtype)
        self.epsilon = _EPSILON[self.dtype.char]
        self.on_disk = not self.sparse and _is_mapped(A)
        self.matrix: Matrix = (
            _sparse_matrix(A, self.dtype)
            if self.sparse
            else _dense_matrix(A, self.dtype, self.on_disk)
        )
        self.entries: int = self.matrix.values.size
        self.damp, self.exponent, self.frobenius = damp, 0, math.nan
        if memory_limit is None:
            memory_limit = default_limit()
            if self.on_disk:  # nothing that we keep comes near the size of the file
                memory_limit = min(memory_limit, max(A.nbytes // 20, 1 << 20))
        self.memory_limit: float = memory_limit
        # Numbers of A that may be copied at a time.
        panel = min(self.entries // 100 if self.on_disk else math.inf, memory_limit / 64)
        self.panel = int(max(min(panel, 1 << 22), 1 << 12))
        self._squares: dict[bool, Array] = {}

    def survey(self) -> None:
        """Take A's norm in one pass, which finds any NaN. Bring extreme data into range."""
        if not math.isnan(self.frobenius):
            return
        total = self._measure(self.matrix.adjoint) + self.damp * self.damp
        safe = 1e100 if self.epsilon < 1e-10 else 1e24
        if not 1 / safe < total < safe:
            self._rescale()
            total = self._measure(self.matrix.adjoint) + self.damp * self.damp
        self.frobenius = math.sqrt(total + (self.shape[1] - 1) * self.damp * self.damp)

    def _rescale(self) -> None:
        values = self.matrix.values
        parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
        ends = [
            abs(float(end)) for part in parts for end in (part.min(initial=0), part.max(initial=0))
        ]
        if not all(map(math.isfinite, ends)):
            raise ValueError("A holds a NaN or an infinity; every entry must be finite")
        # An even power, so that square roots are scaled exactly too.
        self.exponent = math.frexp(max(*ends, self.damp))[1] // 2 * 2
        if self.exponent:
            if self.on_disk:
                what = "rescaling a mapped A whose entries are near the limits of its type"
                require_memory(what, values.nbytes, default_limit(), "a rescaled file")
            values = np.array(values, self.dtype, order="C")
            numbers = values.view(values.real.dtype)
            with np.errstate(under="ignore"):
                np.ldexp(numbers, -self.exponent, out=numbers)
            self.matrix = self.matrix._replace(values=frozen(values))
            self.damp = math.ldexp(self.damp, -self.exponent)

    def _measure(self, of_columns: bool) -> float:
        squares = np.empty(self.shape[of_columns])
        total = sum_squares(self.matrix, of_columns, squares)
        self._squares[of_columns] = squares
        return total

    def squares(self, of_columns: bool) -> Array:
        """The squared norms of the rows or columns of A."""
        if of_columns not in self._squares:
            self._measure(of_columns)
        return self._squares[of_columns]

    def operator(self, of_columns: bool) -> Matrix:
        """M, whose rows are those of A or of Aᴴ."""
        return adjoint_of(self.matrix) if of_columns else self.matrix

    def rows(self, of_columns: bool) -> Matrix:
        """The same M, stored by rows."""
        return self._transposed if of_columns != self.matrix.adjoint else self.operator(of_columns)

    @cached_property
    def _transposed(self) -> Matrix:
        across = self.operator(not self.matrix.adjoint)
        too_large = not self.sparse and across.values.nbytes > self.memory_limit
        return by_rows(across, in_place=self.on_disk or too_large)

    @cached_property
    def hermitian_diagonal(self) -> Array | None:
        """The diagonal of A, if A is Hermitian up to rounding."""
        size, width = shape_of(self.matrix)
        if size != width:
            return None
        diagonal, work = np.empty(size), np.empty((2, size), double(self.dtype))
        squares = self.squares(self.matrix.adjoint)
        asymmetry = probe_symmetry(self.matrix, squares, diagonal, work[0], work[1])
        return diagonal if asymmetry <= (100 + math.sqrt(size)) * self.epsilon else None
