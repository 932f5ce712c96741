"""Matrices that are never stored whole. Stored pickles name this module."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from ._input.checks import Array, as_compressed, as_numbers, check_count, require_finite
from ._input.memory import aligned_zeros
from ._input.precision import double, working_dtype
from ._input.storage import by_parts, column_panels, in_single
from ._input.workers import spread
from .kernels.algebra.covariances import TILE, covariance, fill_entries, multiply_strip

_FETCHED = 1 << 21  # entries that a product asks for at a time
_STRIPS = 8  # to a task: enough to hide its own sum, and few enough to keep Ctrl-C prompt
_SAME_POINT = 1e-3  # length scales
_LOG2 = math.log(2)
# The factor on each distance, and the form of the function.
_KERNELS = {
    "rbf": (math.sqrt(0.5 / _LOG2), (False, 0.0, 0.0)),
    "matern12": (1 / _LOG2, (True, 0.0, 0.0)),
    "matern32": (math.sqrt(3) / _LOG2, (True, _LOG2, 0.0)),
    "matern52": (math.sqrt(5) / _LOG2, (True, _LOG2, _LOG2**2 / 3)),
}


class RowOperator(LinearOperator):  # type: ignore[misc]
    """A matrix whose rows can be computed or fetched, for `solve` and for SciPy's solvers.

    Parameters
    ----------
    shape : (m, n)
    rows : function
        ``rows(indices)`` returns those rows, as a dense or sparse array of shape
        ``(len(indices), n)``. With several ``workers`` it is called from several threads.
    dtype : dtype
        That of the rows.
    diagonal : (n,) array, optional
        Giving it promises that the matrix is Hermitian and positive definite, which allows much
        faster methods.

    Examples
    --------
    >>> from adasketch import solve
    >>> matrix = np.array([[2.0, 1], [1, 3]])
    >>> solve(RowOperator((2, 2), lambda indices: matrix[indices]), [3, 4]).x.round(8)
    array([1., 1.])
    """

    _ridge: Array | float = 0.0  # a part of the diagonal that is known to stand alone
    _is_regular = True  # where it has a diagonal

    def __init__(
        self,
        shape: tuple[int, int],
        rows: Callable[[Array], Any],
        dtype: DTypeLike = np.float64,
        *,
        diagonal: ArrayLike | None = None,
    ) -> None:
        if np.shape(shape) != (2,):
            raise ValueError(f"shape must be a pair (m, n), not {shape!r}")
        if not callable(rows):
            raise TypeError(f"rows must be a function of an array of indices, not {rows!r}")
        sizes = tuple(check_count("shape", size) for size in shape)
        super().__init__(working_dtype("the RowOperator", np.dtype(dtype)), sizes)
        self._source = rows
        self._diagonal = None if diagonal is None else _check_diagonal(diagonal, sizes)

    def _rows(self, indices: Array) -> Any:
        """Checked, and in double precision."""
        given, expected = self._source(indices.copy()), (len(indices), self.shape[1])
        sparse, name = scipy.sparse.issparse(given), "rows(indices)"
        rows: Any = given if sparse else as_numbers(name, given)
        if rows.shape != expected:
            raise ValueError(f"{name} must have shape {expected} here; got {rows.shape}")
        if rows.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{name} is complex, but the RowOperator has dtype {self.dtype}")
        rows = scipy.sparse.csr_array(as_compressed(name, rows)) if sparse else rows
        require_finite(name, rows.data if sparse else rows)
        return rows.astype(double(self.dtype), copy=False)

    def _repeated(self) -> Array:
        """The rows that are known to be nearly those of another, apart from the ridge."""
        return np.zeros(self.shape[0], bool)

    def _panels(self) -> Iterator[tuple[slice, Any]]:
        height, width = self.shape
        for part in column_panels(width, height, _FETCHED) if height else ():
            yield part, self._rows(np.arange(*part.indices(height)))

    def _matmat(self, vectors: Array) -> Array:
        out = np.empty((self.shape[0], vectors.shape[1]), np.result_type(self.dtype, vectors))
        for part, rows in self._panels():
            out[part] = rows @ vectors
        return out

    def _rmatmat(self, vectors: Array) -> Array:
        out = np.zeros((self.shape[1], vectors.shape[1]), np.result_type(self.dtype, vectors))
        for part, rows in self._panels():
            out += rows.T @ vectors[part].conj()
        return out.conj()

    def _rmatvec(self, vector: Array) -> Array:
        return self._rmatmat(vector.reshape(-1, 1))


def _check_diagonal(given: ArrayLike, shape: tuple[int, ...]) -> Array:
    diagonal = as_numbers("diagonal", given)
    if shape[0] != shape[1] or diagonal.shape != shape[:1]:
        raise ValueError(
            f"diagonal needs a square shape, and an entry for each row; got {diagonal.shape} "
            f"for the shape {shape}"
        )
    require_finite("diagonal", diagonal)
    faults = np.flatnonzero((diagonal.real <= 0) | (abs(diagonal.imag) > 1e-6 * diagonal.real))
    if len(faults):
        raise ValueError(
            f"diagonal[{faults[0]}] is {diagonal[faults[0]]}, but that of a positive definite "
            "matrix is positive; leave diagonal out for any other matrix"
        )
    return diagonal.real.astype(np.float64)


def _real(name: str, given: ArrayLike) -> Array:
    numbers = as_numbers(name, given)
    if numbers.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {numbers.dtype}")
    require_finite(name, numbers)
    return numbers.astype(np.float64)


def _aligned(points: Array) -> Array:
    padded = aligned_zeros(len(points), points.shape[1], points.dtype)
    padded[:, : points.shape[1]] = points
    return padded


class KernelMatrix(RowOperator):
    """The matrix k(xᵢ, xⱼ) + ridge·I, of kernel ridge regression and Gaussian processes.

    It stores only the points, and computes its entries whenever they are needed.

    Parameters
    ----------
    X : (n, features) array
    kernel : "rbf", "matern12", "matern32" or "matern52"
        As scikit-learn's Gaussian process kernels ``RBF`` and ``Matern`` define them.
    length_scale : float, or one for each feature
    ridge : float, or one for each point
        Added to the diagonal: the variance of the noise. Without it, duplicate or close points
        make the matrix singular or nearly so.

    Examples
    --------
    >>> from adasketch import solve
    >>> K = KernelMatrix([[0.0], [1.0], [2.0]], "matern32", ridge=1e-9)
    >>> K.predict([[1.0]], solve(K, [5, 7, 6]).x).round(6)
    array([7.])
    """

    def __init__(
        self,
        X: ArrayLike,
        kernel: str = "rbf",
        length_scale: ArrayLike = 1.0,
        *,
        ridge: ArrayLike = 0.0,
    ) -> None:
        if not isinstance(kernel, str) or kernel not in _KERNELS:
            raise ValueError(
                f"kernel must be one of {', '.join(map(repr, _KERNELS))}; got {kernel!r}"
            )
        points, lengths = _real("X", X), _real("length_scale", length_scale)
        ridges = _real("ridge", ridge)
        if points.ndim != 2 or 0 in points.shape:
            raise ValueError(f"X must have shape (points, features), neither 0; got {points.shape}")
        count, features = points.shape
        if lengths.shape not in ((), (1,), (features,)) or not (lengths > 0).all():
            raise ValueError(
                f"length_scale must be one positive number, or {features}; got {lengths}"
            )
        if ridges.shape not in ((), (count,)) or (ridges < 0).any():
            raise ValueError(f"ridge must be one non-negative number, or {count}; got {ridges}")
        LinearOperator.__init__(self, np.dtype(np.float64), (count, count))
        factor, self._form = _KERNELS[kernel]
        self._covariance = covariance(*self._form, np.float64)
        # Centred first, so that scaling does not round away the differences of far points.
        self._centre, self._scales = np.median(points, axis=0), factor / lengths
        self._points = self._placed("X", points)
        self._ridge = np.broadcast_to(ridges, count).copy()
        self._diagonal, self._is_regular = 1 + self._ridge, bool(ridges.all())

    def _in_single(self) -> tuple["KernelMatrix", float]:
        """A copy that computes in single precision, and the error to expect of its entries."""
        single = copy.copy(self)
        with np.errstate(over="ignore"):
            single._points = _aligned(self._points.astype(np.float32))
        single._covariance = covariance(*self._form, np.float32)
        reach = math.sqrt((self._points**2).sum() / self._points.size)
        return single, 2 * float(np.finfo(np.float32).eps) * max(reach, 1)

    def _repeated(self) -> Array:
        cells = np.round(self._points[:, : self.shape[0]] / _SAME_POINT)
        _, group, sizes = np.unique(cells, return_inverse=True, return_counts=True, axis=1)
        return sizes[group.ravel()] > 1  # type: ignore[no-any-return]

    def _placed(self, name: str, points: Array) -> Array:
        with np.errstate(all="ignore"):
            placed = _aligned(((points - self._centre) * self._scales).T)
        if not np.isfinite(placed).all():
            raise ValueError(f"{name} divided by length_scale is too large for double precision")
        return placed

    def predict(self, X_new: ArrayLike, x: ArrayLike) -> Array:
        """k(X_new, X) @ x, for an x of shape (n,) or (n, k). The ridge has no part in it."""
        points, weights = _real("X_new", X_new), as_numbers("x", x)
        features, count = len(self._points), self.shape[0]
        if points.ndim != 2 or points.shape[1] != features:
            raise ValueError(f"X_new must have shape (points, {features}); got {points.shape}")
        if weights.ndim not in (1, 2) or len(weights) != count:
            raise ValueError(f"x must have shape ({count},) or ({count}, k); got {weights.shape}")
        return self._product(self._placed("X_new", points), len(points), self._points, weights)

    def _product(self, left: Array, count: int, right: Array, vectors: Array) -> Array:
        """The tasks are cut, and summed in order, without regard to the number of threads."""
        multiply = partial(self._product, left, count, right)
        if vectors.dtype.kind == "c":
            return by_parts(multiply, vectors.astype(complex))
        if right.dtype == np.float32 != vectors.dtype:
            return in_single(multiply, vectors)
        across = np.array(vectors.T, right.dtype, order="C", ndmin=2)
        total, symmetric = np.zeros((len(across), count)), left is right

        def add_strips(first: int) -> Array:
            out = np.zeros(total.shape) if symmetric else total
            work = aligned_zeros(1, TILE, right.dtype)[0]
            for start in range(first, min(first + _STRIPS * TILE, count), TILE):
                multiply_strip(self._covariance, left, start, right, symmetric, across, out, work)
            return out

        for share in spread(add_strips, range(0, count, _STRIPS * TILE)):
            if symmetric:
                total += share
        return total[0] if vectors.ndim == 1 else total.T  # type: ignore[no-any-return]

    def _entries(self, left: Array, right: Array, shape: tuple[int, int]) -> Array:
        out = np.empty(shape, right.dtype)
        fill_entries(self._covariance, left, right, out)
        return out

    def _rows(self, indices: Array) -> Array:
        points = _aligned(self._points[:, indices])
        rows = self._entries(points, self._points, (len(indices), self.shape[1]))
        rows[np.arange(len(indices)), indices] += self._ridge[indices]  # type: ignore[index]
        return rows

    def _block(self, indices: Array) -> tuple[Array, Callable[[Array], Array]]:
        """K[J, J], and the product with K[:, J], which stores none of it."""
        points, ridges = _aligned(self._points[:, indices]), self._ridge[indices]  # type: ignore[index]

        def times(vector: Array) -> Array:
            image = self._product(self._points, self.shape[0], points, vector)
            image[indices] += ridges * vector
            return image

        square = self._entries(points, points, (len(indices), len(indices)))
        square[np.diag_indices(len(indices))] += ridges
        return square, times

    def _matmat(self, vectors: Array) -> Array:
        vectors = np.asarray(vectors)
        image = self._product(self._points, self.shape[0], self._points, vectors)
        return image + (self._ridge * vectors.T).T  # type: ignore[no-any-return]

    _rmatmat = _matmat
