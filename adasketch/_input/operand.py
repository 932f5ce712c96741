"""The caller's A: checked, in the kernels' form, and copied only where it must be."""

import math
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ..kernels.algebra.matrices import Dense, Matrix, Sparse, Weighted, product
from ..kernels.algebra.survey import (
    MALFORMED,
    UNSORTED,
    balance_columns,
    check_structure,
    probe_symmetry,
    sum_squares,
)
from ..kernels.driving.iterates import Norms
from ..kernels.stopping.verdict import Limits
from .blas import matmul, sum_of_squares
from .checks import Array, as_compressed, as_numbers
from .lazy import lazy
from .memory import default_limit, require_memory
from .storage import (
    NARROW,
    adjoint_of,
    by_parts,
    by_rows,
    column_panels,
    dense_rows,
    double,
    frozen,
    probe,
    shape_of,
    sparse_rows,
    stored_part,
    to_array,
)

_WORKING = {code: np.dtype(held) for code, held in zip("efdFD", "ffdFD", strict=True)}
_WORKING |= dict.fromkeys("?" + np.typecodes["AllInteger"], np.dtype("d"))
EPSILON = {"f": 2.0**-23, "F": 2.0**-23, "d": 2.0**-52, "D": 2.0**-52}
# ‖A‖² within these and their inverses keeps every Gram matrix within the range of its type.
_SAFE_DOUBLE, _SAFE_SINGLE = 1e100, 1e24
_EMPTY_ROW = 1e-290  # a squared norm whose inverse would leave no room for a sum
_CACHED_PANEL = 1 << 17  # entries
_COPIES = 64  # a mapped A is like any array if so many workers would have room for a copy each
_EVEN = 16  # rows whose squared norms differ by less need no balancing
_SYMMETRY_SLACK = 100  # an A formed as a product is symmetric only to so many ε


def working_dtype(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.char not in _WORKING:
        raise TypeError(
            f"{name} has dtype {dtype} ({dtype.type.__name__}), which the kernels cannot hold; "
            "convert it to float64 or complex128"
        )
    return _WORKING[dtype.char]


def rank_cutoff(epsilon: float, size: int) -> float:
    """Singular values below this share of the largest are rounding: the data's, and our own."""
    return 4 * (epsilon + 2.0**-52 * math.sqrt(size))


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

    stored = has_rows = True

    def __init__(
        self, A: Any, damp: float = 0.0, memory_limit: float | None = None, in_place: bool = False
    ) -> None:
        """``in_place`` forbids a copy of a mapped A, however small it is."""
        self.sparse = type(A) is not np.ndarray and scipy.sparse.issparse(A)
        if not self.sparse:
            if hasattr(A, "matvec") or callable(A):
                raise TypeError(
                    f"A is a {type(A).__name__}, which gives only products, but projections need "
                    "its rows or columns; pass a NumPy array, a memmap, a scipy.sparse matrix or "
                    "an adasketch.RowOperator. The default of solve also takes a LinearOperator"
                )
            A = as_numbers("A", A)
        if A.ndim != 2:
            hint = "; a stack of systems is for solve(A, b) alone" if A.ndim == 3 else ""
            raise ValueError(f"A must be 2-D; got shape {A.shape}{hint}")
        self.shape: tuple[int, int] = (int(A.shape[0]), int(A.shape[1]))
        self.dtype = working_dtype("A", A.dtype)
        self.double = double(self.dtype)
        self.epsilon = EPSILON[self.dtype.char]
        self.memory_limit: float = default_limit() if memory_limit is None else memory_limit
        room = 0 if in_place else min(self.memory_limit, default_limit() / _COPIES)
        self.on_disk = not self.sparse and _is_mapped(A) and A.size * self.dtype.itemsize > room
        self.matrix: Matrix = (
            _sparse_matrix(A, self.dtype)
            if self.sparse
            else _dense_matrix(A, self.dtype, self.on_disk)
        )
        self.entries: int = self.matrix.values.size
        self.damp, self.exponent, self.frobenius = damp, 0, math.nan
        # Numbers of A that may be copied at a time.
        panel = max(self.entries // 100, _CACHED_PANEL // 4) if self.on_disk else 1 << 22
        self.panel = int(max(min(panel, 1 << 22, self.memory_limit / 64), 1 << 12))
        self._squares: dict[bool, Array] = {}
        self._held: Array | None = None

    def survey(self) -> None:
        """Take A's norm in one pass, which finds any NaN. Bring extreme data into range."""
        if not math.isnan(self.frobenius):
            return
        total = self._total_square() + self.damp * self.damp
        safe = _SAFE_DOUBLE if self.epsilon < 1e-10 else _SAFE_SINGLE
        if not 1 / safe < total < safe:
            self._rescale()
            total = self._total_square() + self.damp * self.damp
        self.frobenius = math.sqrt(total + (self.shape[1] - 1) * self.damp * self.damp)

    @property
    def suits_blas(self) -> bool:
        """Whether BLAS can read all of it in place, in double precision."""
        values = self.matrix.values
        is_plain = isinstance(self.matrix, Dense) and values.flags.c_contiguous
        return is_plain and values.dtype == self.double

    def _total_square(self) -> float:
        values = self.matrix.values
        if self.suits_blas:
            return sum_of_squares(values)
        return float(self.squares(self.matrix.adjoint).sum())

    def _rescale(self) -> None:
        if isinstance(self.matrix, Weighted):
            self._require_room_for_copy()
            array = stored_part(self.matrix, slice(None)).astype(self.dtype, copy=False)
            self.matrix = dense_rows(array, self.matrix.adjoint)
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
            self._require_room_for_copy()
            values = np.array(values, self.dtype, order="C")
            numbers = values.view(values.real.dtype)
            with np.errstate(under="ignore"):
                np.ldexp(numbers, -self.exponent, out=numbers)
            self.matrix = self.matrix._replace(values=frozen(values))
            self.damp = math.ldexp(self.damp, -self.exponent)
            self._squares.clear()
            self._held = None

    def _require_room_for_copy(self) -> None:
        if self.on_disk:
            what = "rescaling a mapped A whose entries are near the limits of its type"
            require_memory(what, self.matrix.values.nbytes, default_limit(), "a rescaled file")

    def squares(self, of_columns: bool) -> Array:
        """The squared norms of the rows or columns of A."""
        if of_columns not in self._squares:
            if not isinstance(self.matrix, Dense):
                squares = np.empty(self.shape[of_columns])
                sum_squares(self.matrix, of_columns, squares)
            else:
                squares = _dense_squares(self.matrix.values, of_columns != self.matrix.adjoint)
            self._squares[of_columns] = squares
        return self._squares[of_columns]

    @lazy
    def longest_row(self) -> float:
        """The most entries in one."""
        matrix = getattr(self, "matrix", None)
        if not (isinstance(matrix, Sparse) and self.entries):
            return float(self.shape[1])
        if matrix.adjoint:
            return float(np.bincount(matrix.indices.astype(np.intp)).max())
        return float((matrix.starts[1:] - matrix.starts[:-1]).max())

    def limits(self, rounding: float = 0.0) -> Limits:
        """For a plan whose own arithmetic leaves this misfit."""
        return Limits(
            epsilon=self.epsilon,
            frobenius=self.frobenius,
            typical_column=self.frobenius / math.sqrt(max(self.shape[1], 1)),
            rounding=self.epsilon / 2 + rounding,
            accelerated=False,
            bounded_drift=True,
            longest_row=self.longest_row,
        )

    @lazy
    def norms(self) -> Norms:
        """Those that judge a residual with each row scaled to unit norm."""
        rows = self.squares(False)
        least, most = rows.min(initial=math.inf), rows.max(initial=0)
        if _EMPTY_ROW < least <= most < _EVEN * least:
            return Norms(1 / rows, self.squares(True) * (2 / (least + most)))
        inverse = np.divide(1, rows, out=np.zeros(len(rows)), where=rows > _EMPTY_ROW)
        balanced = np.zeros(self.shape[1])
        if isinstance(self.matrix, Sparse):
            balance_columns(self.matrix, inverse, balanced)
        else:
            for part, rows in self.panels():
                balanced += matmul(abs(rows.T) ** 2, inverse[part])
        return Norms(inverse, balanced)

    def panels(self) -> Iterator[tuple[slice, Any]]:
        """All rows in double precision, a few at a time unless they are sparse."""
        parts = column_panels(*self.shape[::-1], min(self.panel, _CACHED_PANEL))
        for part in [slice(None)] if self.sparse else parts:
            yield part, to_array(self.matrix, part).astype(self.double)

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        """A or Aᴴ times a vector or a panel, in double precision. A dense A compiles nothing."""
        if self.sparse and vectors.ndim == 1:
            out = np.empty(self.shape[adjoint], vectors.dtype)
            product(self.matrix, adjoint, vectors if vectors.flags.carray else vectors.copy(), out)
            return out
        if vectors.dtype.kind == "c":
            if self.double is np.float64:
                return by_parts(lambda part: self.times(part, adjoint), vectors)
            if adjoint:
                return self._multiply(vectors.conj(), True).conj()
        return self._multiply(vectors, adjoint)

    def _multiply(self, vectors: Array, transpose: bool) -> Array:
        held = self._held
        if isinstance(self.matrix, Weighted):
            return self._multiply_in_panels(vectors, transpose)
        if held is None:
            if self.matrix.values.dtype == self.double or self.sparse:
                held = self._held = to_array(self.matrix)
            elif self.on_disk or 2 * self.matrix.values.nbytes > self.memory_limit:
                return self._multiply_in_panels(vectors, transpose)
            else:
                held = self._held = to_array(self.matrix).astype(self.double)
        return matmul(held.T if transpose else held, vectors)

    def _multiply_in_panels(self, vectors: Array, transpose: bool) -> Array:
        values = self.matrix.values
        out = np.zeros((self.shape[transpose], *vectors.shape[1:]), vectors.dtype)
        for part in column_panels(values.shape[1], len(values), min(self.panel, _CACHED_PANEL)):
            rows = stored_part(self.matrix, part)
            if transpose == self.matrix.adjoint:
                out[part] = matmul(rows, vectors)
            else:
                out += matmul(rows.T, vectors[part])
        return out

    def fetch(self, indices: Array, of_columns: bool) -> Any:
        """Those rows of A or of Aᴴ, dense or sparse, in double precision."""
        return to_array(self.rows(of_columns), indices).astype(self.double, copy=False)

    def operator(self, of_columns: bool) -> Matrix:
        """M, whose rows are those of A or of Aᴴ."""
        return adjoint_of(self.matrix) if of_columns else self.matrix

    def rows(self, of_columns: bool) -> Matrix:
        """The same M, stored by rows."""
        return self._transposed if of_columns != self.matrix.adjoint else self.operator(of_columns)

    @lazy
    def _transposed(self) -> Matrix:
        across = self.operator(not self.matrix.adjoint)
        too_large = not self.sparse and across.values.nbytes > self.memory_limit
        return by_rows(across, in_place=self.on_disk or too_large)

    @lazy
    def hermitian_diagonal(self) -> Array | None:
        """The diagonal of A, if A is Hermitian up to rounding."""
        size, width = shape_of(self.matrix)
        if size != width or isinstance(self.matrix, Weighted):
            return None
        allowed = (_SYMMETRY_SLACK + math.sqrt(size)) * self.epsilon
        if isinstance(self.matrix, Sparse):
            diagonal, work = np.empty(size), np.empty((2, size), self.double)
            squares = self.squares(self.matrix.adjoint)
            asymmetry = probe_symmetry(self.matrix, squares, diagonal, work[0], work[1])
            return self._note_hermitian(diagonal) if asymmetry <= allowed else None
        # Two products read A in order, where comparing A_ij with A_ji would read it across.
        values, vector = self.matrix.values, probe(size).astype(self.double)
        row, column = values[:1].astype(self.double), values[:, :1].T.conj()
        if np.linalg.norm(row - column) > 2 * allowed * np.linalg.norm(row):
            return None
        difference = abs(self.times(vector) - self.times(vector, True))
        symmetric = (difference <= allowed * np.sqrt(self.squares(self.matrix.adjoint))).all()
        return (
            self._note_hermitian(values.diagonal().real.astype(np.float64)) if symmetric else None
        )

    def _note_hermitian(self, diagonal: Array) -> Array:
        self._squares.setdefault(not self.matrix.adjoint, self._squares[self.matrix.adjoint])
        return diagonal


def _dense_squares(values: Array, of_columns: bool) -> Array:
    sums = "ij,ij->j" if of_columns else "ij,ij->i"
    if values.dtype.kind == "c":
        return _dense_squares(values.real, of_columns) + _dense_squares(values.imag, of_columns)
    return np.einsum(sums, values, values, dtype=np.float64)  # type: ignore[no-any-return]
